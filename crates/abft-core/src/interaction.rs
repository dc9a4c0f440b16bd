//! The check of a DLRM's feature interaction: the dot products of all pairs of a request's vectors.
//!
//! The products form a triangle. One *row* of it pairs a vector x with its partners y₁ to yₙ, so
//! `Σ x·yⱼ = x·(Σ yⱼ)`, except for round-off. The sum of the partners grows by one vector from each
//! row to the next, so F vectors of d floats are checked in O(F·d + F²).
//!
//! ```
//! use abft_core::Verdict;
//! use abft_core::interaction::{PairOrder, Request};
//!
//! let request = Request::new(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], 3, 2)?;
//! let mut scratch = [[0.0; 2]; 2];
//! let mut verify = |products| request.verify(products, PairOrder::Lower, &mut scratch);
//! assert_eq!(verify(&[11.0, 17.0, 39.0])?, Verdict::Clean);
//! assert_eq!(verify(&[11.0, 17.0, 39.001])?, Verdict::Fault);
//! # Ok::<(), abft_core::Error>(())
//! ```
//!
//! # The bound
//!
//! The products may have been summed in any order, with or without fused multiply-add, in f32 or
//! wider, rounding to nearest. A term `x[k]·y[k]` then goes through at most d roundings, each of
//! relative size u = 2⁻²⁴. With `M = Σ |x[k]·y[k]|` over a row, that moves the row's sum by at most
//! `M·d·u / (1 − d·u)`. Taking d + 1 for d covers the f64 arithmetic of the check.
//!
//! Underflow is not relative. Let t be the smallest normal f32. A term loses less than t when its
//! product is flushed to zero, and again when its sum is. It loses less than `t·(|x[k]| + |y[k]|)`
//! when a subnormal factor is read as zero. The CPU that checks may read factors and products in
//! that way too. `A = 4·t·Σ (|x[k]| + |y[k]| + 1)` covers all of these.
//!
//! A row passes if its two sides differ by no more than the sum of both allowances. One wrong product
//! is sure to be seen if it is off by more than twice that.

use crate::{Error, Verdict, expect_at_most, expect_len};
use core::ops::Range;

/// The most vectors in a request.
pub const MAX_VECTORS: usize = 1 << 12;

/// The most values in a vector.
pub const MAX_DIM: usize = 1 << 16;

/// The unit round-off of f32.
const U: f64 = f32::EPSILON as f64 / 2.0;

/// The number of pairs among `count` vectors, for a `count` up to [`MAX_VECTORS`].
#[inline]
#[must_use]
pub const fn pairs(count: usize) -> usize {
    count.wrapping_mul(count.wrapping_sub(1)) / 2
}

/// The order of a request's products.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PairOrder {
    /// (1, 0), (2, 0), (2, 1), (3, 0) and so on, as `numpy.tril_indices(F, -1)` gives them.
    Lower,
    /// (0, 1), (0, 2), (0, 3) and so on, as `numpy.triu_indices(F, 1)` and TorchRec give them.
    Upper,
}

impl PairOrder {
    /// Among `count` vectors, the one whose row has `partners` products, and where those lie.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub const fn row(self, count: usize, partners: usize) -> (usize, Range<usize>) {
        let (vector, start) = match self {
            Self::Lower => (partners, pairs(partners)),
            Self::Upper => (count - 1 - partners, pairs(count) - pairs(partners + 1)),
        };
        (vector, start..start + partners)
    }
}

/// The vectors of one request.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    first: &'a [f32],
    others: &'a [f32],
    count: usize,
}

impl<'a> Request<'a> {
    /// `count` vectors of `dim` values, one after another.
    ///
    /// # Errors
    /// If `values` has another length, or a size is above [`MAX_VECTORS`] or [`MAX_DIM`].
    pub fn new(values: &'a [f32], count: usize, dim: usize) -> Result<Self, Error> {
        expect_at_most("dim", dim, MAX_DIM)?;
        expect_len("values", values.len(), count.saturating_mul(dim))?;
        let (first, others) = values.split_at_checked(dim).unwrap_or_default();
        Ok(Self { count, ..Self::with_dense(first, others, count.saturating_sub(1))? })
    }

