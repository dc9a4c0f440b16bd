//! What our own front ends need, and no part of the public API.

use crate::error::ensure;
use crate::graph::spec::{PartKind, PartSpec};
use crate::model::{kernels_of, parse};
use crate::part::{Floats, Part, crc_of};
use crate::{Cause, Error, Fault, Model, Options};
use abft_kernels::steps::DenseShape;
use abft_ops::{EmbeddingBag, Linear};

pub use crate::graph::infer::{Element, Type, Typed, broadcast};
pub use crate::graph::spec;

/// The weights of one part of a graph.
#[derive(Debug)]
#[expect(missing_docs, reason = "each variant is named after its kind of part")]
pub enum Weights<'a> {
    Layer(Box<Linear>),
    Table(EmbeddingBag<'static>),
    /// The weights, and the bias.
    FloatLayer([&'a [f32]; 2]),
    Constant(&'a [f32]),
}

/// The model of a graph as a file has it, and of the weights of its parts.
///
/// # Errors
/// As for [`Graph::build`](crate::Graph::build); also if the weights are not those of the graph.
pub fn assemble(graph: &str, weights: Vec<Weights<'_>>, options: Options) -> Result<Model, Error> {
    let (kernels, specs) = (kernels_of(&options)?, parse(graph.as_bytes())?.spec.parts);
    let (count, expected) = (weights.len(), specs.len());
    ensure!(count == expected, Shape, "there are {count} weights for {expected} parts");
    let part = |(weights, PartSpec { name, kind }): (Weights<'_>, &PartSpec)| {
        let by = (kernels, name.as_str());
        match weights {
            Weights::Layer(layer) => Ok(Part::Layer(*layer)),
            Weights::Table(table) => Ok(Part::table(table)),
            Weights::Constant(all) => {
                Floats::constant(by, all, crc_of(kernels, &[all])).map(Part::Floats)
            }
            Weights::FloatLayer(all @ [weights, bias]) => {
                let (n, k) = (bias.len(), weights.len() / bias.len().max(1));
                let fits = *kind == PartKind::FloatLayer { n, k } && n * k == weights.len();
                ensure!(fits, Shape, "the weights of {name:?} are not those of {kind:?}");
                Floats::layer(by, DenseShape { n, k }, all, crc_of(kernels, &all)).map(Part::Floats)
            }
        }
    };
    let parts = weights.into_iter().zip(&specs).map(part).collect::<Result<_, _>>()?;
    Model::assemble(graph.as_bytes(), parts, options)
}

/// A fault that a front end has found in its own work.
#[must_use]
pub fn fault(name: &str, cause: Cause) -> Fault {
    Fault::new(name, cause, 0)
}

/// Whether it has a layer, a table or a constant of this name.
#[must_use]
pub fn has_part(model: &Model, name: &str) -> bool {
    model.part_named(name).is_ok()
}

/// The text that a front end has kept with the graph.
///
/// # Errors
/// If the graph is corrupted.
pub fn note(model: &Model) -> Result<String, Error> {
    let graph = parse(model.graph.bytes());
    model.verify_graph().and(graph).map(|graph| graph.spec.note)
}
