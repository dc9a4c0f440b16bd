//! Detection, scrubbing and recovery in tables.

use crate::{backends, cases, fault};
use abft_core::row::RowCheck;
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, Cause, Check, EmbeddingBag, Error, OnFault, Options, Persistence, RowFormat,
    ScrubCursor, Verdict,
};
use abft_testkit::{BagCase, seeded};
use rand::Rng;
use std::sync::atomic::{AtomicUsize, Ordering};

const FORMAT: RowFormat = RowFormat::fused(Bits::Eight, 19);

fn table(options: Options, format: RowFormat) -> EmbeddingBag<'static> {
    let mut rng = seeded(0);
    let values: Vec<f32> = (0..8 * format.dim).map(|_| rng.random_range(-1.0..1.0)).collect();
    EmbeddingBag::builder(format).options(options).quantize(&values).unwrap()
}

fn run(table: &EmbeddingBag, bags: Bags) -> Result<Verdict, Error> {
    table.run(bags, &mut vec![0.0_f32; bags.count() * table.format().dim])
}

/// Changes the first sum of `bag`, the first `times` that it is computed.
fn changing(target: usize, times: usize, change: fn(f32) -> f32) -> Option<Hook> {
    let done = AtomicUsize::new(0);
    Some(Hook::new(move |site| {
        if let Site::Pooling { bag, values, .. } = site
            && bag == target
            && done.fetch_add(1, Ordering::Relaxed) < times
        {
            values[0] = change(values[0]);
        }
    }))
}

#[test]
fn every_bit_of_codes_scale_bias_and_check_word_is_reported() {
    // Row 5 is read in a group of four, not at all, and alone.
    let bags = Bags::with_lengths(&[1, 2, 5, 0, 3, 4, 5], &[4, 2, 1]);
    let singles = Bags::lookup(&[5, 2, 1, 0, 3, 5]);
    for options in backends() {
        let floats = [RowFormat::f32(5), RowFormat::f16(32), RowFormat::bf16(19)];
        for (bits, floats) in [Bits::Eight, Bits::Four, Bits::Two].into_iter().zip(floats) {
            for format in [RowFormat::fused(bits, 19), RowFormat::tbe(bits, 32), floats] {
                let mut table = table(options, format);
                for bit in 0..8 * (format.row_bytes() + 8) {
                    inject::flip_row(&mut table, 5, bit / 8, 1 << (bit % 8)).unwrap();
                    for (bags, hit) in [(bags, vec![0, 2]), (singles, vec![0, 5])] {
                        let fault = fault(run(&table, bags));
                        assert_eq!(
                            (fault.cause, fault.rows, fault.stored_rows),
                            (Cause::TableRow, hit, vec![5])
                        );
                    }
                    inject::flip_row(&mut table, 5, bit / 8, 1 << (bit % 8)).unwrap();
                }
                assert_eq!(run(&table, bags).unwrap(), Verdict::Clean);
            }
        }
    }
}

#[test]
fn check_words_are_those_of_the_portable_core() {
    for (options, seed) in backends().into_iter().flat_map(|o| (0..cases(200)).map(move |s| (o, s)))
    {
        let case = BagCase { borrowed: false, ..BagCase::generate(&mut seeded(seed)) };
        let (mut table, format) = (case.build(options).unwrap(), case.format);
        let bits = format.bits.get();
        for (index, row) in
            (0..).zip(inject::table_bytes(&mut table).unwrap().chunks(format.row_bytes() + 8))
        {
            let (codes, params) = (&row[format.codes()], &row[format.params()]);
            let stored = RowCheck::from_bytes(*row.last_chunk().unwrap());
            assert_eq!(stored.verify(index, codes, params), abft_core::Verdict::Clean);
            if !format.is_float() {
                assert_eq!(Ok(stored), RowCheck::encode(index, bits, format.dim, codes, params));
            }
        }
    }
}

