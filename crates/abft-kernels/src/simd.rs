//! The vector operations that every algorithm in this crate is written over.

/// The lanes of a vector, on every backend. A narrower CPU uses several registers for one vector.
pub(crate) const LANES: usize = 16;

/// Vectors of 16 lanes. A value of the implementing type proves that the CPU has the instructions.
///
/// Methods are `#[inline(always)]`, and become single instructions only inside [`Simd::enter`].
///
/// # Safety
/// `I` and `F` must be 64 bytes of plain data that hold their lanes in order. `Wide` must be plain
/// data of at most 64 bytes, for which all zero bits mean zero.
pub(crate) unsafe trait Simd: Copy + Send + Sync {
    /// 16 × i32, or 32 × i16 where a method says so.
    type I: Copy;
    /// 16 × f32.
    type F: Copy;
    /// A sum modulo 2^64, spread over any number of lanes.
    type Wide: Copy;
    /// 2 × f64.
    type Pair: Copy;

    /// How many `F` a loop can keep in registers, with some to spare for its operands.
    const RESIDENT: usize;

    /// Runs `f` in a function of its own, compiled with this backend's target features. Mark the
    /// closure `#[inline(always)]`.
    fn enter<R>(self, f: impl FnOnce() -> R) -> R;

    fn splat(self, x: i32) -> Self::I;
    /// Integer arithmetic wraps.
    fn add(self, a: Self::I, b: Self::I) -> Self::I;
    fn sub(self, a: Self::I, b: Self::I) -> Self::I;
    fn mul(self, a: Self::I, b: Self::I) -> Self::I;
    fn to_f32(self, a: Self::I) -> Self::F;
    /// Rounds to nearest, ties to even. Lanes that do not fit give any value.
    fn round(self, a: Self::F) -> Self::I;
    /// Zero-extends.
    fn widen(self, bytes: [u8; 16]) -> Self::I;
    /// Lanes outside 0..=255 give any value.
    fn narrow(self, a: Self::I) -> [u8; 16];

    /// Zero-extends to 32 × i16.
    fn widen_words(self, bytes: [u8; 32]) -> Self::I;
    /// Adds the 32 products of `a` and `b`, each 32 × i16, to `sum`: any two to each lane.
    fn dot_words(self, sum: Self::I, a: Self::I, b: Self::I) -> Self::I;

    /// Adds the 16 exact products of `a` and `b` to `sum`.
    fn wide_dot(self, sum: Self::Wide, a: Self::I, b: Self::I) -> Self::Wide;
    /// `low + 2^32·high`.
    fn wide_join(self, low: Self::Wide, high: Self::Wide) -> Self::Wide;
    fn wide_total(self, sum: Self::Wide) -> i64;

    fn fsplat(self, x: f32) -> Self::F;
    fn fadd(self, a: Self::F, b: Self::F) -> Self::F;
    fn fmul(self, a: Self::F, b: Self::F) -> Self::F;
    fn fdiv(self, a: Self::F, b: Self::F) -> Self::F;
    /// `a·b + c`, rounded once.
    fn fma(self, a: Self::F, b: Self::F, c: Self::F) -> Self::F;
    /// `if a < b { a } else { b }`; for a NaN, any value.
    fn fmin(self, a: Self::F, b: Self::F) -> Self::F;
    /// `if a > b { a } else { b }`; for a NaN, any value. `fmax(-0.0, 0.0)` is `0.0`.
    fn fmax(self, a: Self::F, b: Self::F) -> Self::F;

    /// Sixteen 4-bit codes, in an order that [`Simd::order_nibbles`] undoes.
    fn nibbles(self, codes: u64) -> Self::F;
    /// Puts lanes that came from [`Simd::nibbles`] into the order of the codes, low bits first.
    #[inline(always)]
    fn order_nibbles(self, a: Self::F) -> Self::F {
        a
    }
    /// Sixteen 2-bit codes, low bits first.
    fn crumbs(self, codes: u32) -> Self::F;
    /// Two f16, the low one first.
    fn halves(self, bits: u32) -> [f32; 2];

