//! Scrubs the weights of a session from a thread of its own.

use super::{Event, Session, lock};
use crate::failure::Failure;
use abft_model::ScrubCursor;
use serde::Serialize;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

/// The most bytes of a step, so that the end of a session does not wait long.
const MOST_BYTES: f64 = (4 << 20) as f64;
/// In seconds.
const LONGEST_STEP: f64 = 0.1;
/// The most log lines that are remembered.
const MOST_LINES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Progress {
    passes: u64,
    /// In all passes, and in this one.
    bytes: u64,
    done: u64,
    /// Those of one pass.
    total: u64,
}

/// It stops when it is dropped.
#[derive(Debug)]
pub struct Scrubber {
    running: Option<(Sender<()>, JoinHandle<()>)>,
    process: u32,
}

impl Scrubber {
    pub fn start(
        session: Arc<Session>,
        log: impl Fn(Event) + Send + 'static,
    ) -> std::io::Result<Self> {
        let (stop, stopped) = channel();
        let thread = std::thread::Builder::new().name("abft-scrubber".into());
        let thread = thread.spawn(move || scrub(&session, &stopped, log))?;
        Ok(Self { running: Some((stop, thread)), process: std::process::id() })
    }
}

impl Drop for Scrubber {
    fn drop(&mut self) {
        match self.running.take() {
            Some((stop, thread)) if self.process == std::process::id() => {
                drop(stop);
                drop(thread.join());
            }
            // A forked child does not have the thread.
            other => std::mem::forget(other),
        }
    }
}

fn scrub(session: &Session, stopped: &Receiver<()>, log: impl Fn(Event)) {
    let rate = session.settings.scrub_bytes_per_second;
    let bytes = (rate * LONGEST_STEP).clamp(1.0, MOST_BYTES);
    let (pause, mut at, mut cursor) =
        (Duration::from_secs_f64((bytes / rate).min(3600.0)), 0, ScrubCursor::new());
    // The bytes of the current kernel that are behind it.
    let mut within = 0;
    // A fault is counted in every pass. The log gets it once, since a small model has many passes a second.
    let mut logged = HashSet::new();
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let kernels = session.kernels();
        let Some(kernel) = kernels.get(at) else { continue };
        let result = kernel.model().scrub(&mut cursor, bytes as usize).map_err(Failure::from);
        if let Err(failure) = result {
            if let Failure::Fault(fault) = &failure {
                session.note(fault);
            }
            let line = format!("abft's scrubber: {failure}");
            if logged.len() >= MOST_LINES {
                logged.clear();
            }
            if logged.insert(line.clone()) {
                log(Event::Error(line));
            }
        }

        let size = |kernel: &Arc<super::Kernel>| kernel.model().size_bytes() as u64;
        let (left, mut progress) = (size(kernel) - within, lock(&session.progress));
        let read = if cursor.passes() > 0 { left } else { left.min(bytes as u64) };
        (progress.bytes, progress.done, within) =
            (progress.bytes + read, progress.done + read, within + read);
        progress.total = kernels.iter().map(size).sum();
        if cursor.passes() > 0 {
            (at, cursor, within) = ((at + 1) % kernels.len(), ScrubCursor::new(), 0);
            if at == 0 {
                (progress.passes, progress.done) = (progress.passes + 1, 0);
            }
        }
    }
}
