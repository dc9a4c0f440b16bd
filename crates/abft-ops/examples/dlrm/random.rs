//! A model with random weights, and a batch for it.

use super::mlp::{Layer, Pass};
use super::model::{Batch, Dlrm, Feature, Workspace};
use abft_ops::{
    Bits, EmbeddingBag, Error, Granularity, Input, Options, Quant, QuantizedWeights, RowFormat,
};
use rand::Rng;
use std::ops::Range;

/// The dense features of a request.
const DENSE: usize = 13;

pub struct Sizes {
    pub batch: usize,
    /// The widths of the bottom layers. The last one is that of the tables too.
    pub bottom: &'static [usize],
    pub tables: usize,
    pub rows: usize,
    /// The indices in a bag.
    pub bag: usize,
    /// The widths of the top layers. The last one is 1.
    pub top: &'static [usize],
}

fn uniform(rng: &mut impl Rng, len: usize, range: Range<f32>) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(range.clone())).collect()
}

/// Random layers of these widths, each calibrated on what the `m` rows of `values` become. All but
/// a last layer of width 1 have a ReLU.
fn calibrated(
    rng: &mut impl Rng,
    widths: &[usize],
    m: usize,
    mut values: Vec<f32>,
) -> Result<Vec<Layer>, Error> {
    let mut layers = Vec::new();
    for &n in widths {
        let k = values.len() / m;
        let size = (6.0 / k as f32).sqrt();
        let (weights, bias) = (uniform(rng, n * k, -size..size), uniform(rng, n, -0.1..0.1));
        let weights = QuantizedWeights::new(&weights, n, k, Granularity::PerChannel)?;
        let linear = weights.builder().bias(&bias).relu(n > 1).build()?;
        let (input, mut codes) = (Quant::choose(&values, true)?, vec![0_u8; values.len()]);
        input.quantize(&values, &mut codes)?;
        values = vec![0.0; m * n];
        linear.run_f32(Input::new(&codes, m).quant(input), &mut values)?;
        layers.push(Layer { linear, input, output: Quant::choose(&values, true)? });
    }
    Ok(layers)
}

pub fn build(rng: &mut impl Rng, sizes: &Sizes) -> Result<(Dlrm, Batch), Error> {
    let (&Sizes { batch: m, rows, bag, .. }, dim) = (sizes, sizes.bottom[sizes.bottom.len() - 1]);
    let feature = |table: usize| Feature {
        indices: (0..m * bag).map(|_| rng.random_range(0..rows as i64)).collect(),
        offsets: (0..=m).map(|request| (request * bag) as i64).collect(),
        weights: (table == 0).then(|| uniform(rng, m * bag, 0.25..1.0)),
    };
    let sparse = (0..sizes.tables).map(feature).collect();
    let batch = Batch { sparse, dense: uniform(rng, m * DENSE, -1.0..1.0) };
    // The rows have a positive mean, since totals near 0 give the paper's check false alarms.
    let table = |table: usize| {
        let format = RowFormat::fused([Bits::Eight, Bits::Four][table % 2], dim);
        EmbeddingBag::builder(format).quantize(&uniform(rng, rows * dim, -0.08..0.12))
    };
    let tables = (0..sizes.tables).map(table).collect::<Result<_, _>>()?;
    let bottom = calibrated(rng, sizes.bottom, m, batch.dense.clone())?;
    let (mut model, mut work) = (Dlrm::new(bottom, tables, Vec::new())?, Workspace::default());
    let pass = &mut Pass::new(Options::new(), m);
    let seal = model.interact((&batch.dense, &model.lookups(&batch)), &mut work, pass)?;
    seal.verify(&work.features)?;
    model.top = calibrated(rng, sizes.top, m, work.features)?;
    Ok((model, batch))
}
