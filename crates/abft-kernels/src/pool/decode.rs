//! From the bytes of a row to vectors of its values.

use super::format::RowKind;
use crate::simd::{LANES, RowOps};

/// One kind of row.
pub(super) trait Decoder {
    const KIND: RowKind;

    /// The bytes of 16 values.
    const STEP: usize = Self::KIND.bits() * LANES / 8;

    /// The bytes of the scale and the bias together. Floats have none.
    const PARAM_BYTES: usize = Self::KIND.param_bytes();

    /// Whether the scale and bias come before the values. `None` if that depends on the table.
    const PARAMS_FIRST: Option<bool> = match Self::KIND {
        RowKind::Nibbles | RowKind::Crumbs => None,
        kind => Some(matches!(kind, RowKind::TbeBytes)),
    };

    /// The bytes of `dim` values.
    #[inline(always)]
    fn bytes(dim: usize) -> usize {
        (dim * Self::KIND.bits()).div_ceil(8)
    }

    /// The 16 codes or floats at `at`. With `MIRROR` each value moves to another lane before any
    /// arithmetic, so that a bad lane cannot spoil both computations alike, and `pattern` is that of [`Decoder::pattern`].
    ///
    /// # Safety
    /// `at` must be readable for `STEP` bytes.
    unsafe fn decode<S: RowOps, const MIRROR: bool>(s: S, at: *const u8, pattern: S::I) -> S::F;

    /// A constant vector for the mirrored decoding. It is made once, since the compiler would not
    /// move it out of a loop.
    #[inline(always)]
    fn pattern<S: RowOps>(s: S) -> S::I {
        if Self::KIND == RowKind::Nibbles { s.nibble_pattern() } else { s.byte_pattern() }
    }

    /// Puts lanes that came from [`Decoder::decode`] into the order of the row.
    #[inline(always)]
    fn order<S: RowOps>(s: S, values: S::F) -> S::F {
        if Self::KIND == RowKind::Nibbles { s.order_nibbles(values) } else { values }
    }

    /// Puts lanes that came with `MIRROR` into the [mirrored](crate::simd::Simd::mirror) order of the row.
    #[inline(always)]
    fn twin_order<S: RowOps>(s: S, values: S::F) -> S::F {
        if Self::KIND == RowKind::Nibbles { s.order_twin_nibbles(values) } else { values }
    }
}

/// # Safety
/// `at` must be readable for `N` bytes.
#[inline(always)]
pub(super) unsafe fn read<const N: usize>(at: *const u8) -> [u8; N] {
    // SAFETY: `at` is readable for `N` bytes, which need no alignment.
    unsafe { at.cast::<[u8; N]>().read() }
}

/// Defines a decoder from its values, and the same values in other lanes.
macro_rules! decoder {
    ($name:ident, |$s:ident, $bytes:ident, $pattern:tt| $values:expr, $mirrored:expr) => {
        pub(super) struct $name;

        impl Decoder for $name {
            const KIND: RowKind = RowKind::$name;

            #[inline(always)]
            unsafe fn decode<S: RowOps, const MIRROR: bool>(
                $s: S,
                at: *const u8,
                $pattern: S::I,
            ) -> S::F {
                // SAFETY: `at` is readable for `STEP` bytes.
                let $bytes = unsafe { &*at.cast::<[u8; Self::STEP]>() };
                if MIRROR { $mirrored } else { $values }
            }
        }
    };
}

decoder! { FusedBytes, |s, bytes, pattern| s.to_f32(s.widen(*bytes)), s.to_f32(s.widen_mirrored(*bytes, pattern)) }
decoder! { TbeBytes, |s, bytes, pattern| s.to_f32(s.widen(*bytes)), s.to_f32(s.widen_mirrored(*bytes, pattern)) }
decoder! { Nibbles, |s, bytes, pattern|
    s.nibble_values(s.nibbles(u64::from_le_bytes(*bytes))),
    s.twin_nibble_values(bytes, pattern)
}
decoder! { Crumbs, |s, bytes, _|
    s.crumb_values(s.crumbs(u32::from_le_bytes(*bytes))),
    converted(s, s.mirror(s.crumbs(u32::from_le_bytes(*bytes))), 3)
}
decoder! { F32, |s, bytes, _|
    s.floats(s.load_bytes(&native::<4, _>(*bytes))),
    s.floats(s.mirror(s.load_bytes(&native::<4, _>(*bytes))))
}
decoder! { F16, |s, bytes, _| s.half_values(shorts(*bytes)), s.half_values(mirrored_shorts(shorts(*bytes))) }
decoder! { Bf16, |s, bytes, _| s.bfloat_values(shorts(*bytes)), s.fmirror(s.bfloat_values(shorts(*bytes))) }

/// The bits of `mask` in each lane, as floats. A backend may look the first computation's values up
/// in a register, so the second converts them instead.
#[inline(always)]
fn converted<S: RowOps>(s: S, fields: S::I, mask: i32) -> S::F {
    s.to_f32(s.and(fields, s.splat(mask)))
}

#[inline(always)]
fn shorts(bytes: [u8; 32]) -> [u16; LANES] {
    bytemuck::cast(native::<2, _>(bytes))
}

/// [`crate::simd::Simd::mirror`] for values of 16 bits.
#[inline(always)]
fn mirrored_shorts(values: [u16; LANES]) -> [u16; LANES] {
    let mut mirrored = values;
    for lane in 0..LANES {
        mirrored[lane] = values[lane ^ 3];
    }
    std::hint::black_box(mirrored)
}

/// Little-endian numbers of `SIZE` bytes, in the byte order of this CPU.
#[inline(always)]
fn native<const SIZE: usize, const N: usize>(mut bytes: [u8; N]) -> [u8; N] {
    if cfg!(target_endian = "big") {
        bytes.chunks_mut(SIZE).for_each(<[u8]>::reverse);
    }
    bytes
}

/// Evaluates `$body` with the type `$decoder` standing for the decoder of `$kind`.
macro_rules! with_decoder {
    ($kind:expr, $decoder:ident => $body:expr) => {
        with_decoder!($kind, $decoder => $body,
            FusedBytes TbeBytes Nibbles Crumbs F32 F16 Bf16)
    };
    ($kind:expr, $decoder:ident => $body:expr, $($name:ident)*) => {
        match $kind {
            $(RowKind::$name => {
                type $decoder = super::decode::$name;
                $body
            })*
        }
    };
}
pub(super) use with_decoder;
