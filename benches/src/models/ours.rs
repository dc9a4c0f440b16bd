//! A DLRM on abft, and the calibration of its layers.

use super::mlp::{self, Codes, Pass};
use super::stages::{Clock, DENSE, Request, Score};
use crate::Bench;
use crate::layers::Layer;
use crate::tables::Rows;
use abft_ops::{Check, EmbeddingBag, Features, Input, Interaction, Options, Quant, Vectors};
use anyhow::Result;
use std::rc::Rc;

/// The layers of the two MLPs, each with the quantization of its input and its output.
pub type Layers = [Vec<(Layer, [Quant; 2])>; 2];

pub struct Ours {
    pub layers: Rc<Layers>,
    mlps: [Vec<mlp::Layer>; 2],
    tables: Vec<EmbeddingBag<'static>>,
    interaction: Interaction,
    codes: [Codes; 2],
    /// The dense vector, the pooled rows, and the input of the top MLP.
    values: [Vec<f32>; 3],
}

/// Builds layers of these `widths`, each for the range that `values` reach in it, and leaves their
/// outputs in `values`. Activations get 7 bits, as PyTorch gives them so that FBGEMM does not saturate.
fn calibrate(
    (widths, ends_in_relu): (&[usize], bool),
    (values, m): (&mut Vec<f32>, usize),
    options: Options,
) -> Result<Vec<(Layer, [Quant; 2])>> {
    let (mut layers, mut input) = (Vec::new(), Quant::choose(values, true)?);
    for (depth, &n) in widths.iter().enumerate() {
        let relu = ends_in_relu || depth + 1 < widths.len();
        let (layer, mut codes) =
            (Layer::kaiming(n, values.len() / m, relu), vec![0_u8; values.len()]);
        input.quantize(values, &mut codes)?;
        values.resize(m * n, 0.0);
        layer.build(options, true)?.run_f32(Input::new(&codes, m).quant(input), &mut values[..])?;
        let output = Quant::choose(values, true)?;
        layers.push((layer, [input, output]));
        input = output;
    }
    Ok(layers)
}

impl Ours {
    pub fn calibrated(
        bench: &Bench,
        rows: &[Rows],
        widths: [&[usize]; 2],
        sample: &Request,
    ) -> Result<Self> {
        let (options, dim, m) = (bench.options, rows[0].dim, sample.dense.len() / DENSE);
        let table =
            |rows: &Rows| EmbeddingBag::builder(rows.format()).options(options).copy(rows.as_ref());
        let tables = rows.iter().map(table).collect::<Result<Vec<_>, _>>()?;
        let interaction = Interaction::new(1 + rows.len(), dim, options)?.copy_dense(true);

        let (mut dense, mut pooled) = (sample.dense.clone(), vec![0.0; m * rows.len() * dim]);
        let mut features = vec![0.0; m * interaction.width()];
        let bottom = calibrate((widths[0], true), (&mut dense, m), options)?;
        let bags = Features::new(sample.sparse.all());
        EmbeddingBag::run_batched(&Vec::from_iter(&tables), bags, &mut pooled[..])?;
        interaction.run(Vectors::new(&pooled, m).dense(&dense), &mut features[..])?;
        let layers = [bottom, calibrate((widths[1], false), (&mut features, m), options)?];

        let built = |&(ref layer, [input, output]): &(Layer, [Quant; 2])| {
            Ok(mlp::Layer { linear: layer.build(options, true)?, input, output })
        };
        let [bottom, top] =
            layers.each_ref().map(|mlp| mlp.iter().map(built).collect::<Result<_>>());
        let (mlps, codes, values) = ([bottom?, top?], Default::default(), Default::default());
        Ok(Self { layers: Rc::new(layers), mlps, tables, interaction, codes, values })
    }

    pub fn set_check(&mut self, check: Check) -> Result<()> {
        let options = self.interaction.options().check(check);
        self.mlps.iter_mut().flatten().try_for_each(|layer| layer.linear.set_options(options))?;
        self.tables.iter_mut().try_for_each(|table| table.set_options(options))?;
        Ok(self.interaction.set_options(options)?)
    }
}

impl Score for Ours {
    fn score(&mut self, request: &Request, logits: &mut [f32], clock: &mut Clock) -> Result<()> {
        let Self { mlps, tables, interaction, codes: [bottom, top], values, .. } = self;
        let (options, m, dim) = (interaction.options(), logits.len(), tables[0].format().dim);
        let ([dense, pooled, features], mut pass) = (values, Pass::new(options, m));
        let encoded = mlp::run(&mlps[0], &request.dense, bottom, &mut pass)?;
        let dense_seal = pass.sealed((dense, m * dim), |out| encoded.decode(out, options))?;
        clock.end(0);

        let tables: [_; 26] = std::array::from_fn(|table| &tables[table]);
        let bags = Features::new(request.sparse.all());
        let pool = |out: &mut [f32]| EmbeddingBag::run_batched(&tables, bags, out);
        let pooled_seal = pass.sealed((pooled, m * tables.len() * dim), pool)?;
        clock.end(1);

        let interact = |out: &mut [f32]| interaction.run(Vectors::new(pooled, m).dense(dense), out);
        let seal = pass.sealed((features, m * interaction.width()), interact)?;
        dense_seal.verify(dense)?;
        pooled_seal.verify(pooled)?;
        clock.end(2);

        let encoded = mlp::run(&mlps[1], features, top, &mut pass)?;
        seal.verify(features)?;
        pass.note(encoded.decode(logits, options))?;
        clock.end(3);
        Ok(())
    }
}
