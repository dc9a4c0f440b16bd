//! The activations of a call.

use crate::{Code, Quant};
use std::ops::Range;

/// A row-major `[m, k]` matrix of activations: u8 or i8 codes, or f32 for dynamic quantization.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Input<'a, T> {
    pub(super) values: &'a [T],
    pub(super) m: usize,
    pub(super) stride: Option<usize>,
    pub(super) quants: Quants<'a>,
    pub(super) checksums: Option<&'a [i64]>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Quants<'a> {
    Same(Quant),
    PerRow(&'a [Quant]),
}

impl Quants<'_> {
    #[inline]
    pub(super) fn all(&self) -> &[Quant] {
        match self {
            Self::Same(quant) => std::slice::from_ref(quant),
            Self::PerRow(quants) => quants,
        }
    }
}

impl<'a, T> Input<'a, T> {
    /// `m` contiguous rows. Codes have a scale of 1 and a zero point of 0 unless told otherwise.
    #[inline]
    pub const fn new(values: &'a [T], m: usize) -> Self {
        Self { values, m, stride: None, quants: Quants::Same(Quant::IDENTITY), checksums: None }
    }

    /// Says that the rows are `stride` values apart. The slice may then be longer than they need.
    #[inline]
    pub const fn stride(self, stride: usize) -> Self {
        Self { stride: Some(stride), ..self }
    }

    /// The values of some validated rows of `k`: in one piece if they are contiguous, and else in
    /// one for each row.
    #[inline]
    pub(super) fn pieces(&self, rows: Range<usize>, k: usize) -> impl Iterator<Item = &'a [T]> {
        let (values, stride) = (self.values, self.stride.unwrap_or(k));
        let (count, len) = if stride == k { (1, rows.len() * k) } else { (rows.len(), k) };
        (rows.start..).take(count).map(move |row| &values[row * stride..][..len])
    }

    /// The one quant of all rows, or those of `rows`.
    #[inline]
    pub(super) fn quants_of(&self, rows: &Range<usize>) -> &[Quant] {
        match self.quants {
            Quants::Same(_) => self.quants.all(),
            Quants::PerRow(quants) => &quants[rows.clone()],
        }
    }
}

impl<'a, T: Code> Input<'a, T> {
    /// The scale and zero point of all rows.
    #[inline]
    pub const fn quant(self, quant: Quant) -> Self {
        Self { quants: Quants::Same(quant), ..self }
    }

    /// A scale and a zero point for each row.
    #[inline]
    pub const fn row_quants(self, quants: &'a [Quant]) -> Self {
        Self { quants: Quants::PerRow(quants), ..self }
    }

    /// A checksum for each row, which the call verifies after it has used the row. It comes from
    /// the previous layer's [`Output::checksums`](crate::Output::checksums), or is the
    /// [`abft_core::gemm::keyed_sum`] of the row's bytes as u8.
    #[inline]
    pub const fn checksums(self, checksums: &'a [i64]) -> Self {
        Self { checksums: Some(checksums), ..self }
    }
}
