//! Splitting a call over the current rayon pool. Without the `rayon` feature, all runs in order.

use std::cell::Cell;
use std::ops::Range;

thread_local! {
    static SINGLE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `f`, keeping every operator that it calls on this thread, even with the `rayon` feature on.
/// Use it on pinned threads, and in a forked child, whose global pool has no workers.
pub fn single_threaded<R>(f: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            SINGLE.set(self.0);
        }
    }
    let _restore = Restore(SINGLE.replace(true));
    f()
}

/// How many threads are worth using for work that takes one thread about `nanoseconds`.
#[inline]
pub(crate) fn worth(nanoseconds: usize) -> usize {
    /// The least work that pays for waking one more worker.
    const SHARE: usize = 40_000;
    if nanoseconds < 2 * SHARE || SINGLE.get() {
        return 1;
    }
    cfg_if::cfg_if! {
        if #[cfg(feature = "rayon")] {
            // From outside a pool, the caller also has to go to sleep and be woken.
            if rayon::current_thread_index().is_none() && nanoseconds < 8 * SHARE {
                return 1;
            }
            rayon::current_num_threads().min(nanoseconds / SHARE)
        } else {
            1
        }
    }
}

/// Runs `task` once for each number in `tasks`, which must not be empty, and merges the results in
/// order. Nothing is allocated.
pub(crate) fn map_reduce<T: Send>(
    tasks: Range<usize>,
    task: &(impl Fn(usize) -> T + Sync),
    merge: &(impl Fn(T, T) -> T + Sync),
) -> T {
    if tasks.len() <= 1 {
        return task(tasks.start);
    }
    let middle = tasks.start + tasks.len() / 2;
    let left = || map_reduce(tasks.start..middle, task, merge);
    let right = || map_reduce(middle..tasks.end, task, merge);
    #[cfg(feature = "rayon")]
    let (left, right) = rayon::join(left, right);
    #[cfg(not(feature = "rayon"))]
    let (left, right) = (left(), right());
    merge(left, right)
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
