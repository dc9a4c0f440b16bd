//! Finds attention, normalization, GELU and Dice where a front end has them written out in small nodes.
//!
//! The larger nodes round otherwise, so this is no part of planning, which changes no bit. It runs
//! once, on the graph of a front end, and a file holds its result. What it misses still runs, and is
//! still checked.

use super::infer::{Typed, count};
use super::length::varies;
use super::spec::{AttentionSpec, Binary, Node, NormSpec, Op, Reduction, Spec, Unary, Zeros};
use crate::Error;

/// The most nodes between the product of attention and its softmax.
const MOST_STEPS: usize = 6;

/// The logits of attention, so far.
#[derive(Clone, Copy)]
struct Logits {
    /// The node of `q·kᵀ`, and its two operands.
    product: [usize; 3],
    scale: f32,
    /// Each mask has the shape of the product, or broadcasts to it.
    bias: Option<usize>,
    keep: Option<usize>,
}

/// Builds a graph anew, node by node. A node that an attempt leaves unused is dropped at the end.
pub(crate) struct Rewriter {
    pub(crate) graph: Typed,
    /// That of the next nodes.
    pub(crate) name: String,
}

impl Rewriter {
    /// `spec` with each node replaced by what `replace` makes of it, if anything. That gets the node's
    /// old position, and a node whose operands are replaced already.
    pub(crate) fn rewrite(
        mut spec: Spec,
        mut replace: impl FnMut(&mut Self, usize, usize) -> Option<usize>,
    ) -> Result<Spec, Error> {
        let (nodes, mut outputs) =
            (std::mem::take(&mut spec.nodes), std::mem::take(&mut spec.outputs));
        let (mut it, mut new) = (Self { graph: Typed::of(spec)?, name: String::new() }, Vec::new());
        for (old, mut node) in nodes.into_iter().enumerate() {
            node.op.operands_mut().into_iter().for_each(|operand| *operand = new[*operand]);
            it.name.clone_from(&node.name);
            let same = it.graph.add_node(node)?;
            let found = replace(&mut it, old, same).and_then(|found| it.shaped_as(found, same));
            new.push(found.unwrap_or(same));
        }
        outputs.iter_mut().for_each(|output| output.node = new[output.node]);
        let mut spec = Spec { outputs, ..it.graph.spec };
        spec.prune_nodes();
        Ok(spec)
    }

    pub(crate) fn add(&mut self, op: Op) -> Option<usize> {
        self.graph.add_node(Node { name: self.name.clone(), op }).ok()
    }

    pub(crate) fn op(&self, node: usize) -> &Op {
        &self.graph.spec.nodes[node].op
    }

    pub(crate) fn shape(&self, node: usize) -> &[usize] {
        &self.graph.types[node].shape
    }

    pub(crate) fn reshape(&mut self, x: usize, shape: &[usize]) -> Option<usize> {
        if self.shape(x) == shape {
            Some(x)
        } else {
            self.add(Op::Reshape { x, shape: shape.to_vec() })
        }
    }

    fn shaped_as(&mut self, x: usize, other: usize) -> Option<usize> {
        self.reshape(x, &self.graph.types[other].shape.clone())
    }

    /// The node before any reshaping.
    fn bare(&self, mut node: usize) -> usize {
        while let &Op::Reshape { x, .. } = self.op(node) {
            node = x;
        }
        node
    }

    fn is_same(&self, a: usize, b: usize) -> bool {
        self.bare(a) == self.bare(b)
    }

    fn scalar(&self, node: usize) -> Option<f32> {
        if let &Op::Scalar { bits } = self.op(self.bare(node)) {
            Some(f32::from_bits(bits))
        } else {
            None
        }
    }

    fn unary(&self, node: usize, wanted: Unary) -> Option<usize> {
        match *self.op(self.bare(node)) {
            Op::Unary { function, x } if function == wanted => Some(x),
            _ => None,
        }
    }

    fn binary(&self, node: usize, wanted: Binary) -> Option<[usize; 2]> {
        match *self.op(self.bare(node)) {
            Op::Binary { function, a, b } if function == wanted => Some([a, b]),
            _ => None,
        }
    }

    /// The operands of an addition or a multiplication, in both orders.
    fn either_way(&self, node: usize, wanted: Binary) -> impl Iterator<Item = [usize; 2]> + use<> {
        self.binary(node, wanted).into_iter().flat_map(|[a, b]| [[a, b], [b, a]])
    }

    fn with_scalar(&self, node: usize, wanted: Binary) -> Option<(usize, f32)> {
        self.either_way(node, wanted).find_map(|[x, other]| Some((x, self.scalar(other)?)))
    }