    fn pair(self, lanes: [f64; 2]) -> Self::Pair;
    fn pair_lanes(self, a: Self::Pair) -> [f64; 2];
    fn widen_pair(self, lanes: [f32; 2]) -> Self::Pair;
    fn pair_mul(self, a: Self::Pair, b: Self::Pair) -> Self::Pair;
    /// `a·b + c`, rounded once or twice.
    fn pair_mul_add(self, a: Self::Pair, b: Self::Pair, c: Self::Pair) -> Self::Pair;

    /// Advances a CRC-32C register over the little-endian bytes of `x`. The register is the low
    /// half of `state`, whose type spares x86 a move for each step.
    fn crc64(self, state: u64, x: u64) -> u64;
    fn crc32(self, state: u32, x: u32) -> u32;
    fn crc8(self, state: u32, x: u8) -> u32;

    /// Asks for a line in the first-level cache, or with `FAR` in the second, which can wait for
    /// several times more lines at once. Any address will do: it is never dereferenced.
    fn prefetch<const FAR: bool>(self, address: *const u8);

    /// The first `N` bytes of `bytes`, continued with zeros if there are fewer.
    #[inline(always)]
    fn padded<const N: usize>(self, bytes: &[u8]) -> [u8; N] {
        let (mut all, len) = ([0; N], bytes.len().min(N));
        all[..len].copy_from_slice(&bytes[..len]);
        all
    }

    /// Fills `out`, which is at most `N` bytes long, from the start of `bytes`.
    #[inline(always)]
    fn store_prefix<const N: usize>(self, out: &mut [u8], bytes: [u8; N]) {
        out.copy_from_slice(&bytes[..out.len()]);
    }

    #[inline(always)]
    fn crc_bytes(self, mut state: u32, bytes: &[u8]) -> u32 {
        let (words, mut rest) = bytes.as_chunks::<8>();
        for &word in words {
            state = self.crc64(state.into(), u64::from_le_bytes(word)) as u32;
        }
        if let Some((&word, last)) = rest.split_first_chunk::<4>() {
            (state, rest) = (self.crc32(state, u32::from_le_bytes(word)), last);
        }
        for &byte in rest {
            state = self.crc8(state, byte);
        }
        state
    }

    #[inline(always)]
    fn wide_zero(self) -> Self::Wide {
        // SAFETY: the trait's contract makes all zero bits a `Wide`.
        unsafe { std::mem::zeroed() }
    }

    #[inline(always)]
    fn load(self, lanes: &[i32; LANES]) -> Self::I {
        // SAFETY: by the trait's contract, `I` is these 64 bytes. The copy needs no alignment.
        unsafe { std::mem::transmute_copy(lanes) }
    }

    #[inline(always)]
    fn fload(self, lanes: &[f32; LANES]) -> Self::F {
        // SAFETY: by the trait's contract, `F` is these 64 bytes. The copy needs no alignment.
        unsafe { std::mem::transmute_copy(lanes) }
    }

    #[inline(always)]
    fn lanes(self, a: Self::I) -> [i32; LANES] {
        // SAFETY: by the trait's contract, `I` is 64 initialized bytes.
        unsafe { std::mem::transmute_copy(&a) }
    }

    #[inline(always)]
    fn flanes(self, a: Self::F) -> [f32; LANES] {
        // SAFETY: by the trait's contract, `F` is 64 initialized bytes.
        unsafe { std::mem::transmute_copy(&a) }
    }
}

/// Defines methods of [`Simd`] whose bodies call intrinsics on values, not on pointers.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsic_methods {
    ($(fn $name:ident($($arg:ident: $type:ty),*) $(-> $result:ty)? $body:block)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: $type),*) $(-> $result)? {
            // SAFETY: `self` proves that the CPU has the instructions. The bodies dereference no
            // pointer, and transmute only between plain vectors and arrays of one size.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(crate) use intrinsic_methods;
