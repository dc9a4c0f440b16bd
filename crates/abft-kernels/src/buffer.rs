//! Memory for weights and tables.

use crate::error::Error;
use crate::scratch::Line;
use std::ops::{Deref, DerefMut};

const HUGE_PAGE: usize = 2 << 20;

/// Bytes that start on a cache line. From 2 MiB up they lie on transparent huge pages where Linux
/// grants them, which spares random lookups most of their page walks.
pub struct Buffer {
    storage: Storage,
    len: usize,
}

enum Storage {
    Heap(Vec<Line>),
    Mapped { map: memmap2::MmapMut, start: usize },
}

impl Buffer {
    /// `len` zero bytes.
    ///
    /// # Errors
    /// If the memory is not to be had.
    pub fn zeroed(len: usize) -> Result<Self, Error> {
        let storage = if cfg!(target_os = "linux") && len >= HUGE_PAGE {
            // The slack for alignment is never touched, so it takes address space only.
            let map = memmap2::MmapMut::map_anon(len.saturating_add(HUGE_PAGE))
                .map_err(|_| Error::Memory(len))?;
            let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
            // Advice only: without huge pages the buffer works all the same.
            #[cfg(target_os = "linux")]
            let _ = map.advise_range(memmap2::Advice::HugePage, start, len);
            Storage::Mapped { map, start }
        } else {
            let lines = bytemuck::try_zeroed_vec(len.div_ceil(size_of::<Line>()));
            Storage::Heap(lines.map_err(|()| Error::Memory(len))?)
        };
        Ok(Self { storage, len })
    }

    /// `len` bytes of a file from `offset` on. Processes share its pages until they write to them, and
    /// no write reaches the file.
    ///
    /// Nothing may write to the file or shorten it while it is mapped. Replacing it by a rename is fine.
    ///
    /// # Errors
    /// If `offset` is no multiple of 64, the file is too short, or the system refuses the mapping.
    #[doc(hidden)]
    pub fn map(file: &std::fs::File, offset: u64, len: usize) -> std::io::Result<Self> {
        let (size, line) = (file.metadata()?.len(), size_of::<Line>() as u64);
        if !offset.is_multiple_of(line) || offset.saturating_add(len as u64) > size {
            let message = format!("cannot map {len} bytes at offset {offset} of a file of {size}");
            return Err(std::io::Error::new(std::io::ErrorKind::InvalidInput, message));
        }
        let mut options = memmap2::MmapOptions::new();
        // Only pages that are written take memory, so none is set aside for the others.
        options.offset(offset).len(len).no_reserve_swap();
        // SAFETY: the file has these bytes, and the mapping is private, so only a write to the file itself
        // can change them. No process can rule that out, and so the loader's documentation forbids it.
        // Readers of these bytes take no address or size from them.
        let map = unsafe { options.map_copy(file) }?;
        Ok(Self { storage: Storage::Mapped { map, start: 0 }, len })
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.storage {
            Storage::Heap(lines) => &bytemuck::cast_slice(lines)[..self.len],
            Storage::Mapped { map, start } => &map[*start..][..self.len],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.storage {
            Storage::Heap(lines) => &mut bytemuck::cast_slice_mut(lines)[..self.len],
            Storage::Mapped { map, start } => &mut map[*start..][..self.len],
        }
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Buffer({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::Buffer;

    #[test]
    fn a_mapping_starts_on_a_cache_line_and_ends_inside_its_file() {
        let path = std::env::current_exe().unwrap();
        let (file, bytes) = (std::fs::File::open(&path).unwrap(), std::fs::read(&path).unwrap());
        assert_eq!(*Buffer::map(&file, 64, bytes.len() - 64).unwrap(), bytes[64..]);
        for (offset, len) in [(8, 64), (64, bytes.len() - 63), (64, usize::MAX)] {
            let error = Buffer::map(&file, offset, len).unwrap_err().to_string();
            assert!(error.starts_with(&format!("cannot map {len} bytes at offset {offset} ")));
        }
    }
}
