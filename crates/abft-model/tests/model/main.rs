//! All tests of models, in one program so that an emulator boots once for them.
//!
//! They run on every backend of the CPU, or on the one that `ABFT_BACKEND` names.

mod exactness;
mod faults;
mod planner;
mod refusals;
mod resources;
mod sequences;
mod storage;

use abft_model::{Backend, Error, Fault, InputErrorKind, Model, Options};
use abft_testkit::model::{Precision, Ranker, Requests};
use abft_testkit::seeded;

#[global_allocator]
static ALLOCATOR: abft_testkit::allocator::Watchful = abft_testkit::allocator::Watchful;

/// The default options, for each backend under test.
fn backends() -> Vec<Options> {
    let chosen = match std::env::var_os("ABFT_BACKEND") {
        Some(_) => vec![abft_model::ops::backend().unwrap()],
        None => Backend::available().collect(),
    };
    chosen.into_iter().map(|backend| Options::new().backend(backend)).collect()
}

/// `count`, or far fewer under an emulator.
fn cases(count: u64) -> u64 {
    if std::env::var_os("ABFT_EMULATED").is_some() { count.div_ceil(30) } else { count }
}

/// A ranker, and `count` requests for it.
fn ranker(kind: Ranker, precision: Precision, options: Options, count: usize) -> (Model, Requests) {
    (kind.build(1, precision, options).unwrap(), kind.requests(&mut seeded(2), count))
}

/// Runs `work` on `size` new threads, as the host of `with_threads` would.
fn team(size: usize, work: &(dyn Fn() + Sync)) {
    std::thread::scope(|scope| (0..size).for_each(|_| drop(scope.spawn(work))));
}

#[track_caller]
fn fault<T: std::fmt::Debug>(result: Result<T, Error>) -> Fault {
    match result {
        Err(Error::Fault(fault)) => *fault,
        other => panic!("expected a fault, got {other:?}"),
    }
}

#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T, Error>, kind: InputErrorKind, words: &str) {
    match result {
        Err(Error::Input(error)) if error.kind() == kind && error.to_string().contains(words) => {}
        other => panic!("expected a {kind:?} error with {words:?}, got {other:?}"),
    }
}
