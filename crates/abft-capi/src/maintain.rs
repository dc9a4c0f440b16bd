//! Scrubbing stored data, and putting it right.

use crate::boundary::{DONE, Failure, Outcome, enter, require, struck};
use crate::handle::{answer, exclusive, shared};
use crate::memory::{Span, array, present, slice_mut};
use crate::{abft_linear, abft_report, abft_status, abft_table};
use abft_ops::ScrubCursor;
use std::ffi::c_void;
use std::hint::black_box;

/// How far the scrub of one operator or model has come. It starts as zeros, and this struct will not grow.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_cursor {
    /// Where the scrub goes on. Not for the caller.
    pub next: usize,
    /// How many times it has reached the end and started over.
    pub passes: usize,
}

/// Moves the caller's cursor by `step`, whatever that returns.
///
/// # Safety
/// If `cursor` looks right, it must be writable.
pub(crate) unsafe fn scrub<E: Into<Failure>>(
    cursor: *mut abft_cursor,
    step: impl FnOnce(&mut ScrubCursor) -> Result<(), E>,
) -> Outcome {
    present("cursor", cursor)?;
    // SAFETY: it is aligned and not null, and so writable.
    let cursor = unsafe { &mut *cursor };
    let mut moved = ScrubCursor::at(cursor.next);
    let result = step(&mut moved);
    cursor.next = moved.position();
    cursor.passes = cursor.passes.wrapping_add(moved.passes() as usize);
    result.map_err(E::into)?;
    DONE
}

/// Copies the stored row that `verified` gives, and then verifies the row again and the copy.
pub(crate) fn copy_row<'a>(
    copy: &mut [u8],
    verified: impl Fn() -> Result<&'a [u8], Failure>,
) -> Outcome {
    copy.copy_from_slice(verified()?);
    // A bad copy would get a check word of its own from whichever table it went to.
    if black_box(&*copy) != verified()? {
        return Err(struck("the copy of a row differs from the row"));
    }
    DONE
}

/// Verifies about `bytes` of the weights from `cursor` on, and at the start of each pass the other
/// parameters. `SIZE_MAX` verifies all the rest. The cursor moves on even after `ABFT_FAULT`.
///
/// # Safety
/// Threads may share the layer, and run it meanwhile. Each needs a cursor of its own.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_scrub(
    layer: *const abft_linear,
    cursor: *mut abft_cursor,
    bytes: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the layer is live and the other pointers are writable.
    unsafe {
        enter(report, || {
            let abft_linear(layer) = shared("layer", layer)?;
            scrub(cursor, |cursor| layer.scrub(cursor, bytes))
        })
    }
}

/// Restores corrupted weights from their checksums, up to one for each input, and gives their number.
/// If more is corrupted, or a scale, a zero point or the bias is, the status is `ABFT_FAULT`. The
/// layer is then unchanged, and has to be made or loaded again.
///
/// # Safety
/// No other thread may use the layer meanwhile.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_repair(
    layer: *mut abft_linear,
    restored: *mut usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the layer is live and this thread's alone, and the other pointers are writable.
    unsafe {
        enter(report, || {
            let abft_linear(layer) = exclusive("layer", layer)?;
            answer([("restored", restored, 0)])?;
            answer([("restored", restored, layer.repair()?.len())])
        })
    }
}

/// Verifies about `bytes` of the rows from `cursor` on, and a like share of the pruning map.
/// `SIZE_MAX` verifies all the rest. The cursor moves on even after `ABFT_FAULT`.
///
/// # Safety
/// Threads may share the table, and run it meanwhile. Each needs a cursor of its own.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_scrub(
    table: *const abft_table,
    cursor: *mut abft_cursor,
    bytes: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the table is live and the other pointers are writable.
    unsafe {
        enter(report, || {
            let bag = &shared("table", table)?.inner.bag;
            scrub(cursor, |cursor| bag.scrub(cursor, bytes))
        })
    }
}

/// Copies a stored row into `bytes`, whose length must be that of a row. The row and the copy are
/// both verified, so a healthy replica can give it to `abft_table_set_row`.
///
/// # Safety
/// Threads may share the table. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_get_row(
    table: *const abft_table,
    row: usize,
    bytes: *mut c_void,
    len: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    let body = || {
        // SAFETY: by the header's rules, the table is live.
        let table = &unsafe { shared("table", table) }?.inner;
        let written = Span::of::<u8>("bytes", bytes.cast(), len)?;
        table.borrowed.apart_from(written, "the rows of the table")?;
        let expected = table.bag.format().row_bytes();
        require!(len == expected, "len is {len}, but a row has {expected} bytes");
        // SAFETY: `Span` has accepted the bytes, and they are no part of the table.
        let copy = unsafe { slice_mut(bytes.cast::<u8>(), len) };
        copy_row(copy, || Ok(table.bag.row(row)?))
    };
    // SAFETY: the header asks for a `report` that is null or writable.
    unsafe { enter(report, body) }
}

/// Replaces a stored row by `len` bytes in the table's format, and takes their check word. The
/// bytes are taken on trust, so to cover their way from a replica, read both rows again and compare.
/// A table that borrows its rows refuses: write the original bytes back in place instead.
///
/// # Safety
/// No other thread may use the table meanwhile. The bytes are copied.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_set_row(
    table: *mut abft_table,
    row: usize,
    bytes: *const c_void,
    len: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the table is live and this thread's alone. The bytes are as many as they claim, and no
    // function gives out the address of an owned row, so they are not among those that are written.
    unsafe {
        enter(report, || {
            let bag = &mut exclusive("table", table)?.inner.bag;
            bag.set_row(row, array("bytes", bytes.cast(), len)?)?;
            DONE
        })
    }
}
