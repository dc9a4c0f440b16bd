//! The message and the faults of a call.

use crate::memory::{c_string, start_of};
use abft_ops::{Cause, Fault, Persistence};
use std::any::Any;
use std::ffi::{CString, c_char};

/// The check that found a fault. Later versions may add more.
pub type abft_cause = u32;

/// A check that has no constant here. The message names it.
pub const ABFT_CAUSE_OTHER: abft_cause = 0;
/// Scales, zero points, a bias, an `abft_quant` or a pruning map do not match their checksum.
pub const ABFT_CAUSE_PARAMETERS: abft_cause = 1;
/// Stored weights do not match their checksum.
pub const ABFT_CAUSE_WEIGHTS: abft_cause = 2;
/// A table row does not match its check word.
pub const ABFT_CAUSE_TABLE_ROW: abft_cause = 3;
/// A product is wrong: the arithmetic failed, or the weights are corrupted.
pub const ABFT_CAUSE_PRODUCT: abft_cause = 4;
/// Two computations of a layer's output differ.
pub const ABFT_CAUSE_REQUANTIZATION: abft_cause = 5;
/// The sums of a bag are wrong.
pub const ABFT_CAUSE_POOLING: abft_cause = 6;
/// Two computations of the codes of float activations differ.
pub const ABFT_CAUSE_QUANTIZATION: abft_cause = 7;
/// The call's own indices, sizes, addresses or copies went wrong.
pub const ABFT_CAUSE_BOOKKEEPING: abft_cause = 8;
/// The input changed in memory while the call ran.
pub const ABFT_CAUSE_ARGUMENTS: abft_cause = 9;
/// The dot products of a request are wrong.
pub const ABFT_CAUSE_INTERACTION: abft_cause = 10;
/// What a verifier itself stores is corrupted. Make it again from weights that are known to be good.
pub const ABFT_CAUSE_CHECKSUMS: abft_cause = 11;
/// The outputs of a model's step are wrong, or changed while they waited to be read.
pub const ABFT_CAUSE_OUTPUT: abft_cause = 12;
/// A model's plan or graph does not match its checksum.
pub const ABFT_CAUSE_PLAN: abft_cause = 13;

/// Whether a fault went away.
pub type abft_persistence = u32;

/// Nothing was computed again.
pub const ABFT_PERSISTENCE_UNKNOWN: abft_persistence = 0;
/// A second computation passed the check.
pub const ABFT_PERSISTENCE_TRANSIENT: abft_persistence = 1;
/// The fault is in stored data, or every retry failed.
pub const ABFT_PERSISTENCE_PERSISTENT: abft_persistence = 2;

/// A failed check. The library makes it, and later versions may add fields at its end.
#[derive(Debug)]
#[repr(C)]
pub struct abft_fault {
    /// The size of this struct in the library that is loaded.
    pub size: usize,
    /// The rows of the output that may be wrong, in order. For a table they are the bags. For a
    /// model they are the requests: the first fault lists all that have no score, and each later
    /// one those that failed at its step.
    pub rows: *const usize,
    /// Their number. A scrub lists none.
    pub rows_len: usize,
    /// The stored rows that are corrupted, in order: rows of a table or of float weights, or after a
    /// scrub the inputs of a layer whose weights are.
    pub stored_rows: *const usize,
    /// Their number.
    pub stored_rows_len: usize,
    /// The CPUs that computed the part that failed, in order, by the numbers that `abft-scan` takes.
    pub cpus: *const usize,
    /// Their number. It is 0 after a scrub, for a product that another library computed, and where
    /// the system cannot tell.
    pub cpus_len: usize,
    /// After `abft_table_run_batched`, the feature that was hit. `SIZE_MAX` if there is none.
    pub feature: usize,
    /// The check that failed. Of several, the one nearest to the stored data.
    pub cause: abft_cause,
    /// Whether it went away.
    pub persistence: abft_persistence,
    /// In a model, the name of the step that failed, or of the layer, table or constant that is
    /// corrupted. It is "(plan)" for the plan, and "(call)" for what belongs to no one step. Null
    /// if no model found the fault. Version 0.1.2 and older lack this field.
    pub step: *const c_char,
}

/// What a call has to say beyond its status. It never changes, so threads may share it.
#[derive(Debug)]
pub struct abft_report {
    message: CString,
    faults: Vec<abft_fault>,
    /// Owns the lists and the names that `faults` point into.
    _source: Option<Box<dyn Any>>,
}

impl abft_fault {
    fn new(cause: abft_cause, [rows, stored_rows, cpus]: [&[usize]; 3]) -> Self {
        Self {
            size: size_of::<Self>(),
            rows: start_of(rows),
            rows_len: rows.len(),
            stored_rows: start_of(stored_rows),
            stored_rows_len: stored_rows.len(),
            cpus: start_of(cpus),
            cpus_len: cpus.len(),
            feature: usize::MAX,
            cause,
            persistence: ABFT_PERSISTENCE_UNKNOWN,
            step: std::ptr::null(),
        }
    }

