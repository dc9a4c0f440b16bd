//! The threads of a call: PyTorch's, or else a pool of our own. Rayon's global one would have no
//! workers in a forked child.

use crate::openmp;
use abft_ops::FloatMode;
use pyo3::Python;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::sync::{Arc, Mutex, PoisonError};

/// The least work, in nanoseconds on one thread, that pays for handing a call to a pool.
const WORTH: usize = 400_000;

/// The pool, and the process that made it. It is locked only under the GIL, so never across a fork.
static POOL: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);

fn pool(_: Python<'_>, threads: usize) -> Option<Arc<ThreadPool>> {
    let (mut slot, process) =
        (POOL.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    // Dropping the parent's pool would signal threads that do not exist here.
    std::mem::forget(slot.take_if(|(owner, _)| *owner != process));
    slot.take_if(|(_, pool)| pool.current_num_threads() != threads);
    if slot.is_none() {
        let builder =
            ThreadPoolBuilder::new().num_threads(threads).thread_name(|i| format!("abft-{i}"));
        *slot = Some((process, Arc::new(builder.build().ok()?)));
    }
    slot.as_ref().map(|(_, pool)| pool.clone())
}

/// Where a call runs. Take an operator's lock before `run`, never inside it: a worker that waits
/// while holding the lock can pick up another call, which would queue behind a writer for good.
pub enum Threads {
    One,
    OpenMp(usize),
    Pool(Arc<ThreadPool>),
}

impl Threads {
    /// Up to `threads`, for work that takes about `nanoseconds` on one.
    pub fn choose(py: Python<'_>, threads: usize, nanoseconds: usize) -> Self {
        /// Less than this is never split, and need not pay for asking which process this is.
        const SMALL: usize = 5_000;
        if threads <= 1 || nanoseconds < SMALL {
            return Self::One;
        }
        match openmp::team_size() {
            // PyTorch's team is never resized. If it is too small, a large call goes to the pool.
            Some(team) if team >= threads || nanoseconds < WORTH => Self::OpenMp(threads.min(team)),
            _ if nanoseconds >= WORTH => pool(py, threads).map_or(Self::One, Self::Pool),
            _ => Self::One,
        }
    }

    pub fn run<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        match self {
            Self::One => abft_ops::single_threaded(work),
            Self::OpenMp(threads) => abft_ops::with_threads(*threads, openmp::broadcast, work),
            Self::Pool(pool) => {
                // The whole call moves to a worker, so the operator would see that worker's mode.
                let caller = FloatMode::current();
                pool.install(|| caller.apply(work))
            }
        }
    }
}
