//! One product: validation and dispatch.

use super::check::Outcome;
use super::job::{Cause, Check, Job, coverage};
use super::packed::Packed;
use super::params::{Destination, Requantize};
use super::split;
use crate::backend::dispatch;
use crate::cpus::current_cpu;
use crate::error::{Error, at_least, holds_rows, within};
use crate::threads::Shared;
use crate::tile::stage::Activations;
use std::hint::black_box;
use std::ptr;

/// One product, ready to run.
#[derive(Debug)]
#[non_exhaustive]
pub struct Gemm<'a> {
    /// B.
    pub weights: &'a Packed,
    /// A.
    pub a: Activations<'a>,
    /// [`Check::Keyed`] unless changed.
    pub check: Check,
    /// What turns accumulators into outputs. It changes nothing unless changed.
    pub requantize: Requantize<'a>,
    /// Called on the accumulators and on the outputs.
    #[cfg(feature = "inject")]
    pub hook: Option<&'a crate::inject::Hook>,
}

impl<'a> Gemm<'a> {
    /// The checked product of `a` and `weights`, with zero points of 0 and scales of 1.
    #[inline]
    #[must_use]
    pub fn new(weights: &'a Packed, a: Activations<'a>) -> Self {
        Self {
            weights,
            a,
            check: Check::Keyed,
            requantize: Requantize::default(),
            #[cfg(feature = "inject")]
            hook: None,
        }
    }

    /// Writes the `[m, n]` result with rows `stride` apart, and returns the rows that failed a
    /// check, in order. With `checksums` and a u8 destination, it also writes each row's
    /// [`abft_core::gemm::keyed_sum`], and confirms the row by a second computation.
    ///
    /// # Errors
    /// If a slice is too short for its shape, the weights lack what the check needs, or memory is
    /// short.
    #[must_use = "the rows listed are wrong"]
    pub fn run(
        &self,
        destination: Destination<'_>,
        stride: usize,
        checksums: Option<&mut [i64]>,
    ) -> Result<Vec<(usize, Cause)>, Error> {
        self.run_locating(destination, stride, checksums, &mut Vec::new())
    }

    /// As [`Gemm::run`]. If rows fail, `cpus` is set to the CPUs that computed them, in any order.
    #[doc(hidden)]
    pub fn run_locating(
        &self,
        mut destination: Destination<'_>,
        stride: usize,
        checksums: Option<&mut [i64]>,
        cpus: &mut Vec<usize>,
    ) -> Result<Vec<(usize, Cause)>, Error> {
        let (Activations { m, k, .. }, weights) = (self.a, &self.weights.weights);
        let n = weights.n;
        within("the length of a row of activations", k, weights.k, weights.k)?;
        holds_rows("the number of activations", self.a.bytes.len(), (m, k), self.a.stride)?;
        let (out, out_len, kind) = destination.parts();
        holds_rows("the number of outputs", out_len, (m, n), stride)?;
        at_least("the number of input checksums", self.a.checksums.map_or(m, <[_]>::len), m)?;
        at_least("the number of output checksums", checksums.as_deref().map_or(m, <[_]>::len), m)?;
        let paper = usize::from(self.check == Check::Paper);
        at_least("the number of paper columns", weights.paper_column.into(), paper)?;
        self.requantize.validate(n)?;
        if m == 0 || n == 0 {
            if let Some(checksums) = checksums {
                checksums[..m].fill(0);
            }
            return Ok(Vec::new());
        }
        let job = Job {
            weights,
            a: &self.a,
            check: self.check,
            requantize: &self.requantize,
            out: Shared(out),
            out_stride: stride,
            kind,
            out_checksums: checksums.map(|checksums| Shared(checksums.as_mut_ptr())),
            #[cfg(feature = "inject")]
            hook: self.hook,
        };
        let mut outcome = Outcome::default();
        // SAFETY: all that `Job` requires was checked above, and the outputs stay borrowed.
        dispatch!(self.weights.kernels, isa => unsafe { split::run(isa, &job, &mut outcome) })?;
        // The arguments are read again, so that the job's copies of them are checked too.
        let (this, (out, _, kind)) = (black_box(self), black_box(&mut destination).parts());
        let covered = outcome.coverage == coverage(out, stride, &(0..this.a.m), &(0..job.strips()))
            && (job.check, job.kind) == (this.check, kind);
        let faults = if covered || !matches!(this.check, Check::Keyed | Check::Strict) {
            outcome.faults
        } else {
            (0..m).map(|row| (row, Cause::Coverage)).collect()
        };
        if !faults.is_empty() {
            *cpus = outcome.cpus.unwrap_or_else(|| Vec::from_iter(current_cpu()));
        }
        faults.into_all()
    }

    /// Whether both have the same scalars, and point at the same memory.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn is_same(&self, other: &Self) -> bool {
        let shape = |a: &Activations<'_>| (a.m, a.k, a.stride, a.signed);
        ptr::eq(self.weights, other.weights)
            && ptr::eq(self.a.bytes, other.a.bytes)
            && shape(&self.a) == shape(&other.a)
            && self.check == other.check
            && self.requantize.is_same(&other.requantize)
    }
}
