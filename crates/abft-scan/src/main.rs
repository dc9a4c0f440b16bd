//! Screens a machine for cores and memory that return wrong numbers.
#![forbid(unsafe_code)]

mod args;
mod case;
mod diagnose;
mod ocp;
mod report;
mod trial;
mod worker;

use anyhow::{Context, Result, anyhow};
use args::{Args, Format, Plan};
use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use report::{Core, Report, Summary};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};
use worker::Scan;

const FAULT: u8 = 1;
const UNFINISHED: u8 = 2;
const USAGE: u8 = 64;

/// How long the workers get to finish their last case.
const GRACE: Duration = Duration::from_secs(20);

const SIGNALS: [(i32, &str); 2] = [(SIGINT, "SIGINT"), (SIGTERM, "SIGTERM")];

/// Returns a function that fails once a signal has come.
fn catch_signals() -> Result<impl Fn() -> Result<()>> {
    let caught = Arc::new(AtomicUsize::new(SIGNALS.len()));
    for (position, &(signal, _)) in SIGNALS.iter().enumerate() {
        signal_hook::flag::register_usize(signal, caught.clone(), position)?;
    }
    Ok(move || match SIGNALS.get(caught.load(Relaxed)) {
        Some((_, name)) => Err(anyhow!("interrupted by {name}")),
        None => Ok(()),
    })
}

/// Scans, reports each finding as it comes, and fills in `summary` however the scan ends.
fn scan(
    plan: &'static Plan,
    proceed: impl Fn() -> Result<()>,
    report: &mut dyn Report,
    summary: &mut Summary,
) -> Result<()> {
    // Leaked, because a worker on a bad core may never return.
    let scan = &*Box::leak(Box::new(Scan::new(plan, &proceed)?));
    // It is drawn only on a terminal.
    let bar = ProgressBar::new(plan.args.duration.as_millis() as u64);
    bar.set_style(ProgressStyle::with_template("{wide_bar} {percent:>3}% {msg}")?);
    let (start, (sender, findings)) = (Instant::now(), channel());

    let (mut problem, mut stopped, mut workers) = (None, None, Vec::new());
    for &cpu in &plan.cpus {
        let sender = sender.clone();
        let spawned = std::thread::Builder::new().spawn(move || {
            let result = worker::on_cpu(plan, cpu, move || scan.work(cpu, &sender));
            scan.stop.store(true, Relaxed);
            result.with_context(|| format!("CPU {cpu}"))
        });
        match spawned {
            Ok(worker) => workers.push((cpu, worker)),
            Err(error) => problem = Some(error.into()),
        }
    }
    drop(sender);
    let mut abandoned = false;
    while !abandoned {
        match findings.recv_timeout(Duration::from_millis(50)) {
            Ok(finding) => {
                problem =
                    problem.or(bar.suspend(|| report.finding(&finding)).err().map(Into::into));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        problem = problem.or_else(|| proceed().err());
        if scan.stop.fetch_or(problem.is_some() || start.elapsed() >= plan.args.duration, Relaxed) {
            abandoned = stopped.get_or_insert_with(Instant::now).elapsed() > GRACE;
        }
        let faults: u64 = scan.counts.iter().map(|counts| counts.faults.load(Relaxed)).sum();
        bar.set_message(format!("{faults} fault(s)"));
        bar.set_position(start.elapsed().as_millis() as u64);
    }
    for (cpu, worker) in workers {
        let result = if abandoned && !worker.is_finished() {
            Err(anyhow!("CPU {cpu} did not stop within {GRACE:?}"))
        } else {
            worker.join().unwrap_or_else(|_| Err(anyhow!("the worker of CPU {cpu} panicked")))
        };
        problem = result.err().or(problem);
    }

    bar.finish_and_clear();
    summary.elapsed = start.elapsed();
    for (core, counts) in summary.cores.iter_mut().zip(&scan.counts) {
        [core.cases, core.calls, core.compared, core.faults] =
            [&counts.cases, &counts.calls, &counts.compared, &counts.faults]
                .map(|count| count.load(Relaxed));
    }
    problem.map_or(Ok(()), Err)
}

fn run(args: Args) -> Result<u8> {
    let allowed = core_affinity::get_core_ids().filter(|cpus| !cpus.is_empty());
    let allowed = allowed.context("cannot list the CPUs")?.iter().map(|cpu| cpu.id).collect();
    let plan = match Plan::new(args, allowed) {
        Ok(plan) => &*Box::leak(Box::new(plan)),
        Err(cause) => {
            eprintln!("error: {cause}");
            return Ok(USAGE);
        }
    };
    let report: &mut dyn Report = match plan.args.format {
        Format::Text => &mut report::Text(std::io::stdout()),
        Format::Ocp => &mut ocp::Ocp::new(std::io::stdout()),
    };
    let proceed = catch_signals()?;
    report
        .start(plan, &gethostname::gethostname().to_string_lossy())
        .context("cannot write the report")?;
    let cores = plan.cpus.iter().map(|&cpu| Core { cpu, ..Core::default() }).collect();
    let mut summary = Summary { cores, ..Summary::default() };
    let result = scan(plan, proceed, report, &mut summary);
    summary.unfinished = result.as_ref().err().map(|error| format!("{error:#}"));
    let written = report.end(plan, &summary).context("cannot write the report");
    if summary.faults() > 0 { Ok(FAULT) } else { result.and(written).map(|()| 0) }
}

fn main() -> ExitCode {
    ExitCode::from(match Args::try_parse() {
        Ok(args) => run(args).unwrap_or_else(|error| {
            eprintln!("error: {error:#}");
            UNFINISHED
        }),
        Err(error) => {
            let _ = error.print();
            if error.use_stderr() { USAGE } else { 0 }
        }
    })
}
