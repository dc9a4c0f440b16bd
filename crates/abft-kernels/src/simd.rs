//! The vector operations that every algorithm in this crate is written over.

/// The lanes of a vector, on every backend. A narrower CPU uses several registers for one vector.
pub(crate) const LANES: usize = 16;

/// The quiet NaN with no sign and no payload.
pub(crate) const PLAIN_NAN: f32 = f32::from_bits(0x7fc0_0000);

/// Vectors of 16 lanes. A value of the implementing type proves that the CPU has the instructions.
///
/// Methods are `#[inline(always)]`, and become single instructions only inside [`Simd::enter`].
///
/// # Safety
/// `I` and `F` must be 64 bytes of plain data that hold their lanes in order. `Wide` must be plain
/// data of at most 64 bytes, for which all zero bits mean zero.
pub(crate) unsafe trait Simd: Copy + Send + Sync {
    /// 16 × i32, or 32 × i16 or 64 × u8 where a method says so.
    type I: Copy;
    /// 16 × f32.
    type F: Copy;
    /// A sum modulo 2^64, spread over any number of lanes.
    type Wide: Copy;
    /// 2 × f32.
    type Pair: Copy;
    /// The same vectors without the extension that speeds up the product. Backends that have one
    /// base share the compiled code of everything else.
    type Base: Simd;

    /// How many `F` a loop can keep in registers, with some to spare for its operands.
    const RESIDENT: usize;
    /// Whether a sum from [`Simd::dense_dot_words`] takes half the registers of a vector.
    const HALF_SUMS: bool = false;

    fn base(self) -> Self::Base;

    /// Runs `f` in a function of its own, compiled with this backend's target features. Mark the
    /// closure `#[inline(always)]`.
    fn enter<R>(self, f: impl FnOnce() -> R) -> R;

    fn splat(self, x: i32) -> Self::I;
    /// Integer arithmetic wraps.
    fn add(self, a: Self::I, b: Self::I) -> Self::I;
    fn sub(self, a: Self::I, b: Self::I) -> Self::I;
    fn mul(self, a: Self::I, b: Self::I) -> Self::I;
    fn max(self, a: Self::I, b: Self::I) -> Self::I;
    fn max_unsigned(self, a: Self::I, b: Self::I) -> Self::I;
    fn and(self, a: Self::I, b: Self::I) -> Self::I;
    fn xor(self, a: Self::I, b: Self::I) -> Self::I;
    fn or(self, a: Self::I, b: Self::I) -> Self::I;
    fn is_zero(self, a: Self::I) -> bool;
    /// The sum of the lanes of each vector.
    fn totals(self, a: [Self::I; 4]) -> [i32; 4];
    fn to_f32(self, a: Self::I) -> Self::F;
    /// Rounds to nearest, ties to even. A lane below the range of i32 gives `i32::MIN`, and one
    /// above it any value.
    fn round(self, a: Self::F) -> Self::I;

    /// Reverses each group of four lanes. A second computation runs on mirrored vectors, so that a
    /// lane that is always wrong cannot spoil both alike. The compiler cannot see through it, and so
    /// can neither merge the two computations nor move the lanes back.
    fn mirror(self, a: Self::I) -> Self::I;
    /// Reverses each group of four bytes.
    fn mirror_bytes(self, a: Self::I) -> Self::I;

    /// Zero-extends.
    fn widen(self, bytes: [u8; 16]) -> Self::I;
    /// What [`Simd::widen_mirrored`] needs, if anything, hidden from the compiler.
    #[inline(always)]
    fn byte_pattern(self) -> Self::I {
        self.splat(0)
    }
    /// Zero-extends and [mirrors](Simd::mirror).
    #[inline(always)]
    fn widen_mirrored(self, bytes: [u8; 16], _pattern: Self::I) -> Self::I {
        self.mirror(self.widen(bytes))
    }
    /// The 64 lanes plus `offset` as 64 × u8, clamped to 0..=255. `offset` is within ±2^14.
    fn to_bytes(self, a: [Self::I; 4], offset: i16) -> Self::I;
    /// The greater of each two of 64 × u8.
    fn max_bytes(self, a: Self::I, b: Self::I) -> Self::I;

