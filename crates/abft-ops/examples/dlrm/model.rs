//! The model: an MLP on the dense features, one table for each sparse feature, the dot products of
//! all their vectors, and an MLP on those.

use abft_ops::{Bags, EmbeddingBag, Error, Input, Linear, Options, Quant};

pub struct Layer {
    pub linear: Linear,
    pub input: Quant,
    pub output: Quant,
}

impl Layer {
    pub fn run(&self, codes: &[u8], m: usize) -> Result<Vec<u8>, Error> {
        let mut out = vec![0; m * self.linear.n()];
        self.linear.run_u8(Input::new(codes, m).quant(self.input), self.output, &mut out)?;
        Ok(out)
    }
}

/// One sparse feature of a batch.
pub struct Feature {
    pub indices: Vec<i64>,
    pub offsets: Vec<i64>,
    pub weights: Option<Vec<f32>>,
}

impl Feature {
    pub fn pool(&self, table: &EmbeddingBag<'_>) -> Result<Vec<f32>, Error> {
        let bags = Bags::with_offsets(&self.indices, &self.offsets);
        let mut out = vec![0.0; bags.count() * table.format().dim];
        table.run(self.weights.as_ref().map_or(bags, |weights| bags.weights(weights)), &mut out)?;
        Ok(out)
    }
}

/// `m` requests.
pub struct Batch {
    pub m: usize,
    pub dense: Vec<f32>,
    pub sparse: Vec<Feature>,
}

/// The last layer of `bottom` is as wide as the rows of every table.
pub struct Dlrm {
    pub bottom: Vec<Layer>,
    pub tables: Vec<EmbeddingBag<'static>>,
    pub top: Vec<Layer>,
}

impl Dlrm {
    /// One logit for each request.
    pub fn score(&self, batch: &Batch) -> Result<Vec<f32>, Error> {
        mlp(&self.top, &self.interact(batch)?, batch.m)
    }

    /// The input of `top`.
    pub fn interact(&self, batch: &Batch) -> Result<Vec<f32>, Error> {
        let mut vectors = vec![mlp(&self.bottom, &batch.dense, batch.m)?];
        for (feature, table) in batch.sparse.iter().zip(&self.tables) {
            vectors.push(feature.pool(table)?);
        }
        let (dim, mut features) = (self.tables[0].format().dim, Vec::new());
        for request in 0..batch.m {
            let vector = |i: usize| &vectors[i][request * dim..][..dim];
            features.extend(vector(0));
            for i in 1..vectors.len() {
                features.extend((0..i).map(|j| dot(vector(i), vector(j))));
            }
        }
        Ok(features)
    }

    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        let mut layers = self.bottom.iter_mut().chain(&mut self.top);
        layers.try_for_each(|layer| layer.linear.set_options(options))?;
        self.tables.iter_mut().try_for_each(|table| table.set_options(options))
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Quantizes `values`, runs the layers on the codes, and dequantizes the result.
pub fn mlp(layers: &[Layer], values: &[f32], m: usize) -> Result<Vec<f32>, Error> {
    let mut codes = vec![0; values.len()];
    layers[0].input.quantize(values, &mut codes)?;
    let codes = layers.iter().try_fold(codes, |codes, layer| layer.run(&codes, m))?;
    let mut out = vec![0.0; codes.len()];
    layers[layers.len() - 1].output.dequantize(&codes, &mut out)?;
    Ok(out)
}
