//! The `float` suite: uncached rows that are not quantized.

use super::lookup::{Call, LARGE};
use super::race::Race;
use super::table::Table;
use super::{Draw, Element, Rows};
use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use anyhow::Result;

const DIMS: [usize; 3] = [32, 64, 128];
const CALLS: [Call; 2] = [Call(16, 60, Draw::Uniform(LARGE)), Call(512, 1, Draw::Uniform(LARGE))];

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for (element, dim) in Element::FLOATS.into_iter().flat_map(|e| DIMS.map(|d| (e, d))) {
        let name = |call: Call| format!("d={dim},{}", call.name());
        let wanted = |&call: &Call| bench.wants(&name(call), element.name());
        if !CALLS.iter().any(wanted) {
            continue;
        }
        let mut tables = [Table::new(bench, Rows::random(element, dim, LARGE))?];
        for call in CALLS.into_iter().filter(wanted) {
            let mut race = Race::new(bench, call.work());
            race.ours.push("borrowed");
            results.push(race.run(Suite::Float, [&name(call), element.name()], &mut tables)?);
        }
    }
    Ok(results)
}
