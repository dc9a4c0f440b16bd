//! The threads that a host lends to a call. The library starts none of its own.

use crate::boundary::{Failure, Outcome, refuse, require};
use crate::memory::{Growable, growable};
use abft_ops::{single_threaded, with_threads};
use std::cell::Cell;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Some of a call's work, for `abft_broadcast` to run.
pub type abft_work = unsafe extern "C" fn(argument: *mut c_void);

/// Calls `work(argument)` on up to `count` threads, and returns when all of those calls have. The
/// calling thread may be one of them, and does whatever they leave. It must return on the thread
/// that called it, and neither throw nor `longjmp`.
pub type abft_broadcast = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        count: usize,
        work: abft_work,
        argument: *mut c_void,
    ),
>;

/// Threads that a call may use, such as an OpenMP team. With a null pointer it runs on the calling
/// thread alone, as small calls always do. The bits and the status never depend on the threads.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_threads {
    /// `sizeof(abft_threads)`.
    pub size: usize,
    /// How many there are: at least 1.
    pub count: usize,
    /// Starts them. One call of an operator may use it several times, or not at all.
    pub broadcast: abft_broadcast,
    /// The first argument of `broadcast`.
    pub context: *mut c_void,
}

// SAFETY: it is `repr(C)`, starts with its size, and is four words.
unsafe impl Growable for abft_threads {
    const FIRST_SIZE: usize = size_of::<[usize; 4]>();
}

thread_local! {
    /// The threads of the call that runs here: `with_threads` takes a function without a context.
    static LENT: Cell<Option<abft_threads>> = const { Cell::new(None) };
}

/// Runs `call` on the threads that the host lends, or else on this one.
///
/// # Safety
/// `threads` must be null or as [`growable`] needs it, and its function as the header describes.
#[inline]
pub(crate) unsafe fn on(threads: *const abft_threads, call: impl FnOnce() -> Outcome) -> Outcome {
    if threads.is_null() {
        return single_threaded(call);
    }
    // SAFETY: it is not null, so it has the bytes that it claims.
    let count = lend(*unsafe { growable("threads", threads) }?)?;
    with_threads(count, broadcast, call)
}

fn lend(threads: abft_threads) -> Result<usize, Failure> {
    require!(threads.count != 0, "threads.count is 0, expected at least 1");
    if threads.broadcast.is_none() {
        refuse!("threads.broadcast is null");
    }
    LENT.set(Some(threads));
    Ok(threads.count)
}

fn broadcast(count: usize, mut work: &(dyn Fn() + Sync)) {
    unsafe extern "C" fn member(work: *mut c_void) {
        // SAFETY: this is the pointer that `broadcast` passes, and `broadcast` has not returned.
        let work = unsafe { *work.cast::<&(dyn Fn() + Sync)>() };
        // A panic must not unwind into the host. The operator misses the task's result, and panics
        // again on the calling thread.
        let _ = catch_unwind(AssertUnwindSafe(work));
    }
    let lent = LENT.get();
    if let Some(abft_threads { broadcast: Some(start), context, .. }) = lent {
        // SAFETY: `on` set these for the call that is running. The host's function returns after
        // every `member` has, and `work` is `Sync`.
        unsafe { start(context, count, member, (&raw mut work).cast()) };
    }
    // While it waited, the host may have run another call on this thread.
    LENT.set(lent);
}
