//! The CPUs that threads run on, so that a fault can name them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The CPU that this thread is on, as the system numbers it, if the system can tell.
#[doc(hidden)]
#[must_use]
pub fn current_cpu() -> Option<usize> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    // SAFETY: the function takes no argument, and touches no memory of ours.
    return usize::try_from(unsafe { libc::sched_getcpu() }).ok();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    None
}

/// The CPUs of some tasks. It has room for all that Linux supports, and allocates nothing.
pub(crate) struct CpuSet([AtomicU64; 128]);

impl CpuSet {
    pub(crate) fn new() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    /// Adds the CPU of this thread.
    pub(crate) fn add_current(&self) {
        let Some(cpu) = current_cpu() else { return };
        // A write would take the cache line from the other threads each time.
        if let Some(word) = self.0.get(cpu / 64)
            && word.load(Relaxed) >> (cpu % 64) & 1 == 0
        {
            word.fetch_or(1 << (cpu % 64), Relaxed);
        }
    }

    #[cold]
    pub(crate) fn list(&self) -> Vec<usize> {
        let has = |cpu: &usize| self.0[cpu / 64].load(Relaxed) >> (cpu % 64) & 1 != 0;
        (0..64 * self.0.len()).filter(has).collect()
    }
}
