//! The quantization parameters of a product, and the types that it can be written as.

use crate::error::{Error, at_least};
use crate::simd::LANES;
use std::ptr;

/// Where the result goes, and as what. With `S = sa·sb`, in f32:
#[derive(Debug)]
#[non_exhaustive]
pub enum Destination<'a> {
    /// `raw`, without bias or ReLU.
    I32(&'a mut [i32]),
    /// `clamp(rne((raw + bias/S)·(S/sc)) + zc)`.
    U8(&'a mut [u8]),
    /// `fma(raw, S, bias)`.
    F32(&'a mut [f32]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    I32,
    U8,
    F32,
}

impl Kind {
    /// The bytes of an output.
    #[inline(always)]
    pub(super) fn size(self) -> usize {
        if self == Self::U8 { 1 } else { 4 }
    }
}

impl Destination<'_> {
    #[inline]
    pub(super) fn parts(&mut self) -> (*mut u8, usize, Kind) {
        match self {
            Self::I32(out) => (out.as_mut_ptr().cast(), out.len(), Kind::I32),
            Self::U8(out) => (out.as_mut_ptr(), out.len(), Kind::U8),
            Self::F32(out) => (out.as_mut_ptr().cast(), out.len(), Kind::F32),
        }
    }
}

/// One value for each output column, in panels of 16. The last panel is padded with anything.
pub type Columns<'a, T> = &'a [[T; 16]];

/// A parameter of the weights.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum PerColumn<'a, T> {
    /// One value for all columns.
    Same(T),
    /// One value for each.
    Each(Columns<'a, T>),
}

impl<T: Copy> PerColumn<'_, T> {
    #[inline(always)]
    pub(super) fn panel(&self, panel: usize) -> [T; LANES] {
        match self {
            Self::Same(value) => [*value; LANES],
            Self::Each(values) => values[panel],
        }
    }

    fn is_same(&self, other: &Self) -> bool
    where
        T: PartialEq,
    {
        match (self, other) {
            (Self::Same(a), Self::Same(b)) => a == b,
            (Self::Each(a), Self::Each(b)) => ptr::eq(*a, *b),
            _ => false,
        }
    }

    fn panels(&self) -> usize {
        if let Self::Each(values) = self { values.len() } else { usize::MAX }
    }
}

/// What is added to each column.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Bias<'a> {
    /// Nothing.
    None,
    /// Added to `raw`. The sum must fit an i32.
    I32(Columns<'a, i32>),
    /// Added to `raw` in 64 bits, which is slower.
    LargeI32(Columns<'a, i32>),
    /// In the units of the real output.
    F32(Columns<'a, f32>),
}

/// The scale and the zero point of the activations.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum RowQuant<'a> {
    /// The same for all rows.
    Same(f32, i32),
    /// A function of the row.
    Each(&'a (dyn Fn(usize) -> (f32, i32) + Sync)),
}

impl std::fmt::Debug for RowQuant<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Same(scale, zero_point) => write!(f, "Same({scale}, {zero_point})"),
            Self::Each(_) => f.write_str("Each(..)"),
        }
    }
}

/// The quantization parameters of a product. Zero points refer to u8 activations and i8 weights.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Requantize<'a> {
    /// `(sa, za)`.
    pub input: RowQuant<'a>,
    /// `sb`.
    pub scales: PerColumn<'a, f32>,
    /// `zb`.
    pub zero_points: PerColumn<'a, i32>,
    /// `Σ (b − zb)` down each column. It may be empty if `za` is the same for all rows, and 0.
    pub column_sums: Columns<'a, i32>,
    /// See [`Bias`].
    pub bias: Bias<'a>,
    /// `(sc, zc)`, for u8 outputs.
    pub output: (f32, u8),
    /// Whether negative outputs become 0.
    pub relu: bool,
}

impl Default for Requantize<'_> {
    #[inline]
    fn default() -> Self {
        Self {
            input: RowQuant::Same(1.0, 0),
            scales: PerColumn::Same(1.0),
            zero_points: PerColumn::Same(0),
            column_sums: &[],
            bias: Bias::None,
            output: (1.0, 0),
            relu: false,
        }
    }
}

impl Requantize<'_> {
    #[inline]
    pub(super) fn validate(&self, n: usize) -> Result<(), Error> {
        let bias = match self.bias {
            Bias::None => usize::MAX,
            Bias::I32(bias) | Bias::LargeI32(bias) => bias.len(),
            Bias::F32(bias) => bias.len(),
        };
        let sums = if self.needs_column_sums() { self.column_sums.len() } else { usize::MAX };
        let least = self.scales.panels().min(self.zero_points.panels()).min(bias).min(sums);
        at_least("the number of panels of a per-column parameter", least, n.div_ceil(LANES))
    }

    /// Whether both have the same scalars, and point at the same arrays.
    #[inline]
    pub(super) fn is_same(&self, other: &Self) -> bool {
        let input = match (self.input, other.input) {
            (RowQuant::Same(a, b), RowQuant::Same(c, d)) => (a, b) == (c, d),
            (RowQuant::Each(a), RowQuant::Each(b)) => ptr::addr_eq(a, b),
            _ => false,
        };
        let bias = match (self.bias, other.bias) {
            (Bias::None, Bias::None) => true,
            (Bias::I32(a), Bias::I32(b)) | (Bias::LargeI32(a), Bias::LargeI32(b)) => ptr::eq(a, b),
            (Bias::F32(a), Bias::F32(b)) => ptr::eq(a, b),
            _ => false,
        };
        input
            && bias
            && self.scales.is_same(&other.scales)
            && self.zero_points.is_same(&other.zero_points)
            && ptr::eq(self.column_sums, other.column_sums)
            && (self.output, self.relu) == (other.output, other.relu)
    }

    #[inline(always)]
    fn needs_column_sums(&self) -> bool {
        !matches!(self.input, RowQuant::Same(_, 0))
    }

    #[inline(always)]
    pub(super) fn needs_row_sums(&self) -> bool {
        !matches!(self.zero_points, PerColumn::Same(0))
    }

    #[inline(always)]
    pub(super) fn has_no_offsets(&self) -> bool {
        !self.needs_column_sums() && !self.needs_row_sums()
    }
}
