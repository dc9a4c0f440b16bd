//! `cargo xtask`: the development tasks.

mod api;
mod capi;
mod ci;
mod cross;
mod dist;
mod figures;
mod fuzz;
mod loops;
mod onnx;
mod python;
mod ranker;
mod shell;

use anyhow::Result;
use clap::Parser;
use std::ffi::OsString;
use std::process::{Command, ExitCode};

#[derive(Debug, Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Run the lints and every check that `cargo test --workspace` does not
    Ci {
        /// Run only these steps
        steps: Vec<ci::Step>,
    },
    /// Execute every backend and the firmware example, on hardware or under an emulator
    Cross {
        /// Use the emulators even for what this CPU can run
        #[arg(long)]
        emulate: bool,
    },
    /// Build and install the C library, with its header and a pkg-config file, and the provider for ONNX Runtime
    Install(capi::install::Args),
    /// Build the wheel, the sdist and an archive of the C library, in target/dist
    Dist,
    /// Measure the published figures again, and write them into the docs
    Figures(figures::Args),
    /// Write the header of the C library
    Header {
        /// Write nothing, and fail if it is stale
        #[arg(long)]
        check: bool,
    },
    /// Inject faults, count what each check misses, and write docs/reference/detection.md
    #[command(disable_help_flag = true)]
    Faults {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Corrupt running calls at random, count the silent wrong answers, and write docs/reference/detection.md
    #[command(disable_help_flag = true)]
    Strike {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Fuzz the operators against the reference, and the file loader
    Fuzz(fuzz::Args),
    /// Check the compiled inner loops, and write their throughput into docs/internals/loops.md
    Loops,
    /// Time the operators, with --peers beside FBGEMM
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
}

/// A program of the workspace, built alone so that it gets no feature that it does not ask for.
fn program(package: &str, args: &[OsString]) -> Result<Command> {
    let mut cargo = shell::cargo(&format!("run --release --package {package} --manifest-path"));
    cargo
        .arg(shell::root().join("Cargo.toml"))
        .arg("--")
        .args(args)
        .current_dir(std::env::current_dir()?);
    Ok(cargo)
}

fn status_of(mut command: Command) -> Result<ExitCode> {
    Ok(ExitCode::from(command.status()?.code().and_then(|code| code.try_into().ok()).unwrap_or(1)))
}

fn run(task: Task) -> Result<ExitCode> {
    match task {
        Task::Bench { args } => {
            let mut bench = program("abft-benches", &args)?;
            if args.iter().any(|arg| arg == "--peers") {
                bench.env("ABFT_FBGEMM_SHIM", python::fbgemm_shim()?);
            }
            return status_of(bench);
        }
        Task::Faults { args } => return status_of(program("abft-faults", &args)?),
        Task::Strike { args } => {
            let mut strike = program("abft-strike", &args)?;
            if args.iter().any(|arg| arg == "--explain") {
                strike.env("CARGO_PROFILE_RELEASE_DEBUG", "line-tables-only");
            }
            return status_of(strike);
        }
        Task::Header { check } => {
            let mut header = shell::cargo("run --quiet --package abft-header --");
            header.args(check.then_some("--check"));
            return status_of(header);
        }
        Task::Install(args) => capi::install::run(&args, "")?,
        Task::Dist => drop(dist::run("")?),
        Task::Figures(args) => figures::run(&args)?,
        Task::Ci { steps } => ci::run(&steps)?,
        Task::Cross { emulate } => cross::run(emulate)?,
        Task::Fuzz(args) => fuzz::run(&args)?,
        Task::Loops => loops::run()?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Task::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
