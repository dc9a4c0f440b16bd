//! The `torchrec` suite: rows as TorchRec has them, against fused rows of the same values. Both tables
//! are borrowed.

use super::lookup::{self, Call, LARGE, SMALL};
use super::{Draw, Rows};
use crate::Bench;
use crate::args::Suite;
use crate::memory::Aligned;
use crate::row::{Row, check_of};
use crate::timing::{Samples, time_warm};
use abft_ops::{EmbeddingBag, RowFormat};
use abft_testkit::{reference, seeded};
use anyhow::{Context, Result, ensure};

/// TorchRec pads each row to a multiple of this many bytes.
const ALIGNMENT: usize = 16;

const DIMS: [usize; 4] = [16, 32, 64, 128];
const CALLS: [Call; 4] = [
    Call(512, 1, Draw::Zipf(LARGE)),
    Call(200, 5, Draw::Zipf(LARGE)),
    Call(16, 60, Draw::Uniform(LARGE)),
    Call(16, 60, Draw::Uniform(SMALL)),
];

/// Rows in one layout.
struct Layout {
    format: RowFormat,
    stride: usize,
    bytes: Aligned<u8>,
}

impl Layout {
    /// The codes of `rows` in `format`, with their scales and biases as near as that has them.
    fn new(rows: &Rows, format: RowFormat, alignment: usize) -> Self {
        let (fused, stride) = (rows.format(), format.row_bytes().next_multiple_of(alignment));
        let source = rows.as_ref().chunks(fused.row_bytes());
        let mut bytes = Aligned::zeroed(source.len() * stride);
        for (from, to) in source.zip(bytes.chunks_mut(stride)) {
            let (scale, bias, _) =
                reference::decode(RowFormat::fused(fused.bits, 0), &from[fused.params()]);
            to[format.codes()].copy_from_slice(&from[fused.codes()]);
            reference::set_params(format, to, scale, bias);
        }
        Self { format, stride, bytes }
    }
}

fn race(bench: &Bench, call: Call, layouts: &[Layout; 2]) -> Result<Samples> {
    let [fused, tbe] = layouts.each_ref().map(|Layout { format, stride, bytes }| {
        EmbeddingBag::builder(*format).stride(*stride).borrow(&bytes[..])
    });
    let (mut tables, work, dim) = ([fused?, tbe?], call.work(), layouts[0].format.dim);
    let (mut rng, mut samples) = (seeded(bench.next_seed()), Samples::default());
    let mut out = Aligned::<f32>::zeroed(work.bags * dim);
    // Each table has two turns in a round, so neither is better cached.
    samples.race(&["plain", "plain", "checked", "unchecked"], bench.budget(), |&name| {
        let side = usize::from(name != "plain");
        let (table, Layout { format, stride, bytes }) = (&mut tables[side], &layouts[side]);
        table.set_options(bench.options.check(check_of(name)))?;
        let batches = work.sample(&mut rng);
        let ns =
            time_warm(work.calls(), |at| Ok(table.run(batches[at].all(), &mut *out).map(drop)?))?;
        let last = batches[batches.len() - 1].bag(work.bags - 1);
        let rows = last.map(|(weight, row)| (weight, &bytes[row * stride..][..format.row_bytes()]));
        ensure!(out[out.len() - dim..] == reference::pool(*format, rows), "the last bag is wrong");
        Ok(ns)
    })?;
    Ok(samples)
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for (name, rows, calls) in lookup::tables(bench, &DIMS, &CALLS) {
        let (fused, tbe) = (rows.format(), RowFormat::tbe(rows.format().bits, rows.dim));
        let layouts = [Layout::new(&rows, fused, 1), Layout::new(&rows, tbe, ALIGNMENT)];
        for call in calls {
            let samples = race(bench, call, &layouts)
                .with_context(|| format!("case {name} {}", call.name()))?;
            let row = Row::new(bench, Suite::Torchrec, [&name, &call.name()], samples);
            row.print();
            results.push(row);
        }
    }
    Ok(results)
}
