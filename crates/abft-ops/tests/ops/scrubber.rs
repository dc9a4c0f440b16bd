//! One scrub over many operators.

use crate::refused;
use abft_ops::inject::{self, Region};
use abft_ops::{
    Cause, EmbeddingBag, Error, FloatWeights, InputErrorKind, Linear, LinearVerifier, Options,
    RowFormat, ScrubError, ScrubTarget, Scrubber, Weights, bf16,
};
use rand::Rng;
use rand::seq::SliceRandom;
use std::collections::{BTreeMap, BTreeSet};

/// Rows of 16 bytes, of which those in `bad` are corrupted.
fn table(rows: usize, bad: impl IntoIterator<Item = usize>) -> EmbeddingBag<'static> {
    let mut table =
        EmbeddingBag::builder(RowFormat::f32(4)).quantize(&vec![1.0; 4 * rows]).unwrap();
    bad.into_iter().for_each(|row| inject::flip_row(&mut table, row, 0, 1).unwrap());
    table
}

/// The key, cause and stored rows of a step's fault.
fn found<K: std::fmt::Debug>(result: Result<(), ScrubError<K>>) -> Option<(K, Cause, Vec<usize>)> {
    match result.err()? {
        ScrubError { key, error: Error::Fault(fault), .. } => {
            Some((key, fault.cause, fault.stored_rows))
        }
        other => panic!("expected a fault: {other}"),
    }
}

#[test]
fn each_pass_names_every_fault_once_at_any_budget() {
    let mut layer = Linear::builder(Weights::nk(&[1_i8; 16 * 40], 16, 40)).build().unwrap();
    inject::flip_weight(&mut layer, 3, 39, 1).unwrap();
    let mut values = [bf16::ONE; 8 * 12];
    let verifier = LinearVerifier::new(FloatWeights::kn(&values, 12, 8), Options::new()).unwrap();
    values[8 * 5] = bf16::ZERO;
    let (empty, healthy, hit) = (table(0, []), table(7, []), table(9, [0]));
    let targets = [
        ("table", ScrubTarget::table(&hit)),
        ("layer", ScrubTarget::layer(&layer)),
        ("healthy", ScrubTarget::table(&healthy)),
        ("float", ScrubTarget::float(&verifier, FloatWeights::kn(&values, 12, 8))),
        ("empty", ScrubTarget::table(&empty)),
    ];
    let expected = [
        ("float", Cause::Weights, vec![5]),
        ("layer", Cause::Weights, vec![39]),
        ("table", Cause::TableRow, vec![0]),
    ];
    for budget in [0, 1, 16, 50, 700, usize::MAX] {
        let mut scrubber = Scrubber::new();
        for pass in 0..2 {
            let mut faults = Vec::new();
            while scrubber.passes() == pass {
                faults.extend(found(scrubber.step(targets, budget)));
            }
            assert_eq!(faults, expected, "{budget} bytes");
        }
    }
}

#[test]
fn a_step_spends_its_budget_across_operators_and_ends_with_the_pass() {
    let layer = Linear::builder(Weights::nk(&[1_i8; 16 * 5], 16, 5)).build().unwrap();
    let (rows, weights) = (table(3, []), FloatWeights::nk(&[1.0_f32; 8 * 4], 8, 4));
    let verifier = LinearVerifier::new(weights, Options::new()).unwrap();
    // 16 rows of 16 bytes in all.
    let targets = [
        ScrubTarget::layer(&layer),
        ScrubTarget::table(&rows),
        ScrubTarget::float(&verifier, weights),
    ];
    let mut scrubber = Scrubber::new();
    for (budget, passes, rows) in
        [(0, 0, 1), (47, 0, 3), (47, 0, 5), (64, 0, 9), (1000, 1, 0), (144, 1, 9), (112, 2, 0)]
    {
        scrubber.step(targets.into_iter().enumerate(), budget).unwrap();
        assert_eq!((scrubber.passes(), scrubber.progress() * 16.0), (passes, f64::from(rows)));
    }
    scrubber.step([], 1).unwrap();
    assert_eq!((scrubber.passes(), scrubber.progress()), (3, 0.0));
}

#[test]
fn a_verifier_that_cannot_start_holds_up_no_other_operator() {
    let (values, hit) = ([1.0_f32; 32], table(2, [1]));
    let weights = FloatWeights::nk(&values, 8, 4);
    let [healthy, mut broken] =
        [(); 2].map(|()| LinearVerifier::new(weights, Options::new()).unwrap());
    inject::verifier_bytes(&mut broken, Region::Header)[0] ^= 1;
    let targets = [
        ScrubTarget::float(&broken, weights),
        ScrubTarget::float(&healthy, FloatWeights::nk(&values, 4, 8)),
        ScrubTarget::float(&healthy, FloatWeights::nk(&values, usize::MAX, usize::MAX)),
        ScrubTarget::table(&hit),
    ];
    let mut scrubber = Scrubber::new();
    #[expect(clippy::result_large_err, reason = "a test has time to copy it")]
    let mut step = || scrubber.step(targets.into_iter().enumerate(), 32);
    assert_eq!(found(step()), Some((0, Cause::Checksums, vec![])));
    for (key, kind, words) in
        [(1, InputErrorKind::Shape, "n = 4"), (2, InputErrorKind::Limit, "n is")]
    {
        let refusal = step().unwrap_err();
        assert!(refusal.to_string().starts_with(&format!("scrubbing {key}: ")), "{refusal}");
        refused(Err::<(), _>(refusal.error), kind, words);
    }
    assert_eq!(found(step()), Some((3, Cause::TableRow, vec![1])));
    assert_eq!(scrubber.passes(), 1);
}

#[test]
fn a_key_that_is_used_twice_is_refused() {
    let (rows, mut scrubber) = (table(1, []), Scrubber::new());
    let result = scrubber.step(["a", "b", "a"].map(|key| (key, ScrubTarget::table(&rows))), 99);
    refused(result.map_err(|it| it.error), InputErrorKind::Value, "the key \"a\"");
    assert_eq!(scrubber.passes(), 0);
}

/// Every row is corrupted, so the faults show exactly which rows a pass has read.
#[test]
fn a_pass_covers_whatever_stays_while_the_list_changes() {
    let (mut rng, mut scrubber) = (abft_testkit::seeded(3), Scrubber::new());
    let (mut tables, mut covered) = (BTreeMap::<u8, EmbeddingBag<'_>>::new(), 0);
    for pass in 0..60 {
        let mut unread = BTreeSet::from_iter(
            tables.iter().flat_map(|(&key, table)| (0..table.rows()).map(move |row| (key, row))),
        );
        while scrubber.passes() == pass {
            let mut targets =
                Vec::from_iter(tables.iter().map(|(&key, it)| (key, ScrubTarget::table(it))));
            targets.shuffle(&mut rng);
            if let Some((key, _, rows)) = found(scrubber.step(targets, rng.random_range(0..80))) {
                covered += rows.into_iter().filter(|&row| unread.remove(&(key, row))).count();
            }
            assert!((0.0..=1.0).contains(&scrubber.progress()), "{scrubber:?}");
            let (key, rows) = (rng.random_range(0..12), rng.random_range(0..10));
            match rng.random_range(0..6) {
                0 => tables.remove(&key),
                1 => tables.insert(key, table(rows, 0..rows)),
                _ => continue,
            };
            if scrubber.passes() == pass {
                unread.retain(|&(other, _)| other != key);
            }
        }
        assert!(unread.is_empty(), "pass {pass} left out {unread:?}");
    }
    assert!(covered > 500, "{covered}");
}
