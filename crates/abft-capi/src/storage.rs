//! Saving and loading.

use crate::boundary::{DONE, Failure, enter};
use crate::handle::{create, shared};
use crate::memory::{array, string};
use crate::{abft_flags, abft_linear, abft_options, abft_report, abft_status, abft_table, options};
use abft_ops::{EmbeddingBag, Linear};
use std::ffi::{c_char, c_void};
use std::path::Path;

/// # Safety
/// `path` must be null, or a C string that does not change during `'a`.
pub(crate) unsafe fn path_of<'a>(path: *const c_char) -> Result<&'a Path, Failure> {
    // SAFETY: both functions ask the same.
    let path = unsafe { string("path", path) }?;
    #[cfg(unix)]
    return Ok(Path::new::<std::ffi::OsStr>(std::os::unix::ffi::OsStrExt::from_bytes(
        path.to_bytes(),
    )));
    #[cfg(not(unix))]
    path.to_str().map(Path::new).or_else(|_| crate::boundary::refuse!("{path:?} is not UTF-8"))
}

/// Verifies a layer, and writes it with its checksums as a safetensors file. The file is replaced
/// atomically, and after a failure an old one is unchanged.
///
/// # Safety
/// Threads may share the layer. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_save(
    layer: *const abft_linear,
    path: *const c_char,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the layer is live, `path` is a C string and `report` writable.
    unsafe {
        enter(report, || {
            shared("layer", layer)?.0.save(path_of(path)?)?;
            DONE
        })
    }
}

/// Reads and verifies a saved layer. A file that is truncated or altered is `ABFT_BAD_INPUT`.
///
/// # Safety
/// The caller owns `*layer`, and frees it with `abft_linear_free`. It keeps no pointer. Any thread
/// may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_load(
    path: *const c_char,
    options: *const abft_options,
    layer: *mut *mut abft_linear,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, `path` is a C string, `options` is as long as it claims, and
    // the last two pointers are writable.
    unsafe {
        create(("layer", layer), report, || {
            Ok(abft_linear(Linear::load(path_of(path)?, options::read(options)?)?))
        })
    }
}

/// As `abft_linear_load`, from the `len` bytes of such a file.
///
/// # Safety
/// The caller owns `*layer`, which copies all that it needs. Any thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_from_bytes(
    bytes: *const c_void,
    len: usize,
    options: *const abft_options,
    layer: *mut *mut abft_linear,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, `bytes` and `options` are as long as they claim, and the last
    // two pointers are writable.
    unsafe {
        create(("layer", layer), report, || {
            let bytes = array("bytes", bytes.cast(), len)?;
            Ok(abft_linear(Linear::from_bytes(bytes, options::read(options)?)?))
        })
    }
}

/// As `abft_linear_save`, for a table of any kind.
///
/// # Safety
/// Threads may share the table. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_save(
    table: *const abft_table,
    path: *const c_char,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the table is live, `path` is a C string and `report` writable.
    unsafe {
        enter(report, || {
            shared("table", table)?.inner.bag.save(path_of(path)?)?;
            DONE
        })
    }
}

/// Reads and verifies a saved table, which then owns its rows. A file that is truncated or altered
/// is `ABFT_BAD_INPUT`.
///
/// # Safety
/// The caller owns `*table`, and frees it with `abft_table_free`. It keeps no pointer. Any thread
/// may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_load(
    path: *const c_char,
    options: *const abft_options,
    table: *mut *mut abft_table,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, `path` is a C string, `options` is as long as it claims, and
    // the last two pointers are writable.
    unsafe {
        create(("table", table), report, || {
            Ok(abft_table::owned(EmbeddingBag::load(path_of(path)?, options::read(options)?)?))
        })
    }
}

/// As `abft_table_load`, from the `len` bytes of such a file. `flags` is 0, or `ABFT_BORROW` to use
/// the rows and their check words where they lie, as in a mapped file.
///
/// # Safety
/// The caller owns `*table`. Borrowed bytes must live until it is freed, and must not be written
/// during a call. Any thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_from_bytes(
    bytes: *const c_void,
    len: usize,
    flags: abft_flags,
    options: *const abft_options,
    table: *mut *mut abft_table,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, `bytes` and `options` are as long as they claim, the last two
    // pointers are writable, and borrowed bytes outlive the table.
    unsafe {
        create(("table", table), report, || {
            let options = options::read(options)?;
            abft_table::of_bytes(
                ("bytes", bytes, len),
                flags,
                |bytes| EmbeddingBag::from_bytes(bytes, options),
                |lent| EmbeddingBag::borrow_bytes(lent, options),
            )
        })
    }
}
