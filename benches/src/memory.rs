//! The kinds of memory that operands lie in, and what the machine says about its own.

use abft_kernels::Buffer;
use anyhow::Result;
use bytemuck::Pod;
use std::ops::{Deref, DerefMut};

/// The size from which abft puts a buffer on huge pages.
pub const HUGE_PAGE: usize = 2 << 20;

/// Values in ordinary memory that start on a cache line, as PyTorch allocates them.
pub struct Aligned<T> {
    values: Vec<T>,
    start: usize,
}

impl<T: Pod> Aligned<T> {
    pub fn zeroed(len: usize) -> Self {
        let mut values = bytemuck::zeroed_vec::<T>(len + 64 / size_of::<T>());
        let start = values.as_ptr().addr().wrapping_neg() % 64 / size_of::<T>();
        values.truncate(start + len);
        Self { values, start }
    }

    pub fn copy_of(values: &[T]) -> Self {
        let mut copy = Self::zeroed(values.len());
        copy.copy_from_slice(values);
        copy
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.values[self.start..]
    }
}

impl<T> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.values[self.start..]
    }
}

/// At least `len` bytes, all on huge pages where Linux grants them.
pub fn huge_pages(len: usize) -> Result<Buffer> {
    Ok(Buffer::zeroed(len.next_multiple_of(HUGE_PAGE))?)
}

/// Linux's setting for transparent huge pages. Only with `madvise` do they favour abft.
pub fn huge_page_setting() -> String {
    let choices =
        std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
    choices.split(['[', ']']).nth(1).unwrap_or("unknown").to_owned()
}

/// The bytes of the largest cache, taken as at least 32 MiB since virtual machines may hide it.
pub fn last_level_cache() -> usize {
    let size = |index: usize| {
        let path = format!("/sys/devices/system/cpu/cpu0/cache/index{index}/size");
        let kibibytes: usize =
            std::fs::read_to_string(path).ok()?.trim().strip_suffix('K')?.parse().ok()?;
        Some(kibibytes << 10)
    };
    (0..8).filter_map(size).fold(32 << 20, usize::max)
}
