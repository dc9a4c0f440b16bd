//! The same rows, in the memory of each contender.

use super::Rows;
use crate::memory::{self, HUGE_PAGE};
use crate::{Bench, fbgemm};
use abft_kernels::Buffer;
use abft_ops::EmbeddingBag;
use anyhow::Result;

pub struct Table {
    /// What FBGEMM and the borrowed table read.
    pub rows: Rows,
    /// Another copy for FBGEMM, if the owned table is large enough to lie on huge pages.
    pub huge_pages: Option<Buffer>,
    pub owned: EmbeddingBag<'static>,
    pub borrowed: EmbeddingBag<'static>,
}

impl Table {
    pub fn new(bench: &Bench, rows: Rows) -> Result<Self> {
        let (builder, bytes) =
            (EmbeddingBag::builder(rows.format()).options(bench.options), rows.as_ref());
        let (owned, borrowed) = (builder.copy(bytes)?, builder.borrow(rows.clone())?);
        let mut huge_pages = None;
        if bench.times_huge_pages() && owned.size_bytes() >= HUGE_PAGE {
            let copy = huge_pages.insert(memory::huge_pages(bytes.len())?);
            copy[..bytes.len()].copy_from_slice(bytes);
        }
        Ok(Self { rows, huge_pages, owned, borrowed })
    }
}

/// What FBGEMM needs to know of `rows`, which it reads from `copy` if there is one.
pub fn for_peer<'a>(rows: &'a Rows, copy: Option<&'a Buffer>, prefetch: u8) -> fbgemm::Rows<'a> {
    let bytes = copy.map_or(rows.as_ref(), |copy| &copy[..rows.as_ref().len()]);
    fbgemm::Rows { bytes, element: rows.element, dim: rows.dim, prefetch }
}
