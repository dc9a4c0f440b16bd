//! Reading parts of a saved model, from a file or from memory.

use crate::Error;
use crate::error::{invalid, zeroed};
use abft_kernels::Buffer;
use std::fs::File;
use std::io;
use std::ops::Range;

#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Bytes(&'a [u8]),
    File(&'a File),
    /// A file that is read past the system's cache where that can be done. A mapped page and the
    /// cached one are the same memory, so a flip in one is in the other too.
    Disk(&'a File),
}

impl Source<'_> {
    /// A copy of some bytes, which the source must have.
    pub(super) fn read(self, range: Range<u64>) -> Result<Buffer, Error> {
        let len = range.end - range.start;
        let mut bytes =
            zeroed(len.try_into().map_err(|_| invalid!(Limit, "cannot allocate {len} bytes"))?)?;
        match self {
            Self::Bytes(all) => {
                bytes.copy_from_slice(&all[range.start as usize..range.end as usize])
            }
            Self::File(file) => read_at(file, range.start, &mut bytes)?,
            Self::Disk(file) => {
                read_uncached(file, range.start, &mut bytes)
                    .or_else(|_| read_at(file, range.start, &mut bytes))?;
            }
        }
        Ok(bytes)
    }

    /// As [`Source::read`], but shared with other processes where that is worth a mapping.
    pub(super) fn map(self, range: Range<u64>) -> Result<Buffer, Error> {
        /// A process can have only some tens of thousands of mappings.
        const LEAST: usize = 16 << 10;
        match (self, usize::try_from(range.end - range.start)) {
            (Self::File(file), Ok(len @ LEAST..)) => {
                Buffer::map(file, range.start, len).or_else(|_| self.read(range))
            }
            _ => self.read(range),
        }
    }
}

/// It leaves the file's own position alone, which threads and forked processes share.
#[cfg(unix)]
fn read_at(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(not(unix))]
fn read_at(mut file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    use io::{Read, Seek};
    static POSITION: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _held = POSITION.lock();
    file.seek(io::SeekFrom::Start(offset))?;
    file.read_exact(bytes)
}

#[cfg(target_os = "linux")]
fn read_uncached(file: &File, mut offset: u64, mut bytes: &mut [u8]) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{FileExt, OpenOptionsExt};
    /// Such a read wants its address, its offset and its length to be whole blocks.
    const BLOCK: usize = 4096;
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
    let len = (bytes.len() + BLOCK).next_multiple_of(BLOCK).min(1 << 20);
    let mut memory = vec![0; len + BLOCK];
    let skip = memory.as_ptr().addr().wrapping_neg() % BLOCK;
    let blocks = &mut memory[skip..][..len];
    while !bytes.is_empty() {
        let before = (offset % BLOCK as u64) as usize;
        let count =
            direct.read_at(blocks, offset - before as u64)?.saturating_sub(before).min(bytes.len());
        let to = bytes
            .split_off_mut(..count)
            .filter(|to| !to.is_empty())
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        to.copy_from_slice(&blocks[before..][..count]);
        offset += count as u64;
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
fn read_uncached(_: &File, _: u64, _: &mut [u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
