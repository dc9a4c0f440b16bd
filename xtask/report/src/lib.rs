//! Writes measured tables and charts into the docs.

mod chart;
mod origin;

pub use chart::{Chart, Series};
pub use origin::{commit, cpu, origin, usual_name};

use anyhow::{Context, Result};
use std::fmt::Write;
use std::path::{Path, PathBuf};

/// The pages under `docs/` that have the measured tables.
pub const SPEED: &str = "reference/speed.md";
/// See [`SPEED`].
pub const DETECTION: &str = "reference/detection.md";

/// The root of the workspace.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap_or(Path::new("."))
}

/// The place of a file of the reference data, which is no part of the repository and may be missing.
pub fn reference_data(name: &str) -> PathBuf {
    std::env::var_os("ABFT_DATA").map_or(root().join("../shared/data"), PathBuf::from).join(name)
}

/// Replaces what stands between `<!-- name -->` and `<!-- /name -->` in a page under `docs/`.
pub fn splice(page: &str, name: &str, text: &str) -> Result<()> {
    let path = root().join("docs").join(page);
    let old =
        std::fs::read_to_string(&path).with_context(|| format!("reading {}", path.display()))?;
    let (open, close) = (format!("<!-- {name} -->"), format!("<!-- /{name} -->"));
    let parts =
        old.split_once(&open).and_then(|(before, rest)| Some((before, rest.split_once(&close)?.1)));
    let (before, after) = parts.with_context(|| format!("{page} has no section {open}"))?;
    let new = format!("{before}{open}\n{}\n{close}{after}", text.trim_end());
    std::fs::write(&path, new).with_context(|| format!("writing {}", path.display()))
}

/// Replaces the row of the README's tables that has the same first cell as `row`.
pub fn headline(row: &str) -> Result<()> {
    let (path, name) = (root().join("README.md"), row.split(" | ").next().unwrap_or(row));
    let text = std::fs::read_to_string(&path).context("reading README.md")?;
    let old = text.lines().find(|line| line.starts_with(&format!("{name} | ")));
    let old = old.with_context(|| format!("README.md has no row {name} |"))?;
    std::fs::write(path, text.replacen(old, row.trim_end(), 1)).context("writing README.md")
}

/// A Markdown table whose first `labels` columns are text, and the others numbers.
pub fn table(
    header: &[&str],
    labels: usize,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let rule: Vec<&str> =
        (0..header.len()).map(|i| if i < labels { "---" } else { "--:" }).collect();
    let mut text = format!("| {} |\n|{}|\n", header.join(" | "), rule.join("|"));
    for row in rows {
        let _ = writeln!(text, "| {} |", row.join(" | "));
    }
    text
}

/// Fails now, not after a long run, if `path` cannot be written. An existing file is left as it is.
pub fn ensure_writable(path: &Path) -> Result<()> {
    let opened = std::fs::OpenOptions::new().create(true).append(true).open(path);
    opened.map(drop).with_context(|| format!("cannot write {}", path.display()))
}
