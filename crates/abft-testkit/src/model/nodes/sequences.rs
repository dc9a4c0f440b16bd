//! Attention, norms, and the activations and choices that go with them.

use super::{ULP, erf, len};
use crate::model::array::with;
use crate::model::case::GraphCase;
use crate::model::case::Want::{Exactly, Near};
use crate::{Seeded, pick};
use abft_model::{Attention, Graph, Value};
use rand::Rng;

impl GraphCase {
    /// A node whose last two axes are these, and whose others broadcast to `heads`. It may be transposed.
    fn matrices(
        &mut self,
        rng: &mut Seeded,
        heads: &[usize],
        [rows, columns]: [usize; 2],
    ) -> usize {
        let kept = &heads[pick(rng, &[0, 0, 0, 1, 2]).min(heads.len())..];
        let own =
            Vec::from_iter(kept.iter().map(|&size| if rng.random_bool(0.2) { 1 } else { size }));
        if rng.random_bool(0.7) {
            return self.of_shape(rng, &[&own[..], &[rows, columns]].concat());
        }
        let turned = self.of_shape(rng, &[&own[..], &[columns, rows]].concat());
        self.transpose(turned, [own.len(), own.len() + 1])
    }

    pub(super) fn attention(
        &mut self,
        rng: &mut Seeded,
        q: usize,
        shape: &[usize],
    ) -> Option<usize> {
        let (heads, &[queries, depth]) = shape.split_last_chunk()?;
        let (keys, width) = (pick(rng, &[1, 2, 7, 8, 13]), pick(rng, &[1, 3, 8, 17]));
        // The reference computes all logits for each output.
        if self.count * len(heads) * queries * keys * width * depth > 300_000 {
            return None;
        }
        let (k, v) =
            (self.matrices(rng, heads, [keys, depth]), self.matrices(rng, heads, [keys, width]));
        let rows = pick(rng, &[0, 1, queries]);
        let mask = (rows > 0).then(|| self.matrices(rng, heads, [rows, keys]));
        let (causal, scale) = (rng.random_bool(0.3), pick(rng, &[0.25, 1.0, -3.0, 1e30_f32]));
        let build = move |graph: &mut Graph, values: &[Value]| {
            let how = mask
                .map_or(Attention::new(), |mask| Attention::new().mask(values[mask]))
                .scale(scale);
            graph.attention([q, k, v].map(|it| values[it]), if causal { how.causal() } else { how })
        };
        Some(self.push(&[heads, &[queries, width]].concat(), build, move |arrays, index| {
            let (last, query) = (index.len() - 1, index[index.len() - 2]);
            let logit = |key: usize| {
                let of_key = with(index, last - 1, key);
                let term = |sum, p| {
                    arrays[q]
                        .at(&with(index, last, p))
                        .mul_add(arrays[k].at(&with(&of_key, last, p)), sum)
                };
                let bias = mask.map_or(0.0, |mask| arrays[mask].at(&with(index, last, key)));
                let product: f32 = (0..depth).fold(0.0, term);
                if causal && key > query { f32::NEG_INFINITY } else { product.mul_add(scale, bias) }
            };
            let logits = Vec::from_iter((0..keys).map(logit));
            let most = logits.iter().copied().fold(f32::MIN, f32::max);
            let powers = Vec::from_iter(logits.iter().map(|it| f64::from(it - most).exp()));
            let values = (0..keys).map(|key| f64::from(arrays[v].at(&with(index, last - 1, key))));
            let (total, terms) =
                (powers.iter().sum::<f64>(), values.clone().zip(&powers).map(|(v, p)| v * p));
            let size = values.map(f64::abs).sum::<f64>();
            match terms.sum::<f64>() {
                _ if total.is_nan() => Exactly(f32::NAN),
                _ if !(0.0..3e38).contains(&size) => Near(f64::NAN, 0.0),
                _ if total == 0.0 => Exactly(0.0),
                sum => Near(sum / total, (keys + 6) as f64 * ULP * size / total + 1e-44),
            }
        }))
    }

    pub(super) fn norm(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> Option<usize> {
        let (width, centres, epsilon) =
            (*shape.last()?, rng.random::<bool>(), pick(rng, &[1e-5, 0.5_f32]));
        let mut row =
            |is_wanted: bool| (is_wanted && rng.random()).then(|| self.of_shape(rng, &[width]));
        let (weight, bias) = (row(true), row(centres));
        let build = move |graph: &mut Graph, values: &[Value]| {
            let [weight, bias] = [weight, bias].map(|it| it.map(|it| values[it]));
            if centres {
                graph.layer_norm(values[x], weight, bias, epsilon)
            } else {
                graph.rms_norm(values[x], weight, epsilon)
            }
        };
        Some(self.push(shape, build, move |arrays, index| {
            let (last, count) = (index.len() - 1, width as f64);
            let row =
                Vec::from_iter(arrays[x].along(last, &index[..last]).into_iter().map(f64::from));
            let mean = if centres { row.iter().sum::<f64>() / count } else { 0.0 };
            let variance = row.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / count;
            let (deviation, size) = (
                (variance + f64::from(epsilon)).sqrt(),
                row.iter().map(|it| it.abs()).fold(0.0, f64::max),
            );
            let [weight, bias] = [(weight, 1.0), (bias, 0.0)]
                .map(|(it, absent)| it.map_or(absent, |it| f64::from(arrays[it].at(index))));
            let normal = (row[index[last]] - mean) / deviation;
            // The round-off of the mean moves each value, and so the variance too.
            let off = (count / 16.0 + 8.0) * ULP * (1.0 + normal.abs()) * (1.0 + size / deviation);
            let is_tame = size < 1e17 && weight.abs() < 1e30 && off < 0.1;
            Near(
                normal * weight + bias,
                if is_tame { off * weight.abs() + ULP * bias.abs() + 1e-37 } else { f64::NAN },
            )
        }))
    }

    pub(super) fn gate(&mut self, rng: &mut Seeded, x: usize, shape: &[usize]) -> usize {
        let (kind, other) = (rng.random_range(0..4), self.of_shape(rng, shape));
        let third = self.of_shape(rng, &shape[shape.len().saturating_sub(1)..]);
        let build = move |graph: &mut Graph, values: &[Value]| match kind {
            0 => graph.gelu(values[x]),
            1 => graph.silu(values[x]),
            2 => graph.dice(values[x], values[other], values[third]),
            _ => graph.choose(values[third], values[x], values[other]),
        };
        self.push(shape, build, move |arrays, index| {
            let [x, other, third] = [x, other, third].map(|it| f64::from(arrays[it].at(index)));
            let (sigmoid, off) = (|x: f64| 1.0 / (1.0 + (-x).exp()), 4.0 * ULP * x.abs() + 1e-37);
            match kind {
                3 => Exactly(if third == 0.0 { other } else { x } as f32 + 0.0),
                _ if !x.is_finite() || kind == 2 && (x * third).abs() > 1e38 => Near(f64::NAN, 0.0),
                0 => Near(x * (1.0 + erf(x / 2.0_f64.sqrt())) / 2.0, off / 2.0),
                1 => Near(x * sigmoid(x), off),
                _ => Near(
                    sigmoid(other) * x + (1.0 - sigmoid(other)) * third * x,
                    off * (2.0 + 2.0 * third.abs()),
                ),
            }
        })
    }
}