#[test]
fn a_repeated_row_does_not_cancel_its_own_error() {
    for options in backends() {
        let mut table = table(options, FORMAT);
        inject::flip_row(&mut table, 2, 7, 0x80).unwrap();
        for count in [2, 4, 256] {
            let (indices, weights) = (vec![2; count], [1.0, -1.0].repeat(count / 2));
            let bags = Bags::with_starts(&indices, &[0]);
            assert_eq!(fault(run(&table, bags)).stored_rows, [2]);
            assert_eq!(fault(run(&table, bags.weights(&weights))).stored_rows, [2]);
        }
    }
}

#[test]
fn an_intact_row_in_the_wrong_place_and_a_wiped_row_are_reported() {
    for options in backends() {
        let (mut table, size) = (table(options, FORMAT), FORMAT.row_bytes() + 8);
        let bytes = inject::table_bytes(&mut table).unwrap();
        bytes.copy_within(size..2 * size, 3 * size);
        bytes[..size].fill(0);
        assert_eq!(fault(run(&table, Bags::lookup(&[0, 1, 3]))).stored_rows, [0, 3]);
    }
}

#[test]
fn borrowed_rows_are_checked_against_the_words_beside_them() {
    struct Decaying([Vec<u8>; 2], std::sync::Arc<AtomicUsize>);
    impl AsRef<[u8]> for Decaying {
        fn as_ref(&self) -> &[u8] {
            self.0.get(self.1.load(Ordering::Relaxed)).map_or(&[], |bytes| bytes)
        }
    }
    for options in backends() {
        let good = abft_ops::quantize_rows(FORMAT, &[1.0; 38]).unwrap();
        let (mut bad, state) = (good.clone(), std::sync::Arc::new(AtomicUsize::new(0)));
        bad[30] ^= 1;
        let table = EmbeddingBag::builder(FORMAT)
            .options(options)
            .borrow(Decaying([good, bad], state.clone()))
            .unwrap();
        run(&table, Bags::lookup(&[0, 1])).unwrap();
        state.store(1, Ordering::Relaxed);
        assert_eq!(fault(run(&table, Bags::lookup(&[0, 1]))).stored_rows, [1]);
        state.store(2, Ordering::Relaxed);
        crate::refused(run(&table, Bags::lookup(&[1])), abft_ops::InputErrorKind::Shape, "is 0");
        crate::refused(table.verify(), abft_ops::InputErrorKind::Shape, "shrunk");
    }
}

#[test]
fn wrong_sums_are_reported() {
    let bags = Bags::with_lengths(&[0, 1, 2, 3, 4, 5], &[1, 5]);
    for options in backends() {
        for check in [Check::Default, Check::Paper] {
            let mut table = table(options.check(check).paper_bound(1e-4), FORMAT);
            run(&table, bags).unwrap();
            for change in [|sum| sum + 0.01, |_| f32::NAN, |_| f32::INFINITY] {
                inject::hook_table(&mut table, changing(1, usize::MAX, change));
                for bags in [bags, bags.mean(true)] {
                    let fault = fault(run(&table, bags));
                    assert_eq!(
                        (fault.cause, fault.rows, fault.stored_rows),
                        (Cause::Pooling, vec![1], vec![])
                    );
                }
            }
        }
    }
}

#[test]
fn a_bag_that_overflows_is_computed_twice() {
    for options in backends() {
        let (mut table, bags) =
            (table(options, FORMAT), Bags::with_lengths(&[0; 9], &[9]).weights(&[1e38; 9]));
        assert_eq!(run(&table, bags).unwrap(), Verdict::Clean);
        inject::hook_table(&mut table, changing(0, 1, |_| 1.0));
        assert_eq!(fault(run(&table, bags)).cause, Cause::Pooling);
    }
}

