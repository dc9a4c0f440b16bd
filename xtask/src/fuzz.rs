//! `cargo xtask fuzz`: builds `abft-fuzz` with coverage counters, and runs each of its targets.

use crate::cross::toolchain::executables;
use crate::shell::{Run, cargo, command, target};
use anyhow::{Context, Result};
use std::num::NonZeroU32;

const TARGETS: [&str; 7] =
    ["linear", "bag", "floats", "arguments", "loader", "graph", "model-loader"];

/// What libFuzzer needs. Stable Rust takes these; guard pages stand in for a sanitizer.
const FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long to run each target
    #[arg(long, default_value = "60")]
    pub seconds: NonZeroU32,
    /// Run only these targets
    #[arg(long, value_delimiter = ',', value_parser = TARGETS)]
    pub target: Vec<String>,
    /// The seed of the mutations; 0 picks one
    #[arg(long, default_value_t = 0)]
    pub seed: u32,
}

pub fn run(args: &Args) -> Result<()> {
    let folder = target().join("fuzz");
    // With a target named, the flags stay away from build scripts.
    let mut build =
        cargo("build -p abft-fuzz --features libfuzzer --target host-tuple --target-dir");
    let fuzzer = executables(build.arg(&folder).env("RUSTFLAGS", FLAGS), &["abft-fuzz"])?.remove(0);
    let chosen = |name: &&str| args.target.is_empty() || args.target.iter().any(|t| t == name);
    for name in TARGETS.into_iter().filter(chosen) {
        let corpus = folder.join("corpus").join(name);
        std::fs::create_dir_all(&corpus)?;
        let limits = format!(
            "-max_total_time={} -seed={} -max_len=1024 -len_control=0 -timeout=30 -verbosity=0 \
             -print_funcs=0 -print_final_stats=1",
            args.seconds, args.seed
        );
        let mut fuzz = command(&fuzzer, &limits);
        fuzz.arg(format!("-artifact_prefix={}/{name}-", folder.display())).arg(corpus);
        fuzz.env("ABFT_FUZZ_TARGET", name).run().with_context(|| {
            format!("to replay it: ABFT_FUZZ_TARGET={name} {} FILE", fuzzer.display())
        })?;
        println!("{name}: no finding in {} s", args.seconds);
    }
    Ok(())
}
