//! A table as a file. Its rows are saved with their check words behind them, as an owned table
//! holds them, so a mapped file can be used as it lies.

use super::container::{Entry, Header, TABLE as KIND, Version, Writer, header};
use super::files;
use crate::bag::pruning::PruningMap;
use crate::bag::rows::{Memory, Rows, validate_size};
use crate::error::{ensure, invalid};
use crate::{EmbeddingBag, Error, Options, RowFormat};
use abft_kernels::Buffer;
use abft_kernels::pool::plumbing::CHECK_BYTES;
use safetensors::Dtype;
use serde_json::{Value, json};
use std::io::Write;
use std::path::Path;

impl EmbeddingBag<'static> {
    /// Reads and verifies a file from [`EmbeddingBag::save`], into an owned table.
    ///
    /// # Errors
    /// [`Error::Io`], or [`Error::Input`] with the cause if the file is truncated, altered, or of
    /// another kind or version.
    pub fn load(path: impl AsRef<Path>, options: Options) -> Result<Self, Error> {
        let path = path.as_ref();
        files::at(path, || Self::open(Memory::Owned(files::read(path, KIND)?), options))
    }

    /// Copies and verifies the bytes of such a file, into an owned table.
    ///
    /// # Errors
    /// As for [`EmbeddingBag::load`].
    pub fn from_bytes(bytes: &[u8], options: Options) -> Result<Self, Error> {
        Header::parse(bytes, bytes.len() as u64, KIND)?;
        let mut buffer = Buffer::zeroed(bytes.len())?;
        buffer.copy_from_slice(bytes);
        Self::open(Memory::Owned(buffer), options)
    }
}

impl<'a> EmbeddingBag<'a> {
    /// Verifies the bytes of a saved table, such as a memory map of its file, and uses its rows and
    /// check words where they are.
    ///
    /// # Errors
    /// As for [`EmbeddingBag::load`].
    pub fn borrow_bytes(
        bytes: impl AsRef<[u8]> + Send + Sync + 'a,
        options: Options,
    ) -> Result<Self, Error> {
        Self::open(Memory::Borrowed(Box::new(bytes)), options)
    }

    /// As [`EmbeddingBag::borrow_bytes`], but rows can be replaced.
    #[doc(hidden)]
    pub fn adopt_bytes(
        bytes: impl AsRef<[u8]> + AsMut<[u8]> + Send + Sync + 'a,
        options: Options,
    ) -> Result<Self, Error> {
        Self::open(Memory::Adopted(Box::new(bytes)), options)
    }

    /// As [`EmbeddingBag::adopt_bytes`], for bytes that a table has been using. The CRC of the whole
    /// may be out of date, so a corrupted row is left for a lookup or a scrub to find.
    #[doc(hidden)]
    pub fn resume_bytes(
        bytes: impl AsRef<[u8]> + AsMut<[u8]> + Send + Sync + 'a,
        options: Options,
    ) -> Result<Self, Error> {
        let header = Header::parse(bytes.as_ref(), bytes.as_ref().len() as u64, KIND)?;
        Self::described(&header, Memory::Adopted(Box::new(bytes)), options)
    }

    /// Verifies the table, and makes adopted bytes a valid file again after rows were replaced.
    #[doc(hidden)]
    pub fn reseal(&mut self) -> Result<(), Error> {
        self.verify()?;
        if let Memory::Adopted(owner) = &mut self.rows.memory
            && let Some((file, crc)) = (**owner).as_mut().split_last_chunk_mut()
        {
            *crc = (!self.kernels.crc32c(!0, file)).to_le_bytes();
        }
        Ok(())
    }

