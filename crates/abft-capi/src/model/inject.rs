//! Corrupting a model on purpose, to test that checks and alerts work.

use crate::boundary::{DONE, enter};
use crate::handle::exclusive;
use crate::memory::utf8;
use crate::{abft_model, abft_report, abft_status};
use ::abft_model::inject;
use std::ffi::c_char;

/// For fault drills: flips the bits of `mask` in a layer's weight from `input` to `output`. An int8
/// weight has only the low eight. The flip reaches neither the file nor another process.
///
/// # Safety
/// No other thread may use the model meanwhile. It keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_flip_weight(
    model: *mut abft_model,
    layer: *const c_char,
    output: usize,
    input: usize,
    mask: u32,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the model is live and this thread's alone, `layer` is a C string and `report` writable.
    unsafe {
        enter(report, || {
            let model = &mut exclusive("model", model)?.inner;
            inject::flip_weight(model, utf8("layer", layer)?, output, input, mask)?;
            DONE
        })
    }
}

/// For fault drills: flips the bits of `mask` in one byte of a table's row, or of the check word
/// behind it. The flip reaches neither the file nor another process.
///
/// # Safety
/// No other thread may use the model meanwhile. It keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_flip_row(
    model: *mut abft_model,
    table: *const c_char,
    row: usize,
    byte: usize,
    mask: u8,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the model is live and this thread's alone, `table` is a C string and `report` writable.
    unsafe {
        enter(report, || {
            let model = &mut exclusive("model", model)?.inner;
            inject::flip_row(model, utf8("table", table)?, row, byte, mask)?;
            DONE
        })
    }
}
