//! Arithmetic, reductions and products.

use super::ULP;
use crate::model::array::with;
use crate::model::case::GraphCase;
use crate::model::case::Want::{Exactly, Near};
use crate::{Seeded, pick};
use abft_model::Graph;
use rand::Rng;

/// The greater of two, or NaN. Of two zeros it takes the negative one.
fn greater(a: f32, b: f32) -> f32 {
    match a.partial_cmp(&b) {
        None => f32::NAN,
        Some(std::cmp::Ordering::Equal) if b.is_sign_negative() => b,
        Some(order) => [b, a][usize::from(order.is_ge())],
    }
}

/// `erf x`, from a series whose terms all have one sign.
#[must_use]
pub fn erf(x: f64) -> f64 {
    let x = x.clamp(-6.0, 6.0);
    let terms = (1..200).scan(x, |term, n| {
        Some(std::mem::replace(term, *term * 2.0 * x * x / f64::from(2 * n + 1)))
    });
    std::f64::consts::FRAC_2_SQRT_PI * (-x * x).exp() * terms.sum::<f64>()
}

impl GraphCase {
    pub(super) fn batch_range(&mut self, x: usize) -> usize {
        let len = super::len(&self.nodes[x].shape);
        self.push(
            &[2],
            move |graph, values| graph.batch_range(values[x]),
            move |arrays, index| {
                let is_finite = |request: &&[f32]| request.iter().all(|it| it.is_finite());
                if !is_finite(&&arrays[x].values[index[0] * len..][..len]) {
                    return Exactly([f32::NAN, 0.0][index[1]]);
                }
                let all = arrays[x].values.chunks(len).filter(is_finite).flatten().copied();
                Exactly(all.fold(0.0, [f32::min, f32::max][index[1]]) + 0.0)
            },
        )
    }

    pub(super) fn unary(&mut self, kind: usize, x: usize, shape: &[usize]) -> usize {
        let method = [
            Graph::relu,
            Graph::abs,
            Graph::sqrt,
            Graph::exp,
            Graph::sigmoid,
            Graph::tanh,
            Graph::log,
            Graph::erf,
            Graph::round,
            Graph::round_to_f16,
        ][kind];
        self.push(
            shape,
            move |graph, values| method(graph, values[x]),
            move |arrays, index| {
                let (x, near) = (arrays[x].at(index), |value: f64| {
                    Near(value, 3.0 * ULP * value.abs() + 2.5e-38)
                });
                match kind {
                    _ if x.is_nan() => Exactly(x),
                    0 => Exactly(if x <= 0.0 { 0.0 } else { x }),
                    1 => Exactly(x.abs()),
                    2 => Exactly(x.sqrt()),
                    3 => near(f64::from(x).exp()),
                    4 => near(1.0 / (1.0 + f64::from(-x).exp())),
                    5 => near(f64::from(x).tanh()),
                    6 if x < 0.0 => Exactly(f32::NAN),
                    6 => near(f64::from(x).ln()),
                    7 => near(erf(x.into())),
                    8 => Exactly(x.round_ties_even()),
                    _ => Exactly(half::f16::from_f32_const(x).to_f32_const()),
                }
            },
        )
    }

