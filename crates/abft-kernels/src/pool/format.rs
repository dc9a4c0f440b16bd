//! The kinds of embedding row: their sizes and their names.

use crate::error::{Error, within};
use abft_core::row::MAX_DIM;
use std::ops::Range;

/// The size of the check word that each row has.
pub const CHECK_BYTES: usize = 8;

/// The width of a value in a row. Codes narrower than a byte fill it from the low bits up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Bits {
    /// One code per byte.
    Eight = 8,
    /// Two.
    Four = 4,
    /// Four.
    Two = 2,
    /// An f16 or a bf16.
    Sixteen = 16,
    /// An f32.
    ThirtyTwo = 32,
}

impl Bits {
    /// The width as a number.
    #[must_use]
    pub const fn get(self) -> u32 {
        self as u32
    }

    /// The width of codes of 8, 4 or 2 bits.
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

/// Where a row keeps its little-endian scale and bias, or what kind of floats it holds instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RowLayout {
    /// After the codes: as f32 with 8-bit codes, else as f16. PyTorch's prepacked tables.
    Fused,
    /// Before the codes, as f16. FBGEMM's table-batched embeddings.
    Tbe,
    /// Little-endian IEEE 754 floats of 32 or 16 bits.
    Float,
    /// Little-endian bf16.
    Bfloat,
}

impl RowLayout {
    const ALL: [Self; 4] = [Self::Fused, Self::Tbe, Self::Float, Self::Bfloat];

    /// `fused`, `tbe`, `float` or `bfloat`, as saved files and Python have it.
    #[doc(hidden)]
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Fused => "fused",
            Self::Tbe => "tbe",
            Self::Float => "float",
            Self::Bfloat => "bfloat",
        }
    }
}

/// The valid pairs of a layout and a width, as far as decoding tells them apart. Floats come last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RowKind {
    /// 8-bit codes with an f32 scale and bias. All other codes have them as f16.
    FusedBytes,
    TbeBytes,
    Nibbles,
    Crumbs,
    F32,
    F16,
    Bf16,
}

impl RowKind {
    pub(super) const ALL: [Self; 7] = [
        Self::FusedBytes,
        Self::TbeBytes,
        Self::Nibbles,
        Self::Crumbs,
        Self::F32,
        Self::F16,
        Self::Bf16,
    ];

    pub(super) const fn bits(self) -> usize {
        match self {
            Self::Crumbs => 2,
            Self::Nibbles => 4,
            Self::FusedBytes | Self::TbeBytes => 8,
            Self::F16 | Self::Bf16 => 16,
            Self::F32 => 32,
        }
    }

    /// The bytes of the scale and the bias together.
    pub(super) const fn param_bytes(self) -> usize {
        match self {
            Self::FusedBytes => 8,
            Self::TbeBytes | Self::Nibbles | Self::Crumbs => 4,
            Self::F32 | Self::F16 | Self::Bf16 => 0,
        }
    }
}

/// The format of every row of a table. A code q stands for `scale·q + bias`, and a float for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct RowFormat {
    /// See [`RowLayout`].
    pub layout: RowLayout,
    /// See [`Bits`].
    pub bits: Bits,
    /// The number of values, from 1 to 65,536.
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

    /// Rows of f32.
    #[must_use]
    pub const fn f32(dim: usize) -> Self {
        Self { layout: RowLayout::Float, bits: Bits::ThirtyTwo, dim }
    }

    /// Rows of f16.
    #[must_use]
    pub const fn f16(dim: usize) -> Self {
        Self { layout: RowLayout::Float, bits: Bits::Sixteen, dim }
    }

    /// Rows of bf16.
    #[must_use]
    pub const fn bf16(dim: usize) -> Self {
        Self { layout: RowLayout::Bfloat, bits: Bits::Sixteen, dim }
    }

    /// The format with this [layout name](RowLayout::name) and width, if they go together.
    #[doc(hidden)]
    #[must_use]
    pub fn named(layout: &str, bits: u32, dim: usize) -> Option<Self> {
        let layout = RowLayout::ALL.into_iter().find(|known| known.name() == layout)?;
        let floats = [Bits::Sixteen, Bits::ThirtyTwo].into_iter().find(|known| known.get() == bits);
        let format = Self { layout, bits: Bits::new(bits).or(floats)?, dim };
        format.kind().map(|_| format)
    }

    /// Whether the rows hold floats, and so have no scale and bias.
    #[inline]
    #[must_use]
    pub const fn is_float(self) -> bool {
        matches!(self.layout, RowLayout::Float | RowLayout::Bfloat)
    }

    /// The length of a row: its codes, scale and bias, or its floats.
    #[inline]
    #[must_use]
    pub const fn row_bytes(self) -> usize {
        self.code_bytes().saturating_add(self.param_bytes())
    }

    /// Where the codes or the floats are in a row.
    #[inline]
    #[must_use]
    pub const fn codes(self) -> Range<usize> {
        match self.layout {
            RowLayout::Fused | RowLayout::Float | RowLayout::Bfloat => 0..self.code_bytes(),
            RowLayout::Tbe => self.param_bytes()..self.row_bytes(),
        }
    }

    /// Where the scale and then the bias are in a row. For floats, the range is empty.
    #[inline]
    #[must_use]
    pub const fn params(self) -> Range<usize> {
        match self.layout {
            RowLayout::Fused | RowLayout::Float | RowLayout::Bfloat => {
                self.code_bytes()..self.row_bytes()
            }
            RowLayout::Tbe => 0..self.param_bytes(),
        }
    }

    #[inline]
    pub(super) const fn code_bytes(self) -> usize {
        self.dim.saturating_mul(self.bits as usize).div_ceil(8)
    }

    #[inline]
    const fn param_bytes(self) -> usize {
        if let Some(kind) = self.kind() { kind.param_bytes() } else { 0 }
    }

    #[inline]
    pub(super) const fn kind(self) -> Option<RowKind> {
        use RowLayout::{Bfloat, Float, Fused, Tbe};
        Some(match (self.layout, self.bits) {
            (Fused, Bits::Eight) => RowKind::FusedBytes,
            (Tbe, Bits::Eight) => RowKind::TbeBytes,
            (Fused | Tbe, Bits::Four) => RowKind::Nibbles,
            (Fused | Tbe, Bits::Two) => RowKind::Crumbs,
            (Float, Bits::ThirtyTwo) => RowKind::F32,
            (Float, Bits::Sixteen) => RowKind::F16,
            (Bfloat, Bits::Sixteen) => RowKind::Bf16,
            _ => return None,
        })
    }

    #[inline(always)]
    pub(super) fn validate(self) -> Result<RowKind, Error> {
        within("the embedding dimension", self.dim, 1, MAX_DIM)?;
        self.kind().ok_or(Error::RowFormat { layout: self.layout.name(), bits: self.bits.get() })
    }
}