#[test]
fn a_transient_fault_is_recovered_and_a_bad_row_is_replaced() {
    let bags =
        Bags::with_lengths(&[0, 1, 2, 3], &[1, 2, 1]).weights(&[1.0, 2.0, 3.0, 4.0]).mean(true);
    for options in backends() {
        let mut table = table(options.on_fault(OnFault::Recover), FORMAT);
        let (mut right, mut out) = ([0.0_f32; 57], [0.0_f32; 57]);
        table.run(bags, &mut right).unwrap();
        inject::hook_table(&mut table, changing(1, 3, |sum| sum + 1.0));
        let Verdict::Recovered(recovered) = table.run(bags, &mut out).unwrap() else {
            panic!("no fault")
        };
        assert_eq!(
            (recovered.rows, recovered.persistence, out),
            (vec![1], Persistence::Transient, right)
        );

        let replica = table.row(3).unwrap().to_vec();
        inject::flip_row(&mut table, 3, 0, 1).unwrap();
        fault(table.row(3));
        let bad = fault(table.run(bags, &mut out));
        assert_eq!(
            (bad.rows, bad.stored_rows, bad.persistence),
            (vec![2], vec![3], Persistence::Persistent)
        );
        table.set_row(3, &replica).unwrap();
        assert_eq!((table.run(bags, &mut out).unwrap(), out), (Verdict::Clean, right));
    }
}

#[test]
fn a_scrub_finds_an_unread_row() {
    for options in backends() {
        let mut table = table(options, FORMAT);
        inject::flip_row(&mut table, 4, 20, 2).unwrap();
        run(&table, Bags::lookup(&[3, 5])).unwrap();
        let (mut cursor, mut found) = (ScrubCursor::new(), Vec::new());
        while cursor.passes() == 0 {
            found.push(
                table
                    .scrub(&mut cursor, 3 * FORMAT.row_bytes())
                    .map_err(|e| fault::<()>(Err(e)).stored_rows),
            );
        }
        assert_eq!(found, [Ok(()), Err(vec![4]), Ok(())]);
    }
}

#[test]
fn every_bit_of_a_pruning_map_is_covered() {
    let mut table =
        EmbeddingBag::builder(FORMAT).pruning_map(&[1, -1, 0]).quantize(&[0.5; 38]).unwrap();
    for bit in 0..3 * 64 {
        inject::pruning_bytes(&mut table)[bit / 8] ^= 1 << (bit % 8);
        let found = fault(run(&table, Bags::lookup(&[0, 1, 2])));
        assert_eq!((found.cause, found.rows), (Cause::Parameters, vec![bit / 64]));
        assert_eq!(fault(table.verify()).cause, Cause::Parameters);
        inject::pruning_bytes(&mut table)[bit / 8] ^= 1 << (bit % 8);
    }
}

#[test]
fn faults_in_many_tables_are_all_reported() {
    let mut tables = [0, 1, 2].map(|_| table(Options::new().on_fault(OnFault::Recover), FORMAT));
    inject::hook_table(&mut tables[0], changing(0, 1, |sum| sum + 1.0));
    inject::flip_row(&mut tables[2], 7, 0, 1).unwrap();
    let lookups = tables.each_ref().map(|table| (table, Bags::lookup(&[0, 7])));
    let fault = fault(EmbeddingBag::run_many(&lookups, &mut [0.0_f32; 114]));
    assert_eq!(
        format!("{fault:#}"),
        "persistent soft error in EmbeddingBag table 2: the table-row check failed; bags [1]; \
         corrupted stored rows [7]; also a transient soft error in EmbeddingBag table 0: the pooling \
         check failed; bags [0]"
    );
}

#[test]
fn the_strict_check_sees_the_lowest_bit_of_a_sum() {
    let bags = Bags::with_lengths(&[0, 1, 2, 3, 4, 5, 6], &[1, 6]);
    for options in backends() {
        for format in [FORMAT, RowFormat::tbe(Bits::Four, 64), RowFormat::f16(32)] {
            let mut table = table(options, format);
            inject::hook_table(&mut table, changing(1, usize::MAX, f32::next_up));
            assert_eq!(run(&table, bags).unwrap(), Verdict::Clean);
            table.set_options(options.check(Check::Strict)).unwrap();
            let fault = fault(run(&table, bags));
            assert_eq!((fault.cause, fault.rows), (Cause::Pooling, vec![1]));
        }
    }
}

