//! The check of a product: validate, screen, and hand the rows that the screen doubts to the judge.
//!
//! It writes nothing. So a passing fault that strikes the check, and makes it skip a row, finds a
//! product that is right. The check needs no coverage checksum, unlike those of operators that compute.

use super::operands::{AnyBatch, AnyWeights};
use super::{FloatBatch, FloatElement, FloatWeights, LinearVerifier, OPERATOR};
use crate::recovery::with_second_opinion;
use crate::{Error, Fault, Verdict};
use abft_kernels::screen::Screen;
use bytemuck::cast_slice;
use std::hint::black_box;

/// What became of the rows of a float product in which no fault remains.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verification {
    /// [`Verdict::Clean`] only if no row is unchecked. [`Verdict::Recovered`] speaks of the rows
    /// that are checked.
    pub verdict: Verdict,
    /// The rows that the screen doubted, and that were computed again in f64. That is slow.
    pub judged: usize,
    /// The rows that were not checked in full: an operand is not finite, an output may have
    /// overflowed, or checks are off.
    pub unchecked: usize,
}

impl Verification {
    pub(super) fn new(judged: usize, unchecked: usize) -> Self {
        let verdict = if unchecked == 0 { Verdict::Clean } else { Verdict::Unchecked };
        Self { verdict, judged, unchecked }
    }
}

impl LinearVerifier {
    /// Checks the `[m, n]` outputs that something else has computed from `weights` and `batch`. It
    /// may have summed in any order and rounding mode, in f32 or wider, and may have rounded to a
    /// 16-bit type before and after the bias. The weights are read only if a row is doubted.
    ///
    /// [`Check::Strict`](crate::Check::Strict) adds nothing here, and nothing is computed again.
    /// [`LinearVerifier::run`] does both.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails. [`Error::Input`] if a length does not fit the shape, or as
    /// for [`LinearVerifier::scrub`].
    #[inline]
    pub fn verify<T: FloatElement>(
        &self,
        weights: FloatWeights<'_, T>,
        batch: FloatBatch<'_, T>,
        outputs: &[T],
    ) -> Result<Verification, Error> {
        self.verify_any(&weights.erased, &batch.erased, cast_slice(outputs))
    }

    pub(super) fn verify_any(
        &self,
        weights: &AnyWeights<'_>,
        batch: &AnyBatch<'_>,
        outputs: &[u8],
    ) -> Result<Verification, Error> {
        let (mut judged, mut unchecked) = (0, 0);
        // A corrupted header is a fault before any argument is refused.
        let verdict = with_second_opinion(OPERATOR, (|| batch.m, || true), || {
            let found = self.attempt(black_box(weights), black_box(batch), outputs)?;
            (judged, unchecked) = (found.judged, found.unchecked);
            Ok(found.verdict)
        })?;
        Ok(Verification { verdict, judged, unchecked })
    }

    fn attempt(
        &self,
        weights: &AnyWeights<'_>,
        batch: &AnyBatch<'_>,
        outputs: &[u8],
    ) -> Result<Verification, Error> {
        let (kernels, layer) = (self.kernels, self.state.admit(self.kernels, weights)?);
        let (rows, shape, m) = (batch.validate(&layer, outputs)?, layer.shape, batch.m);
        if !self.options.checks_parameters() {
            return Ok(Verification { verdict: Verdict::Unchecked, judged: 0, unchecked: m });
        }
        if shape.n == 0 {
            return Ok(Verification::new(0, 0));
        }
        let screen = Screen {
            kernels,
            shape,
            encoded: self.state.encoded(shape),
            m,
            inputs: rows.inputs,
            addend: rows.addend,
            outputs: rows.outputs,
            precision: batch.precision,
        };
        let doubts = self.state.is_finite().then(|| screen.doubts()).transpose()?;
        let confirmed = self.state.confirm(kernels, &layer);
        confirmed.map_err(|fault| Fault { rows: crate::fault::all_or_none(0..m), ..fault })?;
        match doubts {
            Some(doubts) if doubts.is_empty() => Ok(Verification::new(0, 0)),
            Some(doubts) => Ok(self.judge(&layer, &screen, doubts)?),
            None => Ok(Verification::new(0, m)),
        }
    }
}
