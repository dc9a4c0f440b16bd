//! PyTorch's OpenMP threads. They spin between its operators, so a pool of our own would have to
//! fight them for the cores.

use libloading::Library;
use pyo3::prelude::*;
use std::ffi::{c_uint, c_void};
use std::path::PathBuf;
use std::sync::OnceLock;

/// `GOMP_parallel`, which every OpenMP runtime that works with GCC exports.
type Parallel =
    unsafe extern "C" fn(unsafe extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);

/// The entry point, the process that found it, and the library that keeps it loaded.
static RUNTIME: OnceLock<(Parallel, u32, Library)> = OnceLock::new();

/// Uses the OpenMP runtime that an extension module is linked to, if it has one.
#[pyfunction]
pub fn use_openmp_of(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let path: PathBuf = module.filename()?.extract()?;
    // SAFETY: the module is imported, so opening it again runs no initializer. The type of the
    // symbol is fixed by the ABI of libgomp.
    unsafe {
        if let Ok(library) = Library::new(path)
            && let Ok(parallel) = library.get::<Parallel>(b"GOMP_parallel").map(|symbol| *symbol)
        {
            let _ = RUNTIME.set((parallel, std::process::id(), library));
        }
    }
    Ok(())
}

/// In a forked child, the runtime would wait for threads that do not exist.
pub fn is_usable() -> bool {
    RUNTIME.get().is_some_and(|&(_, process, _)| process == std::process::id())
}

pub fn broadcast(threads: usize, mut work: &(dyn Fn() + Sync)) {
    unsafe extern "C" fn member(work: *mut c_void) {
        // SAFETY: this is the pointer that `broadcast` passes, and `broadcast` has not returned.
        unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
    }
    if let Some((parallel, ..)) = RUNTIME.get() {
        // SAFETY: it calls `member` with the pointer on each thread, and waits for them all. `work`
        // is `Sync`, and is only read.
        unsafe { parallel(member, (&raw mut work).cast(), threads as c_uint, 0) };
    }
}
