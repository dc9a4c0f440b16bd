//! From ids to floats. Each id that becomes a float has a formula of its own, which is slow for a mask
//! of all pairs of tokens. So ids are converted before they are broadcast, wherever that is exact.

use super::Outcome;
use super::net::Net;
use crate::onnx::{Array, Type};
use abft_model::plumbing::spec::{Binary, Op};
use abft_model::{Graph, IdOp};

/// Floats hold whole numbers up to this.
const EXACT: u64 = 1 << 24;

impl Net<'_> {
    /// A size that none of the ids of `op` exceeds, given those of its operands.
    pub(super) fn bound(op: &Op, operands: &[u64]) -> u64 {
        let most = operands.iter().copied().max().unwrap_or(u64::MAX);
        match *op {
            Op::IdConstant { ref values, .. } => {
                values.iter().map(|it| it.unsigned_abs()).fold(0, u64::max)
            }
            Op::Positions { count } => Graph::size_at(count, Graph::MAX_LENGTH) as u64,
            Op::CombineIds { function: IdOp::Less | IdOp::Equal, .. } => 1,
            Op::CombineIds { function: IdOp::Maximum | IdOp::Minimum, .. } => most,
            Op::CombineIds { function: IdOp::Add | IdOp::Sub, .. } => {
                operands[0].saturating_add(operands[1])
            }
            Op::CombineIds { function: IdOp::Mul, .. } => operands[0].saturating_mul(operands[1]),
            _ if super::net::is_move(op) => most,
            _ => u64::MAX,
        }
    }

    /// Whether the ids of a node are copies of fewer, or are computed from such.
    fn repeats(&self, node: usize) -> bool {
        match *self.op(node) {
            Op::Expand { .. } | Op::IdConstant { .. } => {
                self.shape(node).iter().any(|&size| size > 1)
            }
            Op::Reshape { x, .. } | Op::Transpose { x, .. } | Op::Slice { x, .. } => {
                self.repeats(x)
            }
            Op::CombineIds { a, b, .. } => {
                let is_narrower = |it: usize| self.shape(it) != self.shape(node);
                let is_many = |it: usize| self.shape(it).iter().any(|&size| size > 1);
                [a, b].iter().any(|&it| is_many(it) && (is_narrower(it) || self.repeats(it)))
            }
            _ => false,
        }
    }

    /// A node with the same numbers as floats.
    pub fn floats(&mut self, node: usize) -> Outcome<usize> {
        if let Op::IdConstant { values, .. } = self.op(self.unshaped(node)) {
            let floats = Vec::from_iter(values.iter().map(|&it| it as f32));
            return self.constant(&Array::new(Type::F32, self.shape(node), &floats));
        }
        if !self.holds_ids(node) {
            return Ok(node);
        }
        let mut op = self.op(node).clone();
        if let Op::CombineIds { function, a, b } = op {
            let function = match function {
                IdOp::Add => Some(Binary::Add),
                IdOp::Sub => Some(Binary::Sub),
                IdOp::Mul => Some(Binary::Mul),
                IdOp::Maximum => Some(Binary::Maximum),
                IdOp::Minimum => Some(Binary::Minimum),
                IdOp::Less => Some(Binary::Less),
                IdOp::Equal => Some(Binary::Equal),
                _ => None,
            };
            match function.filter(|_| [node, a, b].iter().all(|&it| self.bounds[it] <= EXACT)) {
                Some(function) => op = Op::Binary { function, a, b },
                None => return self.add(Op::ToFloats { ids: node }),
            }
        }
        if !self.repeats(node) {
            return self.add(Op::ToFloats { ids: node });
        }
        for operand in op.operands_mut() {
            *operand = self.floats(*operand)?;
        }
        if let Op::Reshape { x, shape } = &op { self.reshape(*x, shape) } else { self.add(op) }
    }
}
