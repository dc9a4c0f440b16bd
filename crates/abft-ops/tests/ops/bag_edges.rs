//! Inputs at the edges of a table's range, and beyond them.

use crate::{backends, refused};
use abft_ops::InputErrorKind::{Index, Limit, Offsets, ReadOnly, Shape, Value};
use abft_ops::{Bags, Bits, EmbeddingBag, Options, RowFormat, Verdict, quantize_rows};
use abft_testkit::reference::{decode, set_params};

const PAIRS: RowFormat = RowFormat::fused(Bits::Eight, 2);

/// Rows with the codes [1, 2], and these scales and biases.
fn rows(params: &[(f32, f32)]) -> Vec<u8> {
    let row = |&(scale, bias): &(f32, f32)| {
        let mut row = [1, 2, 0, 0, 0, 0, 0, 0, 0, 0];
        set_params(PAIRS, &mut row, scale, bias);
        row
    };
    params.iter().flat_map(row).collect()
}

/// The rows [1, 2], [10, 20] and [100, 200].
fn table(options: Options) -> EmbeddingBag<'static> {
    let rows = rows(&[(1.0, 0.0), (10.0, 0.0), (100.0, 0.0)]);
    EmbeddingBag::builder(PAIRS).options(options).copy(&rows).unwrap()
}

fn pooled(table: &EmbeddingBag, bags: Bags) -> Vec<f32> {
    let mut out = vec![7.0; bags.count() * table.format().dim];
    assert_eq!(table.run(bags, &mut out).unwrap(), Verdict::Clean);
    out
}

#[test]
fn empty_bags_give_zeros() {
    for table in backends().into_iter().map(table) {
        let bags = Bags::with_lengths(&[0, 1, 2], &[0, 2, 0, 1, 0]);
        assert_eq!(pooled(&table, bags), [0., 0., 11., 22., 0., 0., 100., 200., 0., 0.]);
        assert_eq!(pooled(&table, bags.mean(true)), [0., 0., 5.5, 11., 0., 0., 100., 200., 0., 0.]);
    }
    let no_rows = EmbeddingBag::builder(PAIRS).copy(&[]).unwrap();
    assert_eq!(pooled(&no_rows, Bags::with_starts::<i32, _>(&[], &[0])), [0.0, 0.0]);
    assert_eq!(pooled(&no_rows, Bags::with_offsets::<i32, i64>(&[], &[])), [0.0_f32; 0]);
    refused(no_rows.run(Bags::lookup(&[0]), &mut [0.0_f32; 2]), Index, "outside 0..0");
}

#[test]
fn bad_offsets_and_indices_are_named_before_anything_is_written() {
    let (table, mut out) = (table(Options::new()), [7.0_f32; 4]);
    let three = &[0_i64, 1, 2];
    for (bags, kind, words) in [
        (Bags::with_offsets(three, &[0, 3, 1]), Offsets, "offsets[2] is 1"),
        (Bags::with_offsets(three, &[0, 4, 4]), Offsets, "offsets[1] is 4"),
        (Bags::with_offsets(three, &[1, 2, 3]), Offsets, "offsets[0] is 1"),
        (Bags::with_offsets(three, &[0, 1, 2]), Offsets, "offsets[2] is 2"),
        (Bags::with_starts(three, &[0, -1]), Offsets, "offsets[1] is -1"),
        (Bags::with_lengths(three, &[-1, 4]), Offsets, "lengths[0] is -1"),
        (Bags::with_lengths(three, &[1, i64::MAX]), Offsets, "lengths[1] is 9223372036854775807"),
        (Bags::with_lengths(three, &[1, 1]), Offsets, "add up to 2"),
        (Bags::lookup(&[0, -1]), Index, "indices[1] is -1"),
        (Bags::lookup(&[3, 0]), Index, "indices[0] is 3"),
        (Bags::lookup(&[0, 1_i64 << 32]), Index, "indices[1] is 4294967296"),
        (Bags::lookup(&[0, i64::MIN]), Index, "indices[1] is -9223372036854775808"),
        (Bags::lookup(&[0, 1]).padding_idx(3), Index, "padding_idx is 3"),
        (Bags::lookup(&[0, 1]).weights(&[1.0]), Shape, "1 weights for 2"),
        (Bags::lookup(&[0]), Shape, "output has 4 values"),
    ] {
        refused(table.run(bags, &mut out), kind, words);
    }
    refused(
        table.run(Bags::with_starts::<_, i32>(three, &[]), &mut [0.0_f32; 0]),
        Offsets,
        "no offsets",
    );
    assert_eq!(out, [7.0; 4]);
}

