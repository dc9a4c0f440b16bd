//! The memory of a table: owned or borrowed rows, and their check words.

use crate::error::{ensure, invalid};
use crate::{Cause, Fault, Operator};
use crate::{EmbeddingBag, Error, RowFormat};
use abft_core::row::RowCheck;
use abft_kernels::pool::plumbing::CHECK_BYTES;
use abft_kernels::pool::{Checks, Table};
use abft_kernels::{Buffer, Kernels};
use std::ops::Range;

pub(crate) trait Writable: AsRef<[u8]> + AsMut<[u8]> + Send + Sync {}
impl<T: AsRef<[u8]> + AsMut<[u8]> + Send + Sync> Writable for T {}

pub(crate) enum Memory<'a> {
    Owned(Buffer),
    /// Memory that something else allocated. It is used as an owned one is.
    Adopted(Box<dyn Writable + 'a>),
    Borrowed(Box<dyn AsRef<[u8]> + Send + Sync + 'a>),
}

impl Memory<'_> {
    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            Self::Owned(buffer) => buffer,
            Self::Adopted(owner) => (**owner).as_ref(),
            Self::Borrowed(owner) => (**owner).as_ref(),
        }
    }

    pub(super) fn bytes_mut(&mut self) -> Result<&mut [u8], Error> {
        match self {
            Self::Owned(buffer) => Ok(buffer),
            Self::Adopted(owner) => Ok((**owner).as_mut()),
            Self::Borrowed(_) => Err(invalid!(ReadOnly, "a borrowed table cannot be changed")),
        }
    }
}

pub(crate) struct Rows<'a> {
    pub(crate) memory: Memory<'a>,
    /// Where row 0 is in `memory`.
    pub(crate) start: usize,
    pub(crate) format: RowFormat,
    pub(crate) count: usize,
    pub(crate) stride: usize,
    /// The check words, unless each follows its row.
    pub(crate) beside: Option<Memory<'a>>,
    /// A checksum of the sizes above, so that a fault in them does not pass for bad input.
    seal: u32,
}

pub(crate) fn validate_size(format: RowFormat, rows: usize) -> Result<(), Error> {
    let (dim, max_dim, max_rows) = (format.dim, EmbeddingBag::MAX_DIM, EmbeddingBag::MAX_ROWS);
    ensure!((1..=max_dim).contains(&dim), Limit, "the dimension is {dim}, outside 1..={max_dim}");
    ensure!(rows <= max_rows, Limit, "there are {rows} rows, above the limit of {max_rows}");
    let (layout, bits) = (format.layout.name(), format.bits.get());
    let exists = RowFormat::named(layout, bits, dim).is_some();
    ensure!(exists, Value, "rows of the layout {layout} cannot have values of {bits} bits");
    Ok(())
}

impl<'a> Rows<'a> {
    /// `count` rows, `stride` bytes apart from `start` on.
    pub(super) fn new(
        (memory, start): (Memory<'a>, usize),
        format: RowFormat,
        (count, stride): (usize, usize),
        beside: Option<Memory<'a>>,
    ) -> Self {
        let rows = Self { memory, start, format, count, stride, beside, seal: 0 };
        Self { seal: rows.checksum(), ..rows }
    }

    fn checksum(&self) -> u32 {
        let RowFormat { layout, bits, dim, .. } = self.format;
        let sizes = [self.start, self.count, self.stride, layout as usize, bits as usize, dim];
        abft_core::row::crc32c(!0, bytemuck::bytes_of(&sizes))
    }

    /// Whether its sizes are those that it was made with.
    pub(super) fn sizes_are_intact(&self) -> bool {
        self.seal == self.checksum()
    }

    /// Rows that are each followed by their check word.
    pub(crate) fn inline(
        memory: Memory<'a>,
        start: usize,
        format: RowFormat,
        count: usize,
    ) -> Self {
        Self::new((memory, start), format, (count, format.row_bytes() + CHECK_BYTES), None)
    }

    /// Room for `count` rows, which [`Rows::write`] has yet to fill.
    pub(super) fn allocate(format: RowFormat, count: usize) -> Result<Self, Error> {
        let buffer = Buffer::zeroed(count.saturating_mul(format.row_bytes() + CHECK_BYTES))?;
        Ok(Self::inline(Memory::Owned(buffer), 0, format, count))
    }

    /// The bytes from row 0 on, and the check words if they lie beside them. An owner whose bytes
    /// have shrunk gets an error from the kernels.
    #[inline(always)]
    pub(super) fn slices(&self) -> (&[u8], &[[u8; CHECK_BYTES]]) {
        let words = self.beside.as_ref().map_or(&[][..], |words| words.bytes().as_chunks().0);
        (self.memory.bytes().get(self.start..).unwrap_or_default(), words)
    }

    pub(crate) fn table(&self) -> Table<'_> {
        let (bytes, words) = self.slices();
        let checks = if self.beside.is_some() { Checks::Beside(words) } else { Checks::Inline };
        Table::new(bytes, self.format, (self.count, self.stride), checks)
    }