    pub(super) fn binary(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> usize {
        let kept = &shape[pick(rng, &[0, 0, 0, 1, 4]).min(shape.len())..];
        let other =
            Vec::from_iter(kept.iter().map(|&size| if rng.random_bool(0.2) { 1 } else { size }));
        let (other, kind) = (self.of_shape(rng, &other), rng.random_range(0..10));
        let (a, b) = if rng.random() { (x, other) } else { (other, x) };
        let method = [
            Graph::add,
            Graph::sub,
            Graph::mul,
            Graph::div,
            Graph::maximum,
            Graph::minimum,
            Graph::prelu,
            Graph::less,
            Graph::equal,
            Graph::mask,
        ][kind];
        self.push(
            shape,
            move |graph, values| method(graph, values[a], values[b]),
            move |arrays, index| {
                let (a, b) = (arrays[a].at(index), arrays[b].at(index));
                let lesser = if a == b { greater(a, b) } else { -greater(-a, -b) };
                Exactly(
                    [
                        a + b,
                        a - b,
                        a * b,
                        a / b,
                        greater(a, b),
                        lesser,
                        if a < 0.0 { a * b } else { a },
                        f32::from(a < b),
                        f32::from(a == b),
                        if b > 0.0 { a } else { 0.0 },
                    ][kind],
                )
            },
        )
    }

    pub(super) fn reduction(
        &mut self,
        rng: &mut Seeded,
        x: usize,
        shape: &[usize],
    ) -> Option<usize> {
        let (axis, kind) = (rng.random_range(0..shape.len().max(1)), rng.random_range(0..5));
        let count = *shape.get(axis)? as f64;
        if kind == 4 {
            return Some(self.push(
                shape,
                move |graph, values| graph.softmax(values[x], axis),
                move |arrays, index| {
                    let all =
                        arrays[x].along(axis + 1, &[&index[..=axis], &index[axis + 2..]].concat());
                    let most = all.iter().copied().fold(f32::NEG_INFINITY, greater);
                    let power = |x: f32| f64::from(x - most).exp();
                    let value =
                        power(arrays[x].at(index)) / all.iter().map(|&x| power(x)).sum::<f64>();
                    if value.is_nan() {
                        Exactly(f32::NAN)
                    } else {
                        Near(value, (count + 8.0) * ULP * value + 2.5e-38)
                    }
                },
            ));
        }
        let method = [Graph::sum, Graph::mean, Graph::norm, Graph::max][kind];
        let rest = [&shape[..axis], &shape[axis + 1..]].concat();
        Some(self.push(
            &rest,
            move |graph, values| method(graph, values[x], axis),
            move |arrays, index| {
                let all = arrays[x].along(axis + 1, index);
                let terms = all.iter().map(|&x| f64::from(x).powi(if kind == 2 { 2 } else { 1 }));
                let (sum, size) = (terms.clone().sum::<f64>(), terms.map(f64::abs).sum::<f64>());
                // Partial sums that may overflow have no bound.
                let off = if size < 3e38 { count * (ULP * size + 1e-44) } else { f64::NAN };
                match kind {
                    ..3 if sum.is_nan() => Exactly(f32::NAN),
                    0 => Near(sum, off),
                    1 => Near(sum / count, off / count),
                    2 => Near(sum.sqrt(), (sum + off).sqrt() - sum.sqrt() + ULP * sum.sqrt()),
                    _ => Exactly(all.into_iter().fold(f32::NEG_INFINITY, greater)),
                }
            },
        ))
    }

    fn matmul(&mut self, [a, b]: [usize; 2], shape: &[usize]) -> usize {
        let k = *self.nodes[a].shape.last().unwrap();
        self.push(
            shape,
            move |graph, values| graph.matmul(values[a], values[b]),
            move |arrays, index| {
                let last = index.len() - 1;
                let term = |sum, p| {
                    arrays[a]
                        .at(&with(index, last, p))
                        .mul_add(arrays[b].at(&with(index, last - 1, p)), sum)
                };
                Exactly((0..k).fold(0.0, term))
            },
        )
    }

    pub(super) fn product(&mut self, rng: &mut Seeded, a: usize, shape: &[usize]) -> Option<usize> {
        let ([outer @ .., m, k], n) = (shape, pick(rng, &[1, 3, 16, 19])) else { return None };
        let shared = if rng.random() { outer } else { &[] };
        let b = if rng.random() {
            self.of_shape(rng, &[shared, &[*k, n]].concat())
        } else {
            let b = self.of_shape(rng, &[shared, &[n, *k]].concat());
            self.transpose(b, [shared.len(), shared.len() + 1])
        };
        Some(self.matmul([a, b], &[outer, &[*m, n]].concat()))
    }

    /// The interaction, as a node or as PyTorch spells it.
    pub(super) fn interaction(&mut self, rng: &mut Seeded) -> Option<usize> {
        let (x, shape) = self.operand(rng, |it| matches!(it, [2..=33, _]))?;
        let count = shape[0];
        let mut pairs = Vec::from_iter((0..count).flat_map(|i| (0..i).map(move |j| (i, j))));
        if rng.random() {
            return Some(self.push(
                &[pairs.len()],
                move |graph, values| graph.interaction(values[x]),
                move |arrays, index| {
                    let [a, b] = <[usize; 2]>::from(pairs[index[1]])
                        .map(|vector| arrays[x].along(2, &[index[0], vector]));
                    Exactly(a.iter().zip(b).fold(0.0, |sum, (a, b)| a.mul_add(b, sum)))
                },
            ));
        }
        let transposed = self.transpose(x, [0, 1]);
        let products = self.matmul([x, transposed], &[count, count]);
        let flat = self.reshape(products, &[count * count]);
        match rng.random_range(0..4) {
            0 => {
                pairs = Vec::from_iter((0..count).flat_map(|i| (i + 1..count).map(move |j| (i, j))))
            }
            1 => pairs.push((1, 1)),
            _ => {}
        }
        Some(self.take(flat, 0, pairs.iter().map(|(i, j)| i * count + j).collect()))
    }
}
