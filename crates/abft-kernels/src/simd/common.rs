//! The vector operations that several operators share.

use crate::enter::Trampolines;

/// The lanes of a vector, on every backend. A narrower CPU uses several registers for one vector.
pub(crate) const LANES: usize = 16;

/// The quiet NaN with no sign and no payload.
pub(crate) const PLAIN_NAN: f32 = f32::from_bits(0x7fc0_0000);

/// Vectors of 16 lanes. A value of the implementing type proves that the CPU has the instructions.
///
/// Methods are `#[inline(always)]`, and become single instructions only inside [`Simd::enter`].
///
/// # Safety
/// `I` and `F` must be 64 bytes of plain data that hold their lanes in order. `Short` must be
/// the same as the first 32 or 64 bytes of an `F`.
pub(crate) unsafe trait Simd: Copy + Send + Sync {
    /// 16 × i32, or 32 × i16 or 64 × u8 where a method says so.
    type I: Copy;
    /// 16 × f32.
    type F: Copy;
    /// 8 × f32, or 16 where one register holds them. See [`ShortOps`](super::ShortOps).
    type Short: Copy;
    /// The same vectors without the extension that speeds up the product. Backends that have one
    /// base share the compiled code of everything else.
    type Base: Simd;
    /// Whether it is its own base.
    const IS_BASE: bool = true;

    /// How many `F` a loop can keep in registers, with some to spare for its operands.
    const RESIDENT: usize;

    fn base(self) -> Self::Base;

    /// Runs `f` in a function of its own, compiled with this backend's target features. Call it
    /// through [`enter!`](crate::enter::enter).
    fn enter<T: Trampolines, R>(self, f: impl FnOnce() -> R) -> R;

    fn splat(self, x: i32) -> Self::I;
    /// Integer arithmetic wraps.
    fn add(self, a: Self::I, b: Self::I) -> Self::I;
    fn sub(self, a: Self::I, b: Self::I) -> Self::I;
    fn max(self, a: Self::I, b: Self::I) -> Self::I;
    fn max_unsigned(self, a: Self::I, b: Self::I) -> Self::I;
    fn and(self, a: Self::I, b: Self::I) -> Self::I;
    fn xor(self, a: Self::I, b: Self::I) -> Self::I;
    fn or(self, a: Self::I, b: Self::I) -> Self::I;
    fn is_zero(self, a: Self::I) -> bool;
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
    /// The 64 lanes plus `offset` as 64 × u8, clamped to 0..=255. `offset` is within ±2^14.
    fn to_bytes(self, a: [Self::I; 4], offset: i16) -> Self::I;

    fn fsplat(self, x: f32) -> Self::F;
    fn fadd(self, a: Self::F, b: Self::F) -> Self::F;
    fn fsub(self, a: Self::F, b: Self::F) -> Self::F;
    fn fmul(self, a: Self::F, b: Self::F) -> Self::F;
    fn fsqrt(self, a: Self::F) -> Self::F;
    fn fdiv(self, a: Self::F, b: Self::F) -> Self::F;
    /// `a·b + c`, rounded once.
    fn fma(self, a: Self::F, b: Self::F, c: Self::F) -> Self::F;
    /// `a·b + sum`, rounded once, for a loop whose sums leave no register to spare.
    #[inline(always)]
    fn short_fma_in_order(self, a: Self::Short, b: Self::Short, sum: Self::Short) -> Self::Short {
        super::ShortOps::short_fma(self, a, b, sum)
    }
    /// `if a < b { yes } else { no }`.
    fn if_less(self, a: Self::F, b: Self::F, yes: Self::F, no: Self::F) -> Self::F;
    /// Exchanges each lane i with lane `i ^ distance`, for a distance of 1, 2, 4 or 8.
    fn exchange(self, a: Self::F, distance: usize) -> Self::F;
    /// `if a < b { a } else { b }`; for a NaN, any value.
    fn fmin(self, a: Self::F, b: Self::F) -> Self::F;
    /// `if a > b { a } else { b }`. A quiet NaN in `a` gives `b`, and any other NaN any value.
    /// `fmax(-0.0, 0.0)` is `0.0`.
    fn fmax(self, a: Self::F, b: Self::F) -> Self::F;
    /// The sum of the lanes of each vector. No lane goes through more than four additions.
    fn ftotals(self, a: [Self::F; 4]) -> [f32; 4];
    /// The values of sixteen f16.
    fn half_values(self, bits: [u16; 16]) -> Self::F;
    /// The values of sixteen bf16.
    fn bfloat_values(self, bits: [u16; 16]) -> Self::F;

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

    /// Up to 16 `values`, continued with zeros.
    #[inline(always)]
    fn padded_floats(self, values: &[f32]) -> Self::F {
        self.floats(self.load_bytes(&self.padded(bytemuck::cast_slice(values))))
    }

    /// All bits set in the first `count` lanes, or in all if there are fewer.
    #[inline(always)]
    fn first_lanes(self, count: usize) -> Self::I {
        static WINDOW: [[i32; LANES]; 2] = [[-1; LANES], [0; LANES]];
        self.load(&WINDOW.as_flattened()[LANES - count.min(LANES)..].as_chunks().0[0])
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

/// [`opaque`] for a pointer.
#[inline(always)]
pub(crate) fn hidden(at: *const u8) -> *const u8 {
    std::ptr::with_exposed_provenance(opaque(at.expose_provenance()))
}

/// Each of `bytes`, XORed with `flip`.
#[inline(always)]
pub(crate) fn flipped<const N: usize>(mut bytes: [u8; N], flip: u8) -> [u8; N] {
    for byte in &mut bytes {
        *byte ^= flip;
    }
    bytes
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
