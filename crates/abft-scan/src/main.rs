//! Screens a machine for cores and memory that return wrong numbers.
#![forbid(unsafe_code)]

mod args;
mod case;
mod diagnose;
mod ocp;
mod report;
mod trial;
mod worker;

use anyhow::{Context, Result, anyhow, bail};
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

const SIGNALS: [(i32, &str); 2] = [(SIGINT, "SIGINT"), (SIGTERM, "SIGTERM")];

/// Returns a function that names the signal that has come, if one has.
fn catch_signals() -> Result<impl Fn() -> Option<&'static str>> {
    let caught = Arc::new(AtomicUsize::new(SIGNALS.len()));
    for (position, &(signal, _)) in SIGNALS.iter().enumerate() {
        signal_hook::flag::register_usize(signal, caught.clone(), position)?;
    }
    Ok(move || SIGNALS.get(caught.load(Relaxed)).map(|&(_, name)| name))
}

/// Scans, reports each finding as it comes, and fills in `summary` however the scan ends.
fn scan(
    plan: &Plan,
    signal: impl Fn() -> Option<&'static str>,
    report: &mut dyn Report,
    summary: &mut Summary,
) -> Result<()> {
    let interruption = || signal().map(|name| anyhow!("interrupted by {name}"));
    let Some(scan) = &Scan::new(plan, || signal().is_some())? else {
        bail!(interruption().context("no table")?);
    };
    // It is drawn only on a terminal.
    let bar = ProgressBar::new(plan.args.duration.as_millis() as u64);
    bar.set_style(ProgressStyle::with_template("{wide_bar} {percent:>3}% {msg}")?);
    let (start, (sender, findings)) = (Instant::now(), channel());

    let result = std::thread::scope(|scope| {
        let workers = Vec::from_iter(plan.cpus.iter().map(|&cpu| {
            let sender = sender.clone();
            std::thread::Builder::new().spawn_scoped(scope, move || {
                let result = worker::on_cpu(plan, cpu, move || scan.work(cpu, &sender));
                scan.stop.store(true, Relaxed);
                result.with_context(|| format!("CPU {cpu}"))
            })
        }));
        drop(sender);
        let mut problem = None;
        loop {
            match findings.recv_timeout(Duration::from_millis(50)) {
                Ok(finding) => {
                    problem =
                        problem.or(bar.suspend(|| report.finding(&finding)).err().map(Into::into))
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            problem = problem.or_else(interruption);
            scan.stop.fetch_or(problem.is_some() || start.elapsed() >= plan.args.duration, Relaxed);
            let faults: u64 = scan.counts.iter().map(|counts| counts.faults.load(Relaxed)).sum();
            bar.set_message(format!("{faults} fault(s)"));
            bar.set_position(start.elapsed().as_millis() as u64);
        }
        for worker in workers {
            worker?.join().map_err(|_| anyhow!("a worker panicked"))??;
        }
        problem.map_or(Ok(()), Err)
    });

    bar.finish_and_clear();
    summary.elapsed = start.elapsed();
    for (core, counts) in summary.cores.iter_mut().zip(&scan.counts) {
        [core.cases, core.calls, core.compared, core.faults] =
            [&counts.cases, &counts.calls, &counts.compared, &counts.faults]
                .map(|count| count.load(Relaxed));
    }
    result
}

fn run(args: Args) -> Result<u8> {
    let allowed = core_affinity::get_core_ids().filter(|cpus| !cpus.is_empty());
    let allowed = allowed.context("cannot list the CPUs")?.iter().map(|cpu| cpu.id).collect();
    let plan = match Plan::new(args, allowed) {
        Ok(plan) => plan,
        Err(cause) => {
            eprintln!("error: {cause}");
            return Ok(USAGE);
        }
    };
    let report: &mut dyn Report = match plan.args.format {
        Format::Text => &mut report::Text(std::io::stdout()),
        Format::Ocp => &mut ocp::Ocp::new(std::io::stdout()),
    };
    let signal = catch_signals()?;
    report
        .start(&plan, &gethostname::gethostname().to_string_lossy())
        .context("cannot write the report")?;
    let cores = plan.cpus.iter().map(|&cpu| Core { cpu, ..Core::default() }).collect();
    let mut summary = Summary { cores, ..Summary::default() };
    let result = scan(&plan, signal, report, &mut summary);
    summary.unfinished = result.as_ref().err().map(|error| format!("{error:#}"));
    let written = report.end(&plan, &summary).context("cannot write the report");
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
