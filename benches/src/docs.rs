//! The measured sections of `docs/performance.md` and `README.md`.

use crate::results::Results;
use crate::summary::{self, CHECK, EQUAL_PAGES, Group, SPEED, Table};
use abft_report::{splice, table};
use anyhow::Result;

/// A workload of the README: its suite, its data and its description.
type Headline = (&'static str, &'static str, &'static str);

const SEVEN_BIT: Headline = ("linear", "7bit", "28 layer shapes, 7-bit input");
const FULL_RANGE: Headline = ("linear", "full", "28 layer shapes, full-range input");
const NATIVE: [Headline; 10] = [
    SEVEN_BIT,
    FULL_RANGE,
    ("linear", "uncached", "28 layer shapes, 7-bit input, uncached weights"),
    ("dlrm", "7bit", "The layers of MLPerf's DLRM, batch 1 to 2048"),
    ("thin", "7bit", "Layers with 13 inputs or up to 16 outputs"),
    ("bag", "cold", "Bags of 100 uncached rows"),
    ("lookup", "512x1-zipf", "Bags of one row, Zipf over 2M rows"),
    ("lookup", "512x1-cached", "Bags of one cached row"),
    ("criteo", "kaggle", "Criteo Kaggle's 26 tables, batch 1 to 512"),
    ("criteo", "mlperf", "MLPerf DLRM-DCNv2's 26 tables, batch 1 to 512"),
];
const FORCED: [Headline; 2] = [SEVEN_BIT, FULL_RANGE];

/// Rewrites both pages from the files in `benches/results`.
pub fn write() -> Result<()> {
    let all = Results::all()?;
    let sections: Vec<String> = all.iter().map(section).collect();
    splice("performance.md", "results", &sections.join("\n"))?;
    let figures: Vec<String> = all.chunk_by(|a, b| a.cpu == b.cpu).map(figures).collect();
    splice("../README.md", "speed", &figures.join("\n"))?;
    println!("wrote docs/performance.md and README.md");
    Ok(())
}

fn section(results: &Results) -> String {
    let Results { cpu, backend, huge_pages, .. } = results;
    let flag = if results.native { String::new() } else { format!(" --backend {backend}") };
    let fbgemm = results.fbgemm.as_deref().unwrap_or("nothing");
    let mut parts = vec![format!(
        "### `{backend}` on {cpu}\n\n`cargo xtask bench --peers{flag}`, with FBGEMM on {fbgemm} \
         and transparent huge pages set to `{huge_pages}`.\n"
    )];
    parts.extend(summary::tables(&results.rows).into_iter().map(Table::markdown));
    if !results.scale.is_empty() {
        let lines = results.scale.iter().map(|line| vec![line.what.clone(), line.result.clone()]);
        parts.push(table(&["Threads and size", "Result"], 1, lines));
    }
    parts.join("\n")
}

/// The README's table for one CPU. Its first backend is the main one.
fn figures(backends: &[Results]) -> String {
    let mut groups: Vec<Group<'_>> = Vec::new();
    for (position, results) in backends.iter().enumerate() {
        let (headlines, note) = match position {
            0 => (&NATIVE[..], String::new()),
            _ => (&FORCED[..], format!(", on `{}`", results.backend)),
        };
        for &(suite, data, description) in headlines {
            let rows = results.rows.iter();
            let rows = rows.filter(|row| row.suite == suite && row.data == data && row.prefetch);
            groups.push((format!("{description}{note}"), rows.collect()));
        }
    }
    groups.retain(|(_, rows)| !rows.is_empty());
    let corner = format!("One core of {}, `{}`", backends[0].cpu, backends[0].backend);
    Table::new(&corner, &[SPEED, EQUAL_PAGES, CHECK], &groups).markdown()
}
