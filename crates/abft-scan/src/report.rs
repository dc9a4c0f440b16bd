//! What a scan has to say, and its form as text.

use crate::args::Plan;
use crate::diagnose::Finding;
use std::io::{self, Write};
use std::time::Duration;

/// What one core did.
#[derive(Debug, Default)]
pub struct Core {
    pub cpu: usize,
    pub cases: u64,
    pub calls: u64,
    pub compared: u64,
    pub faults: u64,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub cores: Vec<Core>,
    pub elapsed: Duration,
    /// Why the scan ended early, if a fault was not the reason.
    pub unfinished: Option<String>,
}

impl Summary {
    pub fn faults(&self) -> u64 {
        self.cores.iter().map(|core| core.faults).sum()
    }
}

pub trait Report {
    fn start(&mut self, plan: &Plan, host: &str) -> io::Result<()>;
    fn finding(&mut self, finding: &Finding) -> io::Result<()>;
    fn end(&mut self, plan: &Plan, summary: &Summary) -> io::Result<()>;
}

pub fn injection_notice(plan: &Plan) -> Option<String> {
    plan.args.inject.map(|cpu| format!("faults are being injected on CPU {cpu}; this is a drill"))
}

pub struct Text<W>(pub W);

impl<W: Write> Report for Text<W> {
    fn start(&mut self, plan: &Plan, host: &str) -> io::Result<()> {
        let backends: Vec<&str> = plan.backends.iter().map(|backend| backend.name()).collect();
        writeln!(
            self.0,
            "abft-scan on {}: {} CPU(s) for {}, with {}, {} MiB and seed {}",
            host.escape_debug(),
            plan.cpus.len(),
            humantime::format_duration(plan.args.duration),
            backends.join(", "),
            plan.args.memory >> 20,
            plan.seed
        )?;
        injection_notice(plan).map_or(Ok(()), |notice| writeln!(self.0, "NOTE: {notice}"))
    }

    fn finding(&mut self, finding: &Finding) -> io::Result<()> {
        writeln!(self.0, "\n{finding}")
    }

    fn end(&mut self, plan: &Plan, summary: &Summary) -> io::Result<()> {
        writeln!(self.0, "\n CPU      cases         calls   compared     faults")?;
        for Core { cpu, cases, calls, compared, faults } in &summary.cores {
            let injected = if plan.injection(*cpu).is_some() { "  (injected)" } else { "" };
            writeln!(
                self.0,
                "{cpu:>4} {cases:>10} {calls:>13} {compared:>10} {faults:>10}{injected}"
            )?;
        }
        let seconds = summary.elapsed.as_secs_f64();
        if let Some(cause) = &summary.unfinished {
            writeln!(self.0, "\ncould not finish: {cause}")?;
        }
        match summary.faults() {
            0 if summary.unfinished.is_some() => writeln!(self.0, "no fault in {seconds:.1} s"),
            0 => writeln!(self.0, "\nPASS: no fault in {seconds:.1} s"),
            faults => writeln!(self.0, "\nFAIL: {faults} fault(s) in {seconds:.1} s"),
        }
    }
}
