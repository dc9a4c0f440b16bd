//! Activations in the form that tiles read.

use super::Activations;
use crate::buffer::{Line, scratch};
use crate::quantize::flipped;
use crate::simd::Simd;

/// How staged activations are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// Rows of u8, padded with zeros to a multiple of 4.
    Bytes,
    /// The same as u16.
    #[cfg(target_arch = "x86_64")]
    Words,
    /// `Bytes`, each row followed by `−128·Σ a` as an i32.
    #[cfg(target_arch = "aarch64")]
    Corrected,
    /// Two rows take turns every 8 bytes, and are padded with zeros to the next multiple of 8.
    #[cfg(target_arch = "aarch64")]
    Pairs,
}

/// A block of activations, ready for the tiles of the backend that staged it.
pub(crate) struct Staged<'a> {
    pub(crate) data: &'a [u8],
    /// The bytes from one row to the next.
    pub(crate) stride: usize,
    /// The height of the tallest tile for this form.
    pub(crate) tile_rows: usize,
    pub(crate) form: Form,
}

/// A stride for copied rows of `bytes`, with at least 16 to spare. It is an odd number of cache
/// lines, so that the rows of a tile do not compete for one cache set.
#[inline(always)]
pub(crate) fn stride_for(bytes: usize) -> usize {
    ((bytes + 16).div_ceil(64) | 1) * 64
}

/// Stages `a` as [`Form::Bytes`]. Unsigned rows whose length is a multiple of 4 are not copied.
#[inline(always)]
pub(crate) fn bytes<'a, S: Simd>(
    s: S,
    a: &Activations<'a>,
    lines: &'a mut Vec<Line>,
    tile_rows: usize,
) -> Staged<'a> {
    if !a.signed && a.k.is_multiple_of(4) {
        return Staged { data: a.bytes, stride: a.stride, tile_rows, form: Form::Bytes };
    }
    let (data, stride) = copy(s, a, lines);
    Staged { data, stride, tile_rows, form: Form::Bytes }
}

/// Copies the rows as u8, each followed by four zeros, and returns them with their stride.
#[inline(always)]
pub(crate) fn copy<'a, S: Simd>(
    s: S,
    a: &Activations<'_>,
    lines: &'a mut Vec<Line>,
) -> (&'a mut [u8], usize) {
    let stride = stride_for(a.k);
    let data = scratch::<u8>(lines, a.m * stride);
    for r in 0..a.m {
        let (whole, rest) = a.row(r).as_chunks::<64>();
        let row = &mut data[r * stride..];
        for (to, &from) in row.as_chunks_mut().0.iter_mut().zip(whole) {
            *to = flipped(from, a.flip());
        }
        row[64 * whole.len()..][..64].copy_from_slice(&flipped(s.padded::<64>(rest), a.flip()));
        row[a.k..][..4].fill(0);
    }
    (data, stride)
}
