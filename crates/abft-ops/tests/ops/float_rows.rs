//! Tables whose rows are f32, f16 or bf16.

use crate::{backends, cases, fault, refused};
use abft_ops::InputErrorKind::{Format, Index, Value};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, Cause, Check, EmbeddingBag, Options, RowFormat, Verdict, quantize_rows,
};
use abft_testkit::{float_bits, pick, reference, seeded};
use rand::Rng;

/// A file of format version 2. Every later release must open it.
const TABLE_V2: &[u8] = include_bytes!("../data/embedding-bag-v2.safetensors");

const FORMATS: [fn(usize) -> RowFormat; 3] = [RowFormat::f32, RowFormat::f16, RowFormat::bf16];

fn bits(table: &EmbeddingBag<'_>, bags: Bags<'_>) -> Vec<u32> {
    let mut out = vec![7.0_f32; bags.count() * table.format().dim];
    assert_eq!(table.run(bags, &mut out).unwrap(), Verdict::Clean);
    out.into_iter().map(float_bits).collect()
}

#[test]
fn a_lookup_returns_every_value_as_it_is_stored() {
    let special =
        [-0.0, 0.0, f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 2.0_f32.powi(-24), -3.0, 1.0];
    for (options, format) in backends().into_iter().flat_map(|o| FORMATS.map(|f| (o, f))) {
        for (dim, check) in [(8, Check::Default), (16, Check::Default), (16, Check::Strict)] {
            let values = special.repeat(dim / 8);
            let builder = EmbeddingBag::builder(format(dim)).options(options.check(check));
            let table = builder.quantize(&values).unwrap();
            let stored = Vec::from_iter(values.iter().copied().map(float_bits));
            let pruned = [stored.clone(), vec![0; dim]].concat();
            assert_eq!(bits(&table, Bags::lookup(&[0, -1]).pruned(true)), pruned);
            // A sum starts from +0.
            assert_eq!(bits(&table, Bags::with_lengths(&[0], &[1]))[..3], [0, 0, stored[2]]);
            refused(table.run(Bags::lookup(&[-1]), &mut vec![0.0_f32; dim]), Index, "is -1");
        }
    }
}

/// The bound of `docs/reference/checks.md`, on rows from the smallest sizes to the largest.
#[test]
fn round_off_raises_no_alarm_and_an_error_above_the_bound_does() {
    let mut rng = seeded(0);
    for (options, _) in backends().into_iter().flat_map(|o| (0..cases(300)).map(move |i| (o, i))) {
        let (dim, len) = (pick(&mut rng, &[1, 16, 50, 512, 600]), pick(&mut rng, &[1, 2, 30]));
        let (size, low) = (2.0_f32.powi(rng.random_range(-80..100)), pick(&mut rng, &[-1.0, 0.9]));
        let values = Vec::from_iter((0..len * dim).map(|_| size * rng.random_range(low..1.0)));
        let builder = EmbeddingBag::builder(RowFormat::f32(dim)).options(options);
        let mut table = builder.quantize(&values).unwrap();
        let indices = Vec::from_iter(0..len as i64);
        let bags = Bags::with_starts(&indices, &[0]);
        bits(&table, bags);

        let magnitude = 2.0 * values.iter().map(|x| x.abs()).sum::<f32>();
        let error = (4 * len + 17 + dim / 16) as f32 * 0.5_f32.powi(24) * magnitude * 1.1;
        let hook = Hook::new(move |site| {
            if let Site::Pooling { values, .. } = site {
                values[0] += error;
            }
        });
        inject::hook_table(&mut table, Some(hook));
        assert_eq!(fault(table.run(bags, &mut vec![0.0_f32; dim])).cause, Cause::Pooling);
    }
}

#[test]
fn rows_are_replaced_scrubbed_and_refused_like_any_others() {
    for format in FORMATS.map(|format| format(2)) {
        let mut table = EmbeddingBag::builder(format).quantize(&[1.0, 2.0, 3.0, 4.0]).unwrap();
        table.set_row_f32(1, &[0.1, f32::INFINITY]).unwrap();
        let row = reference::float_row(format, [0.1, f32::INFINITY].into_iter());
        assert_eq!(table.row(1).unwrap(), row);
        table.set_row(0, &row).unwrap();
        table.verify().unwrap();
        inject::flip_row(&mut table, 0, 1, 1).unwrap();
        assert_eq!(fault(table.verify()).stored_rows, [0]);
    }
    refused(quantize_rows(RowFormat::f16(2), &[0.0, 1e5]), Value, "values[0][1] is 1e5");
    refused(EmbeddingBag::builder(RowFormat::fused(Bits::Sixteen, 2)).copy(&[]), Value, "16 bits");
}

#[test]
fn version_2_opens_and_is_written_for_float_rows_alone() {
    let builder = EmbeddingBag::builder(RowFormat::f16(3)).pruning_map(&[1, -1, 0]);
    let built = builder.quantize(&[0.5, -2.0, 1000.0, 0.0, f32::INFINITY, 0.25]).unwrap();
    assert_eq!(built.to_bytes().unwrap(), TABLE_V2);
    let table = EmbeddingBag::from_bytes(TABLE_V2, Options::new()).unwrap();
    let sums = [0.5, f32::INFINITY, 1000.25].map(float_bits);
    assert_eq!(bits(&table, Bags::with_lengths(&[0, 1, 2], &[3])), sums);

    let has = |file: &[u8], text: &str| String::from_utf8_lossy(file).contains(text);
    let codes = EmbeddingBag::builder(RowFormat::tbe(Bits::Four, 1)).quantize(&[1.0]).unwrap();
    assert!(
        has(TABLE_V2, r#""version":"2""#) && has(&codes.to_bytes().unwrap(), r#""version":"1""#)
    );
    let mut newer = TABLE_V2.to_vec();
    let at = newer.windows(11).position(|text| text == br#""version":""#).unwrap();
    newer[at + 11] = b'3';
    refused(EmbeddingBag::from_bytes(&newer, Options::new()), Format, "reads 1 and 2");
}
