//! A cargo that can build for a target.

use crate::shell::{Run, cargo, command, need, target};
use anyhow::{Result, ensure};
use std::path::{Path, PathBuf};
use std::process::Command;

pub const X86: &str = "x86_64-unknown-linux-gnu";
pub const AARCH64: &str = "aarch64-unknown-linux-gnu";
pub const THUMB: &str = "thumbv7em-none-eabi";

/// The architecture of a triple.
pub fn arch(triple: &str) -> &str {
    triple.split('-').next().unwrap_or(triple)
}

pub fn is_native(triple: &str) -> bool {
    arch(triple) == std::env::consts::ARCH && triple.contains(std::env::consts::OS)
}

fn has_standard_library(triple: &str) -> bool {
    let folder = command("rustc", "--print target-libdir --target").arg(triple).text();
    folder.is_ok_and(|folder| Path::new(folder.trim()).is_dir())
}

/// `cargo {subcommand}` for `triple`: natively, with rustup's target, or else with Debian's Rust,
/// which builds the standard library from source.
pub fn cargo_for(triple: &str, subcommand: &str) -> Result<Command> {
    if is_native(triple) {
        return Ok(cargo(subcommand));
    }
    let linker = format!("CARGO_TARGET_{}_LINKER", triple.to_uppercase().replace('-', "_"));
    let mut cargo = if has_standard_library(triple) {
        cargo(subcommand)
    } else {
        ensure!(
            Path::new("/usr/bin/cargo").exists() && Path::new("/usr/lib/rustlib/src/rust").exists(),
            "no standard library for {triple}: run `rustup target add {triple}`, or on Debian \
             install rustc-web cargo-web rust-web-src rust-web-clippy lld"
        );
        let mut cargo = command("/usr/bin/cargo", subcommand);
        if subcommand == "clippy" {
            // Cargo would look for the subcommand among rustup's first.
            cargo = command(need("/usr/bin/cargo-clippy", "rust-web-clippy")?, subcommand);
        }
        cargo.arg(match triple {
            THUMB => "-Zbuild-std=core",
            _ if subcommand == "check" => "-Zbuild-std=std,panic_abort",
            _ => "-Zbuild-std",
        });
        cargo.envs([("CARGO", "/usr/bin/cargo"), ("RUSTC", "/usr/bin/rustc")]);
        cargo.env("RUSTC_BOOTSTRAP", "1").env_remove("LD_LIBRARY_PATH");
        if triple == THUMB {
            cargo.env(&linker, need("ld.lld", "lld")?);
        }
        cargo
    };
    if triple.ends_with("linux-gnu") && std::env::var_os(&linker).is_none() {
        let package =
            format!("gcc-{}-linux-gnu, with its C library", arch(triple).replace('_', "-"));
        cargo.env(&linker, need(&format!("{}-linux-gnu-gcc", arch(triple)), &package)?);
    }
    cargo.args(["--target", triple]).env("CARGO_TARGET_DIR", target().join("cross"));
    Ok(cargo)
}

/// Runs a cargo command, and returns the programs that it built for these cargo targets.
pub fn executables(cargo: &mut Command, names: &[&str]) -> Result<Vec<PathBuf>> {
    let messages = cargo.arg("--message-format=json-render-diagnostics").text()?;
    let executable = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        names.contains(&message["target"]["name"].as_str()?).then_some(())?;
        Some(message["executable"].as_str()?.into())
    };
    let found: Vec<_> = messages.lines().filter_map(executable).collect();
    ensure!(found.len() == names.len(), "cargo built {found:?}, expected {names:?}");
    Ok(found)
}

/// Builds a program of the workspace from the libraries that `cargo test --workspace` has compiled.
pub fn built_as_tested(program: &str) -> Result<PathBuf> {
    // Naming an example turns on the features that the development dependencies ask for.
    let mut build = cargo("build --workspace --example dlrm --bin");
    Ok(executables(build.arg(program), &[program])?.remove(0))
}
