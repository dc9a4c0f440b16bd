//! What our own front ends need, and no part of the public API.

use crate::error::ensure;
use crate::graph::spec::{Input, InputSpec, PartKind, PartSpec, Spec};
use crate::model::{kernels_of, parse};
use crate::part::{Floats, Part, crc_of};
use crate::{Cause, Error, Fault, Graph, Model, Options};
use abft_kernels::steps::DenseShape;
use abft_ops::{EmbeddingBag, Linear};

pub use crate::graph::infer::{Element, Type, Typed, broadcast};
pub use crate::graph::{length, spec};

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

/// The model of a front end's graph, and of the weights of its parts.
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
    let text = recognized(graph)?;
    let model = Model::assemble(&text, parts, options)?;
    // Or a fault in the rewriting would have got a checksum.
    if recognized(graph)? != text {
        return Err(Fault::new(crate::fault::PLAN, Cause::Plan, 0).into());
    }
    Ok(model)
}

fn recognized(graph: &str) -> Result<Vec<u8>, Error> {
    let spec = parse(graph.as_bytes())?.spec;
    let spec = abft_kernels::FloatMode::standard(|| spec.clone().recognized()).unwrap_or(spec);
    Ok(serde_json::to_vec(&spec).expect("a graph has only numbers and text"))
}

/// A graph whose `max_length` is not 0, with the greatest one that its limits and its slices allow.
///
/// # Errors
/// If it allows none, or no input has the length as a size.
pub fn with_longest(mut graph: Spec) -> Result<Spec, Error> {
    let varies = |it: &Input| matches!(&it.kind, InputSpec::Floats { shape } | InputSpec::Ids { shape } if shape.contains(&Graph::LENGTH));
    if !graph.inputs.iter().any(varies) {
        graph.max_length = 0;
        return Typed::of(graph).map(|typed| typed.spec);
    }
    // Attention that is written out has nodes which allow less than it does.
    graph = graph.recognized()?;
    let at = |max_length| Typed::of(Spec { max_length, ..graph.clone() });
    let lengths = Vec::from_iter(1..=Graph::MAX_LENGTH);
    at(lengths.partition_point(|&length| at(length).is_ok()).max(1)).map(|typed| typed.spec)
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
