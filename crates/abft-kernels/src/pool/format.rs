//! The bytes of an embedding row.

use crate::{Error, within};
use abft_core::row::MAX_DIM;
use std::ops::Range;

/// The width of a code. Codes narrower than a byte fill it from the low bits up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Bits {
    /// One code per byte.
    Eight = 8,
    /// Two.
    Four = 4,
    /// Four.
    Two = 2,
}

impl Bits {
    /// 8, 4 or 2.
    #[must_use]
    pub const fn get(self) -> u32 {
        self as u32
    }

    /// The inverse of [`get`](Self::get).
    #[must_use]
    pub const fn new(bits: u32) -> Option<Self> {
        match bits {
            8 => Some(Self::Eight),
            4 => Some(Self::Four),
            2 => Some(Self::Two),
            _ => None,
        }
    }
}

/// Where a row keeps its little-endian scale and bias.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RowLayout {
    /// After the codes: as f32 with 8-bit codes, else as f16. PyTorch's prepacked tables.
    Fused,
    /// Before the codes, as f16. FBGEMM's table-batched embeddings.
    Tbe,
}

/// The format of every row of a table. A code q stands for `scale·q + bias`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RowFormat {
    /// See [`RowLayout`].
    pub layout: RowLayout,
    /// See [`Bits`].
    pub bits: Bits,
    /// The number of codes, from 1 to 65,536.
    pub dim: usize,
}

impl RowFormat {
    /// Rows in the layout [`RowLayout::Fused`].
    #[must_use]
    pub const fn fused(bits: Bits, dim: usize) -> Self {
        Self { layout: RowLayout::Fused, bits, dim }
    }

    /// Rows in the layout [`RowLayout::Tbe`].
    #[must_use]
    pub const fn tbe(bits: Bits, dim: usize) -> Self {
        Self { layout: RowLayout::Tbe, bits, dim }
    }

    /// The length of a row: its codes, scale and bias.
    #[inline]
    #[must_use]
    pub const fn row_bytes(self) -> usize {
        self.code_bytes().saturating_add(self.param_bytes())
    }

    /// Where the codes are in a row.
    #[inline]
    #[must_use]
    pub const fn codes(self) -> Range<usize> {
        match self.layout {
            RowLayout::Fused => 0..self.code_bytes(),
            RowLayout::Tbe => self.param_bytes()..self.row_bytes(),
        }
    }

    /// Where the scale and then the bias are in a row.
    #[inline]
    #[must_use]
    pub const fn params(self) -> Range<usize> {
        match self.layout {
            RowLayout::Fused => self.code_bytes()..self.row_bytes(),
            RowLayout::Tbe => 0..self.param_bytes(),
        }
    }

    #[inline]
    const fn code_bytes(self) -> usize {
        self.dim.saturating_mul(self.bits as usize).div_ceil(8)
    }

    #[inline]
    const fn param_bytes(self) -> usize {
        if matches!((self.layout, self.bits), (RowLayout::Fused, Bits::Eight)) { 8 } else { 4 }
    }

    #[inline]
    pub(super) fn validate(self) -> Result<(), Error> {
        within("the embedding dimension", self.dim, 1, MAX_DIM)
    }
}
