//! The signals that end a scan early, with a complete report.

use signal_hook::consts as number;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const SIGNALS: &[(i32, &str)] = &[
    (number::SIGINT, "SIGINT"),
    (number::SIGTERM, "SIGTERM"),
    #[cfg(unix)]
    (number::SIGHUP, "SIGHUP"),
    // Batch schedulers send these to warn of a time limit.
    #[cfg(unix)]
    (number::SIGUSR1, "SIGUSR1"),
    #[cfg(unix)]
    (number::SIGUSR2, "SIGUSR2"),
    #[cfg(unix)]
    (number::SIGXCPU, "SIGXCPU"),
];

/// Returns a function that names the signal, once one has come.
pub fn catch() -> io::Result<impl Fn() -> Option<&'static str>> {
    let (caught, ignored) = (Arc::new(AtomicUsize::new(SIGNALS.len())), ignored().unwrap_or(0));
    for (position, &(signal, _)) in SIGNALS.iter().enumerate() {
        // A signal that the parent chose to ignore stays ignored, or `nohup` would not work. Shells
        // ignore SIGINT in every background job, so that one says nothing about the user's wishes.
        let always = [number::SIGINT, number::SIGTERM].contains(&signal);
        if always || ignored & (1 << (signal - 1)) == 0 {
            signal_hook::flag::register_usize(signal, caught.clone(), position)?;
        }
    }
    Ok(move || SIGNALS.get(caught.load(Relaxed)).map(|&(_, name)| name))
}

/// The signals that this process ignores. The lowest bit is signal 1.
fn ignored() -> Option<u128> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    u128::from_str_radix(mask.trim(), 16).ok()
}
