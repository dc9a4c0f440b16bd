//! The measured sections of the README, and of the pages on speed in `docs/`.

use crate::models;
use crate::results::Results;
use crate::row::Row;
use crate::summary::{self, CHECK, SPEED, Table, geometric_mean};
use abft_report::{Chart, headline, splice, table, usual_name};
use anyhow::Result;

/// Some cases that are quoted together.
struct Workload {
    description: &'static str,
    suite: &'static str,
    /// Any, if it is empty.
    data: &'static [&'static str],
    /// The backend, if not the CPU's own.
    backend: Option<&'static str>,
}

const fn native(
    description: &'static str,
    suite: &'static str,
    data: &'static [&'static str],
) -> Workload {
    Workload { description, suite, data, backend: None }
}

/// The README has the first two, for the newest CPU.
const WORKLOADS: [Workload; 13] = [
    native("Three int8 DLRMs in Rust", "models", &[]),
    Workload { backend: Some("avx2"), ..native("The same DLRMs, both on AVX2", "models", &[]) },
    native("28 int8 layer shapes, 7-bit input", "linear", &["7bit"]),
    native("MLPerf's 26 tables, up to 100 rows a bag", "criteo", &["mlperf"]),
    native("Kaggle's 26 tables, one row a bag", "criteo", &["kaggle"]),
    native("Uncached f32 and f16 tables", "float", &["f32", "f16"]),
    native("28 layer shapes, full-range input", "linear", &["full"]),
    native("28 layer shapes, uncached weights", "linear", &["uncached"]),
    native("Layers with 13 inputs or few outputs", "thin", &["7bit"]),
    native("Bags of 100 uncached rows", "bag", &["cold"]),
    native("Bags of 60 cached rows", "lookup", &["16x60-cached"]),
    native("Bags of one row, Zipf over 2M rows", "lookup", &["512x1-zipf"]),
    native("Bags of one cached row", "lookup", &["512x1-cached"]),
];

impl Workload {
    /// Its rows among the files of one CPU, of which the first has the CPU's own backend.
    fn rows<'a>(&self, files: &'a [Results]) -> Vec<&'a Row> {
        let file = files.iter().find(|it| self.backend.is_none_or(|name| it.backend == name));
        let has_data = |row: &Row| self.data.is_empty() || self.data.contains(&&*row.data);
        let rows = file.into_iter().flat_map(|file| &file.rows);
        rows.filter(|row| row.suite == self.suite && has_data(row) && row.prefetch).collect()
    }
}

/// Rewrites the pages from the files in `benches/results`.
pub fn write() -> Result<()> {
    let all = Results::all()?;
    let cpus = Vec::from_iter(all.chunk_by(|a, b| a.cpu == b.cpu));
    for workload in &WORKLOADS[..2] {
        let rows = workload.rows(cpus.last().copied().unwrap_or_default());
        if let (Some(speed), Some(cost)) = (SPEED.1(&rows), CHECK.1(&rows)) {
            headline(&format!("| {} | FBGEMM | {speed} | {cost} |", workload.description))?;
        }
    }
    let page = abft_report::SPEED;
    splice("performance.md", "speed", &speeds(&cpus))?;
    splice(page, "chart", &chart(&cpus)?)?;
    let stages = all.iter().filter_map(|it| Some(source(it) + "\n" + &models::table(&it.rows)?));
    splice(page, "models", &Vec::from_iter(stages).join("\n"))?;
    let sections = Vec::from_iter(all.iter().map(section)).join("\n");
    splice("reference/speed-suites.md", "results", &sections)?;
    println!(
        "wrote README.md, docs/performance.md, docs/{page} and docs/reference/speed-suites.md"
    );
    Ok(())
}

/// One line for each workload, and one column for each CPU.
fn speeds(cpus: &[&[Results]]) -> String {
    let line = |workload: &Workload| {
        let cell =
            |files: &&[Results]| SPEED.1(&workload.rows(files)).unwrap_or("not timed".into());
        [workload.description.into()].into_iter().chain(cpus.iter().map(cell)).collect()
    };
    let commits = ["Measured at commit".into()].into_iter();
    let commits = commits.chain(cpus.iter().map(|files| files[0].measured_at())).collect();
    let names = cpus.iter().map(|files| usual_name(&files[0].cpu));
    let header =
        Vec::from_iter(["Speed over FBGEMM on one core (worst case)"].into_iter().chain(names));
    table(&header, 1, WORKLOADS.iter().map(line).chain([commits]))
}

fn chart(cpus: &[&[Results]]) -> Result<String> {
    let series = |files: &&[Results]| {
        let mean =
            |it: &Workload| geometric_mean(it.rows(files).into_iter().filter_map(Row::speed));
        (usual_name(&files[0].cpu).to_owned(), WORKLOADS.iter().map(mean).collect())
    };
    let chart = Chart {
        title: "Checked abft over unchecked FBGEMM",
        axis: "Mean speed; above 1, abft is faster",
        labels: WORKLOADS.iter().map(|it| it.description.to_owned()).collect(),
        series: cpus.iter().map(series).collect(),
    };
    chart.save("speed")
}

fn source(results: &Results) -> String {
    let (Results { cpu, backend, .. }, commit) = (results, results.measured_at());
    let fbgemm = results.fbgemm.as_deref().unwrap_or("nothing");
    format!("`{backend}` on {}, at commit {commit}, with FBGEMM on {fbgemm}.\n", usual_name(cpu))
}

fn section(results: &Results) -> String {
    let Results { cpu, backend, huge_pages, .. } = results;
    let flag = if results.native { String::new() } else { format!(" --backend {backend}") };
    let mut parts = vec![format!(
        "## {}, `{backend}`\n\n{}The CPU is {cpu}, transparent huge pages are set to `{huge_pages}`, \
         and the command is `cargo xtask bench --peers{flag}`.\n",
        usual_name(cpu),
        source(results)
    )];
    parts.extend(summary::tables(&results.rows).into_iter().map(Table::markdown));
    if !results.scale.is_empty() {
        let lines = results.scale.iter().map(|line| vec![line.what.clone(), line.result.clone()]);
        parts.push(table(&["Threads and size", "Result"], 1, lines));
    }
    parts.join("\n")
}
