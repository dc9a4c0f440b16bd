//! Indices and their division into bags, read where the caller has them.
//!
//! Nothing here trusts them: a value that is out of range gives wrong bags, but no panic and no
//! position outside the indices.

use crate::enter::enter;
use crate::simd::RowOps;
use std::ops::Range;

/// Indices, offsets or lengths.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each variant is named after its type")]
pub enum Ints<'a> {
    I32(&'a [i32]),
    I64(&'a [i64]),
    U32(&'a [u32]),
}

/// Evaluates `$body` with `$values` bound to the slice in `$ints`.
macro_rules! typed {
    ($ints:expr, $values:ident => $body:expr) => {
        match $ints {
            Ints::I32($values) => $body,
            Ints::I64($values) => $body,
            Ints::U32($values) => $body,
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

    /// The first `count`, or all if there are fewer, and the others.
    #[inline(always)]
    #[must_use]
    pub fn split_at(self, count: usize) -> (Self, Self) {
        let count = count.min(self.len());
        match self {
            Self::I32(values) => (Self::I32(&values[..count]), Self::I32(&values[count..])),
            Self::I64(values) => (Self::I64(&values[..count]), Self::I64(&values[count..])),
            Self::U32(values) => (Self::U32(&values[..count]), Self::U32(&values[count..])),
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

    /// The sum of the first `count`, modulo 2^64.
    #[inline(always)]
    fn sum(self, count: usize) -> usize {
        let mut sum = 0_i64;
        typed!(self.split_at(count).0, values => for &value in values {
            sum = sum.wrapping_add(wide(value));
        });
        sum as usize
    }

    /// [`Self::sum`] for the many places that are not worth a copy of its loops.
    #[inline(never)]
    fn sum_apart(self, count: usize) -> usize {
        self.sum(count)
    }

    #[inline(always)]
    fn is_same(self, other: Self) -> bool {
        self.low_halves() == other.low_halves() && self.len() == other.len()
    }
}

/// How indices are divided into bags.
#[derive(Clone, Copy, Debug)]
pub enum Division<'a> {
    /// Bag b ends at position `ends[b] − base`. A last bag with no entry ends with the indices.
    Ends {
        /// One for each bag, or one fewer.
        ends: Ints<'a>,
        /// What the first index counts as.
        base: usize,
    },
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
    /// Whether the index −1 is a pruned row, and not an error.
    pub allows_pruned: bool,
}

impl Lookups<'_> {
    /// The position of the first index of `bag`.
    #[inline(always)]
    #[must_use]
    pub fn start(&self, bag: usize) -> usize {
        let len = self.indices.len();
        let start = match self.division {
            _ if bag == 0 => 0,
            Division::Ends { ends, base } => {
                ends.get(bag - 1).map_or(len, |end| (end as usize).wrapping_sub(base))
            }
            Division::Lengths(lengths) => lengths.sum_apart(bag),
            Division::Singles => bag,
        };
        start.min(len)
    }

    /// The first `count` bags, and the others.
    #[inline(always)]
    #[must_use]
    pub fn split_at(&self, count: usize) -> (Self, Self) {
        let count = count.min(self.count);
        let at = if count == self.count { self.indices.len() } else { self.start(count) };
        let (mut head, mut tail) =
            (Self { count, ..*self }, Self { count: self.count - count, ..*self });
        (head.indices, tail.indices) = self.indices.split_at(at);
        (head.weights, tail.weights) =
            self.weights.map(|all| all.split_at(at.min(all.len()))).unzip();
        if let Scaling::Each(all) = self.scaling {
            let (first, rest) = all.split_at(count.min(all.len()));
            (head.scaling, tail.scaling) = (Scaling::Each(first), Scaling::Each(rest));
        }
        match self.division {
            Division::Ends { ends, base } => {
                let (first, rest) = ends.split_at(count);
                head.division = Division::Ends { ends: first, base };
                tail.division = Division::Ends { ends: rest, base: base.wrapping_add(at) };
            }
            Division::Lengths(lengths) => {
                let (first, rest) = lengths.split_at(count);
                (head.division, tail.division) =
                    (Division::Lengths(first), Division::Lengths(rest));
            }
            Division::Singles => {}
        }
        (head, tail)
    }

    /// Gives each of `slots` what `convert` makes of the end of a bag, from bag `first` on, which
    /// starts at `start`. Ends that are out of range are passed on as they are.
    #[inline(always)]
    pub(super) fn fill_ends<T>(
        &self,
        (first, start): (usize, usize),
        slots: &mut [T],
        convert: impl Fn(usize) -> T,
    ) {
        match self.division {
            Division::Ends { ends, base } => {
                let ends = ends.split_at(first).1;
                if let Some(last) = slots.get_mut(ends.len()) {
                    *last = convert(self.indices.len());
                }
                typed!(ends, ends => for (slot, &end) in slots.iter_mut().zip(ends) {
                    *slot = convert((wide(end) as usize).wrapping_sub(base));
                });
            }
            Division::Lengths(lengths) => {
                let mut end = start;
                typed!(lengths.split_at(first).1, lengths => for (slot, &length) in slots.iter_mut().zip(lengths) {
                    end = end.wrapping_add(wide(length) as usize);
                    *slot = convert(end);
                });
            }
            Division::Singles => {
                for (bag, slot) in slots.iter_mut().enumerate() {
                    *slot = convert(first + bag + 1);
                }
            }
        }
    }

    /// Whether each of `bags` has one index. There must be as many indices as bags, and as many
    /// before these bags as there are bags before them.
    #[inline(always)]
    pub(super) fn are_singles<S: RowOps>(&self, s: S, bags: &Range<usize>) -> bool {
        self.count == 1 || self.have_length_one(s, bags)
    }

    fn have_length_one<S: RowOps>(&self, s: S, bags: &Range<usize>) -> bool {
        enter!(s, || {
            let mut difference = 0;
            match self.division {
                Division::Singles => {}
                Division::Ends { ends, base } => {
                    let first = bags.start.saturating_sub(1);
                    let (own, base) =
                        (ends.split_at(bags.end).0.split_at(first).1, base.wrapping_add(first + 1));
                    typed!(own, ends => for (at, &end) in ends.iter().enumerate() {
                        difference |= wide(end) as usize ^ base.wrapping_add(at);
                    });
                }
                Division::Lengths(lengths) => {
                    typed!(lengths.split_at(bags.end).0.split_at(bags.start).1, lengths => for &length in lengths {
                        difference |= wide(length) as usize ^ 1;
                    });
                }
            }
            difference == 0
        })
    }

    /// The positions of the bag from `start` to `end`, cut to those that exist.
    #[inline(always)]
    pub(super) fn positions(&self, start: usize, end: usize) -> Range<usize> {
        let end = end.min(self.indices.len());
        start.min(end)..end
    }

    /// Whether each array has the length that the number of bags and indices asks for.
    #[inline(always)]
    pub(super) fn has_its_arrays(&self) -> bool {
        let division = match self.division {
            Division::Ends { ends, .. } => self.count.wrapping_sub(ends.len()) <= 1,
            Division::Lengths(lengths) => lengths.len() == self.count,
            Division::Singles => self.indices.len() == self.count,
        };
        division
            && self.weights.is_none_or(|weights| weights.len() == self.indices.len())
            && !matches!(self.scaling, Scaling::Each(factors) if factors.len() != self.count)
    }

    /// Whether the bags take all indices in order, and each index is below `limit`.
    #[inline(always)]
    pub(super) fn is_valid(&self, limit: usize) -> bool {
        let len = self.indices.len() as i64;
        let divided = match self.division {
            _ if self.count == 0 => len == 0,
            Division::Ends { ends, base } => {
                let (base, mut signs) = (base as i64, 0);
                typed!(ends, ends => for at in 1..ends.len() {
                    signs |= wide(ends[at]) | wide(ends[at]).wrapping_sub(wide(ends[at - 1]));
                });
                let (first, last) = (ends.get(0), ends.get(ends.len().wrapping_sub(1)));
                let (first, last) = (first.unwrap_or(base), last.unwrap_or(base));
                let left = base.wrapping_add(len).wrapping_sub(last);
                signs >= 0 && first >= base && (left == 0 || left > 0 && ends.len() < self.count)
            }
            Division::Lengths(lengths) => {
                lengths.are_in(0..len + 1) && lengths.sum(self.count) == len as usize
            }
            Division::Singles => true,
        };
        divided
            && self.has_its_arrays()
            && self.padding.is_none_or(|padding| padding < limit)
            && self.indices.are_in(-i64::from(self.allows_pruned)..limit as i64)
    }

    /// The padding index as [`Ints::low_halves`] reads it, or else what −1 reads as.
    #[inline(always)]
    pub(super) fn skipped(&self) -> u32 {
        self.padding.map_or(u32::MAX, |padding| padding as u32)
    }

    /// Whether both have the same scalars, and point at the same arrays.
    #[inline(always)]
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let division = match (self.division, other.division) {
            (Division::Ends { ends: a, base: b }, Division::Ends { ends: c, base: d }) => {
                a.is_same(c) && b == d
            }
            (Division::Lengths(a), Division::Lengths(b)) => a.is_same(b),
            (Division::Singles, Division::Singles) => true,
            _ => false,
        };
        let scaling = match (self.scaling, other.scaling) {
            (Scaling::None, Scaling::None) | (Scaling::Mean, Scaling::Mean) => true,
            (Scaling::Each(a), Scaling::Each(b)) => std::ptr::eq(a, b),
            _ => false,
        };
        division
            && scaling
            && self.indices.is_same(other.indices)
            && self.weights.map(<[f32]>::as_ptr) == other.weights.map(<[f32]>::as_ptr)
            && (self.count, self.padding) == (other.count, other.padding)
    }
}
