//! `cargo xtask ci api`: what programs and scripts could use in the last release is still there.
//! The Python package has a test of its own for this.

use crate::cross::toolchain::built_as_tested;
use crate::shell::{Run, cache, cargo, command, find};
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};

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
pub fn semver_checks() -> Result<PathBuf> {
    if let Some(installed) = find("cargo-semver-checks") {
        return Ok(installed);
    }
    let tools = cache()?.join("tools");
    // An optimized build would not pay for itself, and its own profile asks for one of each
    // dependency.
    let mut install = cargo("install --quiet --locked --debug --root");
    install.arg(&tools).args(["--config", r#"profile.dev.package."*".opt-level=0"#, SEMVER_CHECKS]);
    install.envs([("CARGO_PROFILE_DEV_DEBUG", "false"), ("CARGO_INCREMENTAL", "0")]).run()?;
    Ok(tools.join("bin/cargo-semver-checks"))
}

/// `tool` is what [`semver_checks`] gave.
pub fn run(tool: &Path) -> Result<()> {
    let crates = "-p abft-core -p abft-kernels -p abft-ops";
    let words = format!(
        "semver-checks {crates} --all-features --release-type minor --baseline-rev {RELEASE}"
    );
    command(tool, &words).run()?;
    for (program, task, words) in COMMANDS {
        let path =
            if program == "xtask" { std::env::current_exe()? } else { built_as_tested(program)? };
        let help = command(path, &format!("{task} --help")).text()?;
        let found: Vec<&str> = help.split(|c: char| !c.is_alphanumeric() && c != '-').collect();
        for word in words.split(' ') {
            ensure!(found.contains(&word), "`{program} {task}` no longer has {word}");
        }
    }
    Ok(())
}
