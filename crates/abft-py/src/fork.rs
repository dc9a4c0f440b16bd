//! Keeps a fork from copying a lock that another thread holds, and that nobody would release.
//!
//! Every call passes through a gate, which a fork closes. It is closed from inside the C library's
//! `fork`, after all of Python's hooks that run before a fork and ahead of all that run after it.
//! Those hooks may therefore call an operator, or wait for a thread that does.

use pyo3::prelude::*;
use std::sync::{PoisonError, RwLock};

static GATE: RwLock<()> = RwLock::new(());

/// Runs `work` without the GIL, and with no fork in between. Every lock is taken inside this.
/// `work` must not take the GIL, because a fork holds the GIL while it waits for `work` to end.
pub fn guarded<R: Send>(py: Python<'_>, work: impl FnOnce() -> R + Send) -> R {
    py.detach(|| {
        let _open = GATE.read().unwrap_or_else(PoisonError::into_inner);
        work()
    })
}

/// Makes this fork and all later ones wait for the calls in flight, and hold back new ones.
#[pyfunction]
pub fn before_fork() -> PyResult<()> {
    #[cfg(unix)]
    handlers::install()?;
    Ok(())
}

#[cfg(unix)]
mod handlers {
    use super::GATE;
    use std::cell::Cell;
    use std::io;
    use std::sync::{OnceLock, PoisonError, RwLockWriteGuard};

    thread_local! {
        static CLOSED: Cell<Option<RwLockWriteGuard<'static, ()>>> = const { Cell::new(None) };
    }

    extern "C" fn close() {
        CLOSED.set(Some(GATE.write().unwrap_or_else(PoisonError::into_inner)));
    }

    extern "C" fn open() {
        CLOSED.set(None);
    }

    pub fn install() -> io::Result<()> {
        static STATUS: OnceLock<i32> = OnceLock::new();
        // SAFETY: the handlers stay valid, because Python never unloads an extension module. In the
        // child, `open` only releases a lock that the forking thread holds.
        let register = || unsafe { libc::pthread_atfork(Some(close), Some(open), Some(open)) };
        match *STATUS.get_or_init(register) {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }
}
