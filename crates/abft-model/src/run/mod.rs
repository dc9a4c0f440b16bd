//! A call, from its arguments to its verdict.
//!
//! `arguments` validates them. `attempt` has `cut` divide the batch into slices and `slice` run
//! the plan on each, and delivers the outputs. `report` turns the requests that failed into one
//! fault. This file decides whether to try again.

mod arguments;
mod attempt;
mod cut;
mod report;
mod slice;

use crate::fault::{CALL, PLAN};
use crate::{
    Cause, Check, Error, Fault, Graph, InputErrorKind, Model, OnFault, Persistence, Profile,
    Tensor, Verdict,
};
use abft_kernels::{FloatMode, with_local};
use attempt::Workspace;
use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// How often [`OnFault::Recover`] runs a batch again.
const RETRIES: usize = 3;

thread_local! {
    static WORKSPACE: Cell<Option<Box<Workspace>>> = const { Cell::new(None) };
}

/// The arguments of a call.
struct Arguments<'a, 'b, 'c> {
    inputs: &'a [(&'a str, Tensor<'a>)],
    outputs: &'a mut [(&'b str, &'c mut [f32])],
    /// For a profile, the nanoseconds of each step. Otherwise empty.
    times: &'a [AtomicU64],
}

impl Model {
    /// Scores a batch. It takes every input by its name, in any order, and fills those outputs that
    /// it is given. The batch size follows from the inputs, and may be 0.
    ///
    /// Any number of threads can call it at once. It takes no lock, and once a thread has run a batch
    /// of some size and length, a call that finds no fault allocates nothing. The backend, the threads and the
    /// thread's floating-point mode change no bit.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails; the requests that it does not list have their scores.
    /// [`Error::Input`] if a name, a type, a shape, an offset or an id is wrong, or memory is short;
    /// nothing is written then.
    pub fn run(
        &self,
        inputs: &[(&str, Tensor<'_>)],
        outputs: &mut [(&str, &mut [f32])],
    ) -> Result<Verdict, Error> {
        self.call(&mut Arguments { inputs, outputs, times: &[] })
    }

    /// The number of requests in `inputs`, from which the lengths of the outputs follow.
    ///
    /// # Errors
    /// As for [`Model::run`], for the names, types and shapes of the inputs.
    pub fn requests(&self, inputs: &[(&str, Tensor<'_>)]) -> Result<usize, Error> {
        let plan = self.plan_of(inputs)?;
        if !plan.words.is_intact(self.kernels) {
            return Err(Fault::stored(PLAN, Cause::Plan).into());
        }
        with_local(&WORKSPACE, |work| arguments::bind(plan.program(), inputs, &mut work.orders[0]))
    }

    /// As [`Model::run`] on one thread, and gives the time of each step with its checks. Run the
    /// model first, or the times include warming it up.
    ///
    /// # Errors
    /// As for [`Model::run`]. A fault that it recovers from shows only in [`Model::stats`].
    pub fn profile(
        &self,
        inputs: &[(&str, Tensor<'_>)],
        outputs: &mut [(&str, &mut [f32])],
    ) -> Result<Profile, Error> {
        let steps = &self.plan_of(inputs)?.steps;
        let times = Vec::from_iter(steps.iter().map(|_| AtomicU64::new(0)));
        let start = std::time::Instant::now();
        crate::single_threaded(|| self.call(&mut Arguments { inputs, outputs, times: &times }))?;
        let (total, times) =
            (start.elapsed(), times.iter().map(|time| Duration::from_nanos(time.load(Relaxed))));
        Ok(Profile { steps: steps.iter().cloned().zip(times).collect(), total })
    }

    fn call(&self, arguments: &mut Arguments<'_, '_, '_>) -> Result<Verdict, Error> {
        let places = arguments.places();
        let (mut result, passed) = FloatMode::standard(|| {
            with_local(&WORKSPACE, |work| (self.recovering(arguments, work), work.passed))
        });
        // Both sides of every check find their addresses from the caller's lists.
        if places != black_box(&*arguments).places() && self.options.check != Check::Off {
            result = Err(self.lost(arguments, Cause::Arguments).into());
        }
        let counters = &self.counters;
        match &result {
            Ok(Verdict::Recovered(_)) => drop(counters.recovered.fetch_add(1, Relaxed)),
            Err(Error::Fault(fault)) => {
                counters.faults.fetch_add(1, Relaxed);
                self.erase(arguments, fault);
            }
            Err(_) => return result,
            Ok(_) => {}
        }
        counters.calls.fetch_add(1, Relaxed);
        counters.requests.fetch_add(if result.is_ok() { passed as u64 } else { 0 }, Relaxed);
        result
    }

    /// Makes an attempt, and more after a fault if the options say so.
    fn recovering(
        &self,
        arguments: &mut Arguments<'_, '_, '_>,
        work: &mut Workspace,
    ) -> Result<Verdict, Error> {
        let (check, recovers) = (self.options.check, self.options.on_fault == OnFault::Recover);
        if check == Check::Off {
            return self.blaming_rightly(arguments, work).map(|()| Verdict::Unchecked);
        }
        // A retry from corrupted input would pass every check.
        let before = (recovers || check == Check::Strict).then(|| arguments.digest(self.kernels));
        let result = match self.blaming_rightly(arguments, work) {
            Ok(()) if check != Check::Strict => return Ok(Verdict::Clean),
            Ok(()) => Ok(Verdict::Clean),
            Err(Error::Fault(first)) if recovers => {
                self.retry(arguments, work, first).map(Verdict::Recovered)
            }
            // A fault vouches for the requests that it does not list.
            Err(fault @ Error::Fault(_)) if before.is_some() => Err(fault),
            Err(error) => return Err(error),
        };
        if before != Some(black_box(&*arguments).digest(self.kernels)) {
            return Err(Fault {
                persistence: Persistence::Persistent,
                ..self.lost(arguments, Cause::Arguments)
            }
            .into());
        }
        result
    }

    /// Runs the whole batch again, since a store to a wrong address may have spoiled any request.
    /// Returns the `first` fault once that passes.
    #[cold]
    fn retry(
        &self,
        arguments: &mut Arguments<'_, '_, '_>,
        work: &mut Workspace,
        mut first: Box<Fault>,
    ) -> Result<Box<Fault>, Error> {
        let mut last = Box::new(Fault::new(CALL, first.cause, 0));
        for _ in 0..RETRIES {
            match self.attempt(arguments, work) {
                Ok(()) => return Ok(report::settled(first, Persistence::Transient)),
                Err(Error::Fault(fault)) => last = fault,
                // The first attempt accepted these arguments.
                Err(_) => *last = self.lost(arguments, Cause::Arguments),
            }
            first.cpus = report::sorted(first.cpus.iter().chain(&last.cpus).copied());
        }
        last.cpus = first.cpus;
        Err(Error::Fault(report::settled(last, Persistence::Persistent)))
    }

    /// An attempt whose refusal is the caller's mistake only if a second one refuses in the same words.
    fn blaming_rightly(
        &self,
        arguments: &mut Arguments<'_, '_, '_>,
        work: &mut Workspace,
    ) -> Result<(), Error> {
        let first = match self.attempt(arguments, work) {
            Err(Error::Input(first)) => first,
            other => return other,
        };
        std::hint::cold_path();
        match self.attempt(black_box(arguments), work) {
            Err(Error::Input(second)) if second == first => Err(first.into()),
            // Memory that was short a moment ago need not be so now.
            second if first.kind() == InputErrorKind::Limit => second,
            _ => Err(self.lost(arguments, Cause::Bookkeeping).into()),
        }
    }

    /// A fault of the whole call.
    #[cold]
    fn lost(&self, arguments: &Arguments<'_, '_, '_>, cause: Cause) -> Fault {
        Fault::new(CALL, cause, self.rows_of(arguments))
    }

    /// The number of requests that the outputs have room for. It does not rely on the plan.
    #[cold]
    fn rows_of(&self, arguments: &Arguments<'_, '_, '_>) -> usize {
        let rows = arguments.outputs.iter().filter_map(|(name, values)| {
            Some(values.len() / self.output_size(name, arguments.inputs)?)
        });
        rows.max().unwrap_or(0)
    }

    fn output_size(&self, name: &str, inputs: &[(&str, Tensor<'_>)]) -> Option<usize> {
        let (output, length) =
            (self.outputs().iter().find(|it| it.name == name)?, self.length_of(inputs).ok()?);
        Some(output.shape.iter().map(|&size| Graph::size_at(size, length).max(1)).product())
    }

    /// Makes the outputs of the requests that failed NaN.
    #[cold]
    fn erase(&self, arguments: &mut Arguments<'_, '_, '_>, fault: &Fault) {
        for (name, values) in arguments.outputs.iter_mut() {
            let size = self.output_size(name, arguments.inputs);
            let Some(size) = size.filter(|_| !fault.requests.is_empty()) else {
                values.fill(f32::NAN);
                continue;
            };
            for &request in &fault.requests {
                values.chunks_mut(size).nth(request).into_iter().for_each(|own| own.fill(f32::NAN));
            }
        }
    }
}