#[test]
fn bad_tables_are_refused() {
    let builder = EmbeddingBag::builder(PAIRS);
    refused(builder.copy(&[0; 19]), Shape, "19 bytes");
    refused(builder.stride(9).borrow([0; 18]), Shape, "stride is 9");
    refused(builder.pruning_map(&[0, 1]).copy(&[0; 10]), Index, "pruning_map[1] is 1");
    refused(builder.quantize(&[0.0; 3]), Shape, "3 values");
    refused(builder.quantize(&[0.0, 0.0, 0.0, f32::NAN]), Value, "values[1][1] is NaN");
    refused(builder.options(Options::new().paper_bound(-1.0)).copy(&[]), Value, "-1");
    refused(
        quantize_rows(RowFormat::fused(Bits::Four, 2), &[-1e5, 0.0]),
        Value,
        "row 0 spans -1e5",
    );
    for dim in [0, EmbeddingBag::MAX_DIM + 1, usize::MAX] {
        let builder = EmbeddingBag::builder(RowFormat::tbe(Bits::Two, dim));
        refused(builder.copy(&[]), Limit, &format!("dimension is {dim}"));
        refused(builder.quantize(&[]), Limit, &format!("dimension is {dim}"));
    }
}

#[test]
fn padding_is_left_out_of_the_mean_and_pruned_entries_take_their_weights_along() {
    let bags = Bags::with_lengths(&[0, 1, 2, 1], &[3, 1]).padding_idx(1).mean(true);
    assert_eq!(pooled(&table(Options::new()), bags), [50.5, 101.0, 0.0, 0.0]);

    let builder = EmbeddingBag::builder(PAIRS).pruning_map(&[1, -1, 0]);
    let pruned = builder.copy(&rows(&[(1.0, 0.0), (10.0, 0.0)])).unwrap();
    let bags = Bags::with_lengths(&[0, 1, 2], &[3]).weights(&[2.0, f32::NAN, 3.0]);
    assert_eq!(pooled(&pruned, bags), [23.0, 46.0]);

    let tbe =
        EmbeddingBag::builder(RowFormat::tbe(Bits::Eight, 1)).copy(&[0, 0x3c, 0, 0, 9]).unwrap();
    assert_eq!(pooled(&tbe, Bags::with_lengths(&[-1, 0], &[2]).weights(&[5.0, 2.0])), [18.0]);
    refused(tbe.run(Bags::lookup(&[-2]), &mut [0.0_f32]), Index, "is -2");
}

#[test]
fn odd_rows_are_pooled_as_stored_and_are_no_fault() {
    let (inf, nan) = (f32::INFINITY, f32::NAN);
    let rows = rows(&[(0.0, 5.0), (-2.0, 1.0), (inf, 0.0), (nan, 0.0), (1e38, 0.0)]);
    for options in backends() {
        let table = EmbeddingBag::builder(PAIRS).options(options).copy(&rows).unwrap();
        assert_eq!(pooled(&table, Bags::lookup(&[0, 1, 2])), [5.0, 5.0, -1.0, -3.0, inf, inf]);
        assert_eq!(pooled(&table, Bags::with_lengths(&[4, 4], &[2])), [2e38, inf]);
        assert_eq!(pooled(&table, Bags::lookup(&[4]).weights(&[-inf])).len(), 2);
        for bags in [
            Bags::lookup(&[3]),
            Bags::lookup(&[0]).weights(&[nan]),
            Bags::lookup(&[2]).weights(&[0.0]),
        ] {
            assert!(pooled(&table, bags).iter().all(|sum| sum.is_nan()));
        }
    }
}

