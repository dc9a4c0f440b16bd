//! Fuses elementwise nodes. One that only the next of them reads stays a [`Chain`], and gets no memory.

use super::chains::Chain;
use super::lower::Lowering;
use super::view::View;
use crate::Error;
use crate::graph::spec::{Binary, Op, Unary};
use abft_kernels::steps::Function;

impl Lowering<'_> {
    pub(super) fn is_elementwise(&self, node: usize) -> bool {
        let computes = matches!(
            self.op(node),
            Op::Unary { .. } | Op::Binary { .. } | Op::Quantize { .. } | Op::Dequantize { .. }
        );
        computes && self.same_codes(node).is_none()
    }

    fn chain_of(&self, node: usize) -> Chain {
        match (&self.chains[node], self.op(node)) {
            (Some(chain), _) => chain.clone(),
            (None, &Op::Scalar { bits }) => {
                Chain::of_scalar(&self.view(node), f32::from_bits(bits))
            }
            (None, _) => Chain::of(&self.view(node)),
        }
    }

    /// It has a view, unless its readers will compute it.
    pub(super) fn elementwise(&mut self, node: usize) -> Result<Option<View>, Error> {
        let graph = self.graph;
        let (name, shape) = (graph.spec.nodes[node].name.as_str(), &graph.types[node].shape[..]);
        let chain = match *self.op(node) {
            Op::Unary { function, x } => self.chain_of(x).unary(name, unary(function)),
            Op::Binary { function, a, b } if a == b => {
                self.chain_of(a).unary(name, binary(function))
            }
            Op::Binary { function, a, b } => {
                let swaps = self.chain_of(a).is_operand() && !self.chain_of(b).is_operand();
                let [own, mut other] =
                    if swaps { [b, a] } else { [a, b] }.map(|it| self.chain_of(it));
                if !other.is_operand() {
                    other = Chain::of(&self.drafts.chain(other)?);
                }
                own.expand(shape).binary(name, binary(function), other, swaps)
            }
            Op::Dequantize { x } => self.chain_of(x).dequantize(name, self.codes(x)),
            Op::Quantize { x, to } => {
                let chain = self.chain_of(x).quantize(name, to);
                if self.chains[x].is_none() && !self.can_wait(node, &chain) {
                    // This has a leaner loop of its own.
                    return self.drafts.quantize(name, &self.view(x), to).map(Some);
                }
                chain
            }
            _ => unreachable!("the node is elementwise"),
        };
        if self.can_wait(node, &chain) {
            self.chains[node] = Some(chain);
            return Ok(None);
        }
        self.drafts.chain(chain).map(Some)
    }

    /// Whether the readers of a node can compute it, and none of its values twice.
    fn can_wait(&self, node: usize, chain: &Chain) -> bool {
        let (readers, types) = (&self.readers[node], &self.graph.types);
        let is_only = |it: usize| {
            readers[0] == Some(it) && types[it].shape == types[node].shape && chain.has_room()
        };
        readers.iter().all(|it| {
            it.is_some_and(|it| self.is_elementwise(it) && (chain.is_operand() || is_only(it)))
        })
    }
}

fn unary(function: Unary) -> Function {
    match function {
        Unary::Relu => Function::Relu,
        Unary::Sigmoid => Function::Sigmoid,
        Unary::Tanh => Function::Tanh,
        Unary::Exp => Function::Exp,
        Unary::Sqrt => Function::Sqrt,
        Unary::Abs => Function::Abs,
        Unary::Log => Function::Log,
        Unary::Erf => Function::Erf,
        Unary::Gelu => Function::Gelu,
        Unary::Round => Function::Round,
        Unary::RoundToF16 => Function::Half,
    }
}

fn binary(function: Binary) -> Function {
    match function {
        Binary::Add => Function::Add,
        Binary::Sub => Function::Sub,
        Binary::Mul => Function::Mul,
        Binary::Div => Function::Div,
        Binary::Maximum => Function::Maximum,
        Binary::Minimum => Function::Minimum,
        Binary::Prelu => Function::Prelu,
        Binary::Less => Function::Less,
        Binary::Equal => Function::Equal,
        Binary::Mask => Function::Mask,
    }
}
