//! The checked feature interaction.

mod run;
mod vectors;

pub use vectors::Vectors;

use crate::error::ensure;
use crate::{Backend, Error, Options};
use abft_core::interaction::{MAX_DIM, MAX_VECTORS};
use abft_kernels::Kernels;
use abft_kernels::interact::Shape;

/// The feature interaction of a DLRM: for each request, the dot products of all pairs of its
/// vectors, in the order of `numpy.tril_indices(F, -1)`. Any number of threads may call one at once.
///
/// ```
/// use abft_ops::{Interaction, Options, Vectors};
///
/// // One request, with a dense vector and the pooled rows of two tables.
/// let (dense, pooled) = ([1.0, 2.0], [3.0, 4.0, 5.0, 6.0]);
/// let interaction = Interaction::new(3, 2, Options::new())?.copy_dense(true);
/// let mut out = [0.0; 5];
/// interaction.run(Vectors::new(&pooled, 1).dense(&dense), &mut out)?;
/// assert_eq!(out, [1.0, 2.0, 11.0, 17.0, 39.0]);
/// # Ok::<(), abft_ops::Error>(())
/// ```
///
/// The paper has no check for this operator, so [`Check::Paper`](crate::Check::Paper) leaves it
/// unchecked.
#[derive(Clone, Debug)]
pub struct Interaction {
    shape: Shape,
    /// The digest of `shape`, which every checked call verifies.
    checksum: u64,
    options: Options,
    kernels: Kernels,
    #[cfg(feature = "inject")]
    pub(crate) hook: Option<crate::inject::Hook>,
}

impl Interaction {
    /// An interaction of `vectors` vectors of `dim` floats. The dense vector counts as one of them.
    ///
    /// # Errors
    /// Unless `vectors` is from 1 to 4,096, `dim` is at most 65,536, and the options are valid.
    pub fn new(vectors: usize, dim: usize, options: Options) -> Result<Self, Error> {
        ensure!(vectors > 0, Shape, "a request has 0 vectors, expected at least 1");
        ensure!(
            vectors <= MAX_VECTORS,
            Limit,
            "a request has {vectors} vectors, above the limit of {MAX_VECTORS}"
        );
        ensure!(dim <= MAX_DIM, Limit, "a vector has {dim} values, above the limit of {MAX_DIM}");
        let shape = Shape { count: vectors, dim, copy: false };
        Ok(Self {
            shape,
            checksum: shape.digest(),
            options,
            kernels: options.kernels()?,
            #[cfg(feature = "inject")]
            hook: None,
        })
    }

    /// Sets whether each output row starts with a copy of the dense vector, which is the first one.
    #[must_use]
    pub fn copy_dense(self, copy: bool) -> Self {
        let shape = Shape { copy, ..self.shape };
        Self { shape, checksum: self.checksum ^ self.shape.digest() ^ shape.digest(), ..self }
    }

    /// The outputs of one request.
    #[must_use]
    pub fn width(&self) -> usize {
        self.shape.width()
    }

    /// The backend that runs it.
    #[must_use]
    pub fn backend(&self) -> Backend {
        self.kernels.backend()
    }

    /// Its settings.
    pub fn options(&self) -> Options {
        self.options
    }

    /// Changes its settings.
    ///
    /// # Errors
    /// If they are not valid. Nothing is changed then.
    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        (self.kernels, self.options) = (options.kernels()?, options);
        Ok(())
    }

    fn is_intact(&self) -> bool {
        self.checksum == self.shape.digest()
    }
}
