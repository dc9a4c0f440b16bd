//! What the provider keeps for one session: its kernels, its coverage and its faults.

mod control;
mod scrubber;

pub use control::answer;
pub use scrubber::Scrubber;

use crate::coverage::Coverage;
use crate::failure::Failure;
use crate::kernel::Kernel;
use crate::settings::Settings;
use abft_model::{Fault, Verdict};
use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// How many faults are kept, for the Python package to find those of the runs that have just failed.
const RECENT: usize = 256;

/// Those that have an id.
static SESSIONS: Mutex<Vec<Weak<Session>>> = Mutex::new(Vec::new());

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A line for the session's log.
pub enum Event {
    Info(String),
    Warning(String),
    Error(String),
}

#[derive(Debug, Default)]
struct Faults {
    /// In runs and in scrubs.
    by_cause: BTreeMap<String, u64>,
    recent: VecDeque<Fault>,
}

/// A *check* is a run of one kernel.
#[derive(Debug, Default)]
struct Counters {
    checks: AtomicU64,
    faults: AtomicU64,
    recoveries: AtomicU64,
}

#[derive(Debug, Default)]
pub struct Session {
    pub settings: Settings,
    pub coverage: Mutex<Coverage>,
    kernels: Mutex<Vec<Arc<Kernel>>>,
    counters: Counters,
    faults: Mutex<Faults>,
    progress: Mutex<scrubber::Progress>,
}

impl Session {
    pub fn new(settings: Settings) -> Arc<Self> {
        let session = Arc::new(Self { settings, ..Self::default() });
        if !session.settings.id.is_empty() {
            let mut all = lock(&SESSIONS);
            all.retain(|it| it.strong_count() > 0);
            all.push(Arc::downgrade(&session));
        }
        session
    }

    /// A later session may have been made from the same options, and so have the same id.
    fn find(id: &str) -> Option<Arc<Self>> {
        lock(&SESSIONS).iter().filter_map(Weak::upgrade).find(|it| it.settings.id == id)
    }

    fn kernels(&self) -> Vec<Arc<Kernel>> {
        lock(&self.kernels).clone()
    }

    pub fn add(&self, kernel: Kernel) -> Result<Arc<Kernel>, Failure> {
        let (kernel, mut all) = (Arc::new(kernel), lock(&self.kernels));
        if all.is_empty() && self.settings.drills > 0 {
            control::corrupt_next(&kernel, self.settings.drills)?;
        }
        all.push(kernel.clone());
        Ok(kernel)
    }

    fn note(&self, fault: &Fault) {
        let mut faults = lock(&self.faults);
        *faults.by_cause.entry(fault.cause.to_string()).or_default() += 1;
        faults.recent.truncate(RECENT - 1);
        faults.recent.push_front(fault.clone());
    }

    /// Counts a kernel's run. It gives a warning if that has recovered from a fault.
    pub fn record(&self, result: Result<Verdict, Failure>) -> Result<Option<Event>, Failure> {
        let Counters { checks, faults, recoveries } = &self.counters;
        if let Ok(Verdict::Recovered(fault)) | Err(Failure::Fault(fault)) = &result {
            self.note(fault);
            faults.fetch_add(1, Relaxed);
        }
        if matches!(result, Ok(Verdict::Clean | Verdict::Recovered(_)) | Err(Failure::Fault(_))) {
            checks.fetch_add(1, Relaxed);
        }
        let Verdict::Recovered(fault) = result? else { return Ok(None) };
        recoveries.fetch_add(1, Relaxed);
        Ok(Some(Event::Warning(format!("abft recovered from {}", Failure::Fault(fault)))))
    }
}
