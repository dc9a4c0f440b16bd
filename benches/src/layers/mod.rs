//! The suites that time `Linear`: `gemm`, `linear`, `dlrm` and `thin`.

mod case;
mod data;
mod layer;
mod race;
mod recorded;

pub use case::Case;
pub use data::Data;
pub use layer::Layer;

use crate::Bench;
use crate::args::Suite;
use crate::row::Row;
use abft_testkit::PAPER_SHAPES;
use anyhow::{Context, Result};
use race::{Copies, Extras};

/// `(m, n, k)`.
pub type Shape = (usize, usize, usize);

/// The `(n, k)` of MLPerf's DLRM.
const DLRM_LAYERS: [(usize, usize); 7] =
    [(512, 13), (256, 512), (128, 256), (1024, 479), (1024, 1024), (512, 1024), (1, 256)];
const THIN_LAYERS: [(usize, usize); 6] =
    [(512, 13), (64, 13), (1, 256), (2, 256), (16, 256), (1, 1024)];
const PER_CHANNEL_SHAPES: [Shape; 5] =
    [(1, 1024, 256), (6, 512, 512), (16, 256, 1500), (20, 2048, 256), (102, 1024, 512)];
const RECORDED_BATCHES: [usize; 2] = [16, 512];

fn name((m, n, k): Shape) -> String {
    format!("{m},{n},{k}")
}

pub fn run(bench: &Bench, suite: Suite) -> Result<Vec<Row>> {
    let at = |batches: &[usize], layers: &[(usize, usize)]| -> Vec<Shape> {
        layers.iter().flat_map(|&(n, k)| batches.iter().map(move |&m| (m, n, k))).collect()
    };
    let shapes = match suite {
        Suite::Dlrm => at(&[1, 128, 2048], &DLRM_LAYERS),
        Suite::Thin => at(&[1, 16, 128, 2048], &THIN_LAYERS),
        _ => PAPER_SHAPES.to_vec(),
    };
    let (mut runner, mut seen) = (Runner { bench, suite, rows: Vec::new() }, Vec::new());
    for &(_, n, k) in &shapes {
        if !seen.contains(&(n, k)) {
            seen.push((n, k));
            let batches = shapes.iter().filter(|s| (s.1, s.2) == (n, k)).map(|s| s.0);
            runner.layer(&Layer::per_tensor(n, k), batches)?;
        }
    }
    if suite == Suite::Linear {
        runner.per_channel()?;
        runner.recorded()?;
    }
    Ok(runner.rows)
}

struct Runner<'a> {
    bench: &'a Bench,
    suite: Suite,
    rows: Vec<Row>,
}

impl Runner<'_> {
    /// Runs every case of one layer, so that they share its packed copies.
    fn layer(&mut self, layer: &Layer, batches: impl Iterator<Item = usize>) -> Result<()> {
        let (bench, suite) = (self.bench, self.suite);
        let kinds = if suite == Suite::Linear { &Data::ALL[..] } else { &Data::ALL[..2] };
        let (mut cached, mut uncached) = (Copies::cached(bench, layer), Copies::many(bench, layer));
        for (m, &data) in batches.flat_map(|m| kinds.iter().map(move |data| (m, data))) {
            let name = name((m, layer.n, layer.k));
            let warm = bench.wants(&name, data.name());
            let cold =
                (suite, data) == (Suite::Linear, Data::SevenBit) && bench.wants(&name, "uncached");
            if !warm && !cold {
                continue;
            }
            let mut case = Case::random(layer, m, data, suite != Suite::Gemm)?;
            if warm {
                let extras = Extras {
                    paper: suite != Suite::Thin && matches!(data, Data::SevenBit | Data::Full),
                    peak: matches!(suite, Suite::Gemm | Suite::Dlrm) && data == Data::Full,
                };
                self.measure([&name, data.name()], &mut case, &mut cached, extras)?;
            }
            if cold {
                self.measure([&name, "uncached"], &mut case, &mut uncached, Extras::default())?;
            }
        }
        Ok(())
    }

    fn per_channel(&mut self) -> Result<()> {
        for shape @ (m, n, k) in PER_CHANNEL_SHAPES {
            let label = [&name(shape), "per-channel"];
            if self.bench.wants(label[0], label[1]) {
                let layer = Layer::per_channel(n, k);
                let mut case = Case::random(&layer, m, Data::SevenBit, true)?;
                let mut copies = Copies::cached(self.bench, &layer);
                self.measure(label, &mut case, &mut copies, Extras::default())?;
            }
        }
        Ok(())
    }

    fn recorded(&mut self) -> Result<()> {
        for step in recorded::load()? {
            let layer = &step.layer;
            let mut copies = Copies::cached(self.bench, layer);
            for m in RECORDED_BATCHES {
                let name = format!("{} {}", step.name, name((m, layer.n, layer.k)));
                if let Some(a) = step.input.get(..m * layer.k)
                    && self.bench.wants(&name, "recorded")
                {
                    let mut case = Case::new(layer, a, Some(step.quants));
                    self.measure([&name, "recorded"], &mut case, &mut copies, Extras::default())?;
                }
            }
        }
        Ok(())
    }

    fn measure(
        &mut self,
        [name, data]: [&str; 2],
        case: &mut Case,
        copies: &mut Copies<'_>,
        extras: Extras,
    ) -> Result<()> {
        let (samples, fbgemm_wrong) =
            copies.race(case, extras).with_context(|| format!("case {name} {data}"))?;
        let row = Row { fbgemm_wrong, ..Row::new(self.bench, self.suite, [name, data], samples) };
        row.print();
        self.rows.push(row);
        Ok(())
    }
}
