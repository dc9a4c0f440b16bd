//! The `criteo` suite: the 26 tables of two models of the Criteo data, in one call.

use super::race::Race;
use super::table::Table;
use super::{Draw, Element, Rows, Work};
use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use anyhow::Result;

const MOST_ROWS: usize = 2_000_000;
const BATCHES: [usize; 3] = [1, 32, 512];

pub struct Model {
    pub name: &'static str,
    pub dim: usize,
    pub rows: [usize; 26],
    /// The number of indices in a bag of each table.
    pub lengths: [usize; 26],
}

impl Model {
    /// The rows that each table has here.
    pub fn sizes(&self) -> [usize; 26] {
        self.rows.map(|rows| rows.min(MOST_ROWS))
    }

    pub fn work(&self, bags: usize) -> Work {
        let features = self.lengths.into_iter().zip(self.sizes().map(Draw::Zipf)).collect();
        Work { bags, features, uneven: false, weighted: false }
    }
}

pub const KAGGLE: Model = Model {
    name: "kaggle",
    dim: 16,
    rows: [
        1460, 583, 10131227, 2202608, 305, 24, 12517, 633, 3, 93145, 5683, 8351593, 3194, 27,
        14992, 5461306, 10, 5652, 2173, 4, 7046547, 18, 15, 286181, 105, 142572,
    ],
    lengths: [1; 26],
};

pub const MLPERF: Model = Model {
    name: "mlperf",
    dim: 128,
    rows: [
        40000000, 39060, 17295, 7424, 20265, 3, 7122, 1543, 63, 40000000, 3067956, 405282, 10,
        2209, 11938, 155, 4, 976, 14, 40000000, 40000000, 40000000, 590152, 12973, 108, 36,
    ],
    lengths: [3, 2, 1, 2, 6, 1, 1, 1, 1, 7, 3, 8, 1, 6, 9, 5, 1, 1, 1, 12, 100, 27, 10, 3, 1, 1],
};

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let second_thread = bench.threads == 1 && cores > 1 && bench.is_native();
    let (name, mut results) = (|bags: usize| format!("batch={bags}"), Vec::new());
    for model in [KAGGLE, MLPERF] {
        let wanted = |bags: &usize| bench.wants(&name(*bags), model.name);
        if !BATCHES.iter().any(wanted) {
            continue;
        }
        let table = |rows| Table::new(bench, Rows::random(Element::Int8, model.dim, rows));
        let mut tables = model.sizes().into_iter().map(table).collect::<Result<Vec<_>>>()?;
        for bags in BATCHES.into_iter().filter(wanted) {
            let mut race = Race::new(bench, model.work(bags));
            // There are few cases, and each has many contenders.
            race.budget *= 10;
            race.ours.extend(["borrowed", "run_many"]);
            race.ours.extend((second_thread && bags == 512).then_some("two_threads"));
            results.push(race.run(Suite::Criteo, [&name(bags), model.name], &mut tables)?);
        }
    }
    Ok(results)
}
