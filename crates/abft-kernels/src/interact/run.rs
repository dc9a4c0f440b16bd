//! A call: its requests are split over threads, and each thread computes and judges them in blocks.

use super::job::{Check, Interact, Request, Rows};
use super::multiply::{COLUMNS, multiply};
use super::screen;
use crate::backend::dispatch;
use crate::cpus::current_cpu;
use crate::error::Error;
use crate::failures::Failures;
use crate::scratch::{Line, reserve, scratch, with_local};
use crate::simd::Simd;
use crate::threads::{Shared, concat, map_reduce, worth};
use abft_core::Verdict;
use abft_core::interaction::{self, PairOrder};
use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;

/// The vectors and outputs of a block are still in the first-level cache when it is checked.
const BLOCK_VALUES: usize = 4 << 10;

thread_local! {
    #[expect(clippy::box_collection, reason = "`with_local` lends out a box")]
    static SCRATCH: Cell<Option<Box<Vec<Line>>>> = const { Cell::new(None) };
}

/// What the checks of a call found.
#[derive(Debug, Default)]
#[must_use = "the requests listed are wrong"]
pub struct Outcome {
    /// The requests that failed, in order.
    pub faults: Failures<usize>,
    /// The CPUs that checked them, where that is known.
    pub cpus: Vec<usize>,
    /// Whether several tasks took part.
    pub split: bool,
    /// A sum over the sizes and addresses that the checks really used. Compare it with
    /// [`Interact::coverage`] of a second description of the call.
    pub coverage: u64,
    /// Whether [`Interact::verify`] met a request that no bound applies to.
    pub undecided: bool,
}

impl Outcome {
    fn add(&mut self, index: usize, stamp: u64, passed: bool) {
        self.coverage = self.coverage.wrapping_add(stamp);
        if !passed {
            self.faults.push(index);
            let cpu = current_cpu().filter(|cpu| !self.cpus.contains(cpu));
            self.cpus.extend(cpu);
        }
    }

    fn merge(self, later: Self) -> Self {
        let coverage = self.coverage.wrapping_add(later.coverage);
        Self {
            faults: self.faults.merge(later.faults),
            cpus: concat(self.cpus, later.cpus),
            split: true,
            coverage,
            undecided: self.undecided || later.undecided,
        }
    }
}

