//! A product that the caller's function computes, and computes again after a fault.

use super::operands::{AnyBatch, AnyWeights};
use super::{FloatBatch, FloatElement, FloatWeights, LinearVerifier, OPERATOR, Verification};
use crate::recovery::{all_rows, changed_input, recover, with_second_opinion};
use crate::{Check, Error, Fault, Persistence, Verdict};
use abft_kernels::screen::{Matrix, Shape};
use std::hint::black_box;

impl LinearVerifier {
    /// Lets `compute` write all of `outputs`, and [verifies](LinearVerifier::verify) them.
    ///
    /// With [`OnFault::Recover`](crate::OnFault::Recover), `compute` is called again after a wrong
    /// product, up to three times. It always gets the whole batch, since a library's bits may depend
    /// on the number of rows. Then, and at [`Check::Strict`], the inputs and the addend must be the
    /// same at the end as at the start.
    ///
    /// # Errors
    /// Those of `compute`, and as for [`LinearVerifier::verify`]. If the arguments are refused,
    /// `compute` is not called. It can pass on an error of its own as
    /// `std::io::Error::other(error).into()`.
    pub fn run<T: FloatElement>(
        &self,
        weights: FloatWeights<'_, T>,
        batch: FloatBatch<'_, T>,
        outputs: &mut [T],
        mut compute: impl FnMut(&mut [T]) -> Result<(), Error>,
    ) -> Result<Verification, Error> {
        let compute = &mut |bytes: &mut [u8]| compute(bytemuck::cast_slice_mut(bytes));
        self.run_any((&weights.erased, &batch.erased), bytemuck::cast_slice_mut(outputs), compute)
    }

    fn run_any(
        &self,
        (weights, batch): (&AnyWeights<'_>, &AnyBatch<'_>),
        outputs: &mut [u8],
        compute: &mut dyn FnMut(&mut [u8]) -> Result<(), Error>,
    ) -> Result<Verification, Error> {
        let (m, before) = (batch.m, self.input_digest(weights, batch, outputs)?);
        // The arguments have been accepted, so a later refusal means that they have changed.
        let as_fault = |error| match error {
            Error::Fault(_) => error,
            Error::Input(ref it) if it.kind() == crate::InputErrorKind::Limit => error,
            _ => changed_input(OPERATOR, m).into(),
        };
        let mut attempt = || {
            compute(outputs)?;
            self.verify_any(weights, batch, outputs).map_err(as_fault)
        };
        let found = match attempt() {
            Ok(found) if self.options.check != Check::Strict => return Ok(found),
            // No retry mends what is stored.
            Err(Error::Fault(first)) if first.persistence != Persistence::Persistent => {
                self.retry(first, &mut attempt)?
            }
            other => other?,
        };
        if before != self.input_digest(weights, batch, outputs).map_err(as_fault)? {
            return Err(changed_input(OPERATOR, m).into());
        }
        Ok(found)
    }

    /// Responds to the `first` fault as the options say. To [`recover`], the batch is one row.
    #[cold]
    fn retry(
        &self,
        first: Fault,
        attempt: &mut dyn FnMut() -> Result<Verification, Error>,
    ) -> Result<Verification, Error> {
        let mut last = Err(first.clone().into());
        let again = &mut |_| {
            if matches!(last, Err(Error::Fault(_))) {
                last = attempt();
            }
            Ok(all_rows(last.is_err().into(), first.cause))
        };
        let (Ok(Fault { persistence, .. }) | Err(Fault { persistence, .. })) =
            recover(OPERATOR, self.options.on_fault, 1, &all_rows(1, first.cause), again);
        match last {
            Ok(found) => Ok(Verification {
                verdict: Verdict::Recovered(Fault { persistence, ..first }),
                ..found
            }),
            Err(Error::Fault(fault)) => Err(Fault { persistence, ..fault }.into()),
            Err(other) => Err(other),
        }
    }

    /// Validates a call. If the options ask for one, returns a digest of its inputs and addend.
    fn input_digest(
        &self,
        weights: &AnyWeights<'_>,
        batch: &AnyBatch<'_>,
        outputs: &[u8],
    ) -> Result<u32, Error> {
        let mut digest = 0;
        with_second_opinion(OPERATOR, (|| batch.m, || true), || {
            let layer = self.state.admit(self.kernels, black_box(weights))?;
            let rows = black_box(batch).validate(&layer, outputs)?;
            let Shape { format, n, k } = layer.shape;
            let add = |digest, (matrix, width): (Matrix<'_>, usize)| {
                let count = if matrix.stride == 0 || width == 0 { batch.m.min(1) } else { batch.m };
                let rows = (0..count).map(|row| matrix.row(format, row, width));
                rows.fold(digest, |digest, row| self.kernels.digest(digest, row))
            };
            if self.options.digests_input() {
                let addend = rows.addend.map(|addend| (addend, n));
                digest = addend.into_iter().chain([(rows.inputs, k)]).fold(!0, add);
            }
            Ok(Verdict::Unchecked)
        })?;
        Ok(digest)
    }
}
