//! The files in `benches/results`, one for each CPU and backend, which the docs are made from.

use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use crate::scale::Measure;
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Deserialize)]
pub struct Results {
    pub cpu: String,
    pub backend: String,
    /// Whether the CPU gets this backend unless another is forced.
    pub native: bool,
    /// The instructions that FBGEMM used.
    pub fbgemm: Option<String>,
    /// Linux's setting for transparent huge pages.
    pub huge_pages: String,
    /// For each suite, the commit that it measured.
    pub commits: BTreeMap<String, String>,
    pub rows: Vec<Row>,
    pub scale: Vec<Measure>,
}

fn folder() -> PathBuf {
    abft_report::root().join("benches/results")
}

/// A JSON array with one item on each line.
pub fn lines<T: Serialize>(items: &[T]) -> Result<String> {
    let items = items.iter().map(serde_json::to_string).collect::<Result<Vec<_>, _>>()?;
    Ok(if items.is_empty() { "[]".into() } else { format!("[\n{}\n]", items.join(",\n")) })
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let parse = || -> Result<T> {
        let text = std::fs::read_to_string(path)?;
        Ok(serde_json::from_str(text.trim_start_matches('\u{feff}'))?)
    };
    parse().with_context(|| format!("reading {}", path.display()))
}

/// The rows of a file that `--json` wrote, or of one in `benches/results`.
pub fn read_rows(path: &Path) -> Result<Vec<Row>> {
    let mut value: serde_json::Value = read(path)?;
    let rows = value.get_mut("rows").map(serde_json::Value::take).unwrap_or(value);
    serde_json::from_value(rows).with_context(|| format!("reading {}", path.display()))
}

impl Results {
    /// Describes this run, with no rows yet.
    pub fn new(bench: &Bench) -> Self {
        Self {
            cpu: abft_report::cpu(),
            backend: bench.backend.to_string(),
            native: bench.is_native(),
            fbgemm: bench.fbgemm.as_ref().map(|fbgemm| fbgemm.instructions.clone()),
            huge_pages: crate::memory::huge_page_setting(),
            commits: BTreeMap::new(),
            rows: Vec::new(),
            scale: Vec::new(),
        }
    }

    /// Every file, by CPU and with its native backend first.
    pub fn all() -> Result<Vec<Self>> {
        let (folder, mut all) = (folder(), Vec::<Self>::new());
        for entry in std::fs::read_dir(&folder).into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                all.push(read(&path)?);
            }
        }
        let folder = folder.display();
        ensure!(!all.is_empty(), "{folder} has no results: run `cargo xtask bench --peers`");
        all.sort_by_key(|results| (results.cpu.clone(), !results.native, results.backend.clone()));
        Ok(all)
    }

    /// The commits of its suites, as Markdown.
    pub fn measured_at(&self) -> String {
        let commits = BTreeSet::from_iter(self.commits.values().map(|it| format!("`{it}`")));
        Vec::from_iter(commits).join(", ")
    }

    fn path(&self) -> PathBuf {
        let name = format!("{} {}", self.cpu, self.backend).to_lowercase();
        let name = name.replace("(r)", "").replace("(tm)", "");
        let words = name.split(|c: char| !c.is_ascii_alphanumeric());
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        folder().join(words.join("-") + ".json")
    }

    /// The saved results for this CPU and backend, which must come from the same settings.
    pub fn earlier(&self) -> Result<Self> {
        let path = self.path();
        let earlier: Self = read(&path).context("--update needs the file of a full run")?;
        let settings = |results: &Self| {
            let fbgemm = results.fbgemm.as_deref().unwrap_or("nothing");
            format!("FBGEMM on {fbgemm} and huge pages set to {}", results.huge_pages)
        };
        let (then, now) = (settings(&earlier), settings(self));
        ensure!(then == now, "{} has {then}, but this run has {now}", path.display());
        Ok(earlier)
    }

    /// Replaces the suites that `newer` has.
    pub fn updated(mut self, newer: Self) -> Self {
        self.rows.retain(|old| newer.rows.iter().all(|new| new.suite != old.suite));
        self.rows.extend(newer.rows);
        self.commits.extend(newer.commits);
        let suites = Suite::value_variants();
        self.rows.sort_by_cached_key(|row| suites.iter().position(|s| s.name() == row.suite));
        if !newer.scale.is_empty() {
            self.scale = newer.scale;
        }
        self
    }

    fn json(&self) -> Result<String> {
        let Self { cpu, backend, native, fbgemm, huge_pages, commits, rows, scale } = self;
        let header = serde_json::json!({"cpu": cpu, "backend": backend, "native": native,
            "fbgemm": fbgemm, "huge_pages": huge_pages, "commits": commits});
        let (header, rows, scale) = (header.to_string(), lines(rows)?, lines(scale)?);
        Ok(format!("{},\n\"rows\":{rows},\n\"scale\":{scale}}}\n", &header[..header.len() - 1]))
    }

    pub fn save(&self) -> Result<()> {
        let (path, json) = (self.path(), self.json()?);
        let written = std::fs::create_dir_all(folder()).and_then(|()| std::fs::write(&path, json));
        written.with_context(|| format!("writing {}", path.display()))?;
        println!("\nwrote {}", path.display());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Results;
    use serde_json::json;
    use std::collections::BTreeMap;

    fn results(suites: &[&str], ns: f64) -> Results {
        let row = |suite| {
            json!({"suite": suite, "case": "1,2,3", "data": "full", "backend": "avx2",
                "threads": 1, "prefetch": true, "ns": {"checked": ns}})
        };
        let rows: Vec<_> = suites.iter().map(row).collect();
        let commits = BTreeMap::from_iter(suites.iter().map(|suite| (suite, format!("c{ns}"))));
        let file = json!({"cpu": "Intel(R) Xeon(R) @ 2.0GHz", "backend": "avx2", "native": true,
            "fbgemm": "AVX2", "huge_pages": "madvise", "commits": commits, "rows": rows, "scale": []});
        serde_json::from_value(file).unwrap()
    }

    #[test]
    fn an_update_replaces_only_its_suites() {
        let merged = results(&["gemm", "linear", "bag"], 1.0).updated(results(&["linear"], 2.0));
        let saved: Results = serde_json::from_str(&merged.json().unwrap()).unwrap();
        let rows: Vec<_> = saved.rows.iter().map(|row| (&*row.suite, row.ns["checked"])).collect();
        assert_eq!(rows, [("gemm", 1.0), ("linear", 2.0), ("bag", 1.0)]);
        assert_eq!((&*saved.commits["linear"], &*saved.measured_at()), ("c2", "`c1`, `c2`"));
        assert!(saved.path().ends_with("intel-xeon-2-0ghz-avx2.json"));
    }
}
