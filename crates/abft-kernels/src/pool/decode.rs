//! From the bytes of a row to vectors of its values.

use super::format::RowKind;
use crate::simd::{LANES, Simd};

/// One kind of row.
pub(super) trait Decoder {
    const KIND: RowKind;

    /// The bytes of 16 values.
    const STEP: usize = Self::KIND.bits() * LANES / 8;

    /// The 16 codes or floats at `at`. With `MIRROR` they are [mirrored](Simd::mirror), as early as
    /// that can be done.
    ///
    /// # Safety
    /// `at` must be readable for `STEP` bytes.
    unsafe fn values<S: Simd, const MIRROR: bool>(s: S, at: *const u8) -> S::F;

    /// Puts lanes that came from [`Decoder::values`] into the order of the row.
    #[inline(always)]
    fn order<S: Simd>(_: S, values: S::F) -> S::F {
        values
    }
}

/// # Safety
/// `at` must be readable for `N` bytes.
#[inline(always)]
pub(super) unsafe fn read<const N: usize>(at: *const u8) -> [u8; N] {
    // SAFETY: the caller's contract; bytes need no alignment.
    unsafe { at.cast::<[u8; N]>().read() }
}

/// Defines a decoder from the steps before and after the mirror.
macro_rules! decoder {
    ($name:ident, |$s:ident, $bytes:ident| $lanes:expr, $to_floats:ident $(, $order:ident)?) => {
        pub(super) struct $name;

        impl Decoder for $name {
            const KIND: RowKind = RowKind::$name;

            #[inline(always)]
            unsafe fn values<S: Simd, const MIRROR: bool>($s: S, at: *const u8) -> S::F {
                // SAFETY: the caller's contract.
                let $bytes = unsafe { read::<{ Self::STEP }>(at) };
                let lanes = $lanes;
                $s.$to_floats(if MIRROR { $s.mirror(lanes) } else { lanes })
            }

            $(
                #[inline(always)]
                fn order<S: Simd>(s: S, values: S::F) -> S::F {
                    s.$order(values)
                }
            )?
        }
    };
}

decoder!(BytesWithSingles, |s, bytes| s.widen(bytes), to_f32);
decoder!(Bytes, |s, bytes| s.widen(bytes), to_f32);
decoder!(Nibbles, |s, bytes| s.nibbles(u64::from_le_bytes(bytes)), nibble_values, order_nibbles);
decoder!(Crumbs, |s, bytes| s.crumbs(u32::from_le_bytes(bytes)), crumb_values);
decoder!(Singles, |s, bytes| s.load_bytes(&native::<4, _>(bytes)), floats);
decoder!(Halves, |s, bytes| s.bits(s.half_values(bytemuck::cast(native::<2, _>(bytes)))), floats);
decoder!(
    Bfloats,
    |s, bytes| s.bits(s.bfloat_values(bytemuck::cast(native::<2, _>(bytes)))),
    floats
);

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
            BytesWithSingles Bytes Nibbles Crumbs Singles Halves Bfloats)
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
