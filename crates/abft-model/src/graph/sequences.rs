//! The builder: attention, normalization, and what else models of sequences are made of. With it come
//! the types of those nodes.

use super::infer::{Typed, broadcast};
use super::length::{shown, varies};
use super::spec::{AttentionSpec, NormSpec, Op, Zeros};
use crate::error::{ensure, invalid};
use crate::{Error, Graph, Value};

/// The settings of [`Graph::attention`]. By default every query sees every key.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Attention {
    mask: Option<Value>,
    scale: Option<f32>,
    causal: bool,
}

impl Attention {
    /// The default.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds floats to the logits, where −∞ hides a key. They broadcast to `[.., queries, keys]`, so a
    /// padding mask has the shape `[keys]`. [`Graph::choose`] makes one from a comparison.
    pub fn mask(self, mask: Value) -> Self {
        Self { mask: Some(mask), ..self }
    }

    /// What the products are multiplied by, in place of one over the root of their depth.
    pub fn scale(self, scale: f32) -> Self {
        Self { scale: Some(scale), ..self }
    }

    /// Lets query i see only the keys up to i.
    pub fn causal(self) -> Self {
        Self { causal: true, ..self }
    }
}

impl Graph {
    /// An empty graph whose shapes may hold [`Graph::LENGTH`]. All sequences of a call have one length,
    /// from 1 to `max_length`, which the call states in the [shape](crate::Tensor::shape) of its inputs.
    ///
    /// The first call with each length plans the model for it. That plan is kept, and shares the weights.
    ///
    /// # Errors
    /// If `max_length` is 0, or above [`Graph::MAX_LENGTH`].
    pub fn for_sequences(max_length: usize) -> Result<Self, Error> {
        let (most, mut graph) = (Self::MAX_LENGTH, Self::new());
        let fits = (1..=most).contains(&max_length);
        ensure!(fits, Limit, "the greatest length is {max_length}, outside 1..={most}");
        graph.typed.spec.max_length = max_length;
        Ok(graph)
    }

    /// The ids from 0 up to `count`, as for a table of positions.
    ///
    /// # Errors
    /// If `count` is 0, or above a limit.
    pub fn positions(&mut self, count: usize) -> Result<Value, Error> {
        self.node("positions", |_| Ok(Op::Positions { count }))
    }

    /// `softmax(scale·q·kᵀ + mask)·v`, for `[.., queries, depth]`, `[.., keys, depth]` and
    /// `[.., keys, width]`. The first axes are the heads, and broadcast. A query whose keys are all
    /// hidden gives zeros.
    ///
    /// # Errors
    /// Unless all hold floats of such shapes.
    pub fn attention(&mut self, [q, k, v]: [Value; 3], how: Attention) -> Result<Value, Error> {
        self.node("attention", |it| {
            let depth = it.shape(q)?.last().copied().unwrap_or(1);
            Ok(Op::Attention(AttentionSpec {
                q: it.index(q)?,
                k: it.index(k)?,
                v: it.index(v)?,
                bias: how.mask.map(|mask| it.index(mask)).transpose()?,
                keep: None,
                scale_bits: how.scale.unwrap_or((1.0 / (depth as f64).sqrt()) as f32).to_bits(),
                causal: how.causal,
                zeros: Zeros::IfMasked,
            }))
        })
    }

    /// `(x − mean) / √(variance + epsilon) · weight + bias`, with the statistics of the last axis.
    ///
    /// # Errors
    /// Unless all hold floats, and `weight` and `bias` have the shape of that axis.
    pub fn layer_norm(
        &mut self,
        x: Value,
        weight: Option<Value>,
        bias: Option<Value>,
        epsilon: f32,
    ) -> Result<Value, Error> {
        self.node("layer_norm", |it| it.norm_of(x, [weight, bias], true, epsilon))
    }

    /// `x / √(mean(x²) + epsilon) · weight`, along the last axis.
    ///
    /// # Errors
    /// As for [`Graph::layer_norm`].
    pub fn rms_norm(
        &mut self,
        x: Value,
        weight: Option<Value>,
        epsilon: f32,
    ) -> Result<Value, Error> {
        self.node("rms_norm", |it| it.norm_of(x, [weight, None], false, epsilon))
    }

    fn norm_of(
        &self,
        x: Value,
        affine: [Option<Value>; 2],
        centres: bool,
        epsilon: f32,
    ) -> Result<Op, Error> {
        let [weight, bias] = affine.map(|it| it.map(|it| self.index(it)).transpose());
        let (x, epsilon_bits) = (self.index(x)?, epsilon.to_bits());
        Ok(Op::Norm(NormSpec { x, weight: weight?, bias: bias?, centres, epsilon_bits }))
    }
}

impl Typed {
    pub(super) fn attended(&self, it: AttentionSpec) -> Result<Vec<usize>, Error> {
        let [q, k, v] = [self.floats(it.q)?, self.floats(it.k)?, self.floats(it.v)?];
        let (heads, queries, keys, width) = match (q, k, v) {
            ([a @ .., queries, depth], [b @ .., keys, same], [c @ .., values, width])
                if depth == same && keys == values =>
            {
                (broadcast(&broadcast(a, b)?, c)?, *queries, *keys, *width)
            }
            _ => {
                let [q, k, v] = [q, k, v].map(shown);
                let expected = "[.., queries, depth], [.., keys, depth] and [.., keys, width]";
                return Err(invalid!(Shape, "the shapes {q}, {k} and {v} are not {expected}"));
            }
        };
        ensure!(!varies(q[q.len() - 1]), Shape, "the depth of {} varies", shown(q));
        let logits = [&heads[..], &[queries, keys]].concat();
        for mask in it.bias.into_iter().chain(it.keep) {
            let shape = self.floats(mask)?;
            let fits = broadcast(shape, &logits).is_ok_and(|joint| joint == logits);
            ensure!(
                fits,
                Shape,
                "the mask {} does not fit the logits {}",
                shown(shape),
                shown(&logits)
            );
        }
        Ok([heads, vec![queries, width]].concat())
    }

    pub(super) fn normalized(&self, it: NormSpec) -> Result<Vec<usize>, Error> {
        let shape = self.floats(it.x)?;
        ensure!(!shape.is_empty(), Shape, "the shape [] has no axis to normalize along");
        for factors in it.weight.into_iter().chain(it.bias) {
            let (own, row) = (self.floats(factors)?, &shape[shape.len() - 1..]);
            ensure!(
                own == row,
                Shape,
                "a weight or a bias is {}, expected {}",
                shown(own),
                shown(row)
            );
        }
        Ok(shape.to_vec())
    }
}
