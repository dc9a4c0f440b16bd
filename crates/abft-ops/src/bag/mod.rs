//! The checked embedding table.

mod bags;
mod builder;
mod call;
mod features;
mod host;
mod maintain;
mod outputs;
pub(crate) mod pruning;
mod quantize;
pub(crate) mod rows;
mod run;
mod validate;

pub use bags::{Bags, Index};
pub use builder::EmbeddingBagBuilder;
pub(crate) use call::Part;
pub use features::Features;
pub use outputs::Float;
pub use quantize::quantize_rows;

use crate::{Backend, Error, Options, RowFormat};
use abft_kernels::Kernels;
use abft_kernels::pool::plumbing::Plan;

/// A table of quantized or float rows, each under a check word, that pools bags of rows.
///
/// An owned table is an `EmbeddingBag<'static>`; a borrowed one lives as long as its bytes. Calls
/// take `&self` and no lock, so any number of threads can share a table. After a thread's first
/// call of a given size, a call that finds no fault allocates nothing.
///
/// ```
/// use abft_ops::{Bags, Bits, EmbeddingBag, RowFormat};
///
/// // One fused 4-bit row that holds [0, 1, 2, 15], as PyTorch packs it.
/// let row = [0x10, 0xf2, 0x00, 0x3c, 0x00, 0x00];
/// let table = EmbeddingBag::builder(RowFormat::fused(Bits::Four, 4)).copy(&row)?;
/// let mut sum = [0.0_f32; 4];
/// table.run(Bags::with_lengths(&[0, 0], &[2]).weights(&[1.0, 0.5]), &mut sum)?;
/// assert_eq!(sum, [0.0, 1.5, 3.0, 22.5]);
/// # Ok::<(), abft_ops::Error>(())
/// ```
#[derive(Debug)]
pub struct EmbeddingBag<'a> {
    pub(crate) rows: rows::Rows<'a>,
    pub(crate) plan: Box<Plan>,
    pub(crate) pruning: Option<pruning::PruningMap>,
    pub(crate) kernels: Kernels,
    options: Options,
    #[cfg(feature = "inject")]
    pub(crate) hook: Option<crate::inject::Hook>,
}

impl EmbeddingBag<'static> {
    /// The most values in a row.
    pub const MAX_DIM: usize = abft_core::row::MAX_DIM;

    /// The most rows, and the most entries of a pruning map.
    pub const MAX_ROWS: usize = u32::MAX as usize;

    /// Starts a table whose rows have this format.
    pub fn builder<'p>(format: RowFormat) -> EmbeddingBagBuilder<'p> {
        EmbeddingBagBuilder::new(format)
    }
}

impl<'a> EmbeddingBag<'a> {
    pub(crate) fn new(
        rows: rows::Rows<'a>,
        pruning: Option<pruning::PruningMap>,
        options: Options,
    ) -> Result<Self, Error> {
        Ok(Self {
            plan: Plan::new(rows.format, (rows.count, rows.stride), rows.beside.is_some())?.into(),
            rows,
            pruning,
            kernels: options.kernels()?,
            options,
            #[cfg(feature = "inject")]
            hook: None,
        })
    }

    /// The number of stored rows.
    #[must_use]
    pub fn rows(&self) -> usize {
        self.rows.count
    }

    /// The format of a row.
    #[must_use]
    pub fn format(&self) -> RowFormat {
        self.rows.format
    }

    /// The backend that runs this table.
    #[must_use]
    pub fn backend(&self) -> Backend {
        self.kernels.backend()
    }

    /// Its settings.
    pub fn options(&self) -> Options {
        self.options
    }

    /// Changes the settings.
    ///
    /// # Errors
    /// If the backend cannot run here.
    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        (self.kernels, self.options) = (options.kernels()?, options);
        Ok(())
    }

    /// The bytes that it owns: rows unless they are borrowed, check words and the pruning map.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        let map = self.pruning.as_ref().map_or(0, |map| size_of_val(map.entries.as_slice()));
        self.rows.owned_bytes() + map
    }
}
