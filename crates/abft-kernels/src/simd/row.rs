//! The vector operations that only pooling needs.

use super::common::Simd;

/// Decoding the codes of a row, and arithmetic on a scale and a bias side by side.
pub(crate) trait RowOps: Simd {
    /// 2 × f32.
    type Pair: Copy;
    /// A vector that is zero only if both are. It collects the differences of a whole loop.
    #[inline(always)]
    fn collect(self, so_far: Self::I, bits: Self::I) -> Self::I {
        self.or(so_far, bits)
    }
    /// What [`RowOps::widen_mirrored`] needs, if anything, hidden from the compiler.
    #[inline(always)]
    fn byte_pattern(self) -> Self::I {
        self.splat(0)
    }
    /// Zero-extends and [mirrors](Simd::mirror).
    #[inline(always)]
    fn widen_mirrored(self, bytes: [u8; 16], _pattern: Self::I) -> Self::I {
        self.mirror(self.widen(bytes))
    }

    /// Sixteen 4-bit codes, each in the low bits of a lane, with anything above them. They come in
    /// an order that [`RowOps::order_nibbles`] undoes.
    fn nibbles(self, codes: u64) -> Self::I;
    /// The values of the codes from [`RowOps::nibbles`].
    #[inline(always)]
    fn nibble_values(self, a: Self::I) -> Self::F {
        self.to_f32(self.and(a, self.splat(15)))
    }
    /// Puts lanes that came from [`RowOps::nibbles`] into the order of the codes, low bits first.
    #[inline(always)]
    fn order_nibbles(self, a: Self::F) -> Self::F {
        a
    }
    /// What [`RowOps::twin_nibble_values`] needs, if anything, hidden from the compiler.
    #[inline(always)]
    fn nibble_pattern(self) -> Self::I {
        self.splat(0)
    }
    /// The values of the same codes, each in another lane. They are converted, and never looked up.
    /// They stay in memory, from where a backend can spread any part of them over its lanes.
    #[inline(always)]
    fn twin_nibble_values(self, codes: &[u8; 8], _pattern: Self::I) -> Self::F {
        let codes = u64::from_le_bytes(*codes);
        self.to_f32(self.and(self.mirror(self.nibbles(codes)), self.splat(15)))
    }
    /// Puts lanes that came from [`RowOps::twin_nibble_values`] into the mirrored order of the codes.
    #[inline(always)]
    fn order_twin_nibbles(self, a: Self::F) -> Self::F {
        a
    }
    /// Sixteen 2-bit codes, low bits first, each in the low bits of a lane, with anything above.
    fn crumbs(self, codes: u32) -> Self::I;
    /// The value of the low two bits of each lane.
    #[inline(always)]
    fn crumb_values(self, a: Self::I) -> Self::F {
        self.to_f32(self.and(a, self.splat(3)))
    }
    /// Rounds to f16, to nearest with ties to even.
    fn to_halves(self, a: Self::F) -> [u16; 16];

    fn pair(self, lanes: [f32; 2]) -> Self::Pair;
    /// Two f16, the low one first.
    fn half_pair(self, bits: u32) -> Self::Pair;
    /// Two little-endian f32, as the bytes of `both` have them.
    #[inline(always)]
    fn single_pair(self, both: f64) -> Self::Pair {
        let [low, high]: [[u8; 4]; 2] = bytemuck::cast(both);
        self.pair([f32::from_le_bytes(low), f32::from_le_bytes(high)])
    }
    /// `[x, 1]`.
    fn count_pair(self, x: i32) -> Self::Pair;
    fn pair_lanes(self, a: Self::Pair) -> [f32; 2];
    fn pair_mul(self, a: Self::Pair, b: Self::Pair) -> Self::Pair;
    /// `a·b + c`, rounded once or twice.
    fn pair_mul_add(self, a: Self::Pair, b: Self::Pair, c: Self::Pair) -> Self::Pair;
}
