//! The command line.

use abft_ops::Backend;
use clap::{Parser, ValueEnum};
use std::ops::RangeInclusive;
use std::time::Duration;

const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);
const MEMORY: RangeInclusive<u64> = 1 << 20..=1 << 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// For people
    Text,
    /// OCP Test and Validation JSON lines
    Ocp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Injection {
    /// Every result of the core has a wrong accumulator
    Core,
    /// Every result of the core is changed after it has passed its check
    Silent,
    /// One result has a wrong accumulator
    Transient,
    /// A bit flips in one set of stored operands
    Memory,
}

/// Screens this machine for cores and memory that return wrong numbers.
#[derive(Debug, Parser)]
#[command(
    version,
    after_help = "Exit status: 0 clean, 1 fault found, 2 could not finish, 64 bad usage."
)]
pub struct Args {
    /// How long to scan, such as 30s, 10m or 2h
    #[arg(long, default_value = "30s", value_parser = duration, allow_hyphen_values = true)]
    pub duration: Duration,
    /// The CPUs to scan, such as 0,2-3 [default: all that this process may use]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = cpu_range)]
    cpus: Vec<RangeInclusive<usize>>,
    /// Use only this backend [default: $ABFT_BACKEND, or all that the CPU has]
    #[arg(long, value_name = "NAME")]
    backend: Option<Backend>,
    /// The size of the table that all cores read, such as 1GiB
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = memory)]
    pub memory: u64,
    /// The seed of all cases [default: from the clock]
    #[arg(long)]
    seed: Option<u64>,
    /// Stop at the first fault
    #[arg(long)]
    pub fail_fast: bool,
    /// The form of the report
    #[arg(long, default_value = "text")]
    pub format: Format,
    /// Repeat only this case, as the report of a fault suggests
    #[arg(long, value_name = "NUMBER", requires = "seed")]
    pub case: Option<u64>,
    /// Corrupt results on this CPU, to test alerts; the report says so
    #[arg(long, value_name = "CPU")]
    pub inject: Option<usize>,
    /// What --inject imitates
    #[arg(long, value_name = "KIND", default_value = "core", requires = "inject")]
    pub inject_kind: Injection,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let valid = !duration.is_zero() && duration <= MAX_DURATION;
    valid.then_some(duration).ok_or_else(|| "it must be above 0 and at most 365 days".into())
}

fn memory(text: &str) -> Result<u64, String> {
    let bytes = parse_size::parse_size(text).map_err(|error| error.to_string())?;
    MEMORY.contains(&bytes).then_some(bytes).ok_or_else(|| "it must be from 1MiB to 1TiB".into())
}

fn cpu_range(text: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("expected a CPU such as 0, or a rising range such as 2-3"),
    }
}

/// The arguments, fitted to this machine.
#[derive(Debug)]
pub struct Plan {
    pub args: Args,
    pub cpus: Vec<usize>,
    /// The CPUs that may be asked for a second opinion.
    pub allowed: Vec<usize>,
    /// Slowest first, and never empty.
    pub backends: Vec<Backend>,
    pub seed: u64,
}

impl Plan {
    /// # Errors
    /// With the cause, if the arguments name something that this machine does not offer.
    pub fn new(args: Args, allowed: Vec<usize>) -> Result<Self, String> {
        if let Some(cpu) = args.cpus.iter().cloned().flatten().find(|cpu| !allowed.contains(cpu)) {
            return Err(format!("--cpus has CPU {cpu}, but this process may use only {allowed:?}"));
        }
        let mut cpus = allowed.clone();
        cpus.retain(|cpu| {
            args.cpus.is_empty() || args.cpus.iter().any(|range| range.contains(cpu))
        });
        if let Some(cpu) = args.inject.filter(|cpu| !cpus.contains(cpu)) {
            return Err(format!("--inject is CPU {cpu}, but the CPUs scanned are {cpus:?}"));
        }
        let mut backends: Vec<Backend> = Backend::available().collect();
        let from_environment =
            std::env::var_os("ABFT_BACKEND").is_some_and(|name| !name.is_empty());
        let forced = match args.backend {
            None if from_environment => {
                Some(abft_ops::backend().map_err(|error| error.to_string())?)
            }
            given => given,
        };
        if let Some(backend) = forced {
            if !backends.contains(&backend) {
                let names: Vec<&str> = backends.into_iter().map(Backend::name).collect();
                return Err(format!("this CPU cannot run backend {backend}; it can run {names:?}"));
            }
            backends = vec![backend];
        }
        // 32 bits survive any reader of JSON.
        let clock = || std::time::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos().into();
        Ok(Self { seed: args.seed.unwrap_or_else(clock), args, cpus, allowed, backends })
    }

    /// The CPU that gives a second opinion on `cpu`: a scanned one if there is one.
    pub fn witness(&self, cpu: usize) -> Option<usize> {
        // Threads of one core are numbered next to each other or half a list apart, not a quarter.
        let others = |list: &[usize]| {
            let others: Vec<usize> = list.iter().copied().filter(|&other| other != cpu).collect();
            let after = others.iter().filter(|&&other| other < cpu).count();
            others.get((after + others.len() / 4) % others.len().max(1)).copied()
        };
        others(&self.cpus).or_else(|| others(&self.allowed))
    }

    /// The command that repeats a case.
    pub fn replay_command(&self, case: u64, cpu: usize, backend: Backend) -> String {
        let witness = self.witness(cpu).map_or(String::new(), |other| format!(",{other}"));
        let mut command = format!(
            "abft-scan --seed {} --case {case} --cpus {cpu}{witness} --backend {backend} --memory {} \
             --duration 10s --fail-fast",
            self.seed, self.args.memory
        );
        if let Some(kind) = self.injection(cpu).and_then(|kind| kind.to_possible_value()) {
            command += &format!(" --inject {cpu} --inject-kind {}", kind.get_name());
        }
        command
    }

    pub fn injection(&self, cpu: usize) -> Option<Injection> {
        (self.args.inject == Some(cpu)).then_some(self.args.inject_kind)
    }
}