    fn found(cause: Cause, persistence: Persistence, lists: [&[usize]; 3]) -> Self {
        let cause = match cause {
            Cause::Parameters => ABFT_CAUSE_PARAMETERS,
            Cause::Weights => ABFT_CAUSE_WEIGHTS,
            Cause::TableRow => ABFT_CAUSE_TABLE_ROW,
            Cause::Product => ABFT_CAUSE_PRODUCT,
            Cause::Requantization => ABFT_CAUSE_REQUANTIZATION,
            Cause::Pooling => ABFT_CAUSE_POOLING,
            Cause::Quantization => ABFT_CAUSE_QUANTIZATION,
            Cause::Bookkeeping => ABFT_CAUSE_BOOKKEEPING,
            Cause::Arguments => ABFT_CAUSE_ARGUMENTS,
            Cause::Interaction => ABFT_CAUSE_INTERACTION,
            Cause::Checksums => ABFT_CAUSE_CHECKSUMS,
            Cause::Output => ABFT_CAUSE_OUTPUT,
            Cause::Plan => ABFT_CAUSE_PLAN,
            _ => ABFT_CAUSE_OTHER,
        };
        let persistence = match persistence {
            Persistence::Transient => ABFT_PERSISTENCE_TRANSIENT,
            Persistence::Persistent => ABFT_PERSISTENCE_PERSISTENT,
            _ => ABFT_PERSISTENCE_UNKNOWN,
        };
        Self { persistence, ..Self::new(cause, lists) }
    }

    fn of(fault: &Fault) -> Self {
        let lists = [&fault.rows[..], &fault.stored_rows, &fault.cpus];
        let feature = fault.table.unwrap_or(usize::MAX);
        Self { feature, ..Self::found(fault.cause, fault.persistence, lists) }
    }

    fn of_model((fault, step): (&abft_model::Fault, &CString)) -> Self {
        let lists = [&fault.requests[..], &fault.stored_rows, &fault.cpus];
        Self { step: step.as_ptr(), ..Self::found(fault.cause, fault.persistence, lists) }
    }
}

impl abft_report {
    pub(crate) fn new(message: &str) -> Self {
        Self { message: c_string(message), faults: Vec::new(), _source: None }
    }

    pub(crate) fn of_fault(fault: Fault) -> Self {
        let faults = std::iter::once(&fault).chain(&fault.others).map(abft_fault::of).collect();
        Self { message: c_string(&fault.to_string()), faults, _source: Some(Box::new(fault)) }
    }

    pub(crate) fn of_model_fault(fault: Box<abft_model::Fault>) -> Self {
        let all = || std::iter::once(&*fault).chain(&fault.others);
        let steps = Vec::from_iter(all().map(|fault| c_string(&fault.step)));
        let faults = all().zip(&steps).map(abft_fault::of_model).collect();
        let message = c_string(&fault.to_string());
        Self { message, faults, _source: Some(Box::new((fault, steps))) }
    }

    #[cold]
    pub(crate) fn of_panic(panic: &(dyn Any + Send)) -> Self {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        Self::new(&format!("internal error: {text}"))
    }

    /// A fault that this crate found in its own work.
    pub(crate) fn of_bookkeeping(what: &str) -> Self {
        let faults = vec![abft_fault::new(ABFT_CAUSE_BOOKKEEPING, [&[]; 3])];
        Self {
            faults,
            ..Self::new(&format!("soft error in the C interface: {what}; run `abft-scan`"))
        }
    }
}

/// One line for a log, in UTF-8. A null report gives "".
///
/// # Safety
/// The string belongs to the report, and lives as long. Any thread may ask.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_report_message(report: *const abft_report) -> *const c_char {
    // SAFETY: a report that is not null is a box from `enter`, which the caller has not freed.
    unsafe { report.as_ref() }.map_or(c"", |report| &report.message).as_ptr()
}

/// The fault at `index`, or null after the last. `ABFT_FAULT` and `ABFT_RECOVERED` have one, or
/// one for each feature or step that was hit. Other reports have none, and neither has a null report.
///
/// # Safety
/// The fault and its lists belong to the report, and live as long. Any thread may ask.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_report_fault(
    report: *const abft_report,
    index: usize,
) -> *const abft_fault {
    // SAFETY: a report that is not null is a box from `enter`, which the caller has not freed.
    let fault = unsafe { report.as_ref() }.and_then(|report| report.faults.get(index));
    fault.map_or(std::ptr::null(), std::ptr::from_ref)
}

/// Frees a report. Null is allowed.
///
/// # Safety
/// Any thread may free it, once no other uses it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_report_free(report: *mut abft_report) {
    if !report.is_null() {
        // SAFETY: it is a box from `enter`, and the caller gives it up.
        drop(unsafe { Box::from_raw(report) });
    }
}
