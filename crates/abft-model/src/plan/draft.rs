//! Steps and tensors before they have memory.

use super::lookups::Lookup;
use super::view::View;
use crate::error::ensure;
use crate::program::{Entry, Head, Kind, Place, TENSOR};
use crate::protected::Protected;
use crate::steps::ids::Term;
use crate::{Error, Model, StepInfo};
use std::sync::Arc;

/// What one request has of a step's output, or of a concatenation.
pub(super) struct Tensor {
    pub(super) bytes: usize,
    /// Whether a request has several rows, which steps prefer to find evenly spaced across requests.
    pub(super) has_rows: bool,
    /// The step that writes all of it, unless several write parts.
    pub(super) writer: Option<usize>,
    /// The tensor that it is a part of, and the bytes before it there. That one is a part of none.
    pub(super) home: Option<(usize, usize)>,
}

pub(super) struct Draft {
    pub(super) head: Head,
    pub(super) words: Vec<u32>,
    pub(super) info: StepInfo,
    /// About how long a request takes.
    pub(super) nanoseconds: usize,
    /// Whether the range of the whole batch must be found first, from its operand.
    pub(super) follows_barrier: bool,
    /// The features of a lookup. Its words follow once its neighbours have joined it.
    pub(super) lookups: Vec<Lookup>,
}

impl Draft {
    /// A step that writes `rows` rows of `out`, which is dense. `text` is its operation and its check.
    pub(super) fn new(
        kind: Kind,
        name: &str,
        text: (&str, &'static str),
        out: &View,
        rows: usize,
    ) -> Self {
        let (width, (operation, check)) = ((out.bytes() / rows) as u32, text);
        let entry = Entry { kind: kind as u32, len: 0, subject: 0 };
        let operands = [Place::NONE; _];
        let head = Head {
            entry,
            slot: 0,
            out: out.place,
            rows: rows as u32,
            width,
            stride: width,
            operands,
        };
        let (name, operation, output_bytes) = (name.to_owned(), operation.to_owned(), out.bytes());
        Self {
            head,
            words: Vec::new(),
            info: StepInfo {
                name,
                operation,
                check,
                stored_bytes: 0,
                output_bytes,
                multiply_adds: 0,
            },
            nanoseconds: 10 + out.len() / 8,
            follows_barrier: false,
            lookups: Vec::new(),
        }
    }

    pub(super) fn reading(mut self, operands: &[&View]) -> Self {
        self.head.operands.iter_mut().zip(operands).for_each(|(place, view)| *place = view.place);
        self
    }

    pub(super) fn with_words(self, words: &[u32]) -> Self {
        Self { words: words.to_vec(), ..self }
    }

    /// The name of each feature.
    pub(super) fn features(&self) -> Vec<Arc<str>> {
        self.lookups.iter().map(|lookup| lookup.name.clone()).collect()
    }
}

/// The check of the steps that are computed twice.
pub(super) const TWICE: &str = "computed twice";

/// All that lowering has made so far.
#[derive(Default)]
pub(super) struct Drafts {
    pub(super) tensors: Vec<Tensor>,
    pub(super) steps: Vec<Draft>,
    /// The bits of each.
    pub(super) scalars: Vec<u32>,
    pub(super) formulas: Vec<Term>,
    /// The nodes that were visited to find those, and the places of ids.
    pub(super) visits: usize,
    pub(super) factors: Vec<Protected>,
    pub(super) factor_parts: Vec<usize>,
    /// The tensor of each output.
    pub(super) outputs: Vec<usize>,
    /// The bytes that the plan will have, about.
    size: usize,
}

impl Drafts {
    /// A new tensor, as a view of all of it.
    pub(super) fn tensor(&mut self, element: usize, shape: &[usize]) -> View {
        let view = View::dense(Place::new(TENSOR, self.tensors.len()), element, shape);
        let has_rows = shape.last().is_some_and(|&last| last < view.len());
        self.tensors.push(Tensor { bytes: view.bytes(), has_rows, writer: None, home: None });
        view
    }

    /// Counts bytes of the plan before they are allocated.
    pub(super) fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        self.size += bytes;
        let most = Model::MAX_PLAN_BYTES;
        ensure!(self.size <= most, Limit, "the plan needs more than the limit of {most} bytes");
        Ok(())
    }

    /// Adds a step.
    pub(super) fn push(&mut self, draft: Draft) -> Result<(), Error> {
        self.reserve(size_of::<Head>() + size_of::<Entry>() + 4 * draft.words.len())?;
        let tensor = &mut self.tensors[draft.head.out.start as usize];
        if draft.info.output_bytes == tensor.bytes {
            tensor.writer = Some(self.steps.len());
        }
        self.steps.push(draft);
        Ok(())
    }

    /// The same place, as one in the outermost tensor that has it.
    pub(super) fn resolve(&self, place: Place) -> Place {
        match self.tensors.get(place.start as usize).and_then(|tensor| tensor.home) {
            Some((home, before)) if place.space == TENSOR => {
                Place { start: home as u32, offset: place.offset + before as u32, ..place }
            }
            _ => place,
        }
    }

    /// The tensor and its step, if `view` is all of what one step writes, in order.
    pub(super) fn whole(&self, view: &View) -> Option<(usize, &Draft)> {
        let id = (view.place.space == TENSOR).then_some(view.place.start as usize)?;
        let step = &self.steps[self.tensors[id].writer?];
        (view.is_dense() && view.bytes() == self.tensors[id].bytes).then_some((id, step))
    }
}
