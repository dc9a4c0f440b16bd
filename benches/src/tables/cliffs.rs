//! The `cliffs` suite: what an option or an odd width costs over the plain call.

use super::lookup::{Call, LARGE, SMALL};
use super::{Batch, Draw, Element, Rows};
use crate::Bench;
use crate::args::Suite;
use crate::memory::Aligned;
use crate::row::{Row, check_of};
use crate::timing::{Samples, time_warm};
use abft_ops::{EmbeddingBag, Float, f16};
use abft_testkit::seeded;
use anyhow::{Context, Result, ensure};
use rand::Rng;

#[derive(Clone, Copy, PartialEq)]
enum Variant {
    Plain,
    /// A tenth of the indices are the padding index, which the plain call reads as a row.
    Padding,
    /// A map prunes a tenth of the rows.
    Pruning,
    Mean,
    F16Output,
    Width(usize),
}

use Variant::{F16Output, Mean, Padding, Plain, Pruning, Width};

/// Each width of a plain call, and the variants that are compared with it.
const VARIANTS: [(usize, &[Variant]); 2] = [
    (64, &[Padding, Mean, F16Output, Pruning, Width(48), Width(50)]),
    (128, &[Width(96), Width(160)]),
];
const CALLS: [Call; 3] = [
    Call(512, 1, Draw::Zipf(LARGE)),
    Call(16, 60, Draw::Uniform(LARGE)),
    Call(16, 60, Draw::Uniform(SMALL)),
];
const PADDING_INDEX: usize = 0;

fn is_pruned(index: usize) -> bool {
    index % 10 == 3
}

impl Variant {
    /// The name of its case and of its group, beside a plain call of width `dim`.
    fn label(self, element: Element, dim: usize, call: Call) -> [String; 2] {
        let data = match self {
            Plain => "plain",
            Padding => "padding",
            Pruning => "pruning",
            Mean => "mean",
            F16Output => "f16-output",
            Width(own) if own < dim => "narrower",
            Width(_) => "wider",
        };
        let width = if let Width(own) = self { format!("{own}/{dim}") } else { dim.to_string() };
        [format!("d={width},{},{}", element.name(), call.name()), data.into()]
    }
}

/// One side of a comparison.
struct Side {
    variant: Variant,
    rows: Rows,
    table: EmbeddingBag<'static>,
}

impl Side {
    fn new(bench: &Bench, variant: Variant, rows: Rows) -> Result<Self> {
        let builder = EmbeddingBag::builder(rows.format()).options(bench.options);
        let table = if variant == Pruning {
            let count = rows.as_ref().len() / rows.format().row_bytes();
            let row = |index: usize| if is_pruned(index) { -1 } else { index as i32 };
            builder.pruning_map(&(0..count).map(row).collect::<Vec<_>>()).copy(rows.as_ref())?
        } else {
            builder.copy(rows.as_ref())?
        };
        Ok(Self { variant, rows, table })
    }

    /// Times a sample, and verifies the last `verified` bags of its last call.
    fn time<T: Float + bytemuck::Pod + PartialEq>(
        &self,
        calls: usize,
        batches: &[Batch],
        verified: usize,
        round: fn(f32) -> T,
    ) -> Result<f64> {
        let (variant, last, dim) = (self.variant, &batches[batches.len() - 1], self.rows.dim);
        let mut out = Aligned::<T>::zeroed(last.bags() * dim);
        let ns = time_warm(calls, |at| {
            let bags = batches[at].all().mean(variant == Mean);
            let bags = if variant == Padding { bags.padding_idx(PADDING_INDEX) } else { bags };
            Ok(self.table.run(bags, &mut *out).map(drop)?)
        })?;
        for bag in last.bags() - verified..last.bags() {
            let kept = |&(_, index): &(f32, usize)| match variant {
                Padding => index != PADDING_INDEX,
                Pruning => !is_pruned(index),
                _ => true,
            };
            let factor = if variant == Mean { 1.0 / last.bag(bag).count() as f32 } else { 1.0 };
            let sums = self.rows.sum(last.bag(bag).filter(kept));
            let expected: Vec<T> = sums.into_iter().map(|sum| round(sum * factor)).collect();
            ensure!(out[bag * dim..][..dim] == expected, "the output of bag {bag} is wrong");
        }
        Ok(ns)
    }
}

/// Each side has a table of its own and two turns in a round, so neither is better cached.
fn race(bench: &Bench, call: Call, plain: &mut Side, other: &mut Side) -> Result<Samples> {
    let (work, padded) = (call.work(), other.variant == Padding);
    let (mut rng, mut samples, mut seen) =
        (seeded(bench.next_seed()), Samples::default(), Vec::new());
    let names = ["plain", "plain", "checked", "unchecked"];
    samples.race(&names, bench.budget() / 2, |&name| {
        let mut batches = work.sample(&mut rng);
        if padded {
            let indices = batches.iter_mut().flat_map(Batch::indices_mut);
            indices.filter(|_| rng.random_ratio(1, 10)).for_each(|i| *i = PADDING_INDEX as i64);
        }
        let side = if name == "plain" { &mut *plain } else { &mut *other };
        side.table.set_options(bench.options.check(check_of(name)))?;
        let verified = if seen.contains(&name) {
            1
        } else {
            seen.push(name);
            work.bags
        };
        match side.variant {
            F16Output => side.time(work.calls(), &batches, verified, f16::from_f32),
            _ => side.time(work.calls(), &batches, verified, |sum| sum),
        }
    })?;
    Ok(samples)
}

/// Compares the variants with the plain call, on tables of `count` rows.
fn compare(
    bench: &Bench,
    element: Element,
    (dim, variants): (usize, &[Variant]),
    count: usize,
) -> Result<Vec<Row>> {
    let (mut results, mut plain) = (Vec::new(), None);
    for &variant in variants {
        let mut cases = CALLS.map(|call| (call, variant.label(element, dim, call))).to_vec();
        cases.retain(|(call, [name, data])| call.rows() == count && bench.wants(name, data));
        if cases.is_empty() {
            continue;
        }
        let plain = match &mut plain {
            Some(plain) => plain,
            none => none.insert(Side::new(bench, Plain, Rows::random(element, dim, count))?),
        };
        let rows = match variant {
            Width(own) => Rows::random(element, own, count),
            _ => plain.rows.clone(),
        };
        let mut other = Side::new(bench, variant, rows)?;
        for (call, [name, data]) in cases {
            let samples = race(bench, call, plain, &mut other)
                .with_context(|| format!("case {name} {data}"))?;
            let row = Row::new(bench, Suite::Cliffs, [&name, &data], samples);
            row.print();
            results.push(row);
        }
    }
    Ok(results)
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut results = Vec::new();
    for element in Element::QUANTIZED {
        for (variants, count) in VARIANTS.into_iter().flat_map(|v| [(v, LARGE), (v, SMALL)]) {
            results.extend(compare(bench, element, variants, count)?);
        }
    }
    Ok(results)
}