    /// `node` as another times a number, which is 1 unless it multiplies or divides by one.
    fn scaled(&self, node: usize) -> (usize, f32) {
        let divided =
            || self.binary(node, Binary::Div).and_then(|[x, by]| Some((x, 1.0 / self.scalar(by)?)));
        let found = self.with_scalar(node, Binary::Mul).or_else(divided);
        found.filter(|(_, factor)| factor.is_normal()).unwrap_or((node, 1.0))
    }

    /// `x·(1 + erf(x/√2))·0.5`, with its factors in any order.
    fn gelu(&mut self, node: usize) -> Option<usize> {
        let (product, outer) = self.scaled(node);
        let x = self.either_way(product, Binary::Mul).find_map(|pair| {
            let [(x, first), (sum, second)] = pair.map(|it| self.scaled(it));
            let (erf, one) = self.with_scalar(sum, Binary::Add)?;
            let (same, factor) = self.scaled(self.unary(erf, Unary::Erf)?);
            let is_root = (factor - std::f32::consts::FRAC_1_SQRT_2).abs() < 2e-7;
            let is_paired = count(self.shape(x)) == count(self.shape(node));
            (one == 1.0
                && outer * first * second == 0.5
                && is_root
                && is_paired
                && self.is_same(x, same))
            .then_some(x)
        })?;
        self.add(Op::Unary { function: Unary::Gelu, x: self.bare(x) })
    }

    /// If `statistic` has one value for each row of `whole`, and is the mean of some rows of that
    /// width, the node with those.
    fn row_mean(&self, statistic: usize, whole: usize) -> Option<usize> {
        let &Op::Reduce { function: Reduction::Mean, x, axis } = self.op(self.bare(statistic))
        else {
            return None;
        };
        let (width, rows) = self.shape(whole).split_last()?;
        (self.shape(x)[axis..] == [*width] && self.is_column(statistic, rows)).then_some(x)
    }

    /// Whether a node broadcasts one value over each of these rows.
    fn is_column(&self, node: usize, rows: &[usize]) -> bool {
        let own = self.shape(node).split_last();
        own.map_or(1, |it| *it.0) == 1 && count(own.map_or(&[], |it| it.1)) == count(rows)
    }

    /// `mean(squares) + epsilon` over rows of this width, or `Σ (squares + epsilon)`, and whether it is
    /// the second. torch-rechub's Dice has that.
    fn variance(&self, node: usize, width: usize) -> Option<(usize, f32, bool)> {
        let outer = self.with_scalar(node, Binary::Add);
        let &Op::Reduce { function, x, axis } = self.op(self.bare(outer.map_or(node, |it| it.0)))
        else {
            return None;
        };
        match (function, outer, self.shape(x)[axis..] == [width]) {
            (Reduction::Mean, Some((_, epsilon)), true) => Some((x, epsilon, false)),
            (Reduction::Sum, None, true) if !varies(width) => {
                self.with_scalar(x, Binary::Add).map(|(squares, epsilon)| (squares, epsilon, true))
            }
            _ => None,
        }
    }

    /// `c / √(mean(c²) + epsilon)`, where c may be `x − mean(x)`.
    fn norm(&mut self, node: usize) -> Option<usize> {
        let by_reciprocal = |[c, factor]: [usize; 2]| {
            let [one, root] = self.binary(factor, Binary::Div)?;
            (self.scalar(one) == Some(1.0)).then_some(([c, root], factor))
        };
        let divided = self.binary(node, Binary::Div).map(|it| (it, it[1]));
        let ([c, root], column) =
            divided.or_else(|| self.either_way(node, Binary::Mul).find_map(by_reciprocal))?;
        let (&width, rows) = self.shape(node).split_last()?;
        let (squares, epsilon, is_sum) = self.variance(self.unary(root, Unary::Sqrt)?, width)?;
        let is_square = self.binary(squares, Binary::Mul)?.iter().all(|&it| self.is_same(it, c));
        let fits = [c, squares].iter().all(|&it| count(self.shape(it)) == count(self.shape(node)));
        if !(is_square && fits && self.is_column(column, rows)) {
            return None;
        }
        let centred = self.binary(c, Binary::Sub).filter(|&[x, mean]| {
            self.shape(self.bare(c)).last() == Some(&width)
                && self.row_mean(mean, self.bare(c)).is_some_and(|same| self.is_same(same, x))
        });
        let x = self.shaped_as(self.bare(centred.map_or(c, |it| it[0])), node)?;
        let (centres, epsilon_bits) = (centred.is_some(), epsilon.to_bits());
        let norm =
            self.add(Op::Norm(NormSpec { x, weight: None, bias: None, centres, epsilon_bits }))?;
        if is_sum {
            self.with_number(Binary::Mul, norm, 1.0 / (width as f32).sqrt())
        } else {
            Some(norm)
        }
    }

