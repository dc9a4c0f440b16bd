//! Errors and log lines, in both directions.

use super::api::{self, Logger, Outcome, api, string};
use crate::failure::Failure;
use crate::session::Event;
use std::ffi::CString;
use std::panic::{AssertUnwindSafe, catch_unwind};

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// Takes over the status that a function of the runtime has returned.
///
/// # Safety
/// It must be null, or a status that nothing else releases.
pub unsafe fn check(status: Outcome) -> Result<(), Failure> {
    if status.is_null() {
        return Ok(());
    }
    // SAFETY: it is a live status, and its message is copied before it is released.
    unsafe {
        let message = string((api().GetErrorMessage)(status));
        (api().ReleaseStatus)(status);
        Err(Failure::Other(message))
    }
}

/// Calls a function of the runtime whose last argument is for its result, and gives that. It must be
/// used in an `unsafe` block that makes the call sound.
macro_rules! get {
    ($function:ident($($argument:expr),*)) => {{
        // Each result is a number, a boolean or a pointer.
        let mut result = std::mem::zeroed();
        $crate::ort::status::check(($crate::ort::api::api().$function)($($argument,)* &raw mut result)).map(|()| result)
    }};
}
pub(super) use get;

/// The result of `work`, or else its panic as a failure.
pub fn caught<T>(work: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        Err(Failure::Other(format!(
            "abft has panicked, from a bug or a soft error: {}",
            text.unwrap_or_default()
        )))
    })
}

/// Runs the body of a function that the runtime calls.
///
/// No failure is `ORT_EP_FAIL`, on which Python moves the session to the CPU provider and runs it again.
pub fn boundary(work: impl FnOnce() -> Result<(), Failure>) -> Outcome {
    let Err(failure) = caught(work) else { return std::ptr::null_mut() };
    let code = if matches!(failure, Failure::Argument(_)) {
        api::ORT_INVALID_ARGUMENT
    } else {
        api::ORT_FAIL
    };
    // SAFETY: the message is a C string, which the runtime copies.
    unsafe { (api().CreateStatus)(code, c_string(&failure.to_string()).as_ptr()) }
}

/// The log of a session, or of the environment.
#[derive(Clone, Copy)]
pub struct Log(*const Logger);

// SAFETY: the runtime's loggers take messages from any thread.
unsafe impl Send for Log {}
// SAFETY: as above.
unsafe impl Sync for Log {}

impl Log {
    /// # Safety
    /// The logger must be alive whenever a copy of the result writes.
    pub unsafe fn new(logger: *const Logger) -> Self {
        Self(logger)
    }

    pub fn write(self, event: Event) {
        let (level, text) = match event {
            Event::Info(text) => (api::ORT_LOGGING_LEVEL_INFO, text),
            Event::Warning(text) => (api::ORT_LOGGING_LEVEL_WARNING, text),
            Event::Error(text) => (api::ORT_LOGGING_LEVEL_ERROR, text),
        };
        let (text, place) = (c_string(&text), c"abft".as_ptr());
        // SAFETY: the logger is alive, as `new` requires, and the three strings end with a NUL.
        drop(unsafe {
            check((api().Logger_LogMessage)(self.0, level, text.as_ptr(), place, 0, c"".as_ptr()))
        });
    }
}
