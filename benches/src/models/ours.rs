//! A DLRM on `abft-model`, and the calibration of its layers.

use super::stages::{Clock, DENSE, Request, Score};
use crate::Bench;
use crate::layers::Layer;
use crate::tables::Rows;
use abft_model::{Check, Graph, Jagged, Model, Pooling, Tensor, Value};
use abft_ops::{EmbeddingBag, Features, Input, Interaction, Options, Quant, Vectors};
use anyhow::Result;
use std::rc::Rc;

/// The layers of the two MLPs, each with the quantization of its input and its output.
pub type Layers = [Vec<(Layer, [Quant; 2])>; 2];

/// The names of the steps of each stage start with these.
const PREFIXES: [&str; 4] = ["bottom", "table", "interaction", "top"];

pub struct Ours {
    pub layers: Rc<Layers>,
    pub model: Model,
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

fn mlp(
    graph: &mut Graph,
    (name, options): (&str, Options),
    x: Value,
    layers: &[(Layer, [Quant; 2])],
) -> Result<Value> {
    let mut codes = graph.named(name).quantize(x, layers[0].1[0])?;
    for (at, (layer, [_, output])) in layers.iter().enumerate() {
        let layer = graph.layer(&format!("{name}.{at}"), layer.build(options, true)?)?;
        codes = graph.linear_u8(layer, codes, *output)?;
    }
    Ok(graph.named(name).dequantize(codes)?)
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

        let mut graph = Graph::new();
        let dense = graph.input("dense", &[DENSE])?;
        let bags =
            graph.jagged(Jagged::with_offsets("indices", "offsets").features(tables.len()))?;
        let mut vectors = vec![mlp(&mut graph, ("bottom", options), dense, &layers[0])?];
        for (at, (table, bags)) in tables.into_iter().zip(bags).enumerate() {
            let table = graph.table(&format!("table.{at}"), table)?;
            vectors.push(graph.embedding_bag(table, bags, Pooling::Sum)?);
        }
        let stacked = graph.stack(&vectors, 0)?;
        let products = graph.named("interaction").interaction(stacked)?;
        let features = graph.named("interaction").concat(&[vectors[0], products], 0)?;
        let logit = mlp(&mut graph, ("top", options), features, &layers[1])?;
        graph.output("logit", logit)?;
        Ok(Self { layers: Rc::new(layers), model: graph.build(options)? })
    }

    pub fn set_check(&mut self, check: Check) -> Result<()> {
        Ok(self.model.set_options(self.model.options().check(check))?)
    }
}

impl Score for &Model {
    fn score(
        &mut self,
        request: &Request,
        logits: &mut [f32],
        clock: Option<&mut Clock>,
    ) -> Result<()> {
        let (indices, offsets) = (request.sparse.indices().into(), request.sparse.offsets().into());
        let inputs =
            [("dense", Tensor::from(&request.dense)), ("indices", indices), ("offsets", offsets)];
        let outputs = &mut [("logit", logits)];
        let Some(clock) = clock else { return Ok(self.run(&inputs, outputs).map(drop)?) };
        for (step, time) in self.profile(&inputs, outputs)?.steps {
            let stage = PREFIXES.iter().position(|prefix| step.name.starts_with(prefix));
            clock.nanoseconds[stage.expect("every step is named after its stage")] +=
                time.as_nanos() as f64;
        }
        Ok(())
    }
}
