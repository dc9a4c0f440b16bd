//! Reading and writing whole files, on disk or in memory.

use super::container::{Header, MAX_HEADER};
use crate::Error;
use crate::error::invalid;
use abft_kernels::Buffer;
use std::fs::{File, Metadata};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

/// Names `path` in the error of `work`.
pub(super) fn at<T>(path: &Path, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    work().map_err(|error| match error {
        Error::Io(error) => {
            Error::Io(io::Error::new(error.kind(), format!("{}: {error}", path.display())))
        }
        other => other.within(path.display()),
    })
}

fn not_regular() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "not a regular file")
}

/// Opens a regular file for reading.
pub(super) fn open(path: &Path) -> Result<File, Error> {
    // Opening a pipe would wait for a writer.
    if !path.metadata().map_err(Error::Io)?.is_file() {
        return Err(Error::Io(not_regular()));
    }
    File::open(path).map_err(Error::Io)
}

/// Reads a file of the given kind. Its header is checked against its size before room is made.
pub(super) fn read(path: &Path, kind: &str) -> Result<Buffer, Error> {
    let mut file = open(path)?;
    let len = file.metadata().map_err(Error::Io)?.len();
    let mut start = Vec::new();
    (&mut file).take(len.min(8 + MAX_HEADER as u64)).read_to_end(&mut start).map_err(Error::Io)?;
    Header::parse(&start, len, kind)?;
    let mut buffer = Buffer::zeroed(usize::try_from(len).unwrap_or(usize::MAX))?;
    start.as_slice().chain(file).read_exact(&mut buffer).map_err(Error::Io)?;
    Ok(buffer)
}

/// Writes a temporary file beside the one that `path` names, and renames it once it is on disk.
/// After an error the old file is untouched, and after a crash it is either that or the new one.
pub(super) fn write(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> Result<(), Error> {
    let (target, old) = destination(path).map_err(Error::Io)?;
    let folder =
        target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let create = |name: &Path| create(name, old.as_ref());
    let temporary = tempfile::Builder::new().make_in(folder, create).map_err(Error::Io)?;
    let mut out = BufWriter::with_capacity(1 << 16, temporary.as_file());
    fill(&mut out)?;
    let file = out.into_inner().map_err(|failure| Error::Io(failure.into()))?;
    if let Some(old) = &old {
        copy_access(old, file).map_err(Error::Io)?;
    }
    file.sync_all().map_err(Error::Io)?;
    temporary.persist(&target).map_err(|failure| Error::Io(failure.error))?;
    // Syncing the folder makes the rename outlast a power cut. It fails on some file systems, and in
    // a folder that may not be listed. The file is replaced by now, so that must not be an error.
    #[cfg(unix)]
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}

/// Where `path` leads once symbolic links are followed, and the file that is there now, if any.
fn destination(path: &Path) -> io::Result<(PathBuf, Option<Metadata>)> {
    /// As many as Linux follows.
    const MAX_LINKS: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..=MAX_LINKS {
        match path.metadata() {
            Ok(old) if !old.is_file() => return Err(not_regular()),
            Ok(old) if path.is_symlink() => return Ok((path.canonicalize()?, Some(old))),
            Ok(old) => return Ok((path, Some(old))),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            // The link names a file that does not exist yet, relative to the link's own folder.
            Err(_) if path.is_symlink() => path = path.with_file_name(path.read_link()?),
            Err(_) => return Ok((path, None)),
        }
    }
    Err(io::Error::other("too many levels of symbolic links"))
}

/// Creates a file. One that will replace `old` is private until it is given the access of `old`.
fn create(name: &Path, old: Option<&Metadata>) -> io::Result<File> {
    let mut options = File::options();
    if old.is_some() {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options.write(true).create_new(true).open(name)
}

/// Gives `new` the permissions of `old`, and its owner and group as far as this process may.
#[cfg(unix)]
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
    let may_set = |owner, group| match fchown(new, owner, group) {
        Ok(()) => Ok(true),
        // A user namespace calls an owner invalid if it has no number for it.
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(false)
        }
        Err(error) => Err(error),
    };
    let mut mode = old.mode() & 0o777;
    if new.metadata()?.gid() != old.gid() && !may_set(None, Some(old.gid()))? {
        // The file is in another group now, which must gain nothing that it did not have before.
        mode &= 0o707 | (mode & 0o007) << 3;
    }
    // The owner comes last, because only the owner may change the mode.
    new.set_permissions(PermissionsExt::from_mode(mode))?;
    may_set(Some(old.uid()), None).map(drop)
}

#[cfg(not(unix))]
fn copy_access(old: &Metadata, new: &File) -> io::Result<()> {
    new.set_permissions(old.permissions())
}

/// Collects what `fill` writes. Writing to a plain `Vec` would abort if memory ran out.
pub(super) fn collect(
    fill: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> Result<Vec<u8>, Error> {
    struct Growing(Vec<u8>);
    impl Write for Growing {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            // The first attempt doubles the capacity, which may be more than is needed or left.
            if self.0.try_reserve(bytes.len()).is_err()
                && self.0.try_reserve_exact(bytes.len()).is_err()
            {
                // Free the memory first, so that there is some for the message.
                let wanted = std::mem::take(&mut self.0).len().saturating_add(bytes.len());
                let message = format!("cannot allocate {wanted} bytes");
                return Err(io::Error::new(io::ErrorKind::OutOfMemory, message));
            }
            self.0.extend_from_slice(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut out = Growing(Vec::new());
    match fill(&mut out) {
        Err(Error::Io(error)) => Err(invalid!(Limit, "{error}")),
        result => result.map(|()| out.0),
    }
}
