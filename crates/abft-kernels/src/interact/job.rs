//! The arguments of an interaction.

use crate::error::{Error, holds_rows, within};
use crate::kernels::Kernels;
use abft_core::interaction::{MAX_DIM, MAX_VECTORS, pairs};

/// The check of the products.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// None.
    Off,
    /// The checksum identity, and a second computation where that cannot decide.
    Sums,
    /// The identity, and a second computation of every product in other lanes.
    Exact,
}

/// The sizes of one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The number of vectors.
    pub count: usize,
    /// The values in each.
    pub dim: usize,
    /// Whether the output starts with a copy of the first vector.
    pub copy: bool,
}

impl Shape {
    /// The outputs before the products.
    #[inline(always)]
    pub(super) fn copied(self) -> usize {
        if self.copy { self.dim } else { 0 }
    }

    /// The outputs of a request.
    #[inline(always)]
    #[must_use]
    pub fn width(self) -> usize {
        self.copied() + pairs(self.count)
    }

    /// A number that changes with any one of the sizes.
    #[inline(always)]
    #[must_use]
    pub fn digest(self) -> u64 {
        mix([self.count, self.dim, self.copy.into()])
    }
}

/// Some values of each request.
#[derive(Clone, Copy, Debug)]
pub struct Rows<'a> {
    /// The values, from those of the first request on.
    pub values: &'a [f32],
    /// The distance from one request to the next.
    pub stride: usize,
}

impl<'a> Rows<'a> {
    #[inline(always)]
    pub(super) fn get(self, request: usize, len: usize) -> &'a [f32] {
        &self.values[request * self.stride..][..len]
    }
}

/// One interaction, ready to run.
#[derive(Debug)]
pub struct Interact<'a> {
    /// The backend.
    pub kernels: Kernels,
    /// The sizes of each request.
    pub shape: Shape,
    /// The number of requests.
    pub requests: usize,
    /// The first vector of each request.
    pub first: Rows<'a>,
    /// Its other vectors, one after another.
    pub others: Rows<'a>,
    /// The check.
    pub check: Check,
    /// Called on the outputs of each request.
    pub hook: Option<&'a Hook>,
}

#[cfg(feature = "inject")]
type Hook = crate::inject::Hook;
/// Without the `inject` feature, there is never a hook.
#[cfg(not(feature = "inject"))]
type Hook = std::convert::Infallible;

impl Interact<'_> {
    pub(super) fn validate(&self, out: Rows<'_>) -> Result<(), Error> {
        let Shape { count, dim, .. } = self.shape;
        within("the number of vectors", count, 1, MAX_VECTORS)?;
        within("the dimension", dim, 0, MAX_DIM)?;
        let holds = |name, rows: Rows<'_>, width| {
            holds_rows(name, rows.values.len(), (self.requests, width), rows.stride)
        };
        holds("the number of dense values", self.first, dim)?;
        holds("the number of sparse values", self.others, (count - 1) * dim)?;
        holds("the number of outputs", out, self.shape.width())
    }

    #[inline(always)]
    pub(super) fn request(&self, index: usize) -> Request<'_> {
        let shape @ Shape { count, dim, .. } = self.shape;
        let (first, others) =
            (self.first.get(index, dim), self.others.get(index, (count - 1) * dim));
        Request { shape, first, others }
    }

    /// The [`Outcome::coverage`](super::Outcome::coverage) of a call that has checked every request
    /// of `out`, and nothing else.
    #[must_use]
    pub fn coverage(&self, out: Rows<'_>) -> u64 {
        (0..self.requests).fold(0, |sum: u64, index| {
            let address =
                |rows: Rows<'_>| rows.values.as_ptr().wrapping_add(index.wrapping_mul(rows.stride));
            sum.wrapping_add(stamp(self.shape, [self.first, self.others, out].map(address)))
        })
    }
}

/// The vectors of one request. `first` has `dim` values, and `others` has `count − 1` times as many.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub(super) shape: Shape,
    pub(super) first: &'a [f32],
    pub(super) others: &'a [f32],
}

impl Request<'_> {
    /// Where the `N` vectors from `index` on start. The last vector stands in for those beyond it, so
    /// each pointer leads to `dim` values. There must be at least two vectors.
    #[inline(always)]
    pub(super) fn starts<const N: usize>(&self, index: usize) -> [*const f32; N] {
        let (dim, mut starts) = (self.shape.dim, [self.first.as_ptr(); N]);
        let last = self.others.len().strict_sub(dim);
        for i in 0..N {
            if index + i > 0 {
                starts[i] = self.others.as_ptr().wrapping_add(last.min((index + i - 1) * dim));
            }
        }
        starts
    }

    /// Its part of the coverage checksum, once `out` has been checked against it.
    #[inline(always)]
    pub(super) fn stamp(&self, out: &[f32]) -> u64 {
        stamp(self.shape, [self.first.as_ptr(), self.others.as_ptr(), out.as_ptr()])
    }
}

#[inline(always)]
fn stamp(shape: Shape, [first, others, out]: [*const f32; 3]) -> u64 {
    mix([first.addr(), others.addr(), out.addr()]).wrapping_add(shape.digest().rotate_left(17))
}

/// Each step is a permutation that is not linear. So one changed number changes the result, and
/// the changes of many requests do not cancel in a sum.
#[inline(always)]
fn mix(numbers: [usize; 3]) -> u64 {
    let step = |state: u64, number: usize| {
        (state ^ number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
    };
    step(step(step(1, numbers[0]), numbers[1]), numbers[2])
}
