//! The verifier of a float layer that something else computes.
//!
//! `operands` has the caller's arguments, `state` what is stored and its scrub, `verify` the check
//! of a product, `judge` that of its doubtful rows, and `run` the recovery around them.

mod judge;
mod operands;
mod run;
mod state;
mod verify;

pub(crate) use operands::AnyWeights;
pub use operands::{FloatBatch, FloatElement, FloatWeights};
pub use verify::Verification;

use crate::{Backend, Check, Error, Fault, Operator, Options, ScrubCursor};
use abft_kernels::Kernels;
use state::State;

const OPERATOR: Operator = Operator::FloatLinear;

/// Verifies the products `y = x·W + bias` of one layer in f32, bf16 or f16, whatever computed them.
/// It keeps checksums of the weights and not the weights, so each call is given them again. Any
/// number of threads may call one at once.
///
/// ```
/// use abft_ops::{FloatBatch, FloatWeights, LinearVerifier, Options, Verdict};
///
/// let weights = FloatWeights::nk(&[1.0_f32, 2.0, 3.0, 4.0], 2, 2).bias(&[0.5, -0.5]);
/// let verifier = LinearVerifier::new(weights, Options::new())?;
/// let batch = FloatBatch::new(&[5.0, 6.0], 1);
/// assert_eq!(verifier.verify(weights, batch, &[17.5, 38.5])?.verdict, Verdict::Clean);
/// assert!(verifier.verify(weights, batch, &[17.5, 38.51]).is_err());
/// # Ok::<(), abft_ops::Error>(())
/// ```
///
/// A checksum screens each row. One that it doubts is computed again in f64 and held to the proven
/// bound of [`abft_core::float`], so round-off never raises an alarm.
///
/// | [`Cause`](crate::Cause) of a fault | What is wrong |
/// |---|---|
/// | `Product` | The outputs in [`Fault::rows`], or the arithmetic that has judged them |
/// | `Weights` | The rows of the weight matrix in [`Fault::stored_rows`]. Rows of under 256 bytes may be named with their neighbours |
/// | `Parameters` | The bias |
/// | `Checksums` | The verifier's own memory. Build it again from weights that are known to be good |
///
/// The paper has no check for float layers, so [`Check::Paper`] leaves products unchecked.
#[derive(Debug)]
pub struct LinearVerifier {
    pub(crate) state: State,
    options: Options,
    kernels: Kernels,
}

impl LinearVerifier {
    /// The most outputs.
    pub const MAX_N: usize = abft_core::float::MAX_N;
    /// The most inputs.
    pub const MAX_K: usize = abft_core::float::MAX_K;

    /// Takes the checksums of `weights`, which it trusts, in two passes over them. At
    /// [`Check::Strict`] it does that twice, and compares. If a weight or the bias is not finite,
    /// the layer can be scrubbed, but its products are unchecked.
    ///
    /// # Errors
    /// If a length does not fit the shape, a size is above its limit, or the options are not valid.
    /// [`Error::Fault`] if the two results differ.
    pub fn new<T: FloatElement>(
        weights: FloatWeights<'_, T>,
        options: Options,
    ) -> Result<Self, Error> {
        let (kernels, layer) = (options.kernels()?, weights.erased.validate()?);
        let state = State::new(kernels, &layer)?;
        if options.check == Check::Strict && state.header != State::new(kernels, &layer)?.header {
            return Err(Fault::stored(OPERATOR, crate::Cause::Checksums, Vec::new()).into());
        }
        Ok(Self { state, options, kernels })
    }

    /// Verifies about `bytes` of the weights from `cursor` on, exactly. The first slice of each pass
    /// also has the bias and the verifier's own memory. Only this sees the lowest bits of a weight.
    ///
    /// # Errors
    /// [`Error::Fault`] if that part is corrupted; the cursor has moved on all the same.
    /// [`Error::Input`] if `weights` differ from the original ones in type, shape, layout, or in
    /// having a bias.
    pub fn scrub<T: FloatElement>(
        &self,
        weights: FloatWeights<'_, T>,
        cursor: &mut ScrubCursor,
        bytes: usize,
    ) -> Result<(), Error> {
        self.scrub_any(&weights.erased, cursor, bytes)
    }

    pub(crate) fn scrub_any(
        &self,
        weights: &AnyWeights<'_>,
        cursor: &mut ScrubCursor,
        bytes: usize,
    ) -> Result<(), Error> {
        let layer = self.state.admit(self.kernels, weights).inspect_err(|error| {
            if matches!(error, Error::Fault(_)) {
                cursor.end_pass();
            }
        })?;
        let (count, size) = weights.stored_bytes();
        let rows = cursor.advance(count, size, bytes);
        Ok(self.state.scrub(self.kernels, &layer, rows)?)
    }

    /// Scrubs the whole layer.
    ///
    /// # Errors
    /// As for [`LinearVerifier::scrub`].
    pub fn verify_weights<T: FloatElement>(
        &self,
        weights: FloatWeights<'_, T>,
    ) -> Result<(), Error> {
        self.scrub(weights, &mut ScrubCursor::new(), usize::MAX)
    }

    /// The bytes that it takes, with those on the heap.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.state.bytes.len().next_multiple_of(64)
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

    /// Changes its settings. The checksums stay as they are.
    ///
    /// # Errors
    /// If they are not valid. Nothing is changed then.
    pub fn set_options(&mut self, options: Options) -> Result<(), Error> {
        self.kernels = options.kernels()?;
        self.options = options;
        Ok(())
    }
}
