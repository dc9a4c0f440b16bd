//! A model: its parts, its graph and its plan, and how they come together.

use crate::describe::Signature;
use crate::error::{ensure, invalid};
use crate::fault::PLAN;
use crate::graph::Typed;
use crate::graph::spec::PartKind;
use crate::lengths::Lengths;
use crate::part::Part;
use crate::plan::Plan;
use crate::protected::Protected;
use crate::storage::Origin;
use crate::{Backend, Cause, Check, Error, Fault, Options};
use abft_kernels::{FloatMode, Kernels};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A planned [`Graph`](crate::Graph) with its weights, checked from the request to the score.
///
/// It owns its weights, and only [`Model::set_row`] changes them. Printing it shows its steps.
pub struct Model {
    pub(crate) plan: Plan,
    pub(crate) lengths: Option<Lengths>,
    /// The graph as JSON, from which the plan can be made again.
    pub(crate) graph: Protected,
    pub(crate) parts: Vec<Part>,
    /// The name of each part, and the part of each name.
    pub(crate) names: Vec<String>,
    by_name: HashMap<String, usize>,
    pub(crate) signature: Signature,
    /// Where each part, the graph and the plan end among the positions of a scrub.
    pub(crate) scrub_ends: Vec<usize>,
    /// The file that it was loaded from.
    pub(crate) origin: Option<Origin>,
    pub(crate) options: Options,
    pub(crate) kernels: Kernels,
    /// The most requests in a slice, if the plan's choice is overridden.
    pub(crate) slice: Option<usize>,
    pub(crate) counters: Counters,
    #[cfg(feature = "inject")]
    pub(crate) strike: Option<crate::inject::Strike>,
}

/// On a cache line of their own, since every call writes them.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Counters {
    pub(crate) calls: AtomicU64,
    pub(crate) requests: AtomicU64,
    pub(crate) faults: AtomicU64,
    pub(crate) recovered: AtomicU64,
    pub(crate) recomputed: AtomicU64,
    pub(crate) scrub_faults: AtomicU64,
}

/// What a model has done since it was built or loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The calls that gave a verdict or a fault. Those with bad input do not count.
    pub calls: u64,
    /// The requests of the batches that passed.
    pub requests: u64,
    /// The calls that returned a fault.
    pub faults: u64,
    /// The calls that recovered from one.
    pub recovered: u64,
    /// The rows of float layers that were computed again, because the quick check doubted them or
    /// because of [`Check::Strict`].
    pub recomputed_rows: u64,
    /// The scrubs and verifications that found a fault.
    pub scrub_faults: u64,
}

/// Parses and validates a graph.
pub(crate) fn parse(text: &[u8]) -> Result<Typed, Error> {
    let (len, most) = (text.len(), Model::MAX_GRAPH_BYTES);
    ensure!(len <= most, Limit, "the graph takes {len} bytes, above the limit of {most}");
    let spec = serde_json::from_slice(text)
        .map_err(|error| invalid!(Format, "the graph is not valid: {error}"))?;
    let graph = Typed::of(spec)?;
    ensure!(!graph.spec.inputs.is_empty(), Shape, "the graph has no input");
    ensure!(!graph.spec.outputs.is_empty(), Shape, "the graph has no output");
    Ok(graph)
}

pub(crate) fn kernels_of(options: &Options) -> Result<Kernels, Error> {
    let paper = options.check == Check::Paper;
    ensure!(
        !paper,
        Value,
        "the check is Paper, which is for single operators; a model takes Off, Default or Strict"
    );
    Ok(abft_ops::plumbing::kernels(options)?)
}

/// Plans the graph twice, so that a fault while planning does not get a checksum. Without a
/// `length`, the plan is for the greatest.
pub(crate) fn plan(
    graph: &Protected,
    parts: &[Part],
    kernels: Kernels,
    length: Option<usize>,
) -> Result<(Typed, Plan), Error> {
    let once = || {
        let typed = parse(graph.bytes())?;
        require_fit(&typed, parts)?;
        let fixed = match typed.spec.max_length {
            0 => None,
            most => Some(Typed::of(typed.spec.clone().at(length.unwrap_or(most))?)?),
        };
        let plan =
            FloatMode::standard(|| Plan::new(fixed.as_ref().unwrap_or(&typed), parts, kernels))?;
        Ok::<_, Error>((typed, plan))
    };
    let (first, second) = (once()?, once()?);
    if !(first.1.equals(&second.1, kernels) && graph.is_intact(kernels)) {
        return Err(Fault::new(PLAN, Cause::Plan, 0).into());
    }
    Ok(first)
}

