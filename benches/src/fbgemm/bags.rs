//! FBGEMM's pooling, over one table or many.

use super::{Fbgemm, Handle};
use crate::tables::{Batch, Element};
use anyhow::{Result, ensure};

pub(super) struct Functions {
    new: unsafe extern "C" fn(*const Table, usize, i64, bool) -> Handle,
    free: unsafe extern "C" fn(Handle),
    sum: unsafe extern "C" fn(Handle, *const i64, *const i64, i64, *const f32, *mut f32) -> bool,
}

impl Functions {
    /// # Safety
    /// `shim` must be our shim.
    pub(super) unsafe fn find(shim: &'static libloading::Library) -> Result<Self> {
        // SAFETY: the shim's functions have the types of these fields.
        unsafe {
            Ok(Self {
                new: *shim.get(b"peer_bags_new")?,
                free: *shim.get(b"peer_bags_free")?,
                sum: *shim.get(b"peer_bags_sum")?,
            })
        }
    }
}

/// The rows of a table, and how many rows ahead to prefetch them.
pub struct Rows<'a> {
    pub bytes: &'a [u8],
    pub element: Element,
    pub dim: usize,
    pub prefetch: u8,
}

/// The shim's `Table`.
#[repr(C)]
struct Table {
    bytes: *const u8,
    rows: i64,
    dim: i64,
    element: Element,
    prefetch: i32,
}

/// A generated kernel for each of some tables, which must outlive it.
pub struct Bags<'a> {
    shim: &'a Functions,
    handle: Handle,
    tables: usize,
    width: usize,
    weighted: bool,
}

impl<'a> Bags<'a> {
    pub fn new(fbgemm: &'a Fbgemm, tables: &[Rows<'a>], weighted: bool) -> Self {
        let describe = |rows: &Rows<'_>| Table {
            bytes: rows.bytes.as_ptr(),
            rows: (rows.bytes.len() / rows.element.format(rows.dim).row_bytes()) as i64,
            dim: rows.dim as i64,
            element: rows.element,
            prefetch: rows.prefetch.into(),
        };
        let (shim, width) = (&fbgemm.bags, tables.iter().map(|rows| rows.dim).sum::<usize>());
        let tables: Vec<Table> = tables.iter().map(describe).collect();
        // SAFETY: the shim copies the descriptions, and the rows are borrowed for `'a`.
        let handle = unsafe { (shim.new)(tables.as_ptr(), tables.len(), width as i64, weighted) };
        Self { shim, handle, tables: tables.len(), width, weighted }
    }

    /// Writes row b of `out` with bag b of every table, side by side.
    pub fn sum(&self, batch: &Batch, out: &mut [f32]) -> Result<()> {
        let (bags, len) = (batch.bags(), batch.indices().len());
        assert!(batch.offsets().len() == self.tables * bags + 1 && out.len() == bags * self.width);
        assert_eq!(batch.weights().map(<[f32]>::len), self.weighted.then_some(len));
        let (indices, offsets) = (batch.indices().as_ptr(), batch.offsets().as_ptr());
        let weights = batch.weights().map_or(std::ptr::null(), <[f32]>::as_ptr);
        // SAFETY: the handle is live and the sizes match. A batch's offsets rise from 0 to the
        // number of its indices, and FBGEMM checks each index.
        let valid = unsafe {
            (self.shim.sum)(self.handle, indices, offsets, bags as i64, weights, out.as_mut_ptr())
        };
        ensure!(valid, "FBGEMM refused the batch");
        Ok(())
    }
}

impl Drop for Bags<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.shim.free)(self.handle) }
    }
}
