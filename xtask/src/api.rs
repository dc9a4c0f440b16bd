//! `cargo xtask ci api`: what programs and scripts could use in the releases is still there.
//! The Python package has a test of its own for this.

use crate::cross::toolchain::built_as_tested;
use crate::shell::{Run, cache, cargo, command, find};
use anyhow::{Result, ensure};
use std::path::PathBuf;

/// The commit of the last release. It passed this check against `cd54fd6` and `ec9a8f6`, so what
/// keeps its API keeps theirs.
const RELEASE: &str = "db98bb7";

const SEMVER_CHECKS: &str = "cargo-semver-checks@0.51.0";

/// Each command, and the words that its help had in the releases.
#[rustfmt::skip]
const COMMANDS: [(&str, &str, &str); 8] = [
    ("abft-scan", "", "--duration --cpus --backend --memory --seed --fail-fast --format --case --inject --inject-kind"),
    ("abft-benches", "", "--peers --json --suite --case --backend --threads --quick --compare gemm linear dlrm bag scale --update --docs thin lookup cliffs criteo float"),
    ("abft-faults", "", "--json --seed --quick"),
    ("abft-strike", "", "--target --check --on-fault --backend --workload --trials --explain --json --seed --quick"),
    ("xtask", "", "ci cross faults fuzz loops bench strike"),
    ("xtask", "ci", "lint example package python cross fuzz strike plain api targets"),
    ("xtask", "cross", "--emulate"),
    ("xtask", "fuzz", "--seconds --target --seed"),
];

/// The one on the search path, or else one that is built into the cache.
fn semver_checks() -> Result<PathBuf> {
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

/// Holds the library crates to the releases. It builds in a folder of its own, so it can run beside
/// other steps.
pub fn crates() -> Result<()> {
    let tool = semver_checks()?;
    let crates = "-p abft-core -p abft-kernels -p abft-ops";
    let words =
        format!("semver-checks {crates} --all-features --release-type minor --baseline-rev");
    command(&tool, &words).arg(RELEASE).run()
}

/// Holds the help of each command to [`COMMANDS`].
pub fn commands() -> Result<()> {
    for (program, task, words) in COMMANDS {
        if program == "abft-strike" && !cfg!(all(target_arch = "x86_64", target_os = "linux")) {
            continue;
        }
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