#[test]
fn rows_are_quantized_to_the_bytes_of_pytorch() {
    let bytes =
        |bits, values: &[f32]| quantize_rows(RowFormat::fused(bits, values.len()), values).unwrap();
    assert_eq!(
        bytes(Bits::Eight, &[10.0, 20.0]),
        [0, 0xff, 0xa1, 0xa0, 0x20, 0x3d, 0, 0, 0x20, 0x41]
    );
    assert_eq!(bytes(Bits::Four, &[0.0, 1.0, 2.0, 15.0]), [0x10, 0xf2, 0, 0x3c, 0, 0]);
    assert_eq!(bytes(Bits::Two, &[0.0, 1.0, 2.0, 3.0]), [0xe4, 0, 0x3c, 0, 0]);
    let odd = RowFormat::tbe(Bits::Four, 3);
    assert_eq!(
        decode(odd, &quantize_rows(odd, &[1.0, 31.0, 5.0]).unwrap()),
        (2.0, 1.0, vec![0, 15, 2])
    );
}

#[test]
fn an_updated_row_stays_protected() {
    let mut table = table(Options::new());
    table.set_row_f32(1, &[-1.0, 254.0]).unwrap();
    let copy = table.row(1).unwrap().to_vec();
    table.set_row(2, &copy).unwrap();
    assert_eq!(pooled(&table, Bags::lookup(&[1, 2])), [-1.0, 254.0, -1.0, 254.0]);
    refused(table.set_row(3, &copy), Index, "row 3");
    refused(table.set_row(0, &copy[1..]), Shape, "9 bytes");
    refused(table.set_row_f32(0, &[0.0, f32::INFINITY]), Value, "is inf");
    table.verify().unwrap();
    abft_ops::inject::flip_row(&mut table, 2, 0, 1).unwrap();
    assert_eq!(crate::fault(table.verify()).stored_rows, [2]);
    refused(
        EmbeddingBag::builder(PAIRS).borrow(&copy).unwrap().set_row(0, &copy),
        ReadOnly,
        "borrowed",
    );
}

#[test]
fn many_tables_must_agree_and_are_named() {
    let table = table(Options::new());
    let run = |second| {
        EmbeddingBag::run_many(&[(&table, Bags::lookup(&[0])), (&table, second)], &mut [0.0_f32; 4])
    };
    refused(run(Bags::lookup(&[0, 1])), Shape, "table 1 has 2 bags");
    refused(run(Bags::lookup(&[9])), Index, "table 1: indices[0] is 9");
    EmbeddingBag::run_many(&[], &mut [0.0_f32; 0]).unwrap();
}

/// Run it with `cargo test --release -p abft-ops -- --ignored`. It needs 10 GB of memory.
#[test]
#[ignore = "needs 10 GB of memory and 5 GB of disk"]
fn a_mapped_table_past_4_gib() {
    use std::io::{Seek, SeekFrom, Write};
    let (format, count) = (RowFormat::fused(Bits::Eight, 248), 18_000_000_usize);
    let mut file = tempfile::tempfile().unwrap();
    file.set_len(256 * count as u64).unwrap();
    let indices = [5, (1 << 24) - 1, (1 << 24) + 5, count as i64 - 1];
    for index in indices {
        file.seek(SeekFrom::Start(256 * index as u64)).unwrap();
        file.write_all(&quantize_rows(format, &[index as f32; 248]).unwrap()).unwrap();
    }
    // SAFETY: the file has no name, and nothing writes to it any more.
    let map = unsafe { memmap2::Mmap::map(&file) }.unwrap();
    let expected: Vec<f32> = indices.iter().flat_map(|&index| [index as f32; 248]).collect();
    let mut owned = EmbeddingBag::builder(format).copy(&map).unwrap();
    let mapped = EmbeddingBag::builder(format).borrow(map).unwrap();
    assert_eq!(pooled(&mapped, Bags::lookup(&indices)), expected);
    assert_eq!(pooled(&owned, Bags::lookup(&indices)), expected);
    abft_ops::inject::flip_row(&mut owned, count - 1, 0, 1).unwrap();
    assert_eq!(crate::fault(owned.verify()).stored_rows, [count - 1]);
}