    /// Writes the table, without its options, as a safetensors file that any backend can load. The
    /// file is replaced atomically. Symbolic links are followed. An old file passes on its
    /// permissions, and its owner and group as far as this process may set them.
    ///
    /// # Errors
    /// [`Error::Fault`] if the table is corrupted, or [`Error::Io`], which includes a `path` that
    /// names anything but a regular file. After any error, an old file is unchanged.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        files::at(path, || files::write(path, |out| self.write(out)))
    }

    /// The bytes that [`EmbeddingBag::save`] writes.
    ///
    /// # Errors
    /// [`Error::Fault`] if the table is corrupted, or [`Error::Input`] if there is no memory for
    /// the bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        files::collect(|out| self.write(out))
    }

    fn open(memory: Memory<'a>, options: Options) -> Result<Self, Error> {
        let header = Header::verified(memory.bytes(), options.kernels()?, KIND)?;
        let table = Self::described(&header, memory, options)?;
        match table.verify() {
            Err(Error::Fault(fault)) => {
                Err(invalid!(Format, "the saved check words do not match: {fault}"))
            }
            other => other.map(|()| table),
        }
    }

    fn described(header: &Header, memory: Memory<'a>, options: Options) -> Result<Self, Error> {
        let (bytes, format) = (memory.bytes(), row_format(header)?);
        validate_size(format, 0)?;
        let stride = format.row_bytes() + CHECK_BYTES;
        let (count, start) = match header.require("rows", Dtype::U8)? {
            (&[count, width], at) if width == stride => (count, at.start),
            (shape, _) => {
                return Err(invalid!(
                    Format,
                    "the rows have shape {shape:?}, expected [rows, {stride}]"
                ));
            }
        };
        validate_size(format, count)?;
        let pruning = match header.find("pruning_map") {
            Some(_) => {
                let entries = header.read(bytes, "pruning_map", Dtype::U64)?.1;
                Some(PruningMap { entries, original: None })
            }
            None => None,
        };
        let entries = pruning.as_ref().map_or(0, |map| map.entries.len());
        ensure!(entries <= EmbeddingBag::MAX_ROWS, Limit, "the pruning map has {entries} entries");
        Self::new(Rows::inline(memory, start, format, count), pruning, options)
    }

    /// The metadata and the tensors of its file.
    fn contents(&self) -> ((&'static str, Version, Value), Vec<Entry>) {
        let format = self.format();
        let (layout, version) =
            (format.layout.name(), if format.is_float() { Version::Two } else { Version::One });
        let (bits, dim) = (format.bits.get().to_string(), format.dim.to_string());
        let metadata = json!({ "layout": layout, "bits": bits, "dim": dim });
        let map = self.pruning.as_ref().map(|map| map.entries.as_slice());
        let mut entries =
            Vec::from_iter(map.map(|map| ("pruning_map", Dtype::U64, vec![map.len()])));
        entries.push(("rows", Dtype::U8, vec![self.rows(), format.row_bytes() + CHECK_BYTES]));
        ((KIND, version, metadata), entries)
    }

    pub(super) fn saved_len(&self) -> usize {
        let (metadata, entries) = self.contents();
        let (header, data) = header(metadata, &entries);
        size_of::<u64>() + header.len() + data
    }

    pub(super) fn write(&self, out: &mut dyn Write) -> Result<(), Error> {
        self.verify()?;
        let (metadata, entries) = self.contents();
        let mut writer = Writer::begin(out, self.kernels, metadata, &entries)?;
        writer.write(self.pruning.as_ref().map_or(&[][..], |map| &map.entries))?;
        for row in 0..self.rows() {
            let (bytes, check) = self.rows.get(row)?;
            writer.write(bytes)?;
            writer.write(&check.to_bytes())?;
        }
        writer.finish()
    }
}

fn row_format(header: &Header) -> Result<RowFormat, Error> {
    let (layout, bits, dim) = (header.text("layout")?, header.text("bits")?, header.text("dim")?);
    let sizes = bits.parse().ok().zip(dim.parse().ok());
    sizes.and_then(|(bits, dim)| RowFormat::named(layout, bits, dim)).ok_or_else(|| {
        invalid!(Format, "unknown row format: layout {layout:?}, bits {bits:?}, dim {dim:?}")
    })
}
