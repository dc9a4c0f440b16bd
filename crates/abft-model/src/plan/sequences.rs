//! Drafts attention and normalization.

use super::draft::{Draft, Drafts, TWICE};
use super::view::View;
use crate::Error;
use crate::graph::spec::{AttentionSpec, NormSpec};
use crate::program::{Kind, Place, words_of};
use crate::steps::{attention, norm};

/// The operands that a node may have, from the `views` of those that it `has`.
fn spread<'a, const N: usize>(views: &[&'a View], has: [bool; N]) -> [Option<&'a View>; N] {
    let mut views = views.iter().copied();
    has.map(|has| if has { views.next() } else { None })
}

impl Drafts {
    /// Its outputs are stored token by token, as the layer after it reads them.
    pub(super) fn attention(
        &mut self,
        name: &str,
        spec: AttentionSpec,
        views: &[&View],
        shape: &[usize],
    ) -> Result<View, Error> {
        let (heads, &[queries, width]) = shape.split_last_chunk().expect("it has two axes");
        let &[keys, depth] = views[1].shape().last_chunk().expect("it has two axes");
        let operands = spread(views, [true, true, true, spec.bias.is_some(), spec.keep.is_some()]);
        let matrices =
            [[queries, depth], [keys, depth], [keys, width], [queries, keys], [queries, keys]];
        let (mut strides, two_axes) = ([[0; 4]; 5], [&[1; 2][heads.len()..], heads].concat());
        let mut out = self.tensor(4, &[&[queries], heads, &[width]].concat());
        let count = two_axes[0] * two_axes[1];
        let operation = format!("attention of {count} heads of {depth}, {queries} x {keys}");
        let mut draft = Draft::new(Kind::Attention, name, (&operation, TWICE), &out, 1);
        for (at, view) in operands.into_iter().enumerate() {
            let Some(view) = view.map(|it| it.expand(&[&two_axes[..], &matrices[at]].concat()))
            else {
                continue;
            };
            (draft.head.operands[at], strides[at]) =
                (view.place, [0, 1, 2, 3].map(|axis| view.axes[axis].1 as u32));
        }
        let words = attention::Words {
            sizes: [two_axes[0], two_axes[1], queries, keys, depth, width].map(|size| size as u32),
            strides,
            scale: f32::from_bits(spec.scale_bits),
            causal: spec.causal.into(),
            zeros: spec.zeros as u32,
        };
        let logits = (count * queries).saturating_mul(keys);
        draft.info.multiply_adds = logits.saturating_mul(depth + width);
        draft.nanoseconds += logits.saturating_mul(depth + width + 24) / 30;
        self.push(draft.with_words(words_of(&words)))?;
        out.axes[..=heads.len()].rotate_left(1);
        Ok(out)
    }

    pub(super) fn norm(
        &mut self,
        name: &str,
        spec: NormSpec,
        views: &[&View],
    ) -> Result<View, Error> {
        let (shape, mut places) = (views[0].shape(), [Place::NONE; _]);
        let (width, mut stride) = (shape[shape.len() - 1], 0);
        let operands = spread(views, [true, spec.weight.is_some(), spec.bias.is_some()]);
        for (at, view) in operands.into_iter().enumerate() {
            let Some(view) = view else { continue };
            let matrix = [view.len() / width, width];
            let rows = match view.reshape(&matrix).filter(|it| it.axes[1].1 == 1) {
                Some(rows) => rows,
                None => View::dense(self.dense(name, view)?.place, 4, &matrix),
            };
            (places[at], stride) = (rows.place, if at == 0 { rows.axes[0].1 } else { stride });
        }
        let out = self.tensor(4, &shape);
        let operation = format!("{} norm {shape:?}", if spec.centres { "layer" } else { "rms" });
        let mut draft = Draft::new(Kind::Norm, name, (&operation, TWICE), &out, 1);
        (draft.head.operands, draft.nanoseconds) =
            (places, draft.nanoseconds + 10 * out.len() / width);
        let words = norm::Words {
            stride: stride as u32,
            width: width as u32,
            centres: spec.centres.into(),
            epsilon: f32::from_bits(spec.epsilon_bits),
        };
        self.push(draft.with_words(words_of(&words)))?;
        Ok(out)
    }
}
