//! The `bag` suite: long bags, from a large table or from a few of its rows.

use super::race::Race;
use super::table::Table;
use super::{Element, Rows, Work};
use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use anyhow::Result;

const BAGS: usize = 10;
const ROWS: usize = 4_000_000;
const HOT_ROWS: usize = 500;

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for (element, dim) in
        Element::QUANTIZED.into_iter().flat_map(|e| [32, 64, 128, 256].map(|d| (e, d)))
    {
        let name = |weighted| {
            format!("d={dim},{},{}", element.name(), if weighted { "weighted" } else { "plain" })
        };
        let variants = [("cold", true), ("cold", false), ("hot", true)];
        let mut cases: Vec<_> =
            variants.into_iter().flat_map(|variant| [(false, variant), (true, variant)]).collect();
        cases.retain(|&(weighted, (data, _))| bench.wants(&name(weighted), data));
        if cases.is_empty() {
            continue;
        }
        let mut tables = [Table::new(bench, Rows::random(element, dim, ROWS))?];
        for (weighted, (data, prefetch)) in cases {
            let rows = if data == "hot" { HOT_ROWS } else { ROWS };
            let mut race = Race::new(bench, Work { weighted, ..Work::long(BAGS, rows) });
            race.prefetch = prefetch;
            race.ours.push("paper");
            race.ours.extend((prefetch && data == "cold").then_some("borrowed"));
            results.push(race.run(Suite::Bag, [&name(weighted), data], &mut tables)?);
        }
    }
    Ok(results)
}
