//! What every function does on its way back to C: stop a panic, and give a status and a report.

use crate::abft_report;
use abft_ops::{Error, InputErrorKind, Verdict};
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// How a call ended. Below 0 there is no result, and an output must not be used.
pub type abft_status = i32;

/// Success. If the call computes or verifies something, every check passed.
pub const ABFT_OK: abft_status = 0;
/// There is a result, but some of it was not checked, as with `ABFT_CHECK_OFF`.
pub const ABFT_UNCHECKED: abft_status = 1;
/// A check failed, the output was computed again, and it then passed. The report has the fault.
/// It says nothing of a table in the same call whose checks are off.
pub const ABFT_RECOVERED: abft_status = 2;
/// A check failed: the CPU or the memory gave wrong numbers. The report has the fault.
pub const ABFT_FAULT: abft_status = -1;
/// An argument or a saved file is wrong, or there is no memory for it. The machine is fine.
pub const ABFT_BAD_INPUT: abft_status = -2;
/// A file could not be read or written.
pub const ABFT_IO_ERROR: abft_status = -3;
/// The library met a state that should be impossible. That is a bug in it, or a fault.
pub const ABFT_INTERNAL_ERROR: abft_status = -4;

/// What a report has to tell.
#[derive(Debug)]
pub(crate) enum Incident {
    /// This crate refused an argument.
    Refused(String),
    /// This crate's own work went wrong, in the way described.
    Struck(&'static str),
    /// An operator gave no result.
    Failed(Error),
    /// An operator gave one, with a verdict that has more to say than a status can.
    Noted(Verdict),
    /// A model met a fault. The status says whether it recovered.
    ModelFault(abft_status, Box<abft_model::Fault>),
}

/// It is boxed so that a result fits in registers. Copying one of a hundred bytes from frame to
/// frame would cost a good call more than all else in this crate.
pub(crate) type Failure = Box<Incident>;

impl From<Error> for Failure {
    #[cold]
    fn from(error: Error) -> Self {
        Self::new(Incident::Failed(error))
    }
}

impl From<abft_model::Error> for Failure {
    #[cold]
    fn from(error: abft_model::Error) -> Self {
        match error {
            abft_model::Error::Fault(fault) => Incident::ModelFault(ABFT_FAULT, fault).into(),
            abft_model::Error::Input(error) => Error::Input(error).into(),
            abft_model::Error::Io(error) => Error::Io(error).into(),
            other => unreachable!("a model of this workspace has no {other:?}"),
        }
    }
}

/// A closure takes what the message names only when it is made. With `format_args!`, a good call
/// would store every name and number too.
#[cold]
#[inline(never)]
pub(crate) fn refusal(message: impl FnOnce() -> String) -> Failure {
    Incident::Refused(message()).into()
}

#[cold]
pub(crate) fn struck(what: &'static str) -> Failure {
    Incident::Struck(what).into()
}

/// Returns a refusal with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::boundary::refusal(move || format!($($message)*)))
    };
}

/// Returns a refusal unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            $crate::boundary::refuse!($($message)*);
        }
    };
}
pub(crate) use {refuse, require};

/// A status that needs no report, or what the report will tell.
pub(crate) type Outcome = Result<abft_status, Failure>;

/// The outcome of a function that has no verdict of its own.
pub(crate) const DONE: Outcome = Ok(ABFT_OK);

/// The outcome of an operator.
#[inline(always)]
pub(crate) fn outcome(result: Result<Verdict, Error>) -> Outcome {
    match result {
        Ok(Verdict::Clean) => Ok(ABFT_OK),
        Ok(Verdict::Unchecked) => Ok(ABFT_UNCHECKED),
        Ok(other) => Err(Incident::Noted(other).into()),
        Err(error) => Err(error.into()),
    }
}