    /// The vector `dense`, and then the `count` vectors of its length in `sparse`.
    ///
    /// # Errors
    /// As for [`Request::new`].
    pub fn with_dense(dense: &'a [f32], sparse: &'a [f32], count: usize) -> Result<Self, Error> {
        expect_at_most("the number of vectors", count.saturating_add(1), MAX_VECTORS)?;
        expect_at_most("dim", dense.len(), MAX_DIM)?;
        expect_len("sparse", sparse.len(), count * dense.len())?;
        Ok(Self { first: dense, others: sparse, count: count + 1 })
    }

    fn vector(&self, index: usize) -> &'a [f32] {
        let dim = self.first.len();
        let Some(other) = index.checked_sub(1) else { return self.first };
        self.others.get(other * dim..index * dim).unwrap_or_default()
    }

    /// Checks `products`, whatever computed them. `scratch` needs an entry for each value of a
    /// vector, and its contents do not matter.
    ///
    /// A row with an infinity or a NaN is checked pair by pair, so those hide no other product. The
    /// verdict is [`Verdict::Inconclusive`] if nothing is wrong, but some product cannot be judged
    /// because its vectors are not finite or may have overflowed.
    ///
    /// # Errors
    /// If there is not one product for each pair, or `scratch` is too short.
    pub fn verify(
        &self,
        products: &[f32],
        order: PairOrder,
        scratch: &mut [[f64; 2]],
    ) -> Result<Verdict, Error> {
        let (dim, mut verdict) = (self.first.len(), Verdict::Clean);
        expect_len("products", products.len(), pairs(self.count))?;
        expect_len("scratch", scratch.len().min(dim), dim)?;
        scratch.iter_mut().take(dim).for_each(|sums| *sums = [0.0; 2]);
        for partners in 0..self.count {
            let (index, place) = order.row(self.count, partners);
            let (x, row) = (self.vector(index), products.get(place).unwrap_or_default());
            match judge(x, scratch.iter().copied(), row) {
                Verdict::Clean => {}
                Verdict::Fault => return Ok(Verdict::Fault),
                Verdict::Inconclusive => {
                    let first = if order == PairOrder::Lower { 0 } else { index + 1 };
                    for (partner, &product) in (first..).zip(row) {
                        match judge(x, self.vector(partner).iter().map(signed), &[product]) {
                            Verdict::Clean => {}
                            Verdict::Fault => return Ok(Verdict::Fault),
                            Verdict::Inconclusive => verdict = Verdict::Inconclusive,
                        }
                    }
                }
            }
            for ([sum, size], [value, magnitude]) in scratch.iter_mut().zip(x.iter().map(signed)) {
                (*sum, *size) = (*sum + value, *size + magnitude);
            }
        }
        Ok(verdict)
    }
}

/// A value and its magnitude.
fn signed(&value: &f32) -> [f64; 2] {
    [value.into(), value.abs().into()]
}

/// Checks the products of `x` with some partners. For each value of `x`, `partners` gives the sum of
/// theirs and the sum of their magnitudes.
fn judge(x: &[f32], partners: impl Iterator<Item = [f64; 2]>, products: &[f32]) -> Verdict {
    let (count, mut expected, mut magnitude, mut factors) = (products.len() as f64, 0.0, 0.0, 0.0);
    for ([value, size], [sum, sizes]) in x.iter().map(signed).zip(partners) {
        expected += value * sum;
        magnitude += size * sizes;
        factors += count * (size + 1.0) + sizes;
    }
    let total: f64 = products.iter().map(|&product| f64::from(product)).sum();
    if total.is_finite() && magnitude.is_finite() {
        // Infinities and NaN never turn finite again, so nothing overflowed on the way.
        let roundings = (x.len() as f64 + 1.0) * U;
        let underflow = 4.0 * f64::from(f32::MIN_POSITIVE) * factors;
        let bound = magnitude * roundings / (1.0 - roundings) + underflow;
        Verdict::clean_if((total - expected).abs() <= bound)
    } else if magnitude + 4.0 * f64::from(f32::MIN_POSITIVE) * factors < f64::from(f32::MAX) / 2.0 {
        Verdict::Fault
    } else {
        Verdict::Inconclusive
    }
}
