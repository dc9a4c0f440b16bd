//! The `lookup` suite: bags as short as those of real models.

use super::race::Race;
use super::table::Table;
use super::{Draw, Element, Rows, Work};
use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use anyhow::Result;

/// The rows of a table that the caches cannot hold, and of one that they can.
pub const LARGE: usize = 2_000_000;
pub const SMALL: usize = 700;

const DIMS: [usize; 7] = [16, 32, 48, 64, 96, 128, 160];
const CALLS: [Call; 6] = [
    Call(512, 1, Draw::Zipf(LARGE)),
    Call(200, 5, Draw::Zipf(LARGE)),
    Call(16, 60, Draw::Zipf(LARGE)),
    Call(16, 60, Draw::Uniform(LARGE)),
    Call(16, 60, Draw::Uniform(SMALL)),
    Call(512, 1, Draw::Uniform(SMALL)),
];

/// A number of bags, their length, and where their indices come from.
#[derive(Clone, Copy)]
pub struct Call(pub usize, pub usize, pub Draw);

impl Call {
    pub fn name(self) -> String {
        let source = match self.2 {
            Draw::Uniform(SMALL) => "cached",
            Draw::Uniform(_) => "uniform",
            Draw::Zipf(_) => "zipf",
        };
        format!("{}x{}-{source}", self.0, self.1)
    }

    pub fn rows(self) -> usize {
        self.2.rows()
    }

    pub fn work(self) -> Work {
        Work::new(self.0, self.1, self.2)
    }
}

/// The name and the rows of each table that some of `calls` are wanted on, with those calls.
pub fn tables<'a>(
    bench: &'a Bench,
    dims: &'a [usize],
    calls: &'a [Call],
) -> impl Iterator<Item = (String, Rows, Vec<Call>)> + 'a {
    let formats = Element::QUANTIZED.into_iter().flat_map(|e| dims.iter().map(move |&d| (e, d)));
    formats.flat_map(|it| [(it, LARGE), (it, SMALL)]).filter_map(|((element, dim), rows)| {
        let name = format!("d={dim},{}", element.name());
        let wanted = |call: &Call| call.rows() == rows && bench.wants(&name, &call.name());
        let calls = Vec::from_iter(calls.iter().copied().filter(wanted));
        (!calls.is_empty()).then(|| (name, Rows::random(element, dim, rows), calls))
    })
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for (name, rows, calls) in tables(bench, &DIMS, &CALLS) {
        let mut tables = [Table::new(bench, rows)?];
        for call in calls {
            let mut race = Race::new(bench, call.work());
            race.ours.extend((call.rows() == LARGE).then_some("borrowed"));
            results.push(race.run(Suite::Lookup, [&name, &call.name()], &mut tables)?);
        }
    }
    Ok(results)
}