/// Checks that each part is what the graph says.
fn require_fit(graph: &Typed, parts: &[Part]) -> Result<(), Error> {
    ensure!(
        parts.len() == graph.spec.parts.len(),
        Format,
        "there are {} weights for another graph",
        parts.len()
    );
    for (spec, part) in graph.spec.parts.iter().zip(parts) {
        let fits = match (&spec.kind, part) {
            (&PartKind::Layer { n, k }, Part::Layer(layer)) => (n, k) == (layer.n(), layer.k()),
            (&PartKind::FloatLayer { n, k }, Part::Floats(it)) => {
                it.layer.is_some_and(|it| (n, k) == (it.n, it.k))
            }
            (&PartKind::Table { dim }, Part::Table(stored)) => dim == stored.table.format().dim,
            (PartKind::Constant { shape }, Part::Floats(it)) => {
                it.data.values::<f32>().len() == shape.iter().product::<usize>()
            }
            _ => false,
        };
        ensure!(
            fits,
            Format,
            "{:?} is not the {:?} that the graph describes",
            spec.name,
            spec.kind
        );
    }
    Ok(())
}

impl Model {
    /// The most working memory that one request may need, in bytes.
    pub const MAX_REQUEST_BYTES: usize = 1 << 30;

    /// The most bytes of a plan. A step takes about 150, each id of a request up to 100, and each
    /// output of an int8 layer up to 40.
    pub const MAX_PLAN_BYTES: usize = 1 << 28;

    /// The most bytes of a graph as JSON, and of the header of a file.
    pub const MAX_GRAPH_BYTES: usize = 1 << 25;

    /// The model of a graph as JSON, and of the parts that it describes.
    pub(crate) fn assemble(
        text: &[u8],
        mut parts: Vec<Part>,
        options: Options,
    ) -> Result<Self, Error> {
        let kernels = kernels_of(&options)?;
        let graph = Protected::copy(kernels, text)?;
        let (typed, plan) = plan(&graph, &parts, kernels, None)?;
        let signature = Signature::of(&typed);
        let names = Vec::from_iter(typed.spec.parts.iter().map(|part| part.name.clone()));
        for (part, name) in parts.iter_mut().zip(&names) {
            part.set_options(options).map_err(|error| Error::of_part(name, error))?;
        }
        let mut model = Self {
            plan,
            graph,
            parts,
            by_name: names.iter().cloned().zip(0..).collect(),
            names,
            lengths: Lengths::new(
                typed.spec.min_length..=typed.spec.max_length,
                &signature.inputs,
            )?,
            signature,
            scrub_ends: Vec::new(),
            origin: None,
            options,
            kernels,
            slice: None,
            counters: Counters::default(),
            #[cfg(feature = "inject")]
            strike: None,
        };
        model.scrub_ends = model.scrub_layout();
        Ok(model)
    }

    /// Its settings.
    pub fn options(&self) -> Options {
        self.options
    }

    /// Changes the settings. A change of backend packs the int8 layers again.
    ///
    /// # Errors
    /// If the backend cannot run here, the check is [`Check::Paper`], or a layer that has to be packed
    /// again is corrupted. The model then keeps its settings.
    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        let kernels = kernels_of(&options)?;
        for at in 0..self.parts.len() {
            if let Err(error) = self.parts[at].set_options(options) {
                // A layer that cannot go back still runs, on the other backend and with the same bits.
                self.parts[..at].iter_mut().for_each(|part| drop(part.set_options(self.options)));
                return Err(Error::of_part(&self.names[at], error));
            }
        }
        (self.kernels, self.options) = (kernels, options);
        Ok(())
    }

    /// The backend that runs it.
    #[must_use]
    pub fn backend(&self) -> Backend {
        self.kernels.backend()
    }

    /// Overrides the most requests in a slice, to test and to tune. It changes no bit.
    #[doc(hidden)]
    pub fn set_slice(&mut self, requests: Option<std::num::NonZeroUsize>) {
        self.slice = requests.map(usize::from);
    }

    /// The planner's estimate of a request's time, from which a binding decides whether to lend threads.
    #[doc(hidden)]
    #[must_use]
    pub fn nanoseconds(&self) -> u32 {
        self.plan.program().header().nanoseconds
    }

    /// The bytes that it holds or maps: weights, tables, checksums and the plan.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        let others = self.lengths.iter().flat_map(|it| it.stored(0..usize::MAX));
        let own = self
            .plan
            .stored()
            .chain([&self.graph])
            .chain(others)
            .map(|stored| stored.bytes().len());
        self.parts.iter().map(Part::size_bytes).chain(own).sum()
    }

    /// Its counters, over all threads.
    #[must_use]
    pub fn stats(&self) -> Stats {
        let Counters { calls, requests, faults, recovered, recomputed, scrub_faults } =
            &self.counters;
        let [calls, requests, faults, recovered, recomputed_rows, scrub_faults] =
            [calls, requests, faults, recovered, recomputed, scrub_faults]
                .map(|count| count.load(Relaxed));
        Stats { calls, requests, faults, recovered, recomputed_rows, scrub_faults }
    }

    /// The position of the layer, table or constant of this name.
    pub(crate) fn part_named(&self, name: &str) -> Result<usize, Error> {
        self.by_name
            .get(name)
            .copied()
            .ok_or_else(|| invalid!(Value, "the model has no layer, table or constant {name:?}"))
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("Model");
        fields.field("inputs", &self.inputs()).field("outputs", &self.outputs());
        fields.field("options", &self.options).finish_non_exhaustive()
    }
}