#[test]
fn a_wrong_output_of_a_bag_of_one_row_is_reported_even_if_it_is_nan() {
    let bags = Bags::lookup(&[1, 2, 3, 4, 5]);
    let changes: [fn(f32) -> f32; 2] = [|sum| sum + 1.0, |_| f32::NAN];
    for options in backends() {
        for format in [FORMAT, RowFormat::fused(Bits::Four, 32), RowFormat::f16(32)] {
            let mut table = table(options, format);
            for change in changes {
                inject::hook_table(&mut table, changing(3, usize::MAX, change));
                assert_eq!(fault(run(&table, bags)).rows, [3]);
                inject::hook_table(&mut table, changing(3, 1, change));
                let transient = fault(run(&table, bags));
                assert_eq!((transient.cause, transient.rows), (Cause::Pooling, vec![3]));
            }
        }
    }
}

/// A limit that `docs/reference/checks.md` states: the stored check word does not name its table.
#[test]
fn a_row_of_another_table_at_the_same_index_passes() {
    let mut first = table(Options::new(), FORMAT);
    let mut second = EmbeddingBag::builder(FORMAT).quantize(&[3.0; 8 * 19]).unwrap();
    let stored = inject::table_bytes(&mut second).unwrap();
    inject::table_bytes(&mut first).unwrap().copy_from_slice(stored);
    assert_eq!(run(&first, Bags::lookup(&[2])).unwrap(), Verdict::Clean);
}

/// The rule of `docs/reference/checks.md`, on both sides of it.
#[test]
fn the_lowest_bit_is_seen_if_all_bags_have_one_row_whatever_the_batch_and_the_threads() {
    let team = |_, work: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| drop([scope.spawn(work), scope.spawn(work)]));
    };
    let codes = [16, 19, 64, 128]
        .map(|dim| [RowFormat::fused(Bits::Eight, dim), RowFormat::tbe(Bits::Four, dim)]);
    let others = [RowFormat::fused(Bits::Two, 32), RowFormat::f16(64)];
    for options in backends() {
        for format in codes.into_iter().flatten().chain(others) {
            let mut table = table(options, format);
            inject::hook_table(&mut table, changing(0, usize::MAX, f32::next_up));
            for count in [1, 8, 9, 3000] {
                let (indices, mut lengths) = (vec![3; count + 2], vec![1; count]);
                let bags = Bags::with_lengths(&indices[..count], &lengths);
                let found = abft_ops::with_threads(2, team, || fault(run(&table, bags)));
                assert_eq!((found.cause, found.rows), (Cause::Pooling, vec![0]));
                let narrow = table.run(bags, &mut vec![abft_ops::bf16::ZERO; count * format.dim]);
                assert_eq!(fault(narrow).rows, [0]);

                lengths.push(2);
                let mixed = || run(&table, Bags::with_lengths(&indices, &lengths));
                assert_eq!(abft_ops::with_threads(2, team, mixed).unwrap(), Verdict::Clean);
            }
        }
    }
}

#[test]
fn a_nan_in_one_output_excuses_no_other() {
    let mut values = [1.0; 32];
    (values[5], values[21]) = (f32::NAN, -f32::NAN);
    let bytes = Vec::from_iter(values.into_iter().flat_map(f32::to_le_bytes));
    for options in backends() {
        let builder =
            EmbeddingBag::builder(RowFormat::f32(16)).options(options.check(Check::Strict));
        let mut table = builder.copy(&bytes).unwrap();
        for bags in [Bags::lookup(&[0, 1]), Bags::with_lengths(&[0, 1, 1, 0], &[2, 2])] {
            inject::hook_table(&mut table, None);
            assert_eq!(run(&table, bags).unwrap(), Verdict::Clean);
            inject::hook_table(&mut table, changing(1, 1, f32::next_up));
            assert_eq!(fault(run(&table, bags)).rows, [1]);
        }
    }
}
