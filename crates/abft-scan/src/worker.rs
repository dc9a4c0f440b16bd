//! The loop that each core runs, and what the cores share.

use crate::args::{Injection, Plan};
use crate::case::{Case, Rows};
use crate::diagnose::{Evidence, Finding, Suspect};
use crate::trial::{self, INJECTION, Trial};
use abft_ops::{Backend, EmbeddingBag, Error, Options, inject};
use anyhow::{Context, Result, anyhow, ensure};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::Sender;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How many recent cases have their digest on the board.
const BOARD: u64 = 4096;
/// How long each backend repeats a case.
const SLICE: Duration = Duration::from_millis(2);
/// The faults of one core that are diagnosed. The rest are only counted.
const DIAGNOSED: u64 = 3;

#[derive(Debug, Default)]
pub struct Counts {
    pub cases: AtomicU64,
    pub calls: AtomicU64,
    /// Results that were compared with another core's.
    pub compared: AtomicU64,
    pub faults: AtomicU64,
}

/// The first result of a case that passed its check, and that its core confirmed by plain loops.
#[derive(Clone, Copy)]
struct Posted {
    number: u64,
    digest: u64,
    cpu: usize,
    backend: Backend,
}

pub struct Scan<'a> {
    plan: &'a Plan,
    table: EmbeddingBag<'static>,
    board: Vec<Mutex<Option<Posted>>>,
    /// The highest case that any core has begun.
    newest: AtomicU64,
    /// In the order of `plan.cpus`.
    pub counts: Vec<Counts>,
    pub stop: AtomicBool,
}

/// Runs `work` on a thread that is pinned to `cpu`, and is as faulty as `--inject` makes that core.
pub fn on_cpu<T: Send>(
    plan: &Plan,
    cpu: usize,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let pinned = || {
        let core = core_affinity::CoreId { id: cpu };
        ensure!(core_affinity::set_for_current(core), "cannot pin a thread to CPU {cpu}");
        INJECTION.set(
            plan.injection(cpu).filter(|kind| matches!(kind, Injection::Core | Injection::Silent)),
        );
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, pinned)?;
        thread.join().map_err(|_| anyhow!("the thread on CPU {cpu} panicked"))?
    })
}

/// The memory that can be had without swapping or meeting a container's limit, if that is known.
fn available_memory() -> Option<u64> {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let in_container = system
        .cgroup_limits()
        .map_or(u64::MAX, |limits| limits.total_memory.saturating_sub(limits.rss));
    Some(system.available_memory().min(in_container)).filter(|&bytes| bytes > 0)
}

impl<'a> Scan<'a> {
    /// Fills the shared table, for as long as `proceed` allows.
    pub fn new(plan: &'a Plan, proceed: impl Fn() -> Result<()>) -> Result<Self> {
        let (memory, rows) = (plan.args.memory, Rows::shared(plan.seed));
        let available = available_memory().unwrap_or(u64::MAX);
        ensure!(
            memory <= available,
            "--memory is {memory} bytes, but only {available} are available"
        );
        // Each row also has eight bytes of check word.
        let (size, mut bytes) = (rows.format.row_bytes(), Vec::new());
        let count = usize::try_from(memory)? / (size + 8);
        bytes
            .try_reserve_exact(count * size)
            .with_context(|| format!("--memory is {memory} bytes"))?;
        for index in 0..count {
            proceed()?;
            bytes.resize((index + 1) * size, 0);
            rows.write(index as u64, &mut bytes[index * size..]);
        }
        let options = Options::new().backend(plan.backends[plan.backends.len() - 1]);
        let mut table = EmbeddingBag::builder(rows.format).options(options).borrow(bytes)?;
        inject::hook_table(&mut table, plan.args.inject.map(|_| trial::hook()));
        Ok(Self {
            plan,
            table,
            board: (0..BOARD).map(|_| Mutex::new(None)).collect(),
            newest: AtomicU64::new(0),
            counts: plan.cpus.iter().map(|_| Counts::default()).collect(),
            stop: AtomicBool::new(false),
        })
    }

    fn counts(&self, cpu: usize) -> &Counts {
        &self.counts[self.plan.cpus.iter().position(|&scanned| scanned == cpu).unwrap_or(0)]
    }

