//! The digest of data that waits in memory between two steps of a model.
//!
//! It is `Σ key[i]·half[i]` modulo 2^32, over the 16-bit halves of a row. That takes one or two
//! instructions for a vector, and the parts of a row can be added in any order, so a step can take
//! it from its registers.
//!
//! The keys are odd, distinct and below 2^15. A flipped bit moves the sum by `±2^b·key`, which is
//! below 2^30 in size. So one flip always shows, and so do two within [`PERIOD`] bytes: they would
//! cancel only if they had the same key and the same bit.

use crate::kernels::{Kernels, vectorized};
use crate::simd::{DotOps, Simd};

/// The bytes after which the keys repeat.
pub const PERIOD: usize = 1 << 15;

/// The digest of some rows is that of all but the last times this, plus that of the last. It is
/// odd, so that no difference is lost.
const ROW_FACTOR: i32 = 0x2c1b_3c6d;

#[repr(align(64))]
struct Keys([[u8; 2]; PERIOD / 2 + 32]);

/// The first vector of keys follows the last again, so that one can be loaded from any place.
static KEYS: Keys = {
    const MASK: u32 = PERIOD as u32 / 2 - 1;
    let (mut keys, mut at) = ([[0; 2]; _], 0);
    while at < PERIOD / 2 + 32 {
        // Each step permutes the 14-bit numbers. The shifts leave no linear relation among the keys
        // of one lane, which a fault in that lane could otherwise satisfy.
        let mut x = (at as u32 + 77).wrapping_mul(0x278d) & MASK;
        x = (x ^ (x >> 7)).wrapping_mul(0x1ca7) & MASK;
        x = (x ^ (x >> 5)).wrapping_mul(0x2ae3) & MASK;
        keys[at] = (2 * (x ^ (x >> 6)) as u16 + 1).to_ne_bytes();
        at += 1;
    }
    Keys(keys)
};

/// Adds 64 `bytes`, which start at the even `position` of their row, to the lanes of `sum`.
#[inline(always)]
pub(crate) fn add<S: DotOps>(s: S, sum: S::I, position: usize, bytes: S::I) -> S::I {
    let keys = &KEYS.0.as_flattened()[position % PERIOD..].as_chunks().0[0];
    s.dot_words(sum, bytes, s.load_bytes(keys))
}

/// All bits set in the first `count` bytes, or in all if there are more.
#[inline(always)]
pub(crate) fn first_bytes<S: Simd>(s: S, count: usize) -> S::I {
    static WINDOW: [[u8; 64]; 2] = [[0xff; 64], [0; 64]];
    s.load_bytes(&WINDOW.as_flattened()[64 - count.min(64)..].as_chunks().0[0])
}

/// As [`add`], for the first `len` of `bytes`. Any bytes after those make it quicker.
#[inline(always)]
pub(crate) fn add_row<S: DotOps>(
    s: S,
    mut sum: S::I,
    position: usize,
    bytes: &[u8],
    len: usize,
) -> S::I {
    let (whole, rest) = bytes.split_at(len / 64 * 64);
    for (at, vector) in whole.as_chunks().0.iter().enumerate() {
        sum = add(s, sum, position + 64 * at, s.load_bytes(vector));
    }
    if !len.is_multiple_of(64) {
        let last = match rest.first_chunk() {
            Some(vector) => s.and(s.load_bytes(vector), first_bytes(s, len % 64)),
            None => s.load_bytes(&s.padded(&rest[..len % 64])),
        };
        sum = add(s, sum, position + whole.len(), last);
    }
    sum
}

/// Makes the lanes of `sum` ready for the next row of the same request.
#[inline(always)]
pub(crate) fn next_row<S: DotOps>(s: S, sum: S::I) -> S::I {
    s.mul(sum, s.splat(ROW_FACTOR))
}

/// The digest that the lanes of `sum` add up to.
#[inline(always)]
pub(crate) fn total<S: Simd>(s: S, sum: S::I) -> i32 {
    s.lanes(sum).into_iter().fold(0, i32::wrapping_add)
}

/// The digest of some rows, given that of each.
#[inline]
#[must_use]
pub fn of_rows(rows: &[i32]) -> i32 {
    rows.iter().fold(0, |sum, &row| sum.wrapping_mul(ROW_FACTOR).wrapping_add(row))
}

/// The digest of one row, without vectors.
#[inline]
#[must_use]
pub fn of_row(bytes: &[u8]) -> i32 {
    let product = |(at, half): (usize, &[u8])| {
        let half = i16::from_ne_bytes([half[0], half.get(1).copied().unwrap_or(0)]);
        i32::from(half) * i32::from(i16::from_ne_bytes(KEYS.0[at % (PERIOD / 2)]))
    };
    bytes.chunks(2).enumerate().map(product).fold(0, i32::wrapping_add)
}

/// Where the rows of each request lie. All sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    /// From one request to the next.
    pub pitch: usize,
    /// The number of rows of a request, and the distance from one to the next.
    pub rows: (usize, usize),
    /// The length of a row.
    pub width: usize,
}

impl Kernels {
    /// Writes the digest of as many requests in `bytes` as `digests` has room for.
    #[doc(hidden)]
    pub fn digest_requests(self, bytes: &[u8], region: &Region, digests: &mut [i32]) {
        vectorized!(self, s => {
            let &Region { pitch, rows: (rows, stride), width } = region;
            for (request, digest) in digests.iter_mut().enumerate() {
                let mut sum = s.splat(0);
                for row in 0..rows {
                    if row > 0 {
                        sum = next_row(s, sum);
                    }
                    sum = add_row(s, sum, 0, &bytes[request * pitch + row * stride..], width);
                }
                *digest = total(s, sum);
            }
        });
    }

    /// [`of_row`], on vectors.
    #[doc(hidden)]
    #[must_use]
    pub fn digest_row(self, bytes: &[u8]) -> i32 {
        vectorized!(self, s => total(s, add_row(s, s.splat(0), 0, bytes, bytes.len())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Backend;

    #[test]
    fn the_keys_of_a_period_are_odd_and_distinct() {
        let mut keys =
            Vec::from_iter(KEYS.0[..PERIOD / 2].iter().map(|&it| i16::from_ne_bytes(it)));
        keys.sort_unstable();
        assert!(keys.into_iter().eq((1..=i16::MAX).step_by(2)));
        assert_eq!(KEYS.0[..32], KEYS.0[PERIOD / 2..]);
    }

    #[test]
    fn every_backend_gives_the_portable_digest() {
        let byte = |at: u32| (at.wrapping_mul(0x9e37_79b9) >> 23) as u8;
        let bytes = Vec::from_iter((0..300_000).map(byte));
        for kernels in Backend::available().map(|backend| Kernels::new(backend).unwrap()) {
            for width in [0, 1, 2, 63, 64, 65, 1000, PERIOD + 77] {
                let (stride, mut digests) = (width + 3, [0; 2]);
                let region = Region { pitch: 3 * stride + 5, rows: (3, stride), width };
                let used = &bytes[..region.pitch + 2 * stride + width];
                kernels.digest_requests(used, &region, &mut digests);
                let row = |at: usize| of_row(&bytes[at..][..width]);
                let request = |at: usize| of_rows(&[0, 1, 2].map(|it| row(at + it * stride)));
                assert_eq!(digests, [request(0), request(region.pitch)]);
                assert_eq!(kernels.digest_row(&bytes[..width]), row(0));
            }
        }
    }
}
