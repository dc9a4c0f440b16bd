//! The checked product of u8 activations and packed i8 weights.
//!
//! [`Gemm::run`] cuts the rows into blocks. For each block, `block` walks the weights in strips of
//! 64 columns; `tile` multiplies and sums for the check; `output` requantizes the strip; and
//! `check` gives each row its verdict.

mod block;
mod check;
mod keys;
pub(crate) mod layout;
mod output;
mod pack;
mod params;
mod split;
pub(crate) mod stage;
pub(crate) mod tile;

pub use pack::{Packed, Source, StoredRow};
pub use params::{Bias, Columns, Destination, PerColumn, Requantize, RowQuant};

use crate::backend::dispatch;
use crate::threads::Shared;
use crate::{Error, at_least, holds_rows, within};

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

    /// XORed into each byte to give its u8 value.
    #[inline(always)]
    pub(crate) fn flip(&self) -> u8 {
        u8::from(self.signed) << 7
    }
}

/// The check of the product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// None.
    Off,
    /// Row sums modulo 127. The weights must be packed with the paper's column.
    Paper,
    /// The keyed sums of [`abft_core::gemm`].
    Keyed,
    /// The keyed sums, and a second computation of every output.
    Strict,
}

/// Which check a row failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The activations do not match the checksum that came with them.
    Input,
    /// The accumulators do not match the checksums of the weights.
    Product,
    /// Two computations of the outputs differ.
    Output,
}

/// One product, ready to run.
#[derive(Debug)]
#[non_exhaustive]
pub struct Gemm<'a> {
    /// B.
    pub weights: &'a Packed,
    /// A.
    pub a: Activations<'a>,
    /// [`Check::Keyed`] unless changed.
    pub check: Check,
    /// What turns accumulators into outputs. It changes nothing unless changed.
    pub requantize: Requantize<'a>,
    /// Called on the accumulators and on the outputs.
    #[cfg(feature = "inject")]
    pub hook: Option<&'a crate::inject::Hook>,
}

impl<'a> Gemm<'a> {
    /// The checked product of `a` and `weights`, with zero points of 0 and scales of 1.
    #[inline]
    #[must_use]
    pub fn new(weights: &'a Packed, a: Activations<'a>) -> Self {
        Self {
            weights,
            a,
            check: Check::Keyed,
            requantize: Requantize::default(),
            #[cfg(feature = "inject")]
            hook: None,
        }
    }

    /// Writes the `[m, n]` result with rows `stride` apart, and returns the rows that failed a
    /// check, in order. With `checksums` and a u8 destination, it also writes each row's
    /// [`abft_core::gemm::keyed_sum`], taken from a second computation of the row.
    ///
    /// # Errors
    /// If a slice is too short for its shape, or the weights lack what the check needs.
    #[must_use = "the rows listed are wrong"]
    pub fn run(
        &self,
        mut destination: Destination<'_>,
        stride: usize,
        checksums: Option<&mut [i64]>,
    ) -> Result<Vec<(usize, Cause)>, Error> {
        let (Activations { m, k, .. }, n) = (self.a, self.weights.n);
        within("the length of a row of activations", k, self.weights.k, self.weights.k)?;
        holds_rows("the number of activations", self.a.bytes.len(), (m, k), self.a.stride)?;
        let (out, out_len, kind) = destination.parts();
        holds_rows("the number of outputs", out_len, (m, n), stride)?;
        at_least("the number of input checksums", self.a.checksums.map_or(m, <[_]>::len), m)?;
        at_least("the number of output checksums", checksums.as_deref().map_or(m, <[_]>::len), m)?;
        let paper = usize::from(self.check == Check::Paper);
        at_least("the number of paper columns", self.weights.paper_column.into(), paper)?;
        self.requantize.validate(n)?;
        if m == 0 || n == 0 {
            if let Some(checksums) = checksums {
                checksums[..m].fill(0);
            }
            return Ok(Vec::new());
        }
        let job = block::Job {
            gemm: self,
            out: Shared(out),
            out_stride: stride,
            kind,
            out_checksums: checksums.map(|checksums| Shared(checksums.as_mut_ptr())),
        };
        // SAFETY: all that `Job` requires was checked above, and the outputs stay borrowed.
        Ok(dispatch!(self.weights.kernels, isa => unsafe { split::run(isa, &job) }))
    }
}
