//! The planner: from a graph to the words that the executor runs.
//!
//! `lower` walks the nodes, and drafts steps whose operands are [`view`]s of tensors. `chains`,
//! `maps`, `layers`, `concat`, `ids`, `lookups` and `sequences` each draft one family, and do its
//! fusions. `layout` then gives the tensors memory, and adds the verification of each step's outputs after their last reader.
//!
//! Every fusion gives the bits of the nodes that it replaces. A plan does not depend on the backend.

mod chains;
mod concat;
mod draft;
mod elementwise;
mod ids;
mod layers;
mod layout;
mod lookups;
mod lower;
mod maps;
mod sequences;
mod view;
mod writer;

use crate::graph::Typed;
use crate::part::Part;
use crate::program::Program;
use crate::protected::Protected;
use crate::{Error, StepInfo};
use abft_kernels::Kernels;
use std::sync::Arc;

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) words: Protected,
    /// Those of each int8 step, and the part that they were derived from.
    pub(crate) factors: Vec<Protected>,
    pub(crate) factor_parts: Vec<usize>,
    /// What people are told of each step.
    pub(crate) steps: Vec<StepInfo>,
    /// For each step that is a lookup, the name of each feature.
    pub(crate) features: Vec<Vec<Arc<str>>>,
}

impl Plan {
    /// `parts` must be those that the graph describes.
    pub(crate) fn new(graph: &Typed, parts: &[Part], kernels: Kernels) -> Result<Self, Error> {
        let drafts = lower::lower(graph, parts, kernels)?;
        layout::finish(graph, lookups::join(drafts), kernels)
    }

    #[inline(always)]
    pub(crate) fn program(&self) -> Program<'_> {
        Program(self.words.values())
    }

    /// Its words, and then its factors.
    pub(crate) fn stored(&self) -> impl Iterator<Item = &Protected> {
        std::iter::once(&self.words).chain(&self.factors)
    }

    /// Whether both have the same bytes, and those match their digests.
    pub(crate) fn equals(&self, other: &Self, kernels: Kernels) -> bool {
        self.stored().map(Protected::bytes).eq(other.stored().map(Protected::bytes))
            && self.stored().chain(other.stored()).all(|stored| stored.is_intact(kernels))
    }
}
