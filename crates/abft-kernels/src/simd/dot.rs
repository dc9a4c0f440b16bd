//! The vector operations that only products need.

use super::common::Simd;

/// Integer products, and their sums in 32 and in 64 bits.
///
/// # Safety
/// `Wide` must be plain data of at most 64 bytes, for which all zero bits mean zero.
pub(crate) unsafe trait DotOps: Simd {
    /// A sum modulo 2^64, spread over any number of lanes.
    type Wide: Copy;
    /// Whether a sum from [`DotOps::dense_dot_words`] takes half the registers of a vector.
    const HALF_SUMS: bool = false;
    fn mul(self, a: Self::I, b: Self::I) -> Self::I;
    /// The sum of the lanes of each vector.
    fn totals(self, a: [Self::I; 4]) -> [i32; 4];
    /// The greater of each two of 64 × u8.
    fn max_bytes(self, a: Self::I, b: Self::I) -> Self::I;

    /// Zero-extends to 32 × i16.
    fn widen_words(self, bytes: [u8; 32]) -> Self::I;
    /// Sign-extends to 32 × i16.
    fn widen_signed_words(self, bytes: [u8; 32]) -> Self::I;
    /// Adds the 32 products of `a` and `b`, each 32 × i16, to `sum`: any two to each lane.
    fn dot_words(self, sum: Self::I, a: Self::I, b: Self::I) -> Self::I;
    /// As [`DotOps::dot_words`], with up to four products to a lane. The sum must start at zero.
    #[inline(always)]
    fn dense_dot_words(self, sum: Self::I, a: Self::I, b: Self::I) -> Self::I {
        self.dot_words(sum, a, b)
    }

    /// Adds the 16 exact products of `a` and `b` to `sum`. Each comes with its mirror image, which
    /// x86 needs because it multiplies only the even lanes.
    fn wide_dot_mirrored(self, sum: Self::Wide, a: [Self::I; 2], b: [Self::I; 2]) -> Self::Wide;
    /// Adds the 16 exact products of `a` and `b` to `sum`.
    fn wide_dot(self, sum: Self::Wide, a: Self::I, b: Self::I) -> Self::Wide;
    /// Adds `factor` times each lane of `dense`, which [`DotOps::dense_dot_words`] summed from zero.
    #[inline(always)]
    fn wide_add_dense(self, sum: Self::Wide, dense: Self::I, factor: i32) -> Self::Wide {
        self.wide_dot(sum, dense, self.splat(factor))
    }
    /// `low + 2^32·high`.
    fn wide_join(self, low: Self::Wide, high: Self::Wide) -> Self::Wide;
    fn wide_total(self, sum: Self::Wide) -> i64;

    #[inline(always)]
    fn wide_zero(self) -> Self::Wide {
        // SAFETY: the trait's contract makes all zero bits a `Wide`.
        unsafe { std::mem::zeroed() }
    }
}
