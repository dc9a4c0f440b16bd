//! Protection for data that waits in memory between two operators.

use crate::{Cause, Check, Error, Fault, Operator, Options, Persistence};
use abft_kernels::Kernels;
use bytemuck::Pod;
use std::hint::black_box;

/// A digest of a buffer that one operator has written and another will read.
///
/// A call vouches for its output only until it returns, and takes its input on trust. Write the
/// buffer through [`Seal::produce`], and call [`Seal::verify`] *after* its last use. Both do nothing
/// below [`Check::Default`].
///
/// ```
/// use abft_ops::{Options, Quant, Seal};
///
/// let (quant, options, mut values) = (Quant::new(0.5, 0)?, Options::new(), [0.0; 2]);
/// let seal = Seal::produce(options, &mut values, |values| {
///     quant.dequantize_checked(&[1_u8, 2], values, options).map(drop)
/// })?;
/// seal.verify(&values)?;
/// values[1] = -1.0;
/// assert!(seal.verify(&values).is_err());
/// # Ok::<(), abft_ops::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a seal protects nothing until it is verified"]
pub struct Seal(Option<(Kernels, u32)>);

impl Seal {
    /// Lets `producer` fill `values`, and takes their digest.
    ///
    /// That leaves the moments between the producer's own check and the digest. At
    /// [`Check::Strict`] they are covered too: `producer` runs again after the digest, so it must
    /// give the same bits each time.
    ///
    /// # Errors
    /// Those of `producer`, and [`Error::Input`] if the options are not valid.
    pub fn produce<T: Pod>(
        options: Options,
        values: &mut [T],
        mut producer: impl FnMut(&mut [T]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let kernels = options.kernels()?;
        producer(values)?;
        let seal = Self(options.checks_parameters().then(|| (kernels, digest(kernels, values))));
        if options.check == Check::Strict {
            black_box(&mut producer)(values)?;
        }
        Ok(seal)
    }

    /// # Errors
    /// [`Error::Fault`] unless `values` are those that were sealed. One flipped bit always shows.
    pub fn verify<T: Pod>(&self, values: &[T]) -> Result<(), Error> {
        if self.0.is_some_and(|(kernels, sealed)| sealed != digest(kernels, black_box(values))) {
            // It may have been one glitch, of which the next run of the producer leaves nothing.
            let fault = Fault::stored(Operator::Seal, Cause::Activations, Vec::new());
            return Err(Fault { persistence: Persistence::Unknown, ..fault }.into());
        }
        Ok(())
    }
}

/// It starts from the length, so that runs of zeros differ.
fn digest<T: Pod>(kernels: Kernels, values: &[T]) -> u32 {
    kernels.digest(!(values.len() as u32), bytemuck::cast_slice(values))
}
