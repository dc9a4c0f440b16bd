//! Activations as the caller has them, and *staged*: in the form that tiles read.

use crate::error::Error;
use crate::scratch::{Line, reserve, scratch};
use crate::simd::{Simd, flipped};
use std::ops::Range;

/// A row-major `[m, k]` matrix of 8-bit activations.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Activations<'a> {
    /// One byte per activation.
    pub bytes: &'a [u8],
    /// The number of rows.
    pub m: usize,
    /// The length of a row.
    pub k: usize,
    /// The distance between rows.
    pub stride: usize,
    /// Whether the bytes are i8, and stand for activations 128 higher, and not u8.
    pub signed: bool,
    /// For each row, the [`abft_core::gemm::keyed_sum`] that its bytes must have as u8.
    pub checksums: Option<&'a [i64]>,
}

impl<'a> Activations<'a> {
    /// Contiguous rows of u8.
    #[must_use]
    pub const fn new(bytes: &'a [u8], m: usize, k: usize) -> Self {
        Self { bytes, m, k, stride: k, signed: false, checksums: None }
    }

    #[inline(always)]
    pub(crate) fn row(&self, r: usize) -> &'a [u8] {
        &self.bytes[r * self.stride..][..self.k]
    }

    /// These of its rows, without their checksums.
    #[inline(always)]
    pub(crate) fn rows(&self, rows: &Range<usize>) -> Self {
        let bytes = &self.bytes[rows.start * self.stride..];
        Self { bytes, m: rows.len(), checksums: None, ..*self }
    }

    /// XORed into each byte to give its u8 value.
    #[inline(always)]
    pub(crate) fn flip(&self) -> u8 {
        u8::from(self.signed) << 7
    }
}

/// What staging knows of the weights that a block is going to be multiplied by.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct Factor {
    pub(crate) panels: usize,
    /// Whether they are *narrow*: in each column, every two neighbours from an even place on add up
    /// to at most 128 in size. Their two products with any u8 then add up within an i16.
    pub(crate) narrow: bool,
}

/// How staged activations are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// Rows of u8, padded with zeros to a multiple of 4.
    Bytes,
    /// `Bytes` of which no two neighbours, from an even place on, add up to more than 256.
    #[cfg(target_arch = "x86_64")]
    SmallPairs,
    /// `Bytes` in which, of each eight, neither 0, 1, 4 and 5 nor 2, 3, 6 and 7 do so.
    #[cfg(target_arch = "x86_64")]
    SmallQuads,
    /// `Bytes` as u16.
    #[cfg(target_arch = "x86_64")]
    Words,
    /// `Bytes`, each row followed by `−128·Σ a` as an i32.
    #[cfg(target_arch = "aarch64")]
    Corrected,
    /// Two rows take turns every 8 bytes, and are padded with zeros to the next multiple of 8.
    #[cfg(target_arch = "aarch64")]
    Pairs,
}

/// An activation that was too large for its form, and so was staged as 0.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(crate) struct Held {
    pub(crate) row: u16,
    pub(crate) value: u8,
    /// Its place in the row.
    pub(crate) p: u32,
}

/// The memory of staged activations.
#[derive(Default)]
pub(crate) struct Staging {
    pub(crate) lines: Vec<Line>,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) held: Vec<Held>,
}

impl Staging {
    /// Makes room for `rows` rows of `k` in the largest form, and for the most that x86 holds back.
    /// So no data makes staging allocate.
    #[inline]
    pub(crate) fn reserve(&mut self, rows: usize, k: usize) -> Result<(), Error> {
        let lines = rows.next_multiple_of(2) * stride_for(2 * k) / size_of::<Line>();
        reserve(&mut self.lines, lines)?;
        reserve(&mut self.held, rows * k / 25 + 64)
    }
}

/// A block of activations, ready for the tiles of the backend that staged it.
pub(crate) struct Staged<'a> {
    pub(crate) data: &'a [u8],
    /// The bytes from one row to the next.
    pub(crate) stride: usize,
    /// The height of the tallest tile for this form.
    pub(crate) tile_rows: usize,
    pub(crate) form: Form,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) held: &'a [Held],
}

impl<'a> Staged<'a> {
    /// Rows `stride` bytes apart, from which nothing is held back.
    #[inline(always)]
    pub(crate) fn new((data, stride): (&'a [u8], usize), form: Form, tile_rows: usize) -> Self {
        Self { data, stride, tile_rows, form, held: &[] }
    }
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
        return Staged::new((a.bytes, a.stride), Form::Bytes, tile_rows);
    }
    let (data, stride) = copy(s, a, lines);
    Staged::new((data, stride), Form::Bytes, tile_rows)
}

/// Copies the rows as u8, each padded with zeros to a multiple of 64, and returns them with their stride.
#[inline(always)]
pub(crate) fn copy<'a, S: Simd>(
    s: S,
    a: &Activations<'_>,
    lines: &'a mut Vec<Line>,
) -> (&'a mut [u8], usize) {
    let stride = stride_for(a.k);
    let data = scratch::<u8>(lines, a.m * stride);
    let tail = Tail::<S, 64>::of(s, a);
    let (a, whole) = (*a, a.k / 64);
    for (r, row) in data.chunks_mut(stride).enumerate() {
        let row = &mut row.as_chunks_mut().0[..=whole];
        if whole > 0 {
            for (to, &from) in row.iter_mut().zip(a.row(r).as_chunks().0) {
                *to = flipped(from, a.flip());
            }
        }
        row[whole] = tail.load(s, r);
    }
    (data, stride)
}

/// Reads what is left of a row after its whole groups of `N` activations.
#[derive(Clone, Copy)]
pub(crate) struct Tail<'a, S: Simd, const N: usize> {
    a: Activations<'a>,
    /// All bits set in the bytes that a tail has, and what is XORed into each.
    mask: S::I,
    flip: S::I,
}

impl<'a, S: Simd, const N: usize> Tail<'a, S, N> {
    #[inline(always)]
    pub(crate) fn of(s: S, a: &Activations<'a>) -> Self {
        static WINDOW: [[u8; 64]; 2] = [[0xff; 64], [0; 64]];
        let mask = s.load_bytes(&WINDOW.as_flattened()[64 - a.k % N..].as_chunks().0[0]);
        Self { a: *a, mask, flip: s.load_bytes(&[a.flip(); 64]) }
    }

    /// The tail of row `r` as u8, continued with zeros.
    #[inline(always)]
    pub(crate) fn load(&self, s: S, r: usize) -> [u8; N] {
        let rest = &self.a.bytes[r * self.a.stride + self.a.k / N * N..];
        // Without masked loads, padding takes far longer than reading on into the next row.
        let bytes = match rest.first_chunk::<N>() {
            Some(whole) => {
                let mut all = [0; 64];
                all[..N].copy_from_slice(whole);
                s.load_bytes(&all)
            }
            None => s.load_bytes(&s.padded(rest)),
        };
        s.bytes(s.and(s.xor(bytes, self.flip), self.mask)).as_chunks().0[0]
    }
}
