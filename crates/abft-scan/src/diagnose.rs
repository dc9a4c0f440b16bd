//! From a wrong result to its cause, by running the case again here and on another core.

use crate::args::Plan;
use crate::case::Case;
use crate::trial::{Outcome, Trial};
use crate::worker::on_cpu;
use abft_ops::Backend;
use anyhow::Result;
use std::fmt;

/// How often a core repeats a case before it is cleared.
const REPLAYS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    Transient,
    BadCore,
    CorruptedMemory,
    /// New operands fail too, and no other core gets them right.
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
    /// What `expected` and `actual` are the bits of.
    pub value: String,
    pub expected: u64,
    pub actual: u64,
    pub replays: String,
    pub command: String,
    pub injected: bool,
}

/// A result that is not the expected one, or that failed its check.
pub struct Suspect<'a> {
    pub number: u64,
    pub case: &'a Case,
    pub expected: &'a [u32],
    pub cpu: usize,
    pub backend: Backend,
    /// The operands and the outputs, unless only a digest is left of them.
    pub run: Result<(&'a Trial<'a>, &'a Outcome), u64>,
}

impl Suspect<'_> {
    /// How many replays fail on this thread, with the old operands and with new ones, and the last
    /// that did.
    fn replay(&self) -> Result<([usize; 2], Option<Outcome>)> {
        let (new, mut failures, mut last) = (Trial::new(self.case, self.backend)?, [0; 2], None);
        let old = self.run.ok().map(|(trial, _)| trial);
        for (trial, failures) in [old, Some(&new)].into_iter().zip(&mut failures) {
            for trial in std::iter::repeat_n(trial, REPLAYS).flatten() {
                let outcome = trial.run()?;
                if !outcome.is_right(self.expected) {
                    (*failures, last) = (*failures + 1, Some(outcome));
                }
            }
        }
        Ok((failures, last))
    }

    pub fn diagnose(&self, plan: &Plan) -> Result<Finding> {
        let ((here, again), witness) =
            (on_cpu(plan, self.cpu, || self.replay())?, plan.witness(self.cpu));
        let elsewhere =
            witness.map(|cpu| on_cpu(plan, cpu, || Ok(self.replay()?.0))).transpose()?;
        let counts = |cpu: usize, [old, new]: [usize; 2]| match self.run {
            Ok(_) => format!(
                "CPU {cpu} fails {old} of {REPLAYS} with the same operands and {new} with new ones"
            ),
            Err(_) => format!("CPU {cpu} fails {new} of {REPLAYS}"),
        };
        let second = witness.zip(elsewhere).map(|(cpu, failures)| counts(cpu, failures));

        let outcome = self.run.ok().map(|(_, outcome)| outcome).or(again.as_ref());
        let (value, expected, actual) = match outcome {
            Some(Outcome { bits, fault }) => {
                // A check can fail while every output is right; the first row hit is shown then.
                let wrong = bits
                    .iter()
                    .zip(self.expected)
                    .position(|(actual, expected)| actual != expected);
                let hit = fault.as_ref().and_then(|fault| fault.rows.first()).copied().unwrap_or(0);
                let (width, at) = (self.case.width(), wrong.unwrap_or(hit * self.case.width()));
                (
                    format!("output [{}, {}]", at / width, at % width),
                    self.expected[at].into(),
                    bits[at].into(),
                )
            }
            None => {
                ("digest".into(), crate::trial::digest(self.expected), self.run.err().unwrap_or(0))
            }
        };
        let fault = self.run.ok().and_then(|(_, outcome)| outcome.fault.as_ref());
        Ok(Finding {
            diagnosis: Diagnosis::of(here, elsewhere),
            cpu: self.cpu,
            backend: self.backend,
            case: format!("{}: {}", self.number, self.case),
            seen_by: fault
                .map_or("comparing digests; its own check passed".into(), ToString::to_string),
            value,
            expected,
            actual,
            replays: counts(self.cpu, here)
                + "; "
                + second.as_deref().unwrap_or("no other CPU is allowed"),
            command: plan.replay_command(self.number, self.cpu, self.backend),
            injected: plan.injection(self.cpu).is_some(),
        })
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, backend, case, seen_by, value, expected, actual, replays, command, .. } =
            self;
        let injected = if self.injected { " (injected)" } else { "" };
        writeln!(f, "FAULT{injected} on CPU {cpu}, backend {backend}: {}", self.diagnosis.name())?;
        writeln!(f, "  case {case}\n  seen by: {seen_by}")?;
        let xor = expected ^ actual;
        writeln!(
            f,
            "  {value}: expected {expected:#010x}, actual {actual:#010x}, xor {xor:#010x}"
        )?;
        write!(f, "  replays: {replays}\n  to replay: {command}")
    }
}
