//! The check word of a row: four bytes that summarize its values, and then a CRC-32C.
//!
//! The CRC starts at [`seed`], and goes over the codes or floats, the scale and bias, and the
//! summary, as [`abft_core::row`] defines it. The summary of codes is their sum. That of floats is a
//! [`FloatSum`].
//!
//! An entry of a pruning map is made in the same way: a row in place of the summary, and its CRC.

use super::decode::{Decoder, with_decoder};
use super::format::{Bits, CHECK_BYTES, RowFormat, RowKind};
use crate::isa::Scalar;
use crate::simd::{LANES, RowOps, Simd};

/// The row number of an index that is pruned or skipped.
pub const PRUNED: u32 = u32::MAX;

/// The CRC register before the first byte of row `index`.
#[inline(always)]
pub(super) fn seed(index: u32) -> u32 {
    !index
}

/// The CRC register after the bytes of a row.
#[inline(always)]
fn row_crc<S: Simd>(s: S, index: u32, [values, params]: [&[u8]; 2]) -> u32 {
    s.crc_bytes(s.crc_bytes(seed(index), values), params)
}

/// Continues a row's CRC over its check word. A CRC that goes on over its own right value ends at
/// zero, so the result is zero for an intact row.
#[inline(always)]
pub(super) fn syndrome<S: Simd>(s: S, row_crc: u64, word: [u8; CHECK_BYTES]) -> u64 {
    s.crc64(row_crc, u64::from_le_bytes(word))
}

/// Whether these values and parameters are those of row `index`, by the CRC in `word`.
#[inline(always)]
pub(super) fn matches<S: Simd>(s: S, index: u32, row: [&[u8]; 2], word: [u8; CHECK_BYTES]) -> bool {
    syndrome(s, row_crc(s, index, row).into(), word) == 0
}

/// The entry of a pruning map that sends `index` to `row`.
#[must_use]
pub fn map_entry(index: usize, row: u32) -> [u8; 8] {
    (u64::from(Scalar.crc32(seed(index as u32), row)) << 32 | u64::from(row)).to_le_bytes()
}

/// The summary in a check word or the row in a map entry, whether or not it is intact.
#[inline(always)]
pub(super) fn payload(word: [u8; 8]) -> u32 {
    u64::from_le_bytes(word) as u32
}

/// The row of `index` in a table of `rows` rows, or [`PRUNED`], or `None` if its entry is corrupted.
#[must_use]
pub fn mapped_row(index: usize, entry: [u8; 8], rows: usize) -> Option<u32> {
    let row = payload(entry);
    let exists = row == PRUNED || (row as usize) < rows;
    (matches(Scalar, index as u32, [&[]; 2], entry) && exists).then_some(row)
}

/// The check word of a row of this `kind`.
#[inline(always)]
pub(super) fn encode<S: RowOps>(
    s: S,
    (format, kind): (RowFormat, RowKind),
    index: u32,
    row: &[u8],
) -> [u8; CHECK_BYTES] {
    let values = &row[format.codes()];
    let summary = with_decoder!(kind, D => if const { D::PARAM_BYTES == 0 } {
        FloatSum::of::<S, D>(s, values).0
    } else {
        sum_of_codes(format, values)
    });
    let crc = s.crc32(row_crc(s, index, [values, &row[format.params()]]), summary);
    (u64::from(crc) << 32 | u64::from(summary)).to_le_bytes()
}

/// The sum of a row of floats, with a bound on the sum of their sizes, in 32 bits.
///
/// The low 8 bits are the exponent field of an f32 `step`, and the others a signed count of steps.
/// The sum is within half a step of that, and the sizes add up to less than 2^23 steps. If a value
/// is not finite, the step is infinite.
#[derive(Clone, Copy)]
pub(super) struct FloatSum(pub(super) u32);

impl FloatSum {
    /// The sizes of the values add up to less than this many steps.
    pub(super) const STEPS: f32 = 8_388_608.0;

    /// The least exponent. A step is then more than all the subnormals of a row can add up to, so
    /// it does not matter whether the CPU flushes them to zero.
    const LEAST: u64 = 17;

    #[inline(always)]
    pub(super) fn step(self) -> f32 {
        f32::from_bits((self.0 & 0xff) << 23)
    }

    #[inline(always)]
    pub(super) fn count(self) -> i32 {
        self.0.cast_signed() >> 8
    }

    #[inline(always)]
    fn of<S: RowOps, D: Decoder>(s: S, bytes: &[u8]) -> Self {
        let (mut sums, mut sizes) = ([0.0; LANES], [0.0; LANES]);
        let chunks = bytes.chunks_exact(D::STEP);
        let last = s.padded::<64>(chunks.remainder());
        for chunk in chunks.chain([&last[..]]) {
            // SAFETY: each chunk has at least `STEP` bytes.
            let values = s.flanes(unsafe { D::decode::<S, false>(s, chunk.as_ptr(), s.splat(0)) });
            for lane in 0..LANES {
                sums[lane] += f64::from(values[lane]);
                sizes[lane] += f64::from(values[lane]).abs();
            }
        }
        let (sum, size) = (halving_sum(sums), halving_sum(sizes));
        if !size.is_finite() {
            return Self(0x1ff);
        }
        // The step is the power of two above `size / (STEPS − 1)`, so that the count fits.
        let above = ((size / f64::from(Self::STEPS - 1.0)).to_bits() >> 52) + 1;
        let exponent = Self(above.saturating_sub(1023 - 127).max(Self::LEAST) as u32);
        let count = (sum / f64::from(exponent.step())).round_ties_even() as i32;
        Self((count << 8).cast_unsigned() | exponent.0)
    }
}

/// Adds up `lanes` in an order that every backend keeps.
#[inline(always)]
pub(super) fn halving_sum(mut lanes: [f64; LANES]) -> f64 {
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            lanes[lane] += lanes[lane + half];
        }
    }
    lanes[0]
}

#[inline(always)]
fn sum_of_codes(format: RowFormat, codes: &[u8]) -> u32 {
    let (words, rest) = codes.as_chunks::<8>();
    let mut sum = 0;
    for &word in words {
        sum += code_sum(format.bits, u64::from_le_bytes(word));
    }
    for &byte in rest {
        sum += code_sum(format.bits, byte.into());
    }
    // The last byte may end in bits that belong to no code.
    let used = format.dim * format.bits as usize % 8;
    if used != 0 {
        sum -= code_sum(format.bits, (codes[codes.len() - 1] >> used).into());
    }
    sum
}

/// Adds neighbouring fields of `word` until one is left.
#[inline(always)]
fn code_sum(bits: Bits, mut word: u64) -> u32 {
    #[inline(always)]
    fn pairs(word: u64, mask: u64, width: u32) -> u64 {
        (word & mask) + (word >> width & mask)
    }
    if bits == Bits::Two {
        word = pairs(word, 0x3333_3333_3333_3333, 2);
    }
    if bits != Bits::Eight {
        word = pairs(word, 0x0f0f_0f0f_0f0f_0f0f, 4);
    }
    (pairs(word, 0x00ff_00ff_00ff_00ff, 8).wrapping_mul(0x0001_0001_0001_0001) >> 48) as u32
}
