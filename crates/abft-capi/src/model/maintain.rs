//! Scrubbing what a model stores, and putting it right.

use crate::boundary::{DONE, enter, require};
use crate::handle::{answer, exclusive, shared};
use crate::maintain::{copy_row, scrub};
use crate::memory::{Span, array, slice_mut, utf8};
use crate::{abft_cursor, abft_model, abft_report, abft_status};
use std::ffi::{c_char, c_void};

/// Verifies about `bytes` of the layers, tables, constants and plan from `cursor` on. It stops early
/// at a fault and at the end of a pass. The cursor moves on even after `ABFT_FAULT`. If the model's
/// file was overwritten in place, the end of a pass is `ABFT_IO_ERROR`.
///
/// # Safety
/// Threads may share the model, and run it meanwhile. Each needs a cursor of its own.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_scrub(
    model: *const abft_model,
    cursor: *mut abft_cursor,
    bytes: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the model is live and the other pointers are writable.
    unsafe {
        enter(report, || {
            let model = &shared("model", model)?.inner;
            scrub(cursor, |cursor| model.scrub(cursor, bytes))
        })
    }
}

/// Scrubs the whole model. The report has a fault for each part that is corrupted.
///
/// # Safety
/// Threads may share the model, and run it meanwhile.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_verify(
    model: *const abft_model,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the model is live and `report` is writable.
    unsafe {
        enter(report, || {
            shared("model", model)?.inner.verify()?;
            DONE
        })
    }
}

/// Restores all that is corrupted from the file that the model was loaded from, and gives the number
/// of parts that it restored. After `ABFT_FAULT` that number is 0, the report has what is still
/// corrupted, and all else is repaired. The file lacks rows from `abft_model_set_row`: set those again.
///
/// # Safety
/// No other thread may use the model meanwhile.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_repair(
    model: *mut abft_model,
    restored: *mut usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the model is live and this thread's alone, and the other pointers are writable.
    unsafe {
        enter(report, || {
            let model = &mut exclusive("model", model)?.inner;
            answer([("restored", restored, 0)])?;
            answer([("restored", restored, model.repair()?.len())])
        })
    }
}

/// Copies a table's row to the start of `bytes`, and gives its length in `row_bytes`. With a `len` of
/// 0 it gives only the length. The row and the copy are both verified, so a healthy replica can give
/// it to `abft_model_set_row`.
///
/// # Safety
/// Threads may share the model. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_get_row(
    model: *const abft_model,
    table: *const c_char,
    row: usize,
    bytes: *mut c_void,
    len: usize,
    row_bytes: *mut usize,
    report: *mut *mut abft_report,
) -> abft_status {
    let body = || {
        // SAFETY: by the header's rules, the model is live and `table` is a C string.
        let (model, table) = unsafe { (&shared("model", model)?.inner, utf8("table", table)?) };
        let written = Span::of::<u8>("bytes", bytes.cast(), len)?;
        Span::of("table", table.as_ptr(), table.len() + 1)?.apart_from(written, "table")?;
        let needed = model.row(table, row)?.len();
        // SAFETY: by the header's rules, `row_bytes` is writable if it looks right.
        unsafe { answer([("row_bytes", row_bytes, needed)]) }?;
        if len == 0 {
            return DONE;
        }
        require!(len >= needed, "len is {len}, but a row of {table:?} has {needed} bytes");
        // SAFETY: `Span` has accepted at least these bytes, and they are no part of the name. No
        // function gives out the address of a model's row, so they are no part of that either.
        let copy = unsafe { slice_mut(bytes.cast::<u8>(), needed) };
        copy_row(copy, || Ok(model.row(table, row)?))
    };
    // SAFETY: the header asks for a `report` that is null or writable.
    unsafe { enter(report, body) }
}

/// Replaces a table's row by `len` bytes in the table's format, and takes their check word. The
/// model's file stays as it is, and so does the model of every other process.
///
/// # Safety
/// No other thread may use the model meanwhile. The bytes are copied.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_set_row(
    model: *mut abft_model,
    table: *const c_char,
    row: usize,
    bytes: *const c_void,
    len: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the model is live and this thread's alone, and `table` is a C string. The bytes are as
    // many as they claim, and no function gives out the address of a row, so none of them is written.
    unsafe {
        enter(report, || {
            let model = &mut exclusive("model", model)?.inner;
            model.set_row(utf8("table", table)?, row, array("bytes", bytes.cast(), len)?)?;
            DONE
        })
    }
}
