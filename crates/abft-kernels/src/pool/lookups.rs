//! Indices and their division into bags, read where the caller has them.
//!
//! Nothing here trusts them: a value that is out of range gives wrong bags, but no panic and no
//! position outside the indices.

use std::ops::Range;

/// Indices, offsets or lengths.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each variant is named after its type")]
pub enum Ints<'a> {
    I32(&'a [i32]),
    I64(&'a [i64]),
}

/// Evaluates `$body` with `$values` bound to the slice in `$ints`.
macro_rules! typed {
    ($ints:expr, $values:ident => $body:expr) => {
        match $ints {
            Ints::I32($values) => $body,
            Ints::I64($values) => $body,
        }
    };
}
pub(super) use typed;

/// Any of the types of [`Ints`] as an i64.
#[inline(always)]
pub(super) fn wide(value: impl Into<i64>) -> i64 {
    value.into()
}

#[expect(clippy::len_without_is_empty, reason = "nothing asks")]
impl Ints<'_> {
    /// Their number.
    #[inline(always)]
    #[must_use]
    pub fn len(self) -> usize {
        typed!(self, values => values.len())
    }

    /// The one at `position`, if there is one.
    #[inline(always)]
    #[must_use]
    pub fn get(self, position: usize) -> Option<i64> {
        typed!(self, values => values.get(position).map(|&value| wide(value)))
    }

    /// Those of `positions` that exist.
    #[inline(always)]
    pub(super) fn slice(self, positions: Range<usize>) -> Self {
        let end = positions.end.min(self.len());
        match self {
            Self::I32(values) => Self::I32(&values[positions.start.min(end)..end]),
            Self::I64(values) => Self::I64(&values[positions.start.min(end)..end]),
        }
    }

    /// Their memory.
    #[inline(always)]
    #[must_use]
    pub fn bytes(&self) -> &[u8] {
        typed!(*self, values => bytemuck::cast_slice(values))
    }

    /// The address of the low 32 bits of the first, and the bytes from one to the next.
    #[inline(always)]
    pub(super) fn low_halves(self) -> (*const u8, usize) {
        let step = if matches!(self, Self::I64(_)) { 8 } else { 4 };
        let skip = if cfg!(target_endian = "big") { step - 4 } else { 0 };
        (self.bytes().as_ptr().wrapping_add(skip), step)
    }

    /// Whether all are in `range`, which starts at −1 or 0.
    #[inline(always)]
    pub(super) fn are_in(self, range: Range<i64>) -> bool {
        // With no branch, this vectorizes.
        let (last, mut signs) = (range.end.wrapping_sub(1), 0);
        typed!(self, values => for &value in values {
            signs |= wide(value).wrapping_sub(range.start) | last.wrapping_sub(wide(value));
        });
        signs >= 0
    }

    /// Their sum, modulo 2^64.
    #[inline(never)]
    fn sum(self) -> usize {
        typed!(self, values => values.iter().fold(0, |sum: i64, &x| sum.wrapping_add(wide(x))) as usize)
    }
}

/// How indices are divided into bags.
#[derive(Clone, Copy, Debug)]
pub enum Division<'a> {
    /// Bag b starts at `offsets[b]`, and ends at the next offset or else with the indices.
    Offsets(Ints<'a>),
    /// Bag b has the next `lengths[b]` indices.
    Lengths(Ints<'a>),
    /// Each index is a bag.
    Singles,
}

/// What the sums of each bag are multiplied by.
#[derive(Clone, Copy, Debug)]
pub enum Scaling<'a> {
    /// Nothing.
    None,
    /// One over the number of its indices that are not the padding index.
    Mean,
    /// A factor for each bag, at most 1 in size.
    Each(&'a [f32]),
}

/// Bags that take all their indices, in order.
#[derive(Clone, Copy, Debug)]
pub struct Lookups<'a> {
    /// The indices of all bags.
    pub indices: Ints<'a>,
    /// See [`Division`].
    pub division: Division<'a>,
    /// The number of bags.
    pub count: usize,
    /// A factor for each index.
    pub weights: Option<&'a [f32]>,
    /// See [`Scaling`].
    pub scaling: Scaling<'a>,
    /// An index that is left out wherever it occurs.
    pub padding: Option<usize>,
}

/// `count` bags from bag `first` on, whose indices lie from position `start` up to `stop`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the type's own line names each field")]
pub struct Span {
    pub first: usize,
    pub count: usize,
    pub start: usize,
    pub stop: usize,
}

impl Span {
    /// The positions of its indices.
    #[inline(always)]
    #[must_use]
    pub fn positions(self) -> Range<usize> {
        self.start..self.stop
    }
}

impl<'a> Lookups<'a> {
    /// The plain sums of `count` bags.
    #[inline]
    #[must_use]
    pub fn new(indices: Ints<'a>, division: Division<'a>, count: usize) -> Self {
        Self { indices, division, count, weights: None, scaling: Scaling::None, padding: None }
    }

