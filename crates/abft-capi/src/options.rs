//! The settings of an operator.

use crate::abft_flags;
use crate::boundary::{Failure, refuse};
use crate::memory::{Growable, growable, known_flags, string};
use abft_ops::{Backend, Check, Error, OnFault, Options};
use std::ffi::c_char;

/// How much is checked on each call.
pub type abft_check = u32;

/// Everything from a call's arguments to its outputs, and all stored bytes that it reads. Float
/// sums are held to a round-off bound.
pub const ABFT_CHECK_DEFAULT: abft_check = 0;
/// Also every bit of float sums, and that the input did not change during the call.
pub const ABFT_CHECK_STRICT: abft_check = 1;
/// The checks of Li et al., for comparison. They miss some faults, and raise false alarms on tables.
/// They leave interactions and float layers unchecked.
pub const ABFT_CHECK_PAPER: abft_check = 2;
/// Nothing. Scrubbing still works.
pub const ABFT_CHECK_OFF: abft_check = 3;

/// What a call does when a check fails.
pub type abft_on_fault = u32;

/// It returns `ABFT_FAULT`.
pub const ABFT_ON_FAULT_REPORT: abft_on_fault = 0;
/// It computes the output again, up to three times, and returns `ABFT_RECOVERED` if that passes.
pub const ABFT_ON_FAULT_RECOVER: abft_on_fault = 1;

/// In `abft_options.flags`: table rows are not requested ahead of their use.
pub const ABFT_NO_PREFETCH: abft_flags = 1 << 0;

/// The settings of an operator, which are not saved with it. A null pointer gives the defaults.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_options {
    /// `sizeof(abft_options)`.
    pub size: usize,
    /// The name of a backend to force, such as "avx2". Null gives the one that the environment
    /// variable `ABFT_BACKEND` names, or else the fastest.
    pub backend: *const c_char,
    /// How much is checked.
    pub check: abft_check,
    /// What happens on a fault.
    pub on_fault: abft_on_fault,
    /// The relative bound of `ABFT_CHECK_PAPER` on tables. 0 gives 1e-5.
    pub paper_bound: f32,
    /// `ABFT_NO_PREFETCH`, or 0.
    pub flags: abft_flags,
}

// SAFETY: it is `repr(C)`, starts with its size, and is two words and four numbers of 4 bytes.
unsafe impl Growable for abft_options {
    const FIRST_SIZE: usize = size_of::<[usize; 2]>() + 4 * 4;
}

/// # Safety
/// `options` must be null or as [`growable`] needs it, and its `backend` null or a C string.
pub(crate) unsafe fn read(options: *const abft_options) -> Result<Options, Failure> {
    if options.is_null() {
        return Ok(Options::new());
    }
    // SAFETY: it is not null, so it has the bytes that it claims.
    let given = unsafe { growable("options", options) }?;
    known_flags("options.flags", given.flags, ABFT_NO_PREFETCH)?;
    let check = match given.check {
        ABFT_CHECK_DEFAULT => Check::Default,
        ABFT_CHECK_STRICT => Check::Strict,
        ABFT_CHECK_PAPER => Check::Paper,
        ABFT_CHECK_OFF => Check::Off,
        other => refuse!("options.check is {other}, which is no abft_check"),
    };
    let on_fault = match given.on_fault {
        ABFT_ON_FAULT_REPORT => OnFault::Report,
        ABFT_ON_FAULT_RECOVER => OnFault::Recover,
        other => refuse!("options.on_fault is {other}, which is no abft_on_fault"),
    };
    let mut options = Options::new().check(check).on_fault(on_fault);
    options.prefetch = given.flags & ABFT_NO_PREFETCH == 0;
    if given.paper_bound != 0.0 {
        options.paper_bound = given.paper_bound;
    }
    if !given.backend.is_null() {
        // SAFETY: it is not null, so it is a C string.
        let name = unsafe { string("options.backend", given.backend) }?.to_string_lossy();
        options.backend = Some(name.parse::<Backend>().map_err(Error::from)?);
    }
    Ok(options)
}
