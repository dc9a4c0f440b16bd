//! The command line, and the part of the campaign that it selects.

use crate::strike::Target;
use crate::workloads::{self, Workload};
use abft_ops::{Backend, Check, OnFault};
use anyhow::{Result, ensure};
use clap::ValueEnum;
use std::num::NonZeroU32;
use std::path::PathBuf;

/// A level of checking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Off,
    Paper,
    Default,
    Strict,
}

impl Level {
    /// Whether it is under test, and not just there for comparison.
    pub fn has_goals(self) -> bool {
        matches!(self, Self::Default | Self::Strict)
    }
}

impl From<Level> for Check {
    fn from(level: Level) -> Self {
        match level {
            Level::Off => Self::Off,
            Level::Paper => Self::Paper,
            Level::Default => Self::Default,
            Level::Strict => Self::Strict,
        }
    }
}

/// What a call does when a check fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Report,
    Recover,
}

impl From<Response> for OnFault {
    fn from(response: Response) -> Self {
        match response {
            Response::Report => Self::Report,
            Response::Recover => Self::Recover,
        }
    }
}

/// Corrupts running calls at random, and counts the wrong answers that pass in silence. It fails if
/// Default or Strict is above its goal. Only a run that no flag narrows writes docs/reference/detection.md.
#[derive(Debug, clap::Parser)]
#[command(name = "cargo xtask strike", bin_name = "cargo xtask strike")]
pub struct Args {
    /// Strike only these
    #[arg(long, value_delimiter = ',')]
    target: Vec<Target>,
    /// Only at these levels
    #[arg(long, value_delimiter = ',')]
    check: Vec<Level>,
    /// Only with or without recovery
    #[arg(long, value_delimiter = ',')]
    on_fault: Vec<Response>,
    /// Only on these backends
    #[arg(long, value_delimiter = ',', value_parser = available)]
    backend: Vec<Backend>,
    /// Only the workloads whose names contain one of these texts, such as `linear` or `bag-50`
    #[arg(long, value_delimiter = ',', value_name = "TEXT")]
    workload: Vec<String>,
    /// The trials for each combination of workload, backend, level, response and target
    #[arg(long, value_name = "N")]
    pub trials: Option<NonZeroU32>,
    /// Say where the strikes that escaped had landed: at Default and Strict, or as --check says
    #[arg(long)]
    pub explain: bool,
    /// Write the rows as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// The seed of all data and faults. The moments of the strikes depend on the clock too
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
    /// About a tenth of the trials, and only a clear regression fails
    #[arg(long, conflicts_with = "trials")]
    pub quick: bool,
}

fn available(name: &str) -> Result<Backend> {
    let backend = name.parse()?;
    let names: Vec<&str> = Backend::available().map(Backend::name).collect();
    ensure!(Backend::available().any(|b| b == backend), "this CPU runs only {}", names.join(", "));
    Ok(backend)
}

/// Those of `all` that were asked for, or all if none was.
fn chosen<T: PartialEq>(asked: &[T], all: impl IntoIterator<Item = T>) -> Vec<T> {
    all.into_iter().filter(|each| asked.is_empty() || asked.contains(each)).collect()
}

/// Every value of an enum, in order.
pub fn every<T: ValueEnum + 'static>() -> impl Iterator<Item = T> + Clone {
    T::value_variants().iter().cloned()
}

impl Args {
    /// Whether this is the whole campaign, whose figures belong in the docs.
    pub fn is_full(&self) -> bool {
        let Self { target, check, on_fault, backend, workload, .. } = self;
        let filters = target.len() + check.len() + on_fault.len() + backend.len() + workload.len();
        filters == 0 && self.trials.is_none() && !self.quick
    }

    /// Whether `--explain` lists the escapes at this level.
    pub fn explains(&self, level: Level) -> bool {
        self.explain && (level.has_goals() || !self.check.is_empty())
    }

    pub fn backends(&self) -> Vec<Backend> {
        chosen(&self.backend, Backend::available())
    }

    pub fn settings(&self) -> Vec<(Level, Response)> {
        let responses = chosen(&self.on_fault, every());
        let with_each = |level| responses.iter().map(move |&response| (level, response));
        chosen(&self.check, every()).into_iter().flat_map(with_each).collect()
    }

    pub fn targets(&self, workload: &Workload) -> Vec<Target> {
        chosen(&self.target, every().filter(|&target| workload.scale.suits(target)))
    }

    pub fn workloads(&self) -> Result<Vec<Workload>> {
        let mut all = workloads::all();
        all.retain(|workload| !self.targets(workload).is_empty());
        let names: Vec<&str> = all.iter().map(|workload| workload.name).collect();
        for text in &self.workload {
            ensure!(
                names.iter().any(|name| name.contains(text)),
                "no workload has {text:?} in its name; for these targets there are {}",
                names.join(", ")
            );
        }
        let named = |name: &str| self.workload.iter().any(|text| name.contains(text));
        all.retain(|workload| self.workload.is_empty() || named(workload.name));
        Ok(all)
    }
}
