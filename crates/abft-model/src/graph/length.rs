//! Sizes that follow from the length of a sequence, which each call chooses.
//!
//! In a graph, one large number stands for that length. So a size is still a plain number, and sums
//! and multiples of the length are its sums and multiples. A plan is for one length, and has none.

use super::spec::{InputSpec, Op, Spec};
use crate::error::invalid;
use crate::{Error, Graph};

/// A prime, and more than twice any fixed size.
pub const LENGTH: usize = 100_000_007;

/// A size as `(a, b)`, for `a·length + b`.
#[must_use]
pub fn terms(size: usize) -> (usize, isize) {
    let times = size / LENGTH + usize::from(size % LENGTH > LENGTH / 2);
    (times, size.wrapping_sub(times.wrapping_mul(LENGTH)).cast_signed())
}

/// Whether a size depends on the length.
#[must_use]
pub fn varies(size: usize) -> bool {
    terms(size).0 > 0
}

/// A shape for people, such as `[length + 1, 64]`.
pub(crate) fn shown(shape: &[usize]) -> String {
    let size = |&size: &usize| match terms(size) {
        (0, _) => size.to_string(),
        (times, rest) => {
            let times = if times > 1 { format!("{times}·") } else { String::new() };
            let sign = if rest < 0 { '-' } else { '+' };
            let rest = if rest == 0 { String::new() } else { format!(" {sign} {}", rest.abs()) };
            format!("{times}length{rest}")
        }
    };
    format!("[{}]", Vec::from_iter(shape.iter().map(size)).join(", "))
}

impl Graph {
    /// Stands for the length of a sequence in a shape, in the range of a slice, and in
    /// [`Graph::positions`]. So do `LENGTH + 1` and `8 * LENGTH`. See [`Graph::for_sequences`].
    pub const LENGTH: usize = LENGTH;

    /// The most tokens of a sequence whose length varies.
    pub const MAX_LENGTH: usize = 4096;

    /// What a size of a graph, of an input or of an output is in a call with this length.
    ///
    /// ```
    /// use abft_model::Graph;
    ///
    /// assert_eq!([64, 2 * Graph::LENGTH - 1].map(|size| Graph::size_at(size, 10)), [64, 19]);
    /// ```
    #[must_use]
    pub fn size_at(size: usize, length: usize) -> usize {
        let (times, rest) = terms(size);
        times.saturating_mul(length).saturating_add_signed(rest)
    }
}

impl Spec {
    /// The same graph for one length, unless a size or a position is then below 0.
    pub(crate) fn at(mut self, length: usize) -> Result<Self, Error> {
        let inputs = self.inputs.iter_mut().flat_map(|input| match &mut input.kind {
            InputSpec::Floats { shape } | InputSpec::Ids { shape } => &mut shape[..],
            _ => &mut [],
        });
        let nodes = self.nodes.iter_mut().flat_map(|node| match &mut node.op {
            Op::Reshape { shape, .. } | Op::Expand { shape, .. } => shape.iter_mut().collect(),
            Op::Take { indices, .. } => indices.iter_mut().collect(),
            Op::Slice { start, end, .. } => vec![start, end],
            Op::Positions { count } => vec![count],
            _ => Vec::new(),
        });
        for size in inputs.chain(nodes) {
            let (times, rest) = terms(*size);
            let found = times.saturating_mul(length).checked_add_signed(rest);
            *size = found.ok_or_else(|| invalid!(Shape, "{} is out of range", shown(&[*size])))?;
        }
        Ok(Self { min_length: 0, max_length: 0, ..self })
    }
}
