//! Making a table.

use super::bags::Index;
use super::pruning::PruningMap;
use super::quantize::{float_rows, quantize_row};
use super::rows::{Memory, Rows, validate_size};
use crate::error::{ensure, filled};
use crate::{EmbeddingBag, Error, Options, RowFormat};
use abft_kernels::Buffer;
use abft_kernels::pool::plumbing::{CHECK_BYTES, Ints};

/// The parts of an [`EmbeddingBag`]. End it with [`copy`](Self::copy), [`borrow`](Self::borrow) or
/// [`quantize`](Self::quantize).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct EmbeddingBagBuilder<'p> {
    pub(super) format: RowFormat,
    stride: Option<usize>,
    pruning_map: Option<Ints<'p>>,
    options: Options,
}

impl<'p> EmbeddingBagBuilder<'p> {
    pub(super) fn new(format: RowFormat) -> Self {
        Self { format, stride: None, pruning_map: None, options: Options::new() }
    }

    /// Says that the given rows are `stride` bytes apart. The last one needs no padding.
    pub fn stride(self, stride: usize) -> Self {
        Self { stride: Some(stride), ..self }
    }

    /// Sends index i to stored row `map[i]`, or skips it and its weight if that is −1. The table
    /// keeps a protected copy of the map.
    pub fn pruning_map<I: Index>(self, map: &'p [I]) -> Self {
        Self { pruning_map: Some(I::ints(map)), ..self }
    }

    /// The check, the backend and the response to a fault.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }

    /// Copies the bytes of rows into a table that keeps each check word behind its row. This is the
    /// faster kind, and its rows can be replaced.
    ///
    /// # Errors
    /// If `rows` is not a whole number of rows, a size is above its limit, the pruning map names a
    /// row that is not there, or the backend cannot run here.
    pub fn copy(self, rows: &[u8]) -> Result<EmbeddingBag<'static>, Error> {
        let (count, stride) = self.shape(rows.len())?;
        let mut table = self.finish(Rows::allocate(self.format, count)?)?;
        table.rows.write(table.kernels, 0, (rows, stride))?;
        Ok(table)
    }

    /// Protects rows where they are, as in a slice or a memory-mapped file. The check words go in an
    /// array beside them, which costs each lookup a second cache miss.
    ///
    /// # Errors
    /// As for [`copy`](Self::copy).
    pub fn borrow<'a>(
        self,
        rows: impl AsRef<[u8]> + Send + Sync + 'a,
    ) -> Result<EmbeddingBag<'a>, Error> {
        let (format, memory) = (self.format, Memory::Borrowed(Box::new(rows)));
        let bytes = memory.bytes();
        let (count, stride) = self.shape(bytes.len())?;
        let mut checks = Buffer::zeroed(count.saturating_mul(CHECK_BYTES))?;
        let slots = checks.as_chunks_mut().0;
        self.options.kernels()?.encode_rows(format, (bytes, stride), 0, |row, _, check| {
            slots[row] = check.to_bytes();
        })?;
        self.finish(Rows::new((memory, 0), format, (count, stride), Some(Memory::Owned(checks))))
    }

    /// Quantizes contiguous float rows as [`quantize_rows`](crate::quantize_rows) does, straight
    /// into an owned table. A stride plays no part.
    ///
    /// # Errors
    /// As for [`copy`](Self::copy) and [`quantize_rows`](crate::quantize_rows).
    pub fn quantize(self, values: &[f32]) -> Result<EmbeddingBag<'static>, Error> {
        let rows = float_rows(self.format, values)?;
        let mut table = self.finish(Rows::allocate(self.format, rows.len())?)?;
        let mut bytes = filled(self.format.row_bytes(), 0)?;
        for (row, values) in rows.enumerate() {
            quantize_row(self.format, row, values, &mut bytes)?;
            table.rows.write(table.kernels, row, (&bytes, bytes.len()))?;
        }
        Ok(table)
    }

    /// An owned table whose `count` rows are all yet to be set. It takes memory as they are.
    #[doc(hidden)]
    pub fn blank(self, count: usize) -> Result<EmbeddingBag<'static>, Error> {
        validate_size(self.format, count)?;
        self.finish(Rows::allocate(self.format, count)?)
    }

    /// The number of rows in `len` bytes, and their stride.
    pub(super) fn shape(&self, len: usize) -> Result<(usize, usize), Error> {
        validate_size(self.format, 0)?;
        let row = self.format.row_bytes();
        let stride = self.stride.unwrap_or(row);
        ensure!(stride >= row, Shape, "the row stride is {stride}, less than a row of {row} bytes");
        ensure!(
            len.is_multiple_of(stride) || len % stride >= row,
            Shape,
            "the table has {len} bytes, not a whole number of {row}-byte rows at stride {stride}"
        );
        validate_size(self.format, len.div_ceil(stride))?;
        Ok((len.div_ceil(stride), stride))
    }

    pub(super) fn finish(self, rows: Rows<'_>) -> Result<EmbeddingBag<'_>, Error> {
        let pruning = self.pruning_map.map(|map| PruningMap::new(map, rows.count)).transpose()?;
        EmbeddingBag::new(rows, pruning, self.options)
    }
}
