//! All tests of the operators, in one program so that an emulator boots once for them.
//!
//! They run on every backend of the CPU, or on the one that `ABFT_BACKEND` names.

mod bag_edges;
mod bag_faults;
mod batched;
#[cfg(target_os = "linux")]
mod cpus;
mod exactness;
mod float_rows;
mod handover;
mod in_flight;
mod interaction;
mod linear_edges;
mod linear_faults;
mod memory;
mod resources;
#[cfg(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod rounding;
mod scrubber;
mod storage;
mod verifier;
mod verifier_faults;

use abft_ops::{Backend, Error, Fault, InputErrorKind, Options};

#[global_allocator]
static ALLOCATOR: abft_testkit::allocator::Watchful = abft_testkit::allocator::Watchful;

/// The default options, for each backend under test.
fn backends() -> Vec<Options> {
    let chosen = match std::env::var_os("ABFT_BACKEND") {
        Some(_) => vec![abft_ops::backend().unwrap()],
        None => Backend::available().collect(),
    };
    chosen.into_iter().map(|backend| Options::new().backend(backend)).collect()
}

/// `count`, or a tenth of it under an emulator.
fn cases(count: u64) -> u64 {
    if std::env::var_os("ABFT_EMULATED").is_some() { count / 10 } else { count }
}

/// Runs `work` on `size` new threads, as the host of `with_threads` would.
fn team(size: usize, work: &(dyn Fn() + Sync)) {
    std::thread::scope(|scope| (0..size).for_each(|_| drop(scope.spawn(work))));
}

#[track_caller]
fn fault<T: std::fmt::Debug>(result: Result<T, Error>) -> Fault {
    match result {
        Err(Error::Fault(fault)) => fault,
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