    /// All the bags.
    #[inline(always)]
    #[must_use]
    pub fn all(&self) -> Span {
        Span { first: 0, count: self.count, start: 0, stop: self.indices.len() }
    }

    /// The first `count` bags of `span`, and the others.
    #[inline(always)]
    #[must_use]
    pub fn split(&self, span: Span, count: usize) -> (Span, Span) {
        let count = count.min(span.count);
        let next = span.first.wrapping_add(count);
        let at = match self.division {
            _ if count == span.count => span.stop,
            _ if count == 0 => span.start,
            Division::Offsets(offsets) => offsets.get(next).map_or(span.stop, |at| at as usize),
            Division::Lengths(all) => span.start.wrapping_add(all.slice(span.first..next).sum()),
            Division::Singles => next,
        };
        let at = at.max(span.start).min(span.stop);
        let rest = Span { first: next, count: span.count - count, start: at, stop: span.stop };
        (Span { count, stop: at, ..span }, rest)
    }

    /// Gives each of `slots` the position at which one of the first bags of `span` ends. An end
    /// outside the span counts as its stop.
    #[inline(always)]
    pub(super) fn fill_ends(&self, span: Span, slots: &mut [usize]) {
        let inside = |len: usize| span.start + len.min(span.stop - span.start);
        match self.division {
            Division::Offsets(offsets) => {
                let ends = offsets.slice(span.first + 1..usize::MAX);
                if let Some(last) = slots.get_mut(ends.len()) {
                    *last = span.stop;
                }
                typed!(ends, ends => for (slot, &end) in slots.iter_mut().zip(ends) {
                    *slot = inside((wide(end) as usize).wrapping_sub(span.start));
                });
            }
            Division::Lengths(lengths) => {
                let (lengths, mut len) = (lengths.slice(span.first..usize::MAX), 0_usize);
                typed!(lengths, lengths => for (slot, &length) in slots.iter_mut().zip(lengths) {
                    len = len.wrapping_add(wide(length) as usize);
                    *slot = inside(len);
                });
            }
            Division::Singles => {
                for (bag, slot) in slots.iter_mut().enumerate() {
                    *slot = inside(bag + 1);
                }
            }
        }
    }

    /// Whether each array has an entry for every bag or index of `span`.
    #[inline(always)]
    pub(super) fn holds(&self, span: Span) -> bool {
        let bags = match self.division {
            Division::Offsets(each) | Division::Lengths(each) => each.len(),
            Division::Singles => self.indices.len(),
        };
        let end = span.first.saturating_add(span.count);
        (end <= bags && span.start <= span.stop && span.stop <= self.indices.len())
            && self.weights.is_none_or(|weights| weights.len() == self.indices.len())
            && !matches!(self.scaling, Scaling::Each(factors) if factors.len() < end)
    }

    /// Whether `span` has bags, and each has one index and no weight.
    #[inline(always)]
    pub(super) fn are_singles(&self, span: Span) -> bool {
        if span.count != span.stop.wrapping_sub(span.start)
            || span.count == 0
            || self.weights.is_some()
        {
            return false;
        }
        let mut difference = 0;
        match self.division {
            Division::Offsets(offsets) => typed!(offsets, offsets => {
                let Some(own) = offsets.get(span.first..span.first.wrapping_add(span.count)) else { return false };
                let end = offsets.get(span.first + span.count).map_or(self.indices.len() as i64, |&end| wide(end));
                difference = end ^ span.stop as i64 | wide(own[0]) ^ span.start as i64;
                for bag in 1..own.len() {
                    difference |= wide(own[bag]) ^ span.start.wrapping_add(bag) as i64;
                }
            }),
            Division::Lengths(lengths) => {
                let own = lengths.slice(span.first..span.first.wrapping_add(span.count));
                typed!(own, own => for &length in own {
                    difference |= wide(length) ^ 1;
                });
            }
            Division::Singles => return span.first == span.start,
        }
        difference == 0
    }

    /// Whether the bags of `span`, which it [holds](Self::holds), take all its indices in order.
    #[inline(always)]
    pub(super) fn divides(&self, span: Span) -> bool {
        let len = span.stop - span.start;
        match self.division {
            Division::Offsets(offsets) => {
                let own = offsets.slice(span.first..span.first + span.count + 1);
                let end = own.get(span.count).unwrap_or(self.indices.len() as i64);
                let mut signs = 0;
                typed!(own, own => for at in 1..own.len() {
                    signs |= wide(own[at]) | wide(own[at]).wrapping_sub(wide(own[at - 1]));
                });
                let [first, last] = [0, own.len().wrapping_sub(1)].map(|at| own.get(at));
                (signs >= 0 && end == span.stop as i64 && (span.count > 0 || len == 0))
                    && first.is_none_or(|first| first == span.start as i64)
                    && last.is_none_or(|last| last <= span.stop as i64)
            }
            Division::Lengths(lengths) => {
                let own = lengths.slice(span.first..span.first + span.count);
                own.are_in(0..len as i64 + 1) && own.sum() == len
            }
            Division::Singles => (span.first, span.count) == (span.start, len),
        }
    }
}
