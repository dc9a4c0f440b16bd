//! Hooks that corrupt results in flight, to test that the checks notice.

use std::sync::Arc;

/// A place where a hook can change values, after they are computed and before they are checked.
#[derive(Debug)]
#[non_exhaustive]
pub enum Site<'a> {
    /// Up to 64 accumulators of one row of a product.
    #[non_exhaustive]
    Accumulators {
        /// The row.
        row: usize,
        /// The column of `values[0]`.
        column: usize,
        /// Σ a·b, before zero points and bias.
        values: &'a mut [i32],
    },
    /// Up to 64 requantized outputs of one row of a product.
    #[non_exhaustive]
    Output {
        /// The row.
        row: usize,
        /// The column of the first output.
        column: usize,
        /// The outputs as they lie in memory.
        bytes: &'a mut [u8],
    },
    /// The float accumulators of one bag.
    #[non_exhaustive]
    Pooling {
        /// The bag.
        bag: usize,
        /// One sum per dimension.
        values: &'a mut [f32],
    },
    /// The outputs of one request of an interaction.
    #[non_exhaustive]
    Interaction {
        /// The request.
        request: usize,
        /// Its outputs as they lie in memory.
        values: &'a mut [f32],
    },
}

/// A function that is shown every [`Site`] of a call, on the thread that computed it.
#[derive(Clone)]
pub struct Hook(Arc<dyn Fn(Site<'_>) + Send + Sync>);

impl Hook {
    /// Wraps `hook`.
    pub fn new(hook: impl Fn(Site<'_>) + Send + Sync + 'static) -> Self {
        Self(Arc::new(hook))
    }

    /// A hook for a call that redoes the rows or bags from `first` on, and so numbers them from 0.
    #[must_use]
    pub fn starting_at(&self, first: usize) -> Self {
        let hook = self.clone();
        Self::new(move |mut site| {
            let (Site::Accumulators { row, .. }
            | Site::Output { row, .. }
            | Site::Interaction { request: row, .. }
            | Site::Pooling { bag: row, .. }) = &mut site;
            *row = row.saturating_add(first);
            hook.call(site);
        })
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn call(&self, site: Site<'_>) {
        (self.0)(site);
    }
}

impl std::fmt::Debug for Hook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Hook")
    }
}
