//! A call: validate, multiply and check, make sure that all was checked, recover.

use super::{Interaction, Vectors};
use crate::error::invalid;
use crate::fault::Hits;
use crate::matrix::stride_of;
use crate::recovery::{all_rows, checked, unless_refused, with_second_opinion};
use crate::{Cause, Check, Error, Fault, Operator, Output, PairOrder, Persistence, Verdict};
use abft_kernels::FloatMode;
use abft_kernels::interact::{self, Interact, Outcome, Rows};
use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;

impl Interaction {
    /// Writes one row of [`Interaction::width`] for each request. A product starts from +0, and is
    /// `sum = fma(x[k], y[k], sum)` for each k in order. Infinities, NaN and overflow propagate as
    /// IEEE 754 says, and are not faults. A product that is NaN has the bits `0x7fc00000`.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails. [`Error::Input`] if a length does not fit the shape;
    /// nothing is written then.
    pub fn run<'o>(
        &self,
        vectors: Vectors<'_>,
        out: impl Into<Output<'o, f32>>,
    ) -> Result<Verdict, Error> {
        let (mut out, intact) = (out.into(), || self.is_intact());
        with_second_opinion(Operator::Interaction, (|| vectors.requests, intact), || {
            let (vectors, out) = black_box((&vectors, &mut out));
            vectors.validate(self.shape)?;
            let (requests, width) = (vectors.requests, self.width());
            stride_of("the output", out.values.len(), (requests, width), out.stride)?;
            let is_empty = requests == 0 || width == 0;
            if !self.options.checks_parameters() {
                let done = is_empty || self.attempt(vectors, out, &(0..requests))?.is_empty();
                return if done { Ok(Verdict::Unchecked) } else { Err(lost(requests)) };
            }
            if is_empty {
                return self.conclude(vectors, requests).map(|()| Verdict::Clean);
            }
            let done = Cell::new(0);
            let verdict = checked(
                (Operator::Interaction, &self.options),
                requests,
                out,
                // The output's place is noted first, since reading the input takes a while.
                |out| black_box(out.place()) ^ vectors.digest(self.shape, self.kernels),
                |out, rows| {
                    let hits = self.attempt(vectors, out, &rows)?;
                    done.set(done.get() + black_box(&rows).len());
                    Ok(hits)
                },
            )?;
            self.conclude(vectors, done.get()).map(|()| verdict)
        })
    }

    /// Checks contiguous output rows that something else has computed, in f32 or wider and in any
    /// order of summation. The copy of the dense vector must be exact. The products are held to the
    /// round-off bound, also at [`Check::Strict`], and nothing is computed again. No bound applies
    /// to a request whose vectors are not finite or may overflow. If there is one, and no other
    /// request fails, the verdict is [`Verdict::Unchecked`].
    ///
    /// # Errors
    /// As for [`Interaction::run`]. [`Error::Input`] also if this thread does not round to nearest,
    /// since the bound would not hold for what it has computed.
    pub fn verify(
        &self,
        vectors: Vectors<'_>,
        outputs: &[f32],
        order: PairOrder,
    ) -> Result<Verdict, Error> {
        if let Some(direction) = FloatMode::current().direction()
            && self.options.checks_parameters()
        {
            return Err(invalid!(Value, "the rounding mode is {direction}, expected to nearest"));
        }
        let intact = || self.is_intact();
        with_second_opinion(Operator::Interaction, (|| vectors.requests, intact), || {
            let (vectors, values) = black_box((&vectors, outputs));
            vectors.validate(self.shape)?;
            let rows = 0..vectors.requests;
            let stride = stride_of("the output", values.len(), (rows.end, self.width()), None)?;
            if !self.options.checks_parameters() {
                return Ok(Verdict::Unchecked);
            }
            let mut verdict = Verdict::Clean;
            if !values.is_empty() {
                let out = Rows { values, stride };
                let outcome = unless_refused(self.describe(vectors, &rows).verify(out, order))?;
                if outcome.as_ref().is_some_and(|outcome| outcome.undecided) {
                    verdict = Verdict::Unchecked;
                }
                let hits = self.hits(outcome, vectors, &rows, out);
                if !hits.is_empty() {
                    // Its CPUs are those of the check, and not of the product.
                    return Err(fault(&Hits { cpus: Vec::new(), ..hits }));
                }
            }
            self.conclude(vectors, rows.end).map(|()| verdict)
        })
    }

    /// Computes and checks some requests of a validated call.
    fn attempt(
        &self,
        vectors: &Vectors<'_>,
        out: &mut Output<'_, f32>,
        rows: &Range<usize>,
    ) -> Result<Hits, Error> {
        #[cfg_attr(not(feature = "inject"), expect(unused_mut))]
        let mut job = self.describe(vectors, rows);
        #[cfg(feature = "inject")]
        let hook = self.hook.as_ref().map(|hook| hook.starting_at(rows.start));
        #[cfg(feature = "inject")]
        {
            job.hook = hook.as_ref();
        }
        let stride = out.stride.unwrap_or(self.width());
        let outcome = unless_refused(job.run(&mut out.values[rows.start * stride..], stride))?;
        // The arguments are read again, so that the job's copies of them are checked too.
        let (this, vectors, out, rows) = black_box((self, vectors, &*out, rows));
        if outcome.is_some() && !this.options.checks_parameters() {
            return Ok(Hits::default());
        }
        let stride = out.stride.unwrap_or(this.width());
        let values = &out.values[rows.start * stride..];
        Ok(this.hits(outcome, vectors, rows, Rows { values, stride }))
    }

    /// The requests that failed, or all of them unless the kernel has checked just these.
    fn hits(
        &self,
        outcome: Option<Outcome>,
        vectors: &Vectors<'_>,
        rows: &Range<usize>,
        out: Rows<'_>,
    ) -> Hits {
        match outcome {
            Some(outcome) if outcome.coverage == self.describe(vectors, rows).coverage(out) => {
                let mut hits = Hits { cpus: outcome.cpus, ..Hits::default() };
                hits.rows.append(outcome.faults, |row| (row, Cause::Interaction));
                hits
            }
            // Any of its threads may be the one.
            Some(outcome) if outcome.split => {
                Hits { cpus: Vec::new(), ..all_rows(rows.len(), Cause::Bookkeeping) }
            }
            _ => all_rows(rows.len(), Cause::Bookkeeping),
        }
    }

    /// The last checks of a call, after attempts on `done` requests have passed.
    fn conclude(&self, vectors: &Vectors<'_>, done: usize) -> Result<(), Error> {
        let (this, &Vectors { requests, .. }) = black_box((self, vectors));
        if !(this.is_intact() && this.options.checks_parameters()) {
            return Err(fault(&all_rows(requests, Cause::Parameters)));
        }
        if done < requests { Err(lost(requests)) } else { Ok(()) }
    }

    /// Some requests, as the kernels take them.
    #[inline]
    fn describe<'a>(&self, vectors: &Vectors<'a>, rows: &Range<usize>) -> Interact<'a> {
        let (shape, kernels, requests) = (self.shape, self.kernels, rows.len());
        let [first, others] = vectors.parts(shape, rows.start);
        let check = match self.options.check {
            Check::Off | Check::Paper => interact::Check::Off,
            Check::Default => interact::Check::Sums,
            Check::Strict => interact::Check::Exact,
        };
        Interact { kernels, shape, requests, first, others, check, hook: None }
    }
}

#[cold]
fn fault(hits: &Hits) -> Error {
    Fault::of_rows(Operator::Interaction, hits, Persistence::Unknown).into()
}

/// The fault of a call that has lost track of its requests.
#[cold]
fn lost(requests: usize) -> Error {
    fault(&all_rows(requests, Cause::Bookkeeping))
}
