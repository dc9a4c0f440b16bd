//! From a wrong result to its cause, by running the case again here and on another core.

use crate::args::Plan;
use crate::case::Case;
use crate::trial::{Outcome, Trial, digest};
use crate::worker::on_cpu;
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
    /// No other core gets new operands right, or the cores disagree on what is right.
    Undetermined,
}

impl Diagnosis {
    /// `replays` are the failures on this core and on another, first with the operands that failed
    /// and then with new ones.
    fn of([old_here, new_here]: [usize; 2], elsewhere: Option<[usize; 2]>) -> Self {
        match (old_here, new_here, elsewhere) {
            (0, 0, None | Some([0, 0])) => Self::Transient,
            (_, 0, Some([1..=REPLAYS, 0])) | (REPLAYS, 0, None) => Self::CorruptedMemory,
            (_, _, Some([_, 0])) => Self::BadCore,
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

/// What is left of a fault.
pub enum Evidence<'a> {
    /// The operands, and a result that is wrong or failed its check.
    Run(&'a Trial<'a>, &'a Outcome),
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
    /// With the old operands, and with new ones.
    failures: [usize; 2],
    last_failure: Option<Outcome>,
}

impl Suspect<'_> {
    fn replay(&self, cpu: usize) -> Result<Replay> {
        let case = Case::new(self.plan.seed, self.number, self.shared_rows);
        let (expected, mut failures, mut last_failure) = (case.expected(), [0; 2], None);
        let mut fails = |trial: &Trial<'_>| {
            let failure = Some(trial.run()?).filter(|outcome| !outcome.is_right(&expected));
            anyhow::Ok(failure.map(|outcome| last_failure = Some(outcome)).into_iter().count())
        };
        for _ in 0..REPLAYS {
            if let Evidence::Run(old, _) = self.evidence {
                failures[0] += fails(old)?;
            }
            failures[1] += match Trial::new(&case, self.backend) {
                Err(Error::Fault(_)) => 1,
                new => fails(&new?)?,
            };
        }
        Ok(Replay { cpu, case, expected, failures, last_failure })
    }

    fn describe(&self, &Replay { cpu, failures: [old, new], .. }: &Replay) -> String {
        match self.evidence {
            Evidence::Run(..) => format!(
                "CPU {cpu} fails {old} of {REPLAYS} with the same operands and {new} with new ones"
            ),
            _ => format!("CPU {cpu} fails {new} of {REPLAYS}"),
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

        let (outcome, fault) = match &self.evidence {
            Evidence::Run(_, outcome) => (Some(*outcome), outcome.fault.as_ref()),
            Evidence::Digest(_) => (here.last_failure.as_ref(), None),
            Evidence::Packing(fault) => (here.last_failure.as_ref(), Some(fault)),
        };
        let values = match (outcome, &self.evidence) {
            (Some(outcome), _) => Some(first_difference(outcome, expected, case.width())),
            (None, &Evidence::Digest(actual)) => Some(("digest".into(), digest(expected), actual)),
            _ => None,
        };
        Ok(Finding {
            diagnosis,
            cpu,
            backend: self.backend,
            case: format!("{}: {case}", self.number),
            seen_by: fault
                .map_or("comparing results; its own check passed".into(), Fault::to_string),
            values,
            replays: format!("{}; {second}", self.describe(&here)),
            command: plan.replay_command(self.number, cpu, self.backend),
            injected: plan.injection(cpu).is_some(),
        })
    }
}

/// A check can fail while every output is right. The first row that it hit is shown then.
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
