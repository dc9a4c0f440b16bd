//! The default check of C = A·B, for u8 activations A `[m, k]` and i8 weights B `[k, n]`.
//!
//! Column j has a fixed [`key`]. [`encode`] stores `s[p] = Σ key(j)·B[p][j]`, and [`verify_row`]
//! tests `Σ key(j)·C[i][j] = Σ A[i][p]·s[p]` modulo 2^64, in O(n + k).
//!
//! A flipped bit of B, C or s moves one side by `±a·2^x·key(j)` or `±a·2^x`, where a is an
//! activation or 1. Two unequal numbers `a·2^x` differ by a factor of at least 256/255, but all
//! keys, and 2^27, are distinct and lie within a factor of 257/256. So no two flips cancel.

use crate::{Error, Verdict, dot, expect_at_most, expect_len, rows};

/// The most columns that have distinct keys.
pub const MAX_N: usize = 1 << KEY_BITS;

/// The longest product. Up to here Σ (a − za)(b − zb) fits an i32 for any 8-bit values.
pub const MAX_K: usize = 1 << 15;

const KEY_BITS: u32 = 18;
const KEY_BASE: i32 = 1 << 27;

/// The key of a column: an odd number between 2^27 and 2^27 + 2^19. Keys are distinct below
/// [`MAX_N`], and repeat from there on. Stored checksums depend on them, so they never change.
#[inline]
#[must_use]
#[expect(clippy::cast_possible_truncation, reason = "only the low 18 bits are used")]
pub const fn key(column: usize) -> i32 {
    const MASK: u32 = (1 << KEY_BITS) - 1;
    // Each step permutes the 18-bit numbers. The rounds leave no linear relation among the keys
    // of one SIMD lane, which a fault in that lane could otherwise satisfy.
    let mut x = (column as u32).wrapping_add(301).wrapping_mul(0x2_78dd) & MASK;
    x = (x ^ (x >> 9)).wrapping_mul(0x1_ca6b) & MASK;
    x = (x ^ (x >> 7)).wrapping_mul(0x2_ae35) & MASK;
    x = (x ^ (x >> 10)).wrapping_mul(0x3_352d) & MASK;
    x ^= x >> 8;
    KEY_BASE + (2 * x + 1).cast_signed()
}

/// `Σ key(j)·values[j]` modulo 2^64. Any one or two flipped bits change it, among up to
/// [`MAX_N`] values of at most 32 bits.
#[inline]
#[must_use]
pub fn keyed_sum<T: Copy + Into<i64>>(values: &[T]) -> i64 {
    values.iter().enumerate().fold(0, |sum, (column, &value)| {
        sum.wrapping_add(value.into().wrapping_mul(key(column).into()))
    })
}

/// Writes the checksum of each row of `b`, a row-major `[sums.len(), n]` matrix.
///
/// # Errors
/// If `b` has another length, or a size is above [`MAX_N`] or [`MAX_K`].
pub fn encode(b: &[i8], n: usize, sums: &mut [i64]) -> Result<(), Error> {
    expect_at_most("n", n, MAX_N)?;
    expect_at_most("k", sums.len(), MAX_K)?;
    expect_len("b", b.len(), n.saturating_mul(sums.len()))?;
    for (sum, row) in sums.iter_mut().zip(rows(b, n)) {
        *sum = keyed_sum(row);
    }
    Ok(())
}

/// Checks that `c` is the product of the row `a` with the weights that gave `sums`.
///
/// # Errors
/// If `a` and `sums` differ in length, or a size is above [`MAX_N`] or [`MAX_K`].
pub fn verify_row(a: &[u8], sums: &[i64], c: &[i32]) -> Result<Verdict, Error> {
    expect_at_most("n", c.len(), MAX_N)?;
    expect_at_most("k", sums.len(), MAX_K)?;
    expect_len("a", a.len(), sums.len())?;
    Ok(Verdict::clean_if(keyed_sum(c) == dot(a, sums)))
}

/// The one weight whose change explains a checksum that does not match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Correction {
    /// Its column.
    pub column: usize,
    /// The value that it had when the row was encoded.
    pub value: i8,
}

/// Finds the corrupted weight in one row of B, given that row's checksum.
///
/// The answer is unique and right if one weight changed. It is `None` if the row matches, or if no
/// single weight explains the difference. Several changed weights can look like one, so confirm a
/// correction against a second checksum.
#[must_use]
pub fn locate(row: &[i8], sum: i64) -> Option<Correction> {
    let excess = keyed_sum(row).wrapping_sub(sum);
    // excess = change·key, and 255·key < 256·2^27, so this division leaves the change.
    let change = i16::try_from(excess / i64::from(KEY_BASE)).ok().filter(|&change| change != 0)?;
    row.iter().enumerate().find_map(|(column, &weight)| {
        let value = i8::try_from(i32::from(weight) - i32::from(change)).ok()?;
        (i64::from(key(column)) * i64::from(change) == excess)
            .then_some(Correction { column, value })
    })
}
