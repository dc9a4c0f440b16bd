//! Drafts copies, reductions and small products.

use super::chains::Chain;
use super::draft::{Draft, Drafts, TWICE};
use super::view::{View, loop_axes};
use crate::Error;
use crate::graph::broadcast;
use crate::graph::spec::Reduction;
use crate::program::{Kind, words_of};
use crate::steps::map::Words;
use abft_kernels::steps::{Function, Op};

/// What a step computes, and from what. The operands have the shape of its output.
pub(super) struct Map<'a> {
    op: Op,
    operands: &'a [&'a View],
    /// The number of terms of a fold, and the stride of each operand's.
    terms: (usize, [usize; 2]),
    across_lanes: bool,
    places: &'a [u32],
}

impl<'a> Map<'a> {
    pub(super) fn new(op: Op, operands: &'a [&'a View]) -> Self {
        Self { op, operands, terms: (1, [0; 2]), across_lanes: false, places: &[] }
    }

    /// The step that writes `out`. Without `merge`, its rows are those along the last axis.
    pub(super) fn draft(&self, name: &str, out: &View, merge: bool) -> Draft {
        let axes = loop_axes::<2>(self.operands, merge);
        let strides = |which: usize| {
            let [a, b, c, inner] = [0, 1, 2, 3].map(|at| axes[at].1[which]);
            [a, b, c, inner, self.terms.1[which]].map(|stride| stride as u32)
        };
        let words = Words {
            op: self.op as u32,
            outer: [0, 1, 2].map(|at| axes[at].0 as u32),
            terms: self.terms.0 as u32,
            across_lanes: self.across_lanes.into(),
            strides: [strides(0), strides(1)],
        };
        let operation = format!("{:?} {:?}", self.op, out.shape()).to_lowercase();
        let mut draft =
            Draft::new(Kind::Map, name, (&operation, TWICE), out, out.len() / axes[3].0);
        let nanoseconds = draft.nanoseconds.saturating_mul(self.terms.0);
        if self.op == Op::Dot {
            draft.info.multiply_adds = out.len().saturating_mul(self.terms.0);
        }
        Draft { nanoseconds, ..draft }
            .reading(self.operands)
            .with_words(&[words_of(&words), self.places].concat())
    }
}

impl Drafts {
    fn add_map(&mut self, name: &str, map: &Map<'_>, shape: &[usize]) -> Result<View, Error> {
        let out = self.tensor(4, shape);
        self.push(map.draft(name, &out, map.places.is_empty()))?;
        Ok(out)
    }

    pub(super) fn copy(&mut self, name: &str, x: &View) -> Result<View, Error> {
        self.add_map(name, &Map::new(Op::Copy, &[&x.expand(&x.shape())]), &x.shape())
    }

    /// The same values, one after another. They are copied unless they already are.
    pub(super) fn dense(&mut self, name: &str, x: &View) -> Result<View, Error> {
        x.is_dense().then(|| x.reshape(&x.shape())).flatten().map_or_else(|| self.copy(name, x), Ok)
    }

    /// Folds an axis. The order of the terms depends on the shape alone, and never on the strides.
    fn fold(&mut self, name: &str, op: Op, x: &View, axis: usize) -> Result<View, Error> {
        let ((rest, (terms, step)), is_last) =
            (x.without(axis), x.axes[axis + 1..].iter().all(|it| it.0 == 1));
        let operands = &[&rest; 2][..if op == Op::Dot { 2 } else { 1 }];
        let map =
            Map { terms: (terms, [step; 2]), across_lanes: is_last, ..Map::new(op, operands) };
        self.add_map(name, &map, &rest.shape())
    }

    pub(super) fn reduce(
        &mut self,
        name: &str,
        function: Reduction,
        x: &View,
        axis: usize,
    ) -> Result<View, Error> {
        match function {
            Reduction::Sum => self.fold(name, Op::Sum, x, axis),
            Reduction::Mean => self.fold(name, Op::Mean, x, axis),
            Reduction::Max => self.fold(name, Op::Max, x, axis),
            Reduction::Norm => {
                let squares = self.fold(name, Op::Dot, x, axis)?;
                self.chain(Chain::of(&squares).unary(name, Function::Sqrt))
            }
        }
    }

    pub(super) fn softmax(&mut self, name: &str, x: &View, axis: usize) -> Result<View, Error> {
        let most = Chain::of(&self.fold(name, Op::Max, x, axis)?.with(axis, 1));
        let powers = self.chain(
            Chain::of(x).binary(name, Function::Sub, most, false).unary(name, Function::Exp),
        )?;
        let sum = Chain::of(&self.fold(name, Op::Sum, &powers, axis)?.with(axis, 1));
        self.chain(Chain::of(&powers).binary(name, Function::Div, sum, false))
    }

    pub(super) fn matmul(&mut self, name: &str, a: &View, b: &View) -> Result<View, Error> {
        // Each row of b is read once for every row of a, so it pays to make it whole vectors first.
        let (rows, &(n, step)) =
            (a.axes[a.axes.len() - 2].0, b.axes.last().expect("it has two axes"));
        let b = if n > 1 && step > 1 && rows > 1 { &self.copy(name, b)? } else { b };
        let ((a, (terms, a_step)), (b, (_, b_step))) =
            (a.without(a.axes.len() - 1), b.without(b.axes.len() - 2));
        let (a, b) = (a.with(a.axes.len(), 1), b.with(b.axes.len() - 1, 1));
        let shape = broadcast(&a.shape(), &b.shape())?;
        let operands = [&a.expand(&shape), &b.expand(&shape)];
        self.add_map(
            name,
            &Map { terms: (terms, [a_step, b_step]), ..Map::new(Op::Dot, &operands) },
            &shape,
        )
    }

    pub(super) fn take(
        &mut self,
        name: &str,
        x: &View,
        axis: usize,
        indices: &[usize],
    ) -> Result<View, Error> {
        let (x, mut shape) = (self.dense(name, x)?, x.shape());
        let (outer, inner) =
            (shape[..axis].iter().product(), shape[axis + 1..].iter().product::<usize>());
        let span = std::mem::replace(&mut shape[axis], indices.len()) * inner;
        let places = indices.iter().flat_map(|index| index * inner..(index + 1) * inner);
        let places = Vec::from_iter(places.map(|place| place as u32));
        let rows = View { axes: vec![(outer, span), (places.len(), 0)], ..x };
        self.add_map(name, &Map { places: &places, ..Map::new(Op::Take, &[&rows]) }, &shape)
    }
}
