//! `cargo xtask`: the development tasks.

mod python;
mod shell;

use anyhow::Result;
use clap::Parser;
use std::ffi::OsString;
use std::process::{Command, ExitCode};

#[derive(Debug, Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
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

fn main() -> Result<ExitCode> {
    match Task::parse() {
        Task::Bench { args } => {
            let mut bench = program("abft-benches", &args)?;
            if args.iter().any(|arg| arg == "--peers") {
                bench.env("ABFT_FBGEMM_SHIM", python::fbgemm_shim()?);
            }
            status_of(bench)
        }
    }
}