    /// Zero-extends to 32 × i16.
    fn widen_words(self, bytes: [u8; 32]) -> Self::I;
    /// Sign-extends to 32 × i16.
    fn widen_signed_words(self, bytes: [u8; 32]) -> Self::I;
    /// Adds the 32 products of `a` and `b`, each 32 × i16, to `sum`: any two to each lane.
    fn dot_words(self, sum: Self::I, a: Self::I, b: Self::I) -> Self::I;
    /// As [`Simd::dot_words`], with up to four products to a lane. The sum must start at zero.
    #[inline(always)]
    fn dense_dot_words(self, sum: Self::I, a: Self::I, b: Self::I) -> Self::I {
        self.dot_words(sum, a, b)
    }

    /// Adds the 16 exact products of `a` and `b` to `sum`. Each comes with its mirror image, which
    /// x86 needs because it multiplies only the even lanes.
    fn wide_dot_mirrored(self, sum: Self::Wide, a: [Self::I; 2], b: [Self::I; 2]) -> Self::Wide;
    /// Adds the 16 exact products of `a` and `b` to `sum`.
    fn wide_dot(self, sum: Self::Wide, a: Self::I, b: Self::I) -> Self::Wide;
    /// Adds `factor` times each lane of `dense`, which [`Simd::dense_dot_words`] summed from zero.
    #[inline(always)]
    fn wide_add_dense(self, sum: Self::Wide, dense: Self::I, factor: i32) -> Self::Wide {
        self.wide_dot(sum, dense, self.splat(factor))
    }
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
    /// The sum of the lanes of each vector. No lane goes through more than four additions.
    fn ftotals(self, a: [Self::F; 4]) -> [f32; 4];

    /// Sixteen 4-bit codes, each in the low bits of a lane, with anything above them. They come in
    /// an order that [`Simd::order_nibbles`] undoes.
    fn nibbles(self, codes: u64) -> Self::I;
    /// The value of the low four bits of each lane.
    #[inline(always)]
    fn nibble_values(self, a: Self::I) -> Self::F {
        self.to_f32(self.and(a, self.splat(15)))
    }
    /// Puts lanes that came from [`Simd::nibbles`] into the order of the codes, low bits first.
    #[inline(always)]
    fn order_nibbles(self, a: Self::F) -> Self::F {
        a
    }
    /// What [`Simd::twin_nibbles`] needs, if anything, hidden from the compiler.
    #[inline(always)]
    fn nibble_pattern(self) -> Self::I {
        self.splat(0)
    }
    /// As [`Simd::nibbles`], with each code in another lane.
    #[inline(always)]
    fn twin_nibbles(self, codes: u64, _pattern: Self::I) -> Self::I {
        self.mirror(self.nibbles(codes))
    }
    /// Puts lanes that came from [`Simd::twin_nibbles`] into the mirrored order of the codes.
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
    /// The values of sixteen f16.
    fn half_values(self, bits: [u16; 16]) -> Self::F;
    /// Rounds to f16, to nearest with ties to even.
    fn to_halves(self, a: Self::F) -> [u16; 16];
    /// The values of sixteen bf16.
    fn bfloat_values(self, bits: [u16; 16]) -> Self::F;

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

    /// Advances a CRC-32C register over the little-endian bytes of `x`. The register is the low
    /// half of `state`, whose type spares x86 a move for each step.
    fn crc64(self, state: u64, x: u64) -> u64;
    fn crc32(self, state: u32, x: u32) -> u32;
    fn crc8(self, state: u32, x: u8) -> u32;

    /// Asks for a line in the first-level cache, or with `FAR` in the second, which can wait for
    /// several times more lines at once. Any address will do: it is never dereferenced.
    fn prefetch<const FAR: bool>(self, address: *const u8);

    fn fabs(self, a: Self::F) -> Self::F;
    /// Replaces every NaN by [`PLAIN_NAN`]. CPUs differ in the sign and payload that they give one.
    fn plain_nans(self, a: Self::F) -> Self::F;
    /// Transposes: lane i of vector k is `rows[i][k]`.
    fn columns(self, rows: [[f32; 4]; LANES]) -> [Self::F; 4];

    /// The first `N` bytes of `bytes`, continued with zeros if there are fewer. `N` is at most 64.
    #[inline(always)]
    fn padded<const N: usize>(self, bytes: &[u8]) -> [u8; N] {
        let (mut all, len) = ([0; N], bytes.len().min(N));
        copy_short(&mut all[..len], &bytes[..len]);
        all
    }

