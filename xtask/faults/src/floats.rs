//! Campaigns on float layers, which the paper has no check for.

use crate::Round;
use crate::model::{Model, Victim};
use crate::tally::{Outcome, Scheme, Tally};
use abft_ops::inject::{Region, verifier_bytes};
use abft_ops::{Options, bf16, f16};
use abft_report::table;
use abft_testkit::producer::Producer;
use abft_testkit::{FloatCase, Real, Seeded, pick};
use anyhow::Result;
use rand::Rng;

const OPERATOR: &str = "float_linear";

/// The trials on one layer.
const ROUND: usize = 200;

const SITES: [(&str, Round); 5] = [
    ("f32_outputs", outputs::<f32>),
    ("bf16_outputs", outputs::<bf16>),
    ("f16_outputs", outputs::<f16>),
    ("float_weights", weights),
    ("verifier", verifier),
];

pub fn campaigns() -> Vec<(Tally, Round)> {
    let of = |site, model, round| (Tally::new(OPERATOR, site, model, Scheme::Default), round);
    let mut all = vec![of("none", Model::None, clean as Round)];
    for (site, round) in SITES {
        let models = Model::FAULTS.into_iter();
        let models = models.filter(|&model| site != "verifier" || model != Model::WrongRow);
        all.extend(models.map(|model| of(site, model, round)));
    }
    all
}

/// A small layer whose typical output is 1.
fn case<T: Real>(rng: &mut Seeded) -> FloatCase<T> {
    let sizes =
        (pick(rng, &[1, 1, 2, 7]), pick(rng, &[16, 40, 64, 128, 256]), rng.random_range(48..100));
    FloatCase::typical(rng, sizes)
}

/// One round of faults in a row of outputs. Only one with an error of 0.2% of a typical output
/// counts as a change, or of 15% in a 16-bit type.
fn outputs<T: Real>(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let (case, element) = (case::<T>(rng), size_of::<T>());
    let (verifier, right) = (case.verifier(Options::new()), case.multiplied(false));
    let ((m, n, _), least) = (case.sizes, if element == 4 { 0.002 } else { 0.15 });
    for _ in 0..ROUND {
        let (mut wrong, start) = (right.clone(), rng.random_range(0..m) * n * element);
        let bytes = bytemuck::cast_slice_mut(&mut wrong);
        tally.model.apply(Victim { bytes, row: start..start + n * element, element }, rng);
        let errors = wrong.iter().zip(&right).map(|(&a, &b)| (a.into() - b.into()).abs());
        tally.record(Outcome {
            corrupted: !errors.clone().all(|error| error == 0.0),
            changed: !errors.clone().all(|error| error < least),
            alarm: case.verify(&verifier, &wrong).is_err(),
        });
    }
    Ok(())
}

/// One round of faults in a row of weights, which a scrub is to find whatever their size.
fn weights(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let mut case = case::<f32>(rng);
    let (verifier, original, (_, n, k)) =
        (case.verifier(Options::new()), case.w.clone(), case.sizes);
    for _ in 0..ROUND {
        let (bytes, start) =
            (bytemuck::cast_slice_mut(&mut case.w), 4 * k * rng.random_range(0..n));
        tally.model.apply(Victim { bytes, row: start..start + 4 * k, element: 4 }, rng);
        let changed = bytes != bytemuck::cast_slice::<_, u8>(&original);
        let alarm = verifier.verify_weights(case.weights()).is_err();
        tally.record(Outcome { corrupted: changed, changed, alarm });
        case.w.copy_from_slice(&original);
    }
    Ok(())
}

/// The same for the verifier's own memory.
fn verifier(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let case = case::<bf16>(rng);
    let mut verifier = case.verifier(Options::new());
    for _ in 0..ROUND {
        let region = pick(rng, &[Region::Header, Region::Checksums]);
        let bytes = verifier_bytes(&mut verifier, region);
        let original = bytes.to_vec();
        tally.model.apply(Victim { bytes, row: 0..original.len(), element: 4 }, rng);
        let changed = *bytes != original;
        let alarm = verifier.verify_weights(case.weights()).is_err();
        tally.record(Outcome { corrupted: changed, changed, alarm });
        verifier_bytes(&mut verifier, region).copy_from_slice(&original);
    }
    Ok(())
}

/// One clean call in each type, from any producer and on any values. Each row is a trial.
fn clean(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    fn call<T: Real>(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
        let case = FloatCase::<T>::generate(rng);
        let y = case.produced(Producer::generate(rng));
        let result = case.verify(&case.verifier(Options::new()), &y);
        tally.trials += case.sizes.0 as u64;
        tally.false_alarms += crate::rows_hit(result.map(|found| found.verdict))? as u64;
        Ok(())
    }
    call::<f32>(tally, rng).and(call::<bf16>(tally, rng)).and(call::<f16>(tally, rng))
}

/// For each model and site, the share of misses, and then the count of false alarms.
pub fn summary(all: &[Tally]) -> String {
    let cell = |site, model| {
        let tally = all.iter().find(|t| (t.site, t.model) == (site, model))?;
        let share = 100.0 * tally.missed as f64 / tally.changed as f64;
        Some(if tally.missed == 0 { "0".into() } else { format!("{share:.3}%") })
    };
    let line = |model: Model| {
        let cells = SITES.map(|(site, _)| cell(site, model).unwrap_or_default());
        [format!("`{}`", model.name())].into_iter().chain(cells).collect()
    };
    let header = [&["Missed"][..], &SITES.map(|(site, _)| site)].concat();
    let clean = all.iter().filter(|tally| tally.model == Model::None);
    let (rows, alarms) = clean.fold((0, 0), |sum, t| (sum.0 + t.trials, sum.1 + t.false_alarms));
    let misses = table(&header, 1, Model::FAULTS.map(line));
    format!("{misses}\n{rows} clean rows raised {alarms} false alarms.\n")
}
