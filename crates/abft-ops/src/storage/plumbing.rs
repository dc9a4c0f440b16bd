//! The parts of saving that a model's file shares. It holds the files of its operators.

use super::files;
use crate::{EmbeddingBag, Error};
use std::fs::File;
use std::io::Write;
use std::path::Path;

/// Opens a regular file.
pub fn open(path: &Path) -> Result<File, Error> {
    files::open(path)
}

/// Replaces a file atomically, as the operators' `save` does.
pub fn replace(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> Result<(), Error> {
    files::write(path, fill)
}

/// Writes what [`EmbeddingBag::save`] does.
pub fn write_table(table: &EmbeddingBag<'_>, out: &mut dyn Write) -> Result<(), Error> {
    table.write(out)
}

/// The number of bytes that [`write_table`] writes.
pub fn saved_len(table: &EmbeddingBag<'_>) -> usize {
    table.saved_len()
}

/// Where a row of a loaded table is in the bytes that it was loaded from.
pub fn saved_place(table: &EmbeddingBag<'_>, row: usize) -> usize {
    table.rows.start + row * table.rows.stride
}
