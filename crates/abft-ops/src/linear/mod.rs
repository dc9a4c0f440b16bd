//! The checked fully connected layer.

mod builder;
mod dynamic;
mod input;
mod maintain;
pub(crate) mod params;
mod quantize;
mod run;
mod survey;

pub use builder::{LinearBuilder, Weights};
pub use dynamic::Dynamic;
pub use input::Input;
pub use maintain::Repair;
pub use quantize::{Granularity, QuantizedWeights};

use crate::{Backend, Options};
use abft_kernels::gemm::Packed;

/// Weights for `[m, k] × [k, n]` products, packed and encoded once.
///
/// Calls take `&self` and no lock, so any number of threads can share a layer. After a thread's
/// first call of a given size, a call that finds no fault allocates nothing.
///
/// ```
/// use abft_ops::{Input, Linear, Verdict, Weights};
///
/// let layer = Linear::builder(Weights::kn(&[120_i8, 99], 2, 1)).build()?;
/// let mut product = [0];
/// let verdict = layer.run_i32(Input::new(&[200_u8, 250], 1), &mut product)?;
/// assert_eq!((product, verdict), ([48_750], Verdict::Clean));
/// # Ok::<(), abft_ops::Error>(())
/// ```
#[derive(Debug)]
pub struct Linear {
    pub(crate) packed: Packed,
    pub(crate) params: params::Params,
    options: Options,
    #[cfg(feature = "inject")]
    pub(crate) hook: Option<crate::inject::Hook>,
}

impl Linear {
    /// The most outputs.
    pub const MAX_N: usize = abft_core::gemm::MAX_N;

    /// The most inputs for which no product of any weights can overflow an i32.
    pub const MAX_K: usize = abft_core::gemm::MAX_K;

    /// The most inputs. Above [`Linear::MAX_K`], a layer is accepted only if its weights are small
    /// enough: in each column, those of either sign must add up to at most 8,421,504 in size, both
    /// as stored and less their zero point.
    pub const MAX_WIDE_K: usize = abft_kernels::gemm::MAX_WIDE_K;

    /// Starts a layer with a scale of 1, a zero point of 0, no bias and no ReLU.
    pub fn builder(weights: Weights<'_>) -> LinearBuilder<'_> {
        LinearBuilder::new(weights)
    }

    /// The number of outputs.
    #[must_use]
    pub fn n(&self) -> usize {
        self.packed.shape().0
    }

    /// The number of inputs.
    #[must_use]
    pub fn k(&self) -> usize {
        self.packed.shape().1
    }

    /// The backend that runs this layer.
    #[must_use]
    pub fn backend(&self) -> Backend {
        self.packed.kernels().backend()
    }

    /// Its settings.
    pub fn options(&self) -> Options {
        self.options
    }

    /// The bytes that it holds: weights, parameters, checksums and padding.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        self.packed.size_bytes() + self.params.arrays.iter().map(|array| array.len()).sum::<usize>()
    }
}
