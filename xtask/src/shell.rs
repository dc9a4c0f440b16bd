//! Running other programs.

use anyhow::{Context, Result, ensure};
use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::ScopedJoinHandle;

pub use abft_report::root;

/// Cargo's output folder.
pub fn target() -> PathBuf {
    let set =
        std::env::var_os("CARGO_TARGET_DIR").and_then(|folder| std::path::absolute(folder).ok());
    set.unwrap_or_else(|| root().join("target"))
}

/// A folder for downloads that outlive the checkout.
pub fn cache() -> Result<PathBuf> {
    let base = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let base = base.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(base.context("set HOME or XDG_CACHE_HOME")?.join("abft"))
}

/// `program` with the space-separated `words`, to run in the root of the workspace.
pub fn command(program: impl AsRef<OsStr>, words: &str) -> Command {
    let mut command = Command::new(program);
    command.args(words.split_whitespace()).current_dir(root());
    // Container images often set this, and each process of a test would then compile all of PyTorch.
    command.env_remove("PYTHONDONTWRITEBYTECODE");
    // ONNX Runtime would report on its use to its makers.
    command.env("ORT_DISABLE_TELEMETRY", "1");
    command
}

pub fn cargo(words: &str) -> Command {
    command(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()), words)
}

/// Where `program` is on the search path.
pub fn find(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path).map(|folder| folder.join(program)).find(|file| file.is_file())
}

/// As [`find`], or else an error that names the Debian `packages` that have it.
pub fn need(program: &str, packages: &str) -> Result<PathBuf> {
    find(program).with_context(|| format!("{program} is missing: install {packages}"))
}

/// What a thread returns. If it panicked, so does this one.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub trait Run {
    /// Shows the command and runs it. Fails unless it succeeds.
    fn run(&mut self) -> Result<()>;
    /// Runs it and returns its standard output, which is shown only if it fails.
    fn text(&mut self) -> Result<String>;
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        eprintln!("$ {}", describe(self));
        let status = self.status().with_context(|| format!("cannot start `{}`", describe(self)))?;
        ensure!(status.success(), "`{}` failed: {status}", describe(self));
        Ok(())
    }

    fn text(&mut self) -> Result<String> {
        let output = self.stdin(Stdio::null()).stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot start `{}`", describe(self)))?;
        let text = String::from_utf8_lossy(&output.stdout).into_owned();
        ensure!(output.status.success(), "`{}` failed: {}\n{text}", describe(self), output.status);
        Ok(text)
    }
}