    pub(super) fn owned_bytes(&self) -> usize {
        let rows =
            if let Memory::Borrowed(_) = self.memory { 0 } else { self.memory.bytes().len() };
        rows + self.beside.as_ref().map_or(0, |checks| checks.bytes().len())
    }

    pub(super) fn validate_row(&self, row: usize) -> Result<(), Error> {
        ensure!(row < self.count, Index, "row {row} is outside 0..{}", self.count);
        Ok(())
    }

    /// The bytes of a row that exists, and its check word.
    #[inline]
    pub(crate) fn get(&self, row: usize) -> Result<(&[u8], RowCheck), Error> {
        let (bytes, len) = (self.memory.bytes(), self.format.row_bytes());
        let found = bytes.get(self.start + row * self.stride..).and_then(|rest| {
            let (row_bytes, after) = rest.split_at_checked(len)?;
            let beside = self.beside.as_ref().map(Memory::bytes);
            let check = beside.map_or(Some(after), |checks| checks.get(row * CHECK_BYTES..))?;
            Some((row_bytes, RowCheck::from_bytes(*check.first_chunk()?)))
        });
        found.ok_or_else(|| {
            invalid!(Shape, "the borrowed table has shrunk to {} bytes", bytes.len())
        })
    }

    /// Those of `rows` that do not match their check word.
    pub(super) fn corrupted(
        &self,
        kernels: Kernels,
        rows: Range<usize>,
    ) -> Result<Vec<usize>, Error> {
        let mut bad = abft_kernels::Failures::default();
        if let (Some(last), false) = (self.count.checked_sub(1), rows.is_empty()) {
            self.get(last)?;
            kernels.verify_rows(&self.table(), rows, &mut bad)?;
        }
        bad.into_all()
            .map_err(|_| Fault::stored(Operator::EmbeddingBag, Cause::TableRow, Vec::new()).into())
    }

    pub(crate) fn bytes_mut(&mut self) -> Result<&mut [u8], Error> {
        Ok(&mut self.memory.bytes_mut()?[self.start..][..self.count * self.stride])
    }

    /// A row and its check word.
    pub(crate) fn row_mut(&mut self, row: usize) -> Result<&mut [u8], Error> {
        self.validate_row(row)?;
        let stride = self.stride;
        Ok(&mut self.bytes_mut()?[row * stride..][..stride])
    }

    /// Stores and protects the rows of `source`, with their stride, from row `first` on. The check
    /// words are taken from the source, so a bad copy shows later.
    pub(super) fn write(
        &mut self,
        kernels: Kernels,
        first: usize,
        source: (&[u8], usize),
    ) -> Result<(), Error> {
        let (format, stride) = (self.format, self.stride);
        let bytes = self.bytes_mut()?;
        Ok(kernels.encode_rows(format, source, first, |index, row, check| {
            let (to, after) = bytes[index * stride..][..stride].split_at_mut(row.len());
            to.copy_from_slice(row);
            after[..CHECK_BYTES].copy_from_slice(&check.to_bytes());
        })?)
    }
}

impl std::fmt::Debug for Rows<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = if matches!(self.memory, Memory::Borrowed(_)) { "borrowed" } else { "owned" };
        write!(f, "{} {kind} rows of {:?}", self.count, self.format)
    }
}
