//! The model: an MLP on the dense features, one table for each sparse feature, the dot products of
//! all their vectors, and an MLP on those.
//!
//! Every step is a checked operator. Whatever waits in memory between two of them is verified after
//! the second has read it, so nothing between the request and the logit is left unchecked.

use super::mlp::{self, Codes, Layer, Pass};
use abft_ops::{Bags, EmbeddingBag, Error, Interaction, Options, Seal, Vectors, Verdict};

/// One sparse feature of a batch.
pub struct Feature {
    pub indices: Vec<i64>,
    pub offsets: Vec<i64>,
    pub weights: Option<Vec<f32>>,
}

impl Feature {
    pub fn bags(&self) -> Bags<'_> {
        let bags = Bags::with_offsets(&self.indices, &self.offsets);
        self.weights.as_ref().map_or(bags, |weights| bags.weights(weights))
    }
}

/// Some requests.
pub struct Batch {
    pub dense: Vec<f32>,
    pub sparse: Vec<Feature>,
}

/// A table, and the bags to look up in it.
pub type Lookup<'a> = (&'a EmbeddingBag<'a>, Bags<'a>);

/// What passes between the operators. Its memory is kept from batch to batch.
#[derive(Default)]
pub struct Workspace {
    bottom: Codes,
    dense: Vec<f32>,
    pooled: Vec<f32>,
    /// The input of the top MLP.
    pub features: Vec<f32>,
    top: Codes,
}

/// The last layer of `bottom` is as wide as the rows of every table.
pub struct Dlrm {
    pub bottom: Vec<Layer>,
    pub tables: Vec<EmbeddingBag<'static>>,
    interaction: Interaction,
    pub top: Vec<Layer>,
}

impl Dlrm {
    /// There must be at least one table.
    pub fn new(
        bottom: Vec<Layer>,
        tables: Vec<EmbeddingBag<'static>>,
        top: Vec<Layer>,
    ) -> Result<Self, Error> {
        let interaction =
            Interaction::new(1 + tables.len(), tables[0].format().dim, Options::new())?;
        Ok(Self { bottom, tables, interaction: interaction.copy_dense(true), top })
    }

    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        let mut layers = self.bottom.iter_mut().chain(&mut self.top);
        layers.try_for_each(|layer| layer.linear.set_options(options))?;
        self.tables.iter_mut().try_for_each(|table| table.set_options(options))?;
        self.interaction.set_options(options)
    }

    pub fn lookups<'a>(&'a self, batch: &'a Batch) -> Vec<Lookup<'a>> {
        self.tables.iter().zip(batch.sparse.iter().map(Feature::bags)).collect()
    }

    /// Writes one logit for each request.
    pub fn score(
        &self,
        (dense, lookups): (&[f32], &[Lookup<'_>]),
        work: &mut Workspace,
        logits: &mut [f32],
    ) -> Result<Verdict, Error> {
        let mut pass = Pass::new(self.interaction.options(), logits.len());
        let seal = self.interact((dense, lookups), work, &mut pass)?;
        let encoded = mlp::run(&self.top, &work.features, &mut work.top, &mut pass);
        // A broken seal comes first: it explains why the MLP may have refused a value as NaN.
        seal.verify(&work.features)?;
        pass.note(encoded?.decode(logits, pass.options))?;
        Ok(pass.verdict)
    }

    /// Writes `work.features`, and returns their seal.
    pub fn interact(
        &self,
        (inputs, lookups): (&[f32], &[Lookup<'_>]),
        Workspace { bottom, dense, pooled, features, .. }: &mut Workspace,
        pass: &mut Pass,
    ) -> Result<Seal, Error> {
        let (options, m, dim) = (pass.options, pass.m, self.tables[0].format().dim);
        let encoded = mlp::run(&self.bottom, inputs, bottom, pass)?;
        let dense_seal = pass.sealed((dense, m * dim), |out| encoded.decode(out, options))?;
        let pool = |out: &mut [f32]| EmbeddingBag::run_many(lookups, out);
        let pooled_seal = pass.sealed((pooled, m * lookups.len() * dim), pool)?;
        let interact =
            |out: &mut [f32]| self.interaction.run(Vectors::new(pooled, m).dense(dense), out);
        let seal = pass.sealed((features, m * self.interaction.width()), interact)?;
        dense_seal.verify(dense)?;
        pooled_seal.verify(pooled)?;
        Ok(seal)
    }
}