    /// A norm times its weight, or plus its bias.
    fn affine(&mut self, node: usize, function: Binary) -> Option<usize> {
        let width = *self.shape(node).last()?;
        let (found, mut norm, row) = self.either_way(node, function).find_map(|[y, row]| {
            let &Op::Norm(norm @ NormSpec { bias: None, .. }) = self.op(self.bare(y)) else {
                return None;
            };
            let is_row =
                self.shape(row).last() == Some(&width) && count(self.shape(row)) == width as u128;
            let is_free = function == Binary::Add || norm.weight.is_none();
            (is_row && is_free && self.shape(norm.x).last() == Some(&width))
                .then_some((y, norm, row))
        })?;
        *if function == Binary::Add { &mut norm.bias } else { &mut norm.weight } =
            Some(self.reshape(row, &[width])?);
        self.name.clone_from(&self.graph.spec.nodes[self.bare(found)].name);
        self.add(Op::Norm(norm))
    }

    /// `p·x + (1 − p)·alpha·x`, with its factors in any order. As `(p·(1 − alpha) + alpha)·x` it is one
    /// chain, which stores nothing on the way.
    fn dice(&mut self, node: usize) -> Option<usize> {
        let (p, alpha, x) = self.either_way(node, Binary::Add).find_map(|[gated, rest]| {
            let is_gate = |&[p, _]: &[usize; 2]| self.unary(p, Unary::Sigmoid).is_some();
            let [p, x] = self.either_way(gated, Binary::Mul).find(is_gate)?;
            let is_closed = |it: usize| {
                self.binary(it, Binary::Sub)
                    .is_some_and(|[one, same]| self.scalar(one) == Some(1.0) && same == p)
            };
            let [pair, _] = self.either_way(rest, Binary::Mul).find(|it| it[1] == x)?;
            let [closed, alpha] = self.either_way(pair, Binary::Mul).find(|it| is_closed(it[0]))?;
            // With no reshaping between them, all three broadcast as they did.
            let is_bare = [gated, rest, pair, closed].iter().all(|&it| self.bare(it) == it);
            // The new form would cancel if alpha were huge, as a value of a request may be.
            let is_slope = match self.scalar(alpha) {
                Some(alpha) => alpha.abs() <= 16.0,
                None => matches!(self.op(self.bare(alpha)), Op::Constant { .. }),
            };
            (is_bare && is_slope).then_some((p, alpha, x))
        })?;
        let rest = match self.scalar(alpha) {
            Some(alpha) => self.add(Op::Scalar { bits: (1.0 - alpha).to_bits() }),
            None => self
                .with_number(Binary::Mul, alpha, -1.0)
                .and_then(|it| self.with_number(Binary::Add, it, 1.0)),
        };
        let steps = [(Binary::Mul, rest?), (Binary::Add, alpha), (Binary::Mul, x)];
        steps.into_iter().try_fold(p, |a, (function, b)| self.add(Op::Binary { function, a, b }))
    }

    fn with_number(&mut self, function: Binary, a: usize, number: f32) -> Option<usize> {
        let b = self.add(Op::Scalar { bits: number.to_bits() })?;
        self.add(Op::Binary { function, a, b })
    }

    /// A slice that is one part of a concatenation needs none of the others.
    fn sliced(&mut self, node: usize) -> Option<usize> {
        let &Op::Slice { x, axis, start, end } = self.op(node) else { return None };
        let Op::Concat { parts, axis: same } = self.op(x) else { return None };
        let mut first = 0;
        let whole = parts.iter().copied().find(|&part| {
            first += self.shape(part)[*same];
            (first - self.shape(part)[*same], first) == (start, end)
        });
        whole.filter(|_| axis == *same)
    }

    /// A ReLU after a transposition goes before it, where a layer can fuse it.
    fn rectified(&mut self, node: usize) -> Option<usize> {
        let turned = self.unary(node, Unary::Relu)?;
        let &Op::Transpose { x, axes } = self.op(turned) else { return None };
        let x = self.add(Op::Unary { function: Unary::Relu, x })?;
        self.add(Op::Transpose { x, axes })
    }

    /// `mask`, which `node` has broadcast, for logits in the shape of `product`.
    fn mask_of(&mut self, mask: usize, node: usize, product: usize) -> Option<usize> {
        if self.shape(node) == self.shape(product) {
            return Some(mask);
        }
        let whole = self.add(Op::Expand { x: mask, shape: self.shape(node).to_vec() })?;
        self.shaped_as(whole, product)
    }

