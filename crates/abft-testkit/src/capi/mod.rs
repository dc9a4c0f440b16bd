//! The generated cases as calls of the C library, made as a C program would make them.

mod layer;
mod lookup;

pub use layer::LayerCall;
pub use lookup::LookupCall;

use abft_capi::*;
use abft_ops::{Check, OnFault, Options};
use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};

/// A struct of the C library with its size, these fields, and zeros in the others.
#[macro_export]
macro_rules! c_struct {
    ($name:ident { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $name { size: size_of::<$name>(), $($field $(: $value)?,)* ..Default::default() }
    };
}

/// A handle that is freed when it is dropped.
#[derive(Debug)]
pub struct Owned<T> {
    handle: *mut T,
    free: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// Keeps the handle that `make` writes. Panics with the message unless it succeeds.
    ///
    /// # Safety
    /// After a success, `make` must have written a handle that `free` takes.
    pub unsafe fn new(
        free: unsafe extern "C" fn(*mut T),
        make: impl FnOnce(*mut *mut T, *mut *mut abft_report) -> abft_status,
    ) -> Self {
        let mut handle = null_mut();
        // SAFETY: `make` only passes the pointer on to the library.
        let ending = unsafe { Ending::of(|report| make(&raw mut handle, report)) };
        assert_eq!(ending.status, ABFT_OK, "{}", ending.message);
        Self { handle, free }
    }

    /// The handle.
    pub fn get(&self) -> *mut T {
        self.handle
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: `new` was given this function for this handle, and nothing else frees it.
        unsafe { (self.free)(self.handle) }
    }
}

/// A copy of an `abft_fault`.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "the fields are those of the same names")]
pub struct SeenFault {
    pub cause: abft_cause,
    pub persistence: abft_persistence,
    pub feature: usize,
    pub rows: Vec<usize>,
    pub stored_rows: Vec<usize>,
    pub cpus: Vec<usize>,
    pub step: Option<String>,
}

/// A status, and all that its report says.
#[derive(Debug)]
#[expect(missing_docs, reason = "the fields are what the report's functions give")]
pub struct Ending {
    pub status: abft_status,
    pub message: String,
    pub faults: Vec<SeenFault>,
}

impl Ending {
    /// Makes a call, and reads and frees its report.
    ///
    /// # Safety
    /// Only the library may write through the pointer that `call` gets.
    pub unsafe fn of(call: impl FnOnce(*mut *mut abft_report) -> abft_status) -> Self {
        let mut report = null_mut();
        let status = call(&raw mut report);
        assert_eq!(report.is_null(), matches!(status, ABFT_OK | ABFT_UNCHECKED), "status {status}");
        // SAFETY: the report is null or the library's, and its parts are copied before it is freed.
        unsafe {
            let list = |start: *const usize, len| (0..len).map(|at| *start.add(at)).collect();
            let faults = (0..).map_while(|at| abft_report_fault(report, at).as_ref());
            let faults = Vec::from_iter(faults.map(|fault| {
                SeenFault {
                    cause: fault.cause,
                    persistence: fault.persistence,
                    feature: fault.feature,
                    rows: list(fault.rows, fault.rows_len),
                    stored_rows: list(fault.stored_rows, fault.stored_rows_len),
                    cpus: list(fault.cpus, fault.cpus_len),
                    step: (!fault.step.is_null())
                        .then(|| CStr::from_ptr(fault.step).to_string_lossy().into()),
                }
            }));
            let message = CStr::from_ptr(abft_report_message(report)).to_string_lossy().into();
            abft_report_free(report);
            Self { status, message, faults }
        }
    }
}

/// Lends `work` the same options as C states them.
pub fn with_options<R>(options: Options, work: impl FnOnce(&abft_options) -> R) -> R {
    let backend = options.backend.and_then(|backend| CString::new(backend.name()).ok());
    let recovers = options.on_fault == OnFault::Recover;
    work(&abft_options {
        size: size_of::<abft_options>(),
        backend: backend.as_deref().map_or(null(), CStr::as_ptr),
        check: match options.check {
            Check::Off => ABFT_CHECK_OFF,
            Check::Paper => ABFT_CHECK_PAPER,
            Check::Strict => ABFT_CHECK_STRICT,
            _ => ABFT_CHECK_DEFAULT,
        },
        on_fault: if recovers { ABFT_ON_FAULT_RECOVER } else { ABFT_ON_FAULT_REPORT },
        paper_bound: options.paper_bound,
        flags: flag(!options.prefetch, ABFT_NO_PREFETCH),
    })
}

/// `bit` if it is `wanted`, and else 0.
pub fn flag(wanted: bool, bit: u32) -> u32 {
    if wanted { bit } else { 0 }
}

/// The start and the length of an array that may be left out.
fn parts<T>(values: Option<&[T]>) -> (*const T, usize) {
    values.map_or((null(), 0), |values| (values.as_ptr(), values.len()))
}

/// The stride of rows with a `gap` between them, where 0 means contiguous ones.
fn stride(width: usize, gap: usize) -> usize {
    if gap == 0 { 0 } else { width + gap }
}

/// `output`, with its values in `bytes`.
#[inline]
pub fn placed(output: abft_output, bytes: &mut [u8]) -> abft_output {
    let shift = match output.r#type {
        ABFT_U8 => 0,
        ABFT_F16 | ABFT_BF16 => 1,
        _ => 2,
    };
    abft_output { data: bytes.as_mut_ptr().cast(), len: bytes.len() >> shift, ..output }
}
