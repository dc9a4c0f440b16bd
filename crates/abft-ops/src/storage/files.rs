//! Reading and writing whole files.

use super::container::{Header, MAX_HEADER};
use crate::Error;
use abft_kernels::Buffer;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

/// Names `path` in the error of `work`.
pub(super) fn at<T>(path: &Path, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    work().map_err(|error| match error {
        Error::Io(error) => {
            Error::Io(io::Error::new(error.kind(), format!("{}: {error}", path.display())))
        }
        other => other.within(path.display()),
    })
}

/// Reads a file of the given kind. Its header is checked against its size before room is made.
pub(super) fn read(path: &Path, kind: &str) -> Result<Buffer, Error> {
    // Opening a pipe would wait for a writer.
    if !path.metadata().map_err(Error::Io)?.is_file() {
        return Err(Error::Io(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")));
    }
    let mut file = File::open(path).map_err(Error::Io)?;
    let len = file.metadata().map_err(Error::Io)?.len();
    let mut start = Vec::new();
    (&mut file).take(len.min(8 + MAX_HEADER as u64)).read_to_end(&mut start).map_err(Error::Io)?;
    Header::parse(&start, len, kind)?;
    let mut buffer = Buffer::zeroed(usize::try_from(len).unwrap_or(usize::MAX))?;
    start.as_slice().chain(file).read_exact(&mut buffer).map_err(Error::Io)?;
    Ok(buffer)
}

/// Writes a temporary file beside `path`, and renames it once it is on disk. Whatever happens,
/// `path` is the old file or the whole new one.
pub(super) fn write(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> Result<(), Error> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let create = |name: &Path| File::create_new(name);
    let temporary = tempfile::Builder::new().make_in(folder, create).map_err(Error::Io)?;
    if let Ok(old) = path.metadata() {
        temporary.as_file().set_permissions(old.permissions()).map_err(Error::Io)?;
    }
    let mut out = BufWriter::with_capacity(1 << 20, temporary.as_file());
    fill(&mut out)?;
    out.into_inner().map_err(io::Error::from).and_then(File::sync_all).map_err(Error::Io)?;
    temporary.persist(path).map_err(|failure| Error::Io(failure.error))?;
    #[cfg(unix)]
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::Io)?;
    Ok(())
}
