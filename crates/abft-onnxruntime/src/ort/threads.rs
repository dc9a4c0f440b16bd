//! Lends a model the threads of its session.
//!
//! The runtime does not tell a provider how many those are, and a batch must be cut accordingly. So
//! unless an option gives their number, they are counted.

use super::api::{KernelContext, api};
use super::status::check;
use crate::session::lock;
use abft_model::{single_threaded, with_threads};
use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Less work stays on one thread. The pool's threads may be asleep, and take long to wake.
const LEAST_NANOSECONDS: usize = 20_000;

/// How long the counting waits for threads to come.
const PATIENCE: Duration = Duration::from_millis(2);

/// The large runs that count. Other runs may keep the threads away from one of them.
const COUNTING_RUNS: [usize; 3] = [0, 16, 1024];

thread_local! {
    /// That of the run on this thread: `with_threads` takes a function without a context.
    static CONTEXT: Cell<*const KernelContext> = const { Cell::new(std::ptr::null()) };
}

pub struct Team {
    is_given: bool,
    size: AtomicUsize,
    runs: AtomicUsize,
}

/// Calls `work` `count` times on the threads of the run on this thread, and waits for all.
fn broadcast(count: usize, mut work: &(dyn Fn() + Sync)) {
    unsafe extern "C" fn member(work: *mut c_void, _: usize) {
        // SAFETY: this is the pointer that `broadcast` passes, and `broadcast` has not returned.
        let work = unsafe { *work.cast::<&(dyn Fn() + Sync)>() };
        // The model misses the result of a task that has panicked, and panics on the calling thread.
        drop(catch_unwind(AssertUnwindSafe(work)));
    }
    let context = CONTEXT.get();
    // SAFETY: `lend` has set the context of the run that is under way. The call returns after every
    // `member` has, and `work` is `Sync`. If it fails, the model does the work on this thread.
    drop(unsafe {
        check((api().KernelContext_ParallelFor)(context, member, count, 0, (&raw mut work).cast()))
    });
    CONTEXT.set(context);
}

/// Each thread holds its task until all have one or the time is up, so that none takes another's.
fn count() -> usize {
    let most = std::thread::available_parallelism().map_or(1, usize::from);
    let (seen, end) = (Mutex::new(HashSet::new()), Instant::now() + PATIENCE);
    broadcast(most, &|| {
        lock(&seen).insert(std::thread::current().id());
        while lock(&seen).len() < most && Instant::now() < end {
            std::thread::yield_now();
        }
    });
    lock(&seen).len()
}

impl Team {
    /// `size` is 0 if it is not known.
    pub fn new(size: usize) -> Self {
        Self { is_given: size > 0, size: size.max(1).into(), runs: 0.into() }
    }

    /// Runs `work`, which takes one thread about `nanoseconds`.
    ///
    /// # Safety
    /// `context` must be that of the run on this thread.
    pub unsafe fn lend(
        &self,
        context: *const KernelContext,
        nanoseconds: usize,
        work: &mut dyn FnMut(),
    ) {
        if nanoseconds < LEAST_NANOSECONDS {
            return single_threaded(work);
        }
        CONTEXT.set(context);
        if !self.is_given && COUNTING_RUNS.contains(&self.runs.fetch_add(1, Relaxed)) {
            self.size.fetch_max(count(), Relaxed);
        }
        with_threads(self.size.load(Relaxed), broadcast, work);
    }
}