/// Runs the body of a function.
///
/// # Safety
/// `report` must be null, misaligned or writable.
#[inline]
pub(crate) unsafe fn enter(
    report: *mut *mut abft_report,
    body: impl FnOnce() -> Outcome,
) -> abft_status {
    if !report.is_aligned() {
        return ABFT_BAD_INPUT;
    }
    // After the body, a store through a pointer that had been struck could spoil a checked output.
    // SAFETY: the pointer is aligned, and so either null or writable.
    if let Some(report) = unsafe { report.as_mut() } {
        *report = std::ptr::null_mut();
    }
    let (status, details) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(status)) => return status,
        Ok(Err(incident)) => explain(*incident),
        Err(panic) => (ABFT_INTERNAL_ERROR, abft_report::of_panic(&*panic)),
    };
    // SAFETY: as above.
    if let Some(report) = unsafe { report.as_mut() } {
        *report = Box::into_raw(Box::new(details));
    }
    status
}

/// As [`enter`], for a body that refuses before it writes anything. A refusal is the caller's
/// mistake only if it comes again in the same words, as in `abft-ops`.
///
/// That holds for an operator's refusal too. The operator has looked twice, but both times at the
/// one copy of the arguments that this crate made for it, which may have been struck on the way.
///
/// # Safety
/// As for [`enter`].
#[inline]
pub(crate) unsafe fn enter_running(
    report: *mut *mut abft_report,
    body: impl Fn() -> Outcome,
) -> abft_status {
    let with_second_opinion = || body().or_else(|first| second_opinion(first, black_box(&body)));
    // SAFETY: both functions ask the same of `report`.
    unsafe { enter(report, with_second_opinion) }
}

#[cold]
fn second_opinion(first: Failure, body: &dyn Fn() -> Outcome) -> Outcome {
    use Incident::{Failed, Refused};
    if !matches!(*first, Refused(_) | Failed(Error::Input(_))) {
        return Err(first);
    }
    let second = body();
    match (&*first, second.as_ref().err().map(Box::as_ref)) {
        (Refused(one), Some(Refused(other))) if one == other => second,
        (Failed(Error::Input(one)), Some(Failed(Error::Input(other)))) if one == other => second,
        // Memory that was short a moment ago need not be so now.
        (Failed(Error::Input(one)), _) if one.kind() == InputErrorKind::Limit => second,
        _ => Err(struck("two readings of the arguments differ")),
    }
}

#[cold]
fn explain(incident: Incident) -> (abft_status, abft_report) {
    match incident {
        Incident::Refused(message) => (ABFT_BAD_INPUT, abft_report::new(&message)),
        Incident::Struck(what) => (ABFT_FAULT, abft_report::of_bookkeeping(what)),
        Incident::Failed(Error::Fault(fault)) => (ABFT_FAULT, abft_report::of_fault(fault)),
        Incident::Failed(error) => {
            let status = match error {
                Error::Input(_) => ABFT_BAD_INPUT,
                Error::Io(_) => ABFT_IO_ERROR,
                _ => ABFT_INTERNAL_ERROR,
            };
            (status, abft_report::new(&error.to_string()))
        }
        Incident::Noted(Verdict::Recovered(fault)) => {
            (ABFT_RECOVERED, abft_report::of_fault(fault))
        }
        Incident::ModelFault(status, fault) => (status, abft_report::of_model_fault(fault)),
        Incident::Noted(unknown) => {
            (ABFT_INTERNAL_ERROR, abft_report::new(&format!("{unknown:?}")))
        }
    }
}

#[test]
fn a_refusal_blames_the_caller_only_if_it_repeats() {
    let ours: fn(i32) -> Failure = |number| refusal(|| number.to_string());
    let theirs: fn(i32) -> Failure =
        |number| abft_ops::Quant::new(-number as f32, 0).unwrap_err().into();
    for refusal in [ours, theirs] {
        let status = |refusals: [Option<i32>; 2]| {
            let turn = std::cell::Cell::new(0);
            let body = || refusals[turn.replace(1)].map_or(DONE, |number| Err(refusal(number)));
            // SAFETY: the report is null.
            unsafe { enter_running(std::ptr::null_mut(), body) }
        };
        assert_eq!(status([Some(1), Some(1)]), ABFT_BAD_INPUT);
        assert_eq!(status([Some(1), Some(2)]), ABFT_FAULT);
        assert_eq!(status([Some(1), None]), ABFT_FAULT);
    }
}
