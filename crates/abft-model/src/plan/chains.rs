//! Drafts a chain of elementwise operations as one step.

use super::draft::{Draft, Drafts, TWICE};
use super::layers::coding;
use super::view::{View, loop_axes};
use crate::Error;
use crate::graph::spec::CodeSpec;
use crate::program::{Kind, words_of};
use crate::steps::elementwise::Words;
use abft_kernels::steps::{Function, Instruction, MAX_OPERANDS, Other, Walk};
use std::cmp::Reverse;

/// Floats, or codes that are dequantized as they are read.
type Operand = (View, Option<CodeSpec>);

/// A value that no step computes yet.
#[derive(Clone)]
pub(super) struct Chain {
    /// It starts as the first. All broadcast to the shape of that.
    operands: Vec<Operand>,
    instructions: Vec<Instruction>,
    /// If the instructions end in the steps to some codes, their meaning.
    codes: Option<CodeSpec>,
    /// If it is one number, that.
    scalar: Option<f32>,
    /// The name of each node, and what it does.
    nodes: Vec<(String, String)>,
}

impl Chain {
    /// The most nodes of one step, so that its name and its time still tell something.
    const MOST_NODES: usize = 32;

    pub(super) fn of(view: &View) -> Self {
        let operands = vec![(view.clone(), None)];
        Self { operands, instructions: Vec::new(), codes: None, scalar: None, nodes: Vec::new() }
    }

    pub(super) fn of_scalar(view: &View, value: f32) -> Self {
        Self { scalar: Some(value), ..Self::of(view) }
    }

    /// Whether it only reads, and so can be an operand of another.
    pub(super) fn is_operand(&self) -> bool {
        self.instructions.is_empty()
    }

    /// Whether it can take one more operand.
    pub(super) fn has_room(&self) -> bool {
        self.operands.len() < MAX_OPERANDS && self.nodes.len() < Self::MOST_NODES
    }

    pub(super) fn expand(mut self, shape: &[usize]) -> Self {
        self.operands[0].0 = self.operands[0].0.expand(shape);
        self
    }

    fn then(mut self, (name, what): (&str, &str), instructions: &[Instruction]) -> Self {
        self.instructions.extend(instructions);
        self.nodes.push((name.to_owned(), what.to_lowercase()));
        self
    }

    /// Applies a function of one value, or one of two that are both this.
    pub(super) fn unary(self, name: &str, function: Function) -> Self {
        self.then(
            (name, &format!("{function:?}")),
            &[Instruction::new(function, Other::Same, false)],
        )
    }

    /// `other` must be [an operand](Self::is_operand). With `swaps`, it is the function's first argument.
    pub(super) fn binary(
        mut self,
        name: &str,
        function: Function,
        mut other: Self,
        swaps: bool,
    ) -> Self {
        let operand = other.operands.remove(0);
        let other = other.scalar.map(Other::Scalar).unwrap_or_else(|| {
            let at =
                self.operands.iter().position(|it| *it == operand).unwrap_or(self.operands.len());
            self.operands.extend((at == self.operands.len()).then_some(operand));
            Other::Operand(at)
        });
        self.then((name, &format!("{function:?}")), &[Instruction::new(function, other, swaps)])
    }

    pub(super) fn quantize(self, name: &str, to: CodeSpec) -> Self {
        Self { codes: Some(to), ..self.then((name, "quantize"), &Instruction::steps(&coding(to))) }
    }

    /// It must be a view of codes, or end in codes.
    pub(super) fn dequantize(mut self, name: &str, from: CodeSpec) -> Self {
        if self.codes.take().is_none() {
            self.operands[0].1 = Some(from);
            return self.then((name, "dequantize"), &[]);
        }
        self.then(
            (name, "dequantize"),
            &[Instruction::new(Function::Mul, Other::Scalar(from.scale()), false)],
        )
    }
}

impl Drafts {
    pub(super) fn chain(&mut self, chain: Chain) -> Result<View, Error> {
        let Chain { operands, instructions, codes, nodes, .. } = &chain;
        let whole = operands[0].0.shape();
        let mut views = Vec::from_iter(operands.iter().map(|(view, _)| view.expand(&whole)));
        // Floats that are the same all along an axis are computed once, and then broadcast.
        for axis in 0..if codes.is_some() { 0 } else { whole.len() } {
            if views.iter().all(|view| view.axes[axis].1 == 0) {
                views.iter_mut().for_each(|view| view.axes[axis].0 = 1);
            }
        }
        // Floats keep the order that an operand has in memory, so that a transposed one is read in order.
        let mut order = Vec::from_iter(0..whole.len());
        let is_full = |view: &&View| view.axes.iter().all(|axis| axis.0 == 1 || axis.1 > 0);
        if let Some(full) = views.iter().find(is_full).filter(|_| codes.is_none()) {
            order.sort_by_key(|&axis| Reverse((full.axes[axis].0 == 1, full.axes[axis].1)));
        }
        let views = Vec::from_iter(views.iter().map(|view| view.permute(&order)));
        let (views, shape) = (Vec::from_iter(&views), views[0].shape());
        let axes = loop_axes::<MAX_OPERANDS>(&views, true);
        if codes.is_some() && axes[3].0 % 2 == 1 && axes[3].0 < views[0].len() {
            // A digest is over pairs of bytes, so the kernel cannot write several odd rows of codes.
            let steps = self.chain(Chain { codes: None, ..chain.clone() })?;
            let steps = self.dense(&nodes[0].0, &steps)?;
            return self.chain(Chain { codes: *codes, nodes: nodes.clone(), ..Chain::of(&steps) });
        }
        let out = self.tensor(if codes.is_some() { 1 } else { 4 }, &shape);
        let own = Words {
            outer: [0, 1, 2].map(|at| axes[at].0 as u32),
            width: axes[3].0 as u32,
            operands: operands.len() as u32,
            zero_point: codes.map_or(-1, |it| it.zero_point.into()),
        };
        let mut words = words_of(&own).to_vec();
        for (which, (_, codes)) in operands.iter().enumerate() {
            let [a, b, c, inner] = axes.map(|axis| axis.1[which] as u32);
            let (scale, zero_point) =
                codes.map_or((0.0, 0), |it| (it.scale(), it.zero_point.into()));
            words.extend(words_of(&Walk { outer: [a, b, c], inner, scale, zero_point }));
        }
        words.extend(bytemuck::cast_slice::<_, u32>(instructions));

        let (first, last) = (&nodes[0].0, &nodes[nodes.len() - 1].0);
        let name = if first == last { first.clone() } else { format!("{first} .. {last}") };
        let operation =
            format!("{} {shape:?}", Vec::from_iter(nodes.iter().map(|it| &*it.1)).join(", "));
        let draft = Draft::new(Kind::Elementwise, &name, (&operation, TWICE), &out, 1);
        let nanoseconds = draft.nanoseconds + out.len() * instructions.len() / 32;
        self.push(Draft { nanoseconds, ..draft }.reading(&views).with_words(&words))?;
        let mut back = Vec::from_iter(0..order.len());
        back.sort_by_key(|&at| order[at]);
        Ok(out.permute(&back).expand(&whole))
    }
}
