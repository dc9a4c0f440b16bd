//! From a wrong result to its cause, by running the case again here and on another core.

use crate::args::Plan;
use crate::case::Case;
use crate::pinned::on_cpu;
use crate::trial::{Outcome, Trial, digest};
use abft_ops::{Backend, Error, Fault};
use anyhow::Result;
use std::fmt;

/// How often a core repeats a case before it is cleared.
const REPLAYS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    Transient,
    BadCore,
    CorruptedMemory,
    /// No other core gets new operands right, the cores disagree on what is right, or the replays
    /// could not be run where they had to be.
    Undetermined,
}

/// How many of a core's replays failed.
#[derive(Clone, Copy, Default)]
struct Failures {
    /// With the very operands that showed the fault.
    old: usize,
    /// With operands that were generated again, in fresh memory.
    new: usize,
}

impl Diagnosis {
    /// `here` is the suspected core, and `elsewhere` is another one, if there is one.
    fn of(here: Failures, elsewhere: Option<Failures>) -> Self {
        match (here, elsewhere) {
            (Failures { old: 0, new: 0 }, None | Some(Failures { old: 0, new: 0 })) => {
                Self::Transient
            }
            // Only the old operands fail: on another core too, or every time if there is no other.
            (Failures { new: 0, .. }, Some(Failures { old: 1.., new: 0 }))
            | (Failures { old: REPLAYS, new: 0 }, None) => Self::CorruptedMemory,
            (_, Some(Failures { new: 0, .. })) => Self::BadCore,
            _ => Self::Undetermined,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Transient => "transient",
            Self::BadCore => "bad core",
            Self::CorruptedMemory => "corrupted memory",
            Self::Undetermined => "undetermined",
        }
    }
}

/// A diagnosed fault.
#[derive(Debug)]
pub struct Finding {
    pub diagnosis: Diagnosis,
    pub cpu: usize,
    pub backend: Backend,
    pub case: String,
    pub seen_by: String,
    /// A place, and its expected and actual bits, unless the fault left no result.
    pub values: Option<(String, u64, u64)>,
    pub replays: String,
    pub command: String,
    pub injected: bool,
}

/// What showed the fault.
pub enum Evidence<'a> {
    /// The operands, and a result that is wrong or failed its check.
    Run(&'a Trial<'a>, &'a Outcome),
    /// The digest of a result that differs from another core's. The operands are gone.
    Digest(u64),
    /// The weights did not match their checksums right after packing.
    Packing(Fault),
}

pub struct Suspect<'a> {
    pub plan: &'a Plan,
    pub shared_rows: u64,
    pub number: u64,
    pub cpu: usize,
    pub backend: Backend,
    pub evidence: Evidence<'a>,
}

/// What one core makes of a case. It trusts nothing that another core has computed.
struct Replay {
    cpu: usize,
    case: Case,
    expected: Vec<u32>,
    failures: Failures,
    last_failure: Option<Outcome>,
}

