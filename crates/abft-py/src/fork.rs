//! Keeps a fork from copying a lock that another thread holds, and that nobody would release.

use pyo3::prelude::*;
use std::cell::Cell;
use std::sync::{PoisonError, RwLock, RwLockWriteGuard};

static GATE: RwLock<()> = RwLock::new(());

thread_local! {
    static CLOSED: Cell<Option<RwLockWriteGuard<'static, ()>>> = const { Cell::new(None) };
}

/// Runs `work` without the GIL, and with no fork in between. Every lock is taken inside this.
pub fn guarded<R: Send>(py: Python<'_>, work: impl FnOnce() -> R + Send) -> R {
    py.detach(|| {
        let _open = GATE.read().unwrap_or_else(PoisonError::into_inner);
        work()
    })
}

/// Waits for the calls in flight, and holds back new ones.
#[pyfunction]
pub fn before_fork(py: Python<'_>) {
    py.detach(|| CLOSED.set(Some(GATE.write().unwrap_or_else(PoisonError::into_inner))));
}

#[pyfunction]
pub fn after_fork() {
    CLOSED.set(None);
}