    /// Runs cases on `cpu` until told to stop, and at least one. Every core takes the same ones.
    pub fn work(&self, cpu: usize, findings: &Sender<Finding>) -> Result<()> {
        INJECTION.set(self.plan.injection(cpu));
        let mut next = 0;
        loop {
            // A slow core skips ahead, so that its digests still meet those of the others.
            next = next.max(self.newest.fetch_max(next, Relaxed).saturating_sub(BOARD / 2));
            let number = self.plan.args.case.unwrap_or(next);
            let case = Case::new(self.plan.seed, number, self.table.rows() as u64);
            let visit = Visit { scan: self, cpu, number, case: &case, findings };
            match &case {
                Case::Bag(bag) if bag.shared && INJECTION.get() != Some(Injection::Memory) => {
                    visit.repeat(&Trial::Shared(bag, &self.table), self.table.backend())?;
                }
                _ => {
                    for &backend in &self.plan.backends {
                        match Trial::new(&case, backend) {
                            Ok(trial) => visit.repeat(&trial, backend)?,
                            Err(Error::Fault(fault)) => {
                                visit.report(cpu, backend, Evidence::Packing(fault))?
                            }
                            Err(error) => return Err(error.into()),
                        }
                    }
                }
            }
            self.counts(cpu).cases.fetch_add(1, Relaxed);
            if self.stop.load(Relaxed) {
                return Ok(());
            }
            next += 1;
        }
    }
}

/// One case on one core.
struct Visit<'a> {
    scan: &'a Scan<'a>,
    cpu: usize,
    number: u64,
    case: &'a Case,
    findings: &'a Sender<Finding>,
}

impl Visit<'_> {
    /// Repeats a trial for a slice of time, or until something is amiss.
    fn repeat(&self, trial: &Trial<'_>, backend: Backend) -> Result<()> {
        let (counts, first) = (self.scan.counts(self.cpu), trial.run()?);
        counts.calls.fetch_add(1, Relaxed);
        let ours = Posted { number: self.number, digest: first.digest(), cpu: self.cpu, backend };
        let known =
            self.slot().is_some_and(|it| (it.number, it.digest) == (ours.number, ours.digest));
        if first.fault.is_some() || !known && first.bits != self.case.expected() {
            return self.report(self.cpu, backend, Evidence::Run(trial, &first));
        }
        let posted = self.post(ours);
        counts.compared.fetch_add((posted.cpu != self.cpu).into(), Relaxed);
        if posted.digest != ours.digest {
            return self.arbitrate(posted, ours);
        }
        let start = Instant::now();
        while start.elapsed() < SLICE {
            let again = trial.run()?;
            counts.calls.fetch_add(1, Relaxed);
            if !again.is_right(&first.bits) {
                return self.report(self.cpu, backend, Evidence::Run(trial, &again));
            }
        }
        Ok(())
    }

    fn slot(&self) -> std::sync::MutexGuard<'_, Option<Posted>> {
        let slot = &self.scan.board[(self.number % BOARD) as usize];
        slot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The digest that the board has for this case, which is `ours` if it had none.
    fn post(&self, ours: Posted) -> Posted {
        let mut slot = self.slot();
        slot.take_if(|posted| posted.number != self.number);
        *slot.get_or_insert(ours)
    }

    /// Two cores each agree with their own plain loops, so one made other operands. A third core,
    /// if there is one, makes the case anew.
    fn arbitrate(&self, posted: Posted, ours: Posted) -> Result<()> {
        let (plan, rows) = (self.scan.plan, self.scan.table.rows() as u64);
        let third = plan.allowed.iter().copied().find(|&cpu| cpu != posted.cpu && cpu != ours.cpu);
        let right = on_cpu(plan, third.unwrap_or(ours.cpu), || {
            Ok(trial::digest(&Case::new(plan.seed, self.number, rows).expected()))
        })?;
        // Only the first core to notice a wrong digest on the board reports it.
        let removed = self.slot().take_if(|it| it.number == self.number && it.digest != right);
        let mut wrong = removed.into_iter().chain((ours.digest != right).then_some(ours));
        wrong.try_for_each(|it| self.report(it.cpu, it.backend, Evidence::Digest(it.digest)))
    }

    fn report(&self, cpu: usize, backend: Backend, evidence: Evidence<'_>) -> Result<()> {
        let (plan, shared_rows) = (self.scan.plan, self.scan.table.rows() as u64);
        self.scan.stop.fetch_or(plan.args.fail_fast, Relaxed);
        let earlier = self.scan.counts(cpu).faults.fetch_add(1, Relaxed);
        if earlier < if plan.args.fail_fast { 1 } else { DIAGNOSED } {
            let suspect =
                Suspect { plan, shared_rows, number: self.number, cpu, backend, evidence };
            self.findings.send(suspect.diagnose()?)?;
        }
        Ok(())
    }
}
