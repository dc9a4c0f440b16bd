//! The report as JSON lines of the OCP Test and Validation output format, version 2.0.

use crate::args::Plan;
use crate::diagnose::{Diagnosis, Finding};
use crate::report::{Report, Summary, injection_notice};
use serde_json::{Value, json};
use std::io::{self, Write};
use std::time::SystemTime;

pub struct Ocp<W> {
    out: W,
    sequence: u64,
}

fn cpu_id(cpu: usize) -> String {
    format!("cpu{cpu}")
}

impl<W: Write> Ocp<W> {
    pub fn new(out: W) -> Self {
        Self { out, sequence: 0 }
    }

    fn line(&mut self, kind: &str, body: Value) -> io::Result<()> {
        let timestamp = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let line = json!({ "sequenceNumber": self.sequence, "timestamp": timestamp, kind: body });
        self.sequence += 1;
        writeln!(self.out, "{line}")
    }

    fn run(&mut self, kind: &str, body: Value) -> io::Result<()> {
        self.line("testRunArtifact", json!({ kind: body }))
    }

    /// Each CPU is a step.
    fn step(&mut self, cpu: usize, kind: &str, body: Value) -> io::Result<()> {
        self.line("testStepArtifact", json!({ "testStepId": cpu_id(cpu), kind: body }))
    }
}

impl<W: Write> Report for Ocp<W> {
    fn start(&mut self, plan: &Plan, host: &str) -> io::Result<()> {
        self.line("schemaVersion", json!({ "major": 2, "minor": 0 }))?;
        let ids = plan.cpus.iter().map(|&cpu| cpu_id(cpu)).chain(["memory".into()]);
        let hardware = Vec::from_iter(ids.map(|id| json!({ "hardwareInfoId": id, "name": id })));
        let words =
            Vec::from_iter(std::env::args_os().map(|word| word.to_string_lossy().into_owned()));
        let start = json!({
            "name": "abft-scan",
            "version": env!("CARGO_PKG_VERSION"),
            "commandLine": words.join(" "),
            "parameters": {
                "seconds": plan.args.duration.as_secs_f64(),
                "cpus": plan.cpus,
                "backends": Vec::from_iter(plan.backends.iter().map(|backend| backend.name())),
                "memory": plan.args.memory,
                "seed": plan.seed.to_string(),
                "inject": plan.args.inject,
            },
            "dutInfo": { "dutInfoId": host, "name": host, "hardwareInfos": hardware },
        });
        self.run("testRunStart", start)?;
        if let Some(notice) = injection_notice(plan) {
            self.run("log", json!({ "severity": "WARNING", "message": notice }))?;
        }
        let mut start =
            |&cpu| self.step(cpu, "testStepStart", json!({ "name": format!("scan CPU {cpu}") }));
        plan.cpus.iter().try_for_each(&mut start)
    }

    fn finding(&mut self, finding: &Finding) -> io::Result<()> {
        let verdict = finding.diagnosis.name().replace(' ', "-");
        let in_memory = finding.diagnosis == Diagnosis::CorruptedMemory;
        let diagnosis = json!({
            "verdict": verdict,
            "type": "FAIL",
            "message": finding.to_string(),
            "hardwareInfoId": if in_memory { "memory".into() } else { cpu_id(finding.cpu) },
        });
        self.step(finding.cpu, "diagnosis", diagnosis)?;
        let mut content = json!({
            "verdict": verdict,
            "cpu": finding.cpu,
            "backend": finding.backend.name(),
            "replay": finding.command,
            "injected": finding.injected,
        });
        if let Some((place, expected, actual)) = &finding.values {
            content["place"] = place.as_str().into();
            for (name, bits) in
                [("expected", *expected), ("actual", *actual), ("xor", expected ^ actual)]
            {
                content[name] = format!("{bits:#010x}").into();
            }
        }
        self.step(finding.cpu, "extension", json!({ "name": "abft-fault", "content": content }))
    }

    fn end(&mut self, _: &Plan, summary: &Summary) -> io::Result<()> {
        let status = |unfinished: bool| if unfinished { "ERROR" } else { "COMPLETE" };
        let unfinished = summary.unfinished.is_some();
        for core in &summary.cores {
            let (cpu, id) = (core.cpu, cpu_id(core.cpu));
            let counts = [core.cases, core.calls, core.compared, core.faults];
            for (name, value) in ["cases", "calls", "compared", "faults"].into_iter().zip(counts) {
                self.step(
                    cpu,
                    "measurement",
                    json!({ "name": name, "value": value, "hardwareInfoId": id }),
                )?;
            }
            if core.faults == 0 && !unfinished {
                self.step(
                    cpu,
                    "diagnosis",
                    json!({ "verdict": "no-fault", "type": "PASS", "hardwareInfoId": id }),
                )?;
            }
            self.step(cpu, "testStepEnd", json!({ "status": status(unfinished) }))?;
        }
        if let Some(cause) = &summary.unfinished {
            self.run("error", json!({ "symptom": "could-not-finish", "message": cause }))?;
        }
        // The format pairs a result only with a complete run, and one fault completes the screening.
        let result = match summary.faults() {
            0 if unfinished => "NOT_APPLICABLE",
            0 => "PASS",
            _ => "FAIL",
        };
        self.run(
            "testRunEnd",
            json!({ "status": status(result == "NOT_APPLICABLE"), "result": result }),
        )
    }
}
