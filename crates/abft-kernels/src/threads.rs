//! Splitting a call over threads: those of the current rayon pool, or of a host's own team.
//!
//! Every task runs in the floating-point mode of the thread that made the call.

mod float_mode;

pub use float_mode::FloatMode;

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

/// Calls a function on as many threads as it is told, and returns when all are done.
type Broadcast = fn(usize, &(dyn Fn() + Sync));

#[derive(Clone, Copy)]
enum Threads {
    /// One thread, without the `rayon` feature.
    Rayon,
    Single,
    Team(usize, Broadcast),
}

thread_local! {
    static THREADS: Cell<Threads> = const { Cell::new(Threads::Rayon) };
}

#[inline(always)]
fn with<R>(threads: Threads, f: impl FnOnce() -> R) -> R {
    struct Restore(Threads);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            THREADS.set(self.0);
        }
    }
    let _restore = Restore(THREADS.replace(threads));
    f()
}

/// Runs `f`, keeping every operator that it calls on this thread, even with the `rayon` feature on.
/// Use it on pinned threads, and in a forked child, whose global pool has no workers.
#[inline]
pub fn single_threaded<R>(f: impl FnOnce() -> R) -> R {
    with(Threads::Single, f)
}

/// Runs `f`, splitting the operators that it calls over `size` threads that the host already has,
/// such as OpenMP's. A second pool would compete with them for the cores.
///
/// `broadcast(size, work)` is to call `work` on each of them, and return when all are done. Unlike
/// other calls, those that are split this way allocate a little.
pub fn with_threads<R>(
    size: usize,
    broadcast: fn(usize, &(dyn Fn() + Sync)),
    f: impl FnOnce() -> R,
) -> R {
    with(Threads::Team(size.max(1), broadcast), f)
}

/// How many threads are worth using for work that takes one thread about `nanoseconds`.
#[doc(hidden)]
#[inline]
#[must_use]
pub fn worth(nanoseconds: usize) -> usize {
    /// The least work that pays for one more member of a team, which spins while it waits.
    const TEAM_SHARE: usize = 4_000;
    if nanoseconds < 2 * TEAM_SHARE {
        return 1;
    }
    match THREADS.get() {
        Threads::Team(size, _) => size.min(nanoseconds / TEAM_SHARE),
        #[cfg(feature = "rayon")]
        Threads::Rayon => {
            /// The least work that pays for waking one more worker.
            const SHARE: usize = 40_000;
            // From outside a pool, the caller also has to go to sleep and be woken.
            let least = if rayon::current_thread_index().is_some() { 2 } else { 8 };
            match nanoseconds / SHARE {
                shares if shares < least => 1,
                shares => rayon::current_num_threads().min(shares),
            }
        }
        _ => 1,
    }
}

/// Runs `task` once for each number in `tasks`, which must not be empty, and merges the results in
/// order. A team cannot be split, so it is left to nested calls if there are fewer than `threads`.
///
/// The functions are `dyn`, so that rayon's machinery is not compiled again for each backend.
pub(crate) fn map_reduce<T: Send>(
    threads: usize,
    tasks: Range<usize>,
    task: &(dyn Fn(usize) -> T + Sync),
    merge: &(dyn Fn(T, T) -> T + Sync),
) -> T {
    if tasks.len() <= 1 {
        return task(tasks.start);
    }
    let middle = tasks.start + tasks.len() / 2;
    let left = || map_reduce(threads, tasks.start..middle, task, merge);
    let right = || map_reduce(threads, middle..tasks.end, task, merge);
    let (left, right) = match THREADS.get() {
        Threads::Team(size, broadcast) if tasks.len() >= threads => {
            let mut results = on_team(tasks, task, |work| broadcast(size, work));
            let first = results.remove(0);
            return results.into_iter().fold(first, merge);
        }
        #[cfg(feature = "rayon")]
        Threads::Rayon => {
            // Both halves need the mode: from outside a pool, neither runs on this thread.
            let mode = FloatMode::current();
            rayon::join(|| mode.apply(left), || mode.apply(right))
        }
        _ => (left(), right()),
    };
    merge(left, right)
}

/// The results of `tasks`, in order. Each member of the team takes the next one that is left.
fn on_team<T: Send>(
    tasks: Range<usize>,
    task: &(dyn Fn(usize) -> T + Sync),
    broadcast: impl FnOnce(&(dyn Fn() + Sync)),
) -> Vec<T> {
    let (next, done) = (AtomicUsize::new(tasks.start), Mutex::new(Vec::with_capacity(tasks.len())));
    let take =
        || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|number| tasks.contains(number));
    let mode = FloatMode::current();
    let work = || {
        while let Some(number) = take() {
            let result = mode.apply(|| single_threaded(|| task(number)));
            done.lock().unwrap_or_else(PoisonError::into_inner).push((number, result));
        }
    };
    broadcast(&work);
    // Nothing is left, unless `broadcast` never called it.
    work();
    let mut done = done.into_inner().unwrap_or_else(PoisonError::into_inner);
    assert_eq!(done.len(), tasks.len(), "`broadcast` swallowed the panic of a task");
    done.sort_unstable_by_key(|&(number, _)| number);
    done.into_iter().map(|(_, result)| result).collect()
}

/// Runs `task` on each of `items` with its position, on up to `threads` threads. Each thread takes
/// the next item that is left, and keeps the operators that it calls to itself. It takes no lock,
/// and allocates nothing of its own.
#[doc(hidden)]
pub fn for_each<T: Send>(threads: usize, items: &mut [T], task: &(dyn Fn(usize, &mut T) + Sync)) {
    if threads.min(items.len()) <= 1 {
        return single_threaded(|| items.iter_mut().enumerate().for_each(|(at, it)| task(at, it)));
    }
    let (first, count, mode) = (&Shared(items.as_mut_ptr()), items.len(), FloatMode::current());
    let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = || {
        while let at = next.fetch_add(1, Ordering::Relaxed)
            && at < count
        {
            // SAFETY: `items` stays borrowed, and the counter gives each position to one thread.
            let item = unsafe { &mut *first.0.add(at) };
            mode.apply(|| single_threaded(|| task(at, item)));
            done.fetch_add(1, Ordering::Release);
        }
    };
    if let Threads::Team(size, broadcast) = THREADS.get() {
        broadcast(size, &work);
        // Nothing is left, unless `broadcast` never called it.
        work();
    } else {
        map_reduce(threads, 0..threads.min(count), &|_| work(), &|(), ()| ());
    }
    assert_eq!(done.load(Ordering::Acquire), count, "`broadcast` swallowed the panic of a task");
}

pub(crate) fn concat<T>(mut left: Vec<T>, right: Vec<T>) -> Vec<T> {
    left.extend(right);
    left
}

/// An output buffer that several tasks write, each in its own part.
#[derive(Clone, Copy)]
pub(crate) struct Shared<T>(pub(crate) *mut T);

// SAFETY: the wrapper only carries an address. Each use of it is `unsafe`, and says why no other
// task touches that part.
unsafe impl<T: Send> Sync for Shared<T> {}