impl Interact<'_> {
    /// Writes the outputs of each request, `stride` apart.
    ///
    /// # Errors
    /// If a size is out of range, a slice is too short for its shape, or memory is short.
    pub fn run(&self, out: &mut [f32], stride: usize) -> Result<Outcome, Error> {
        self.validate(Rows { values: out, stride })?;
        let (width, shared) = (self.shape.width(), &Shared(out.as_mut_ptr()));
        // About 50 multiply-adds per nanosecond.
        self.split(width.saturating_mul(self.shape.dim + 16) / 50, &|requests, lines| {
            let len = (requests.len() - 1) * stride + width;
            // SAFETY: `out` stays borrowed, and was found to hold every request without overlap. No
            // other task has these requests.
            let out = unsafe {
                std::slice::from_raw_parts_mut(shared.0.add(requests.start * stride), len)
            };
            self.run_part(requests, (out, stride), lines)
        })
    }

    /// Holds outputs that something else has computed to the round-off bound.
    ///
    /// # Errors
    /// As for [`Interact::run`].
    pub fn verify(&self, out: Rows<'_>, order: PairOrder) -> Result<Outcome, Error> {
        self.validate(out)?;
        self.split(self.shape.count * (self.shape.dim + 64) / 16, &|requests, lines| {
            let mut outcome = Outcome::default();
            for index in requests {
                let (request, out) = (self.request(index), out.get(index, self.shape.width()));
                let verdict = self.judge(&request, out, order, lines);
                outcome.undecided |= verdict == Verdict::Inconclusive;
                outcome.add(index, request.stamp(out), verdict != Verdict::Fault);
            }
            outcome
        })
    }

    /// Checks, on this thread, outputs that [`Interact::run`] has written with [`Check::Off`].
    ///
    /// # Errors
    /// As for [`Interact::run`].
    pub fn check_written(&self, out: &mut [f32], stride: usize) -> Result<Outcome, Error> {
        self.validate(Rows { values: out, stride })?;
        let mut outcome = Outcome::default();
        self.with_scratch(|lines| {
            self.check_block(0..self.requests, (out, stride), lines, &mut outcome);
        })?;
        Ok(outcome)
    }

    /// Lends out this thread's memory, with room for the panels and for a line for each vector.
    fn with_scratch<R>(&self, work: impl FnOnce(&mut Vec<Line>) -> R) -> Result<R, Error> {
        let panels = (4 * COLUMNS * self.shape.dim).div_ceil(size_of::<Line>());
        with_local(&SCRATCH, |lines| {
            reserve(lines, panels.max(self.shape.count)).map(|()| work(lines))
        })
    }

    /// Runs `part` on ranges of requests that are not empty. Each request takes `nanoseconds`.
    fn split(
        &self,
        nanoseconds: usize,
        part: &(dyn Fn(Range<usize>, &mut Vec<Line>) -> Outcome + Sync),
    ) -> Result<Outcome, Error> {
        let (requests, threads) = (self.requests, worth(self.requests.saturating_mul(nanoseconds)));
        if requests == 0 {
            return Ok(Outcome::default());
        }
        // Several tasks for each thread even out a core that is slow or starts late.
        let each = requests.div_ceil(if threads == 1 { 1 } else { 4 * threads });
        let task = |task: usize| {
            self.with_scratch(|lines| part(task * each..requests.min((task + 1) * each), lines))
        };
        let tasks = requests.div_ceil(each);
        map_reduce(threads.min(tasks), 0..tasks, &task, &|first, later| Ok(first?.merge(later?)))
    }

    /// Computes and checks `requests`, whose outputs start at the start of `out`.
    fn run_part(
        &self,
        requests: Range<usize>,
        (out, stride): (&mut [f32], usize),
        lines: &mut Vec<Line>,
    ) -> Outcome {
        let (width, mut outcome) = (self.shape.width(), Outcome::default());
        let height = BLOCK_VALUES.div_ceil(self.shape.count * self.shape.dim + width + 1);
        for start in requests.clone().step_by(height) {
            let block = start..requests.end.min(start + height);
            for index in block.clone() {
                let request = self.request(index);
                let out = &mut out[(index - requests.start) * stride..][..width];
                let copied = request.shape.copied();
                out[..copied].copy_from_slice(&request.first[..copied]);
                self.products::<false>(&request, out, lines);
                #[cfg(feature = "inject")]
                if let Some(hook) = self.hook {
                    hook.call(crate::inject::Site::Interaction { request: index, values: out });
                }
            }
            // The check reads the arguments again, so that it shares no copy with the computation.
            let out = &mut out[(start - requests.start) * stride..];
            black_box(self).check_block(block, (out, stride), lines, &mut outcome);
        }
        outcome
    }

    /// Checks `requests`, whose outputs start at the start of `out`.
    fn check_block(
        &self,
        requests: Range<usize>,
        (out, stride): (&mut [f32], usize),
        lines: &mut Vec<Line>,
        outcome: &mut Outcome,
    ) {
        for index in requests.clone().take_while(|_| self.check != Check::Off) {
            let request = self.request(index);
            let out = &mut out[(index - requests.start) * stride..][..self.shape.width()];
            let passed = match self.judge(&request, out, PairOrder::Lower, lines) {
                Verdict::Fault => false,
                Verdict::Clean if self.check == Check::Sums => true,
                _ => self.products::<true>(&request, out, lines),
            };
            outcome.add(index, request.stamp(out), passed);
        }
    }

    /// [`multiply`] for the products among the outputs of a request.
    fn products<const CONFIRM: bool>(
        &self,
        request: &Request<'_>,
        out: &mut [f32],
        lines: &mut Vec<Line>,
    ) -> bool {
        let panels = scratch(lines, COLUMNS * request.shape.dim);
        let out = &mut out[request.shape.copied()..];
        dispatch!(self.kernels, isa => multiply::<_, CONFIRM>(isa.base(), request, panels, out))
    }

    /// Compares the copy of the first vector bit for bit, and holds the products to the identity.
    fn judge(
        &self,
        request: &Request<'_>,
        out: &[f32],
        order: PairOrder,
        lines: &mut Vec<Line>,
    ) -> Verdict {
        let (shape, bits) = (request.shape, bytemuck::cast_slice::<f32, u32>);
        let (copy, products) = out.split_at(shape.copied());
        if shape.copy && bits(copy) != bits(request.first) {
            return Verdict::Fault;
        }
        let sums = scratch(lines, shape.count);
        let passes = dispatch!(self.kernels, isa => if order == PairOrder::Lower {
            screen::passes::<_, true>(isa.base(), request, products, sums)
        } else {
            screen::passes::<_, false>(isa.base(), request, products, sums)
        });
        if passes {
            return Verdict::Clean;
        }
        std::hint::cold_path();
        // The sizes are validated, so the check refuses only what a fault has made of them.
        interaction::Request::with_dense(request.first, request.others, shape.count - 1)
            .and_then(|request| request.verify(products, order, scratch(lines, shape.dim)))
            .unwrap_or(Verdict::Fault)
    }
}
