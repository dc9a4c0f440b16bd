//! `cargo xtask ci api`: what programs and scripts could use in the last release is still there.
//! The Python package has a test of its own for this.

use crate::shell::{Run, cache, cargo, command, find};
use anyhow::{Result, ensure};
use std::path::PathBuf;

/// The commit of the last release.
const RELEASE: &str = "cd54fd6";

const SEMVER_CHECKS: &str = "cargo-semver-checks@0.51.0";

/// Each command, and the words that its help had in that release.
#[rustfmt::skip]
const COMMANDS: [(&str, &str, &str); 7] = [
    ("abft-scan", "", "--duration --cpus --backend --memory --seed --fail-fast --format --case --inject --inject-kind"),
    ("abft-benches", "", "--peers --json --suite --case --backend --threads --quick --compare gemm linear dlrm bag scale"),
    ("abft-faults", "", "--json --seed --quick"),
    ("xtask", "", "ci cross faults fuzz loops bench"),
    ("xtask", "ci", "lint example package python cross fuzz"),
    ("xtask", "cross", "--emulate"),
    ("xtask", "fuzz", "--seconds --target --seed"),
];

/// The one on the search path, or else one that is built into the cache.
fn semver_checks() -> Result<PathBuf> {
    if let Some(installed) = find("cargo-semver-checks") {
        return Ok(installed);
    }
    let tools = cache()?.join("tools");
    // It runs for seconds, so an optimized build would not pay for itself.
    cargo("install --quiet --locked --debug --root").arg(&tools).arg(SEMVER_CHECKS).run()?;
    Ok(tools.join("bin/cargo-semver-checks"))
}

pub fn run() -> Result<()> {
    let crates = "-p abft-core -p abft-kernels -p abft-ops";
    let words = format!(
        "semver-checks {crates} --all-features --release-type minor --baseline-rev {RELEASE}"
    );
    command(semver_checks()?, &words).run()?;
    for (program, task, words) in COMMANDS {
        let help =
            cargo(&format!("run --quiet --package {program} --bin {program} -- {task} --help"))
                .text()?;
        let found: Vec<&str> = help.split(|c: char| !c.is_alphanumeric() && c != '-').collect();
        for word in words.split(' ') {
            ensure!(found.contains(&word), "`{program} {task}` no longer has {word}");
        }
    }
    Ok(())
}
