//! A quantized DLRM, checked from the request to the score.
//!
//! With no argument it builds a seeded model, times it, and shows two faults being caught. With a
//! file it compares every operator with the outputs recorded there.

mod model;
mod recorded;
mod seeded;

use anyhow::{Context, Result, bail};
use std::path::Path;
use std::process::ExitCode;

const USAGE: &str = "usage: dlrm [FILE.safetensors]";

fn run() -> Result<ExitCode> {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    match &args[..] {
        [flag] if flag == "--help" || flag == "-h" => println!("{USAGE}"),
        [] => seeded::show()?,
        [file] => {
            let path = Path::new(file);
            let mismatches = recorded::compare(path).with_context(|| path.display().to_string())?;
            println!("mismatches: {mismatches}");
            return Ok(u8::from(mismatches != 0).into());
        }
        _ => bail!("unexpected argument {:?}; {USAGE}", args[1]),
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    abft_model::single_threaded(run).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}