    /// Follows the input of a softmax back to a product, through scales and masks.
    fn logits(&mut self, node: usize, steps: usize) -> Option<Logits> {
        let (node, steps) = (self.bare(node), steps.checked_sub(1)?);
        let before = |it: &mut Self, x: usize| {
            (count(it.shape(x)) == count(it.shape(node))).then(|| it.logits(x, steps))?
        };
        match *self.op(node) {
            Op::MatMul { a, b } => {
                Some(Logits { product: [node, a, b], scale: 1.0, bias: None, keep: None })
            }
            Op::Binary { function: function @ (Binary::Add | Binary::Sub), a, b } => {
                let (found, mask) = match function {
                    Binary::Sub => (before(self, a)?, self.with_number(Binary::Mul, b, -1.0)?),
                    _ => {
                        before(self, a).map(|it| (it, b)).or_else(|| Some((before(self, b)?, a)))?
                    }
                };
                let mut bias = self.mask_of(mask, node, found.product[0])?;
                if let Some(a) = found.bias {
                    bias = self.add(Op::Binary { function: Binary::Add, a, b: bias })?;
                }
                Some(Logits { bias: Some(bias), ..found })
            }
            Op::Binary { function: Binary::Mask, a, b } => {
                let found = before(self, a).filter(|it| it.bias.or(it.keep).is_none())?;
                Some(Logits { keep: Some(self.mask_of(b, node, found.product[0])?), ..found })
            }
            _ => {
                let (x, factor) = Some(self.scaled(node)).filter(|it| it.0 != node)?;
                let found = before(self, x).filter(|it| it.bias.is_none())?;
                Some(Logits { scale: found.scale * factor, ..found })
            }
        }
    }

    /// `softmax(..)·v`, perhaps with zeros in place of the NaNs of the softmax.
    fn attention(&mut self, node: usize) -> Option<usize> {
        let &Op::MatMul { a: weights, b: mut v } = self.op(node) else { return None };
        let guarded = self.binary(weights, Binary::Mask).filter(|&[p, is_number]| {
            count(self.shape(p)) == count(self.shape(weights))
                && self
                    .binary(is_number, Binary::Equal)
                    .is_some_and(|it| it.map(|it| self.bare(it)) == [self.bare(p); 2])
        });
        let &Op::Softmax { x, axis } = self.op(self.bare(guarded.map_or(weights, |it| it[0])))
        else {
            return None;
        };
        let Logits { product: [product, q, turned], scale, bias, keep } =
            self.logits(x, MOST_STEPS)?;
        let (heads, matrix) = self.shape(product).split_last_chunk::<2>()?;
        let (own_heads, same) = self.shape(weights).split_last_chunk::<2>()?;
        let (result_heads, _) = self.shape(node).split_last_chunk::<2>()?;
        if matrix != same
            || self.shape(x)[axis..] != matrix[1..]
            || count(result_heads) != count(heads)
        {
            return None;
        }
        if own_heads != heads || result_heads != heads {
            let values = self.shape(v).last_chunk::<2>()?;
            let (shape, wanted) = ([result_heads, values].concat(), [heads, values].concat());
            v = self.add(Op::Expand { x: v, shape }).and_then(|it| self.reshape(it, &wanted))?;
        }
        let [(plain_q, first), (plain_k, second)] = [q, turned].map(|it| self.scaled(it));
        let (q, turned, rank) = (
            self.shaped_as(plain_q, q)?,
            self.shaped_as(plain_k, turned)?,
            self.shape(turned).len(),
        );
        let k = self.add(Op::Transpose { x: turned, axes: [rank - 2, rank - 1] })?;
        let scale_bits = Some(scale * first * second).filter(|it| it.is_normal())?.to_bits();
        let zeros = if guarded.is_some() { Zeros::IfNan } else { Zeros::Never };
        self.add(Op::Attention(AttentionSpec {
            q,
            k,
            v,
            bias,
            keep,
            scale_bits,
            causal: false,
            zeros,
        }))
    }
}

impl Spec {
    /// The same graph, with the larger nodes that it has written out. It must be valid.
    ///
    /// # Errors
    /// If it is too near the limit on nodes to be rewritten.
    #[doc(hidden)]
    pub fn recognized(self) -> Result<Self, Error> {
        Rewriter::rewrite(self, |it, _, node| match it.op(node) {
            Op::MatMul { .. } => it.attention(node),
            // A reshaping that changes nothing would still keep the planner from fusing across it.
            Op::Reshape { .. } => Some(it.bare(node)),
            Op::Slice { .. } => it.sliced(node),
            Op::Unary { .. } => it.rectified(node),
            Op::Binary { function: Binary::Add, .. } => {
                it.affine(node, Binary::Add).or_else(|| it.dice(node))
            }
            Op::Binary { function: Binary::Mul | Binary::Div, .. } => {
                it.gelu(node).or_else(|| it.norm(node)).or_else(|| it.affine(node, Binary::Mul))
            }
            _ => None,
        })
    }
}