impl Suspect<'_> {
    fn replay(&self, cpu: usize) -> Result<Replay> {
        let case = Case::new(self.plan.seed, self.number, self.shared_rows);
        let (expected, mut failures, mut last_failure) =
            (case.expected(), Failures::default(), None);
        // Returns 1 if the run fails and 0 if it passes.
        let mut fails = |trial: &Trial<'_>| {
            let outcome = trial.run()?;
            if outcome.is_right(&expected) {
                return anyhow::Ok(0);
            }
            last_failure = Some(outcome);
            Ok(1)
        };
        for _ in 0..REPLAYS {
            if let Evidence::Run(old, _) = self.evidence {
                failures.old += fails(old)?;
            }
            failures.new += match Trial::new(&case, self.backend) {
                Err(Error::Fault(_)) => 1,
                new => fails(&new?)?,
            };
        }
        Ok(Replay { cpu, case, expected, failures, last_failure })
    }

    fn describe(&self, &Replay { cpu, failures: Failures { old, new }, .. }: &Replay) -> String {
        match self.evidence {
            Evidence::Run(..) => format!(
                "CPU {cpu} fails {old} of {REPLAYS} with the same operands and {new} with new ones"
            ),
            Evidence::Digest(_) | Evidence::Packing(_) => {
                format!("CPU {cpu} fails {new} of {REPLAYS}")
            }
        }
    }

    pub fn diagnose(&self) -> Result<Finding> {
        let (plan, cpu) = (self.plan, self.cpu);
        let replay_on = |cpu| on_cpu(plan, cpu, || self.replay(cpu));
        let (here, elsewhere) = (replay_on(cpu)?, plan.witness(cpu).map(replay_on).transpose()?);
        let Replay { case, expected, .. } = elsewhere.as_ref().unwrap_or(&here);
        let mut diagnosis = Diagnosis::of(here.failures, elsewhere.as_ref().map(|it| it.failures));
        let mut second =
            elsewhere.as_ref().map_or("no other CPU is allowed".into(), |it| self.describe(it));
        if here.expected != *expected {
            diagnosis = Diagnosis::Undetermined;
            second += "; the two disagree even on plain loops";
        }

        let outcome = match self.evidence {
            Evidence::Run(_, outcome) => Some(outcome),
            Evidence::Digest(_) | Evidence::Packing(_) => here.last_failure.as_ref(),
        };
        let values = match (outcome, &self.evidence) {
            (Some(outcome), _) => Some(first_difference(outcome, expected, case.width())),
            (None, &Evidence::Digest(actual)) => Some(("digest".into(), digest(expected), actual)),
            _ => None,
        };
        let replays = format!("{}; {second}", self.describe(&here));
        Ok(Finding { diagnosis, values, ..self.finding(case, replays) })
    }

    /// The finding for a fault that could not be diagnosed because of `error`.
    pub fn undiagnosed(&self, case: &Case, error: &anyhow::Error) -> Finding {
        self.finding(case, format!("none, so the fault may be another CPU's; {error:#}"))
    }

    /// What can be said without a diagnosis.
    fn finding(&self, case: &Case, replays: String) -> Finding {
        let fault = match &self.evidence {
            Evidence::Run(_, outcome) => outcome.fault.as_ref(),
            Evidence::Digest(_) => None,
            Evidence::Packing(fault) => Some(fault),
        };
        Finding {
            diagnosis: Diagnosis::Undetermined,
            cpu: self.cpu,
            backend: self.backend,
            case: format!("{}: {case}", self.number),
            seen_by: fault
                .map_or("comparing results; its own check passed".into(), |it| format!("{it:#}")),
            values: None,
            replays,
            command: self.plan.replay_command(self.number, self.cpu, self.backend),
            injected: self.plan.injection(self.cpu).is_some(),
        }
    }
}

/// The place of the first wrong output, with its expected and actual bits. A check can fail while
/// every output is right; the place is then the start of the first row that failed the check.
fn first_difference(outcome: &Outcome, expected: &[u32], width: usize) -> (String, u64, u64) {
    let wrong = outcome.bits.iter().zip(expected).position(|(actual, right)| actual != right);
    let hit = outcome.fault.as_ref().and_then(|fault| fault.rows.first());
    let at = wrong.unwrap_or(hit.map_or(0, |row| row * width));
    let bits = |values: &[u32]| values.get(at).map_or(0, |&bits| bits.into());
    (format!("output [{}, {}]", at / width, at % width), bits(expected), bits(&outcome.bits))
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, backend, case, seen_by, values, replays, command, .. } = self;
        let injected = if self.injected { " (injected)" } else { "" };
        writeln!(f, "FAULT{injected} on CPU {cpu}, backend {backend}: {}", self.diagnosis.name())?;
        writeln!(f, "  case {case}\n  seen by: {seen_by}")?;
        if let Some((place, expected, actual)) = values {
            let xor = expected ^ actual;
            writeln!(
                f,
                "  {place}: expected {expected:#010x}, actual {actual:#010x}, xor {xor:#010x}"
            )?;
        }
        write!(f, "  replays: {replays}\n  to replay: {command}")
    }
}
