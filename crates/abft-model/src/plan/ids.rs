//! Follows each id back to the inputs. Ids have no tensors: a step reads them where the caller has
//! them, or evaluates their [formulas](crate::steps::ids).

use super::draft::{Draft, Drafts, TWICE};
use super::view::View;
use crate::error::ensure;
use crate::graph::Typed;
use crate::graph::spec::{InputSpec, Op};
use crate::program::{INPUT, Kind, Place};
use crate::steps::ids::Term;
use crate::{Error, Graph};
use std::ops::Range;

/// The most nodes that are visited for all ids together, which bounds the time of planning.
const MAX_VISITS: usize = 1 << 26;

/// A node that holds ids.
#[derive(Clone, Copy)]
pub(super) struct Ids<'a> {
    pub(super) graph: &'a Typed,
    pub(super) node: usize,
}

/// Where a step finds some ids.
pub(super) struct Source {
    /// The input that has them, or the first that their formulas read.
    pub(super) input: usize,
    /// The place of the first among the values of a request, or the start of their formulas.
    pub(super) start: usize,
    /// From one to the next, unless they have formulas.
    pub(super) step: Option<usize>,
}

/// The position in `from` of the value that broadcasting to `shape` puts at `index`.
fn broadcast_from(index: usize, from: &[usize], shape: &[usize]) -> usize {
    View::dense(Place::new(INPUT, 0), 1, from).expand(shape).position(index)
}

/// Cuts a position in `shape` into those before, along and after an axis.
fn cut(index: usize, shape: &[usize], axis: usize) -> [usize; 3] {
    let inner: usize = shape[axis + 1..].iter().product();
    [index / inner / shape[axis], index / inner % shape[axis], index % inner]
}

/// The reverse of [`cut`].
fn joined([outer, along, rest]: [usize; 3], shape: &[usize], axis: usize) -> usize {
    (outer * shape[axis] + along) * shape[axis + 1..].iter().product::<usize>() + rest
}

impl Ids<'_> {
    pub(super) fn shape(&self) -> &[usize] {
        &self.graph.types[self.node].shape
    }

    /// For a node that moves values, the operand and the position that its value at `index` has come
    /// from. It counts the parts that it passes over.
    fn origin(&self, index: usize, visits: &mut usize) -> (usize, usize) {
        let (shape, of) = (self.shape(), |node: usize| &self.graph.types[node].shape[..]);
        let along = |x: usize, axis: usize, place: &dyn Fn(usize) -> usize| {
            let [outer, at, rest] = cut(index, shape, axis);
            (x, joined([outer, place(at), rest], of(x), axis))
        };
        match self.graph.spec.nodes[self.node].op {
            Op::Reshape { x, .. } | Op::ToIds { x } => (x, index),
            Op::Expand { x, .. } => (x, broadcast_from(index, of(x), shape)),
            Op::Transpose { x, axes } => {
                (x, View::dense(Place::new(INPUT, 0), 1, of(x)).transpose(axes).position(index))
            }
            Op::Slice { x, axis, start, .. } => along(x, axis, &|at| start + at),
            Op::Take { x, axis, ref indices } => along(x, axis, &|at| indices[at]),
            Op::Concat { ref parts, axis } => {
                let (mut at, mut part) = (cut(index, shape, axis)[1], 0);
                while at >= of(parts[part])[axis] {
                    (at, part) = (at - of(parts[part])[axis], part + 1);
                }
                *visits += part / 8;
                along(parts[part], axis, &|_| at)
            }
            _ => unreachable!("ids come only from inputs, constants, arithmetic and moves"),
        }
    }
}

impl Drafts {
    /// Appends the formula of the id at `index` to one that has begun at the term `start`.
    fn formula(&mut self, mut ids: Ids<'_>, mut index: usize, start: usize) -> Result<(), Error> {
        let (graph, most) = (ids.graph, Graph::MAX_ID_TERMS);
        let fits = self.formulas.len() - start < most;
        ensure!(fits, Limit, "the formula of an id has more terms than the limit of {most}");
        loop {
            self.visits += 1;
            let fits = self.visits <= MAX_VISITS;
            ensure!(fits, Limit, "the ids pass through more nodes than the limit of {MAX_VISITS}");
            match graph.spec.nodes[ids.node].op {
                Op::Input { input } => self.formulas.push(Term::read(input, index)),
                Op::IdConstant { ref values, .. } => {
                    self.formulas.push(Term::constant(values[index]))
                }
                Op::Positions { .. } => self.formulas.push(Term::constant(index as i64)),
                Op::CombineIds { function, a, b } => {
                    self.formulas.push(Term::operation(function));
                    for operand in [a, b].map(|node| Ids { graph, node }) {
                        let own = broadcast_from(index, operand.shape(), ids.shape());
                        self.formula(operand, own, start)?;
                    }
                }
                _ => {
                    (ids.node, index) = ids.origin(index, &mut self.visits);
                    continue;
                }
            }
            return Ok(());
        }
    }

    /// Appends the formulas of some ids, and returns where those start.
    fn formulas_of(&mut self, ids: Ids<'_>, indices: Range<usize>) -> Result<usize, Error> {
        let first = self.formulas.len();
        for index in indices {
            let start = self.formulas.len();
            self.formula(ids, index, start)?;
            self.reserve((self.formulas.len() - start) * size_of::<Term>())?;
        }
        Ok(first)
    }

    /// Some ids keep their formulas, unless they are evenly spaced in an input of ids.
    pub(super) fn source(&mut self, ids: Ids<'_>, indices: Range<usize>) -> Result<Source, Error> {
        let start = self.formulas_of(ids, indices)?;
        let own = &self.formulas[start..];
        let [input, first] = own.iter().find_map(|term| term.source()).unwrap_or([0; 2]);
        let step =
            own.get(1).and_then(|it| it.source()).map_or(0, |it| it[1].saturating_sub(first));
        let place = |at: usize| first.wrapping_add(step.wrapping_mul(at as u32));
        let is_plain = matches!(ids.graph.spec.inputs[input as usize].kind, InputSpec::Ids { .. })
            && own.iter().enumerate().all(|(at, term)| term.source() == Some([input, place(at)]));
        if !is_plain {
            return Ok(Source { input: input as usize, start, step: None });
        }
        self.formulas.truncate(start);
        Ok(Source { input: input as usize, start: first as usize, step: Some(step as usize) })
    }

    pub(super) fn ids_to_floats(&mut self, name: &str, ids: Ids<'_>) -> Result<View, Error> {
        let out = self.tensor(4, ids.shape());
        let (start, operation) =
            (self.formulas_of(ids, 0..out.len())?, format!("ids to floats {:?}", ids.shape()));
        let draft = Draft::new(Kind::Ids, name, (&operation, TWICE), &out, 1);
        let nanoseconds = draft.nanoseconds + 2 * (self.formulas.len() - start);
        self.push(Draft { nanoseconds, ..draft.with_words(&[start as u32]) })?;
        Ok(out)
    }
}
