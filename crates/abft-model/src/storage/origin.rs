//! The file that a model was loaded from, kept open to repair it.

use super::load::Directory;
use super::source::Source;
use crate::part::Part;
use crate::protected::Protected;
use crate::{Error, Options};
use abft_kernels::Kernels;
use abft_ops::{EmbeddingBag, plumbing};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug)]
pub(crate) struct Origin {
    file: File,
    path: PathBuf,
    directory: Directory,
}

impl Origin {
    pub(super) fn new(file: File, path: &Path, directory: Directory) -> Self {
        Self { file, path: path.to_owned(), directory }
    }

    /// Runs `work` if the file is still the one that was loaded, and names the file in an error.
    fn reading<T>(&self, work: impl FnOnce(Source<'_>) -> Result<T, Error>) -> Result<T, Error> {
        let (len, crc) = (self.directory.len, self.directory.crc.to_le_bytes());
        let read = || {
            if self.file.metadata()?.len() != len
                || *Source::File(&self.file).read(len - 4..len)? != crc
            {
                let message =
                    "it was overwritten in place, which changes the mapped tables; load it again";
                return Err(io::Error::new(io::ErrorKind::InvalidData, message).into());
            }
            work(Source::Disk(&self.file))
        };
        read().map_err(|error| error.within(self.path.display()))
    }

    /// Another model's rows would match their check words, so only the file's own CRC can tell.
    pub(crate) fn require_unchanged(&self) -> Result<(), Error> {
        self.reading(|_| Ok(()))
    }

    /// The part at this position, read and verified again.
    pub(crate) fn reload(&self, part: usize, options: Options) -> Result<Part, Error> {
        self.reading(|source| self.directory.parts[part].load(source, options))
    }

    pub(crate) fn graph(&self, kernels: Kernels) -> Result<Protected, Error> {
        self.reading(|source| {
            let graph = Protected::copy(kernels, &self.directory.graph(source, kernels)?)?;
            self.directory.verify_graph(graph.bytes(), kernels).map(|()| graph)
        })
    }

    /// Copies some rows of the table at this position, with the check words that they were saved with.
    pub(crate) fn restore_rows(
        &self,
        part: usize,
        table: &mut EmbeddingBag<'static>,
        mut rows: impl Iterator<Item = usize>,
    ) -> Result<(), Error> {
        self.reading(|source| {
            rows.try_for_each(|row| {
                let start = self.directory.parts[part].data.start
                    + plumbing::saved_place(table, row) as u64;
                let stored = plumbing::stored_row(table, row)?;
                stored.copy_from_slice(&source.read(start..start + stored.len() as u64)?);
                Ok(())
            })
        })
    }
}