    /// Fills `out`, which is at most 64 bytes long, from the start of `a`.
    #[inline(always)]
    fn store_prefix(self, out: &mut [u8], a: Self::I) {
        copy_short(out, &self.bytes(a)[..out.len()]);
    }

    /// Whether `a` starts with `prefix`, which is at most 64 bytes long.
    #[inline(always)]
    fn starts_with(self, a: Self::I, prefix: &[u8]) -> bool {
        equal_short(&self.bytes(a)[..prefix.len()], prefix)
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
    fn fmirror(self, a: Self::F) -> Self::F {
        self.floats(self.mirror(self.bits(a)))
    }

    #[inline(always)]
    fn wide_zero(self) -> Self::Wide {
        // SAFETY: the trait's contract makes all zero bits a `Wide`.
        unsafe { std::mem::zeroed() }
    }

    same_bytes! {
        fn load(&[i32; LANES]) -> Self::I;
        fn fload(&[f32; LANES]) -> Self::F;
        fn load_bytes(&[u8; 64]) -> Self::I;
    }

    same_bytes! {
        fn flanes(Self::F) -> [f32; LANES];
        fn lanes(Self::I) -> [i32; LANES];
        fn bytes(Self::I) -> [u8; 64];
        fn bits(Self::F) -> Self::I;
        fn floats(Self::I) -> Self::F;
    }
}

/// Defines methods that give the same 64 bytes another type.
macro_rules! same_bytes {
    ($(fn $name:ident(&$from:ty) -> $to:ty;)*) => {$(
        #[inline(always)]
        fn $name(self, from: &$from) -> $to {
            // SAFETY: by the trait's contract, both types are 64 bytes of plain data. The copy
            // needs no alignment.
            unsafe { std::mem::transmute_copy(from) }
        }
    )*};
    ($(fn $name:ident($from:ty) -> $to:ty;)*) => {$(
        #[inline(always)]
        fn $name(self, from: $from) -> $to {
            // SAFETY: by the trait's contract, both types are 64 bytes of plain data.
            unsafe { std::mem::transmute_copy(&from) }
        }
    )*};
}
use same_bytes;

/// Evaluates `$body` for the largest `$size` that `$len`, at most 64, holds, or else `$empty`. The
/// first and the last `$size` bytes then cover all, with no call into the C library.
macro_rules! by_size {
    ($len:expr, $size:ident => $body:expr, $empty:expr) => {
        by_size!($len, $size => $body, $empty, 32 16 8 4 2 1)
    };
    ($len:expr, $size:ident => $body:expr, $empty:expr, $($bytes:literal)*) => {
        $(if $len >= $bytes {
            const $size: usize = $bytes;
            $body
        } else)* {
            $empty
        }
    };
}

#[inline(always)]
fn copy_short(to: &mut [u8], from: &[u8]) {
    let len = to.len();
    by_size!(len, SIZE => {
        to[..SIZE].copy_from_slice(&from[..SIZE]);
        to[len - SIZE..].copy_from_slice(&from[len - SIZE..len]);
    }, ());
}

#[inline(always)]
fn equal_short(a: &[u8], b: &[u8]) -> bool {
    by_size!(a.len(), SIZE => {
        a.first_chunk::<SIZE>() == b.first_chunk() && a.last_chunk::<SIZE>() == b.last_chunk()
    }, true)
}

/// `x`, as a value that the compiler knows nothing about. It costs no more than a move.
#[inline(always)]
pub(crate) fn opaque(x: usize) -> usize {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    {
        let mut x = x;
        // SAFETY: there is no instruction.
        unsafe {
            std::arch::asm!("/* {} */", inout(reg) x, options(pure, nomem, nostack, preserves_flags))
        };
        x
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    std::hint::black_box(x)
}

/// Each of `bytes`, XORed with `flip`.
#[inline(always)]
pub(crate) fn flipped<const N: usize>(mut bytes: [u8; N], flip: u8) -> [u8; N] {
    for byte in &mut bytes {
        *byte ^= flip;
    }
    bytes
}

/// Up to 16 `values`, continued with zeros.
#[inline(always)]
pub(crate) fn padded_floats<S: Simd>(s: S, values: &[f32]) -> S::F {
    s.floats(s.load_bytes(&s.padded(bytemuck::cast_slice(values))))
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
