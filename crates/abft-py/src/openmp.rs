//! PyTorch's OpenMP threads. They spin between its operators, so a pool of our own would have to
//! fight them for the cores.

use libloading::Library;
use pyo3::prelude::*;
use std::ffi::{c_int, c_uint, c_void};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// `GOMP_parallel`, which every OpenMP runtime that works with GCC exports.
type Parallel =
    unsafe extern "C" fn(unsafe extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);

/// `omp_get_max_threads`.
type MaxThreads = unsafe extern "C" fn() -> c_int;

struct Runtime {
    parallel: Parallel,
    max_threads: MaxThreads,
    /// The process that found the runtime.
    process: u32,
    /// Keeps the two functions loaded.
    _library: Library,
}

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// Uses the OpenMP runtime that an extension module is linked to, if it has one.
#[pyfunction]
pub fn use_openmp_of(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let path: PathBuf = module.filename()?.extract()?;
    // SAFETY: the module is imported, so opening it again runs no initializer. The types of the
    // symbols are fixed by the ABI of libgomp.
    unsafe {
        if let Ok(library) = Library::new(path)
            && let Ok(parallel) = library.get::<Parallel>(b"GOMP_parallel").map(|symbol| *symbol)
            && let Ok(max_threads) =
                library.get::<MaxThreads>(b"omp_get_max_threads").map(|symbol| *symbol)
        {
            let process = std::process::id();
            let _ = RUNTIME.set(Runtime { parallel, max_threads, process, _library: library });
        }
    }
    Ok(())
}

/// How many threads PyTorch uses for a call from this thread. `None` if there is no runtime, and in
/// a forked child, where the runtime would wait for threads that do not exist.
pub fn team_size() -> Option<usize> {
    let runtime = RUNTIME.get().filter(|runtime| runtime.process == std::process::id())?;
    // SAFETY: the library is loaded, and the function only reads a setting of this thread.
    usize::try_from(unsafe { (runtime.max_threads)() }).ok()
}

/// Calls `work` on up to `threads` members of PyTorch's team.
///
/// The whole team is always started, and the members that are not needed return at once. Asking
/// for a smaller team would make libgomp end the spare threads, only to create them again for
/// PyTorch's next operator.
pub fn broadcast(threads: usize, work: &(dyn Fn() + Sync)) {
    /// As a number of threads, this asks for the team that OpenMP is set to.
    const WHOLE_TEAM: c_uint = 0;
    unsafe extern "C" fn member(work: *mut c_void) {
        // SAFETY: this is the pointer that `broadcast` passes, and `broadcast` has not returned.
        unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
    }
    let arrived = AtomicUsize::new(0);
    let mut limited: &(dyn Fn() + Sync) = &|| {
        if arrived.fetch_add(1, Relaxed) < threads {
            work();
        }
    };
    if let Some(runtime) = RUNTIME.get() {
        // SAFETY: it calls `member` with the pointer on each thread, and waits for them all.
        // `limited` is `Sync`, and is only read.
        unsafe { (runtime.parallel)(member, (&raw mut limited).cast(), WHOLE_TEAM, 0) };
    }
}
