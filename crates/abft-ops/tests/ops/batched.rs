//! Many tables in one call.

use crate::{backends, cases, fault, refused, team};
use abft_ops::InputErrorKind::{Index, Offsets, Shape};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, Cause, Check, EmbeddingBag, Error, Features, OnFault, Options, Output, RowFormat,
    Verdict,
};
use abft_testkit::allocator::allocations;
use abft_testkit::{BagCase, Seeded, float_bits, pick, seeded};
use rand::Rng;
use std::sync::atomic::{AtomicBool, Ordering};

/// A case that sums into contiguous f32, with these bags.
fn plain_case(rng: &mut Seeded, format: RowFormat, lengths: Vec<usize>) -> BagCase {
    BagCase::with_shape(rng, format, 30, lengths).summed()
}

#[test]
fn any_mix_of_tables_gives_the_reference_on_any_threads() {
    let all = backends();
    for seed in 0..cases(150) {
        let rng = &mut seeded(seed);
        let (requests, shortest, longest) =
            pick(rng, &[(0, 0, 1), (1, 0, 3), (5, 0, 9), (130, 0, 2), (70, 0, 40), (700, 1, 1)]);
        let (pooled, mean, weighted) = (rng.random_bool(0.7), rng.random_bool(0.3), rng.random());
        let (dim, mixed) = (rng.random_range(1..70), rng.random_bool(0.2));
        let cases = Vec::from_iter((0..rng.random_range(1..6)).map(|_| {
            let mut format = BagCase::generate(rng).format;
            format.dim = if pooled { format.dim } else { dim };
            let lengths = (0..requests).map(|_| rng.random_range(shortest..=longest)).collect();
            let case = plain_case(rng, format, lengths);
            let weights =
                (weighted || !pooled).then(|| case.indices.iter().map(|_| rng.random()).collect());
            BagCase { weights, mean, ..case }
        }));
        // The tables are listed backwards, behind one that no feature reads.
        let mut tables = Vec::from_iter(cases.iter().chain(&cases[..1]).map(|case| {
            let options = if mixed { pick(rng, &all) } else { all[seed as usize % all.len()] };
            case.build(options.check(pick(rng, &[Check::Off, Check::Default, Check::Strict])))
                .unwrap()
        }));
        tables.reverse();
        let (tables, map) = (Vec::from_iter(&tables), Vec::from_iter((1..=cases.len()).rev()));

        let indices = Vec::from_iter(cases.iter().flat_map(|case| case.indices.clone()));
        let weights =
            Vec::from_iter(cases.iter().flat_map(|case| case.weights.clone().unwrap_or_default()));
        let lengths =
            Vec::from_iter(cases.iter().flat_map(|case| &case.lengths).map(|&len| len as i32));
        let offsets =
            Vec::from_iter((0..=lengths.len()).map(|bag| lengths[..bag].iter().sum::<i32>()));
        let bags = match rng.random_range(0..3) {
            0 => Bags::with_offsets(&indices, &offsets),
            1 => Bags::with_starts(&indices, &offsets[..lengths.len()]),
            _ => Bags::with_lengths(&indices, &lengths),
        };
        let bags =
            if cases[0].weights.is_some() { bags.weights(&weights) } else { bags }.mean(mean);
        let features = Features::new(bags).tables(&map).pooled(pooled);

        let expected: Vec<u32> = if pooled {
            let each = Vec::from_iter(cases.iter().map(|case| (case.expected(), case.format.dim)));
            let row = |b: usize| each.iter().flat_map(move |(all, dim)| &all[b * dim..][..*dim]);
            (0..requests).flat_map(row).copied().collect()
        } else {
            let alone =
                |case: &BagCase| BagCase { lengths: vec![1; case.indices.len()], ..case.clone() };
            cases.iter().flat_map(|case| alone(case).expected()).collect()
        };
        for threads in [1, 3] {
            let mut out = vec![7.0_f32; expected.len()];
            let call = || EmbeddingBag::run_batched(&tables, features, &mut out);
            let verdict = abft_ops::with_threads(threads, team, call).unwrap();
            assert!(matches!(verdict, Verdict::Clean | Verdict::Unchecked), "seed {seed}");
            assert!(out.into_iter().map(float_bits).eq(expected.iter().copied()), "seed {seed}");
        }
    }
}

/// Neighbours that are alike share their chunks, and each of the others must end such a run.
#[test]
fn a_few_lookups_in_many_like_tables_give_the_reference() {
    let all = backends();
    for seed in 0..cases(200) {
        let rng = &mut seeded(seed);
        let (mut usual, requests) =
            (BagCase::generate(rng).format, pick(rng, &[1, 1, 2, 5, 32, 33]));
        usual.dim = pick(rng, &[usual.dim, 16, 64, 160]);
        let (borrowed, level) =
            (rng.random::<bool>(), pick(rng, &[Check::Off, Check::Default, Check::Strict]));
        let cases = Vec::from_iter((0..pick(rng, &[2, 9, 70])).map(|_| {
            let (mut format, mut lengths, oddity) =
                (usual, vec![1; requests], rng.random_range(0..30));
            match oddity {
                0 => format = BagCase::generate(rng).format,
                1 => format.dim += 8,
                2 => lengths[0] = pick(rng, &[0, 2]),
                _ => {}
            }
            let any = plain_case(rng, format, lengths);
            let indices = any.indices.iter().map(|_| rng.random_range(0..30)).collect();
            let mut case = BagCase::plain(format, any.rows, indices, any.lengths);
            case.borrowed = borrowed != (oddity == 3);
            match oddity {
                4 => case.pruning_map = Some((0..30).map(|row| 28 - row).collect()),
                5 => case.padding_idx = case.indices.first().map(|&index| index as usize),
                6 => case.weights = Some(vec![0.3; requests]),
                7 => case.mean = true,
                _ => {}
            }
            let check = if oddity == 8 { Check::Off } else { level };
            let table = case.build(all[seed as usize % all.len()].check(check)).unwrap();
            let narrow = Vec::from_iter(case.indices.iter().map(|&index| index as i32));
            (table, case.bounds(), rng.random_bool(0.3).then_some(narrow), case)
        }));
        let lookups = Vec::from_iter(cases.iter().map(|(table, offsets, narrow, case)| {
            let bags = match narrow {
                Some(narrow) => Bags::with_offsets(narrow, offsets),
                None => Bags::with_offsets(&case.indices, offsets),
            };
            let bags = case.weights.as_ref().map_or(bags, |weights| bags.weights(weights));
            (table, case.padding_idx.map_or(bags, |index| bags.padding_idx(index)).mean(case.mean))
        }));

        let each =
            Vec::from_iter(cases.iter().map(|(.., case)| (case.expected(), case.format.dim)));
        let row = |b: usize| each.iter().flat_map(move |(all, dim)| &all[b * dim..][..*dim]);
        let expected = Vec::from_iter((0..requests).flat_map(row).copied());
        let mut out = vec![7.0_f32; expected.len()];
        let verdict = EmbeddingBag::run_many(&lookups, &mut out).unwrap();
        assert!(matches!(verdict, Verdict::Clean | Verdict::Unchecked), "seed {seed}");
        assert!(out.into_iter().map(float_bits).eq(expected), "seed {seed}");
    }
}

#[test]
fn a_fault_among_like_tables_names_its_own_table_and_bag() {
    let indices = [0, 2].repeat(5);
    for (options, bad) in backends().into_iter().flat_map(|it| [0, 2, 4].map(|bad| (it, bad))) {
        let blamed = |spoil: &dyn Fn(&mut EmbeddingBag<'static>)| {
            let mut tables = [0; 5].map(|_| table(options));
            spoil(&mut tables[bad]);
            let features = Features::new(Bags::lookup(&indices));
            let fault =
                fault(EmbeddingBag::run_batched(&tables.each_ref(), features, &mut [0.0_f32; 20]));
            assert_eq!((fault.table, fault.rows, fault.others.len()), (Some(bad), vec![1], 0));
            fault.cause
        };
        assert_eq!(blamed(&|table| inject::flip_row(table, 2, 0, 1).unwrap()), Cause::TableRow);
        let lowest_bit = |site: Site<'_>| {
            if let Site::Pooling { bag: 1, values, .. } = site {
                values[1] = f32::from_bits(values[1].to_bits() ^ 1);
            }
        };
        assert_eq!(
            blamed(&|table| inject::hook_table(table, Some(Hook::new(lowest_bit)))),
            Cause::Pooling
        );
    }
}

#[test]
fn like_tables_after_one_that_fails_are_checked_too() {
    for (options, bad) in backends().into_iter().flat_map(|it| (1..32).map(move |bad| (it, bad))) {
        let hit = Vec::from_iter((0..5).filter(|at| bad >> at & 1 != 0));
        let mut tables = [0; 5].map(|_| table(options));
        hit.iter().for_each(|&at| inject::flip_row(&mut tables[at], 2, 0, 1).unwrap());
        let features = Features::new(Bags::lookup(&[2; 5]));
        let first =
            fault(EmbeddingBag::run_batched(&tables.each_ref(), features, &mut [0.0_f32; 10]));
        assert!(std::iter::once(&first).chain(&first.others).map(|it| it.table.unwrap()).eq(hit));
    }
}

/// The rows [0, 1], [2, 3] and [4, 5].
fn table(options: Options) -> EmbeddingBag<'static> {
    let builder = EmbeddingBag::builder(RowFormat::f32(2)).options(options);
    builder.quantize(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0]).unwrap()
}

#[test]
fn bad_arguments_are_named_before_anything_is_written() {
    let (table, mut out) = (table(Options::new()), [7.0_f32; 8]);
    let wider = EmbeddingBag::builder(RowFormat::fused(Bits::Eight, 3)).copy(&[]).unwrap();
    let with = |indices: &'static [i64], offsets: &'static [i64]| {
        Features::new(Bags::with_offsets(indices, offsets))
    };
    let good = with(&[0, 1, 2, 0], &[0, 1, 2, 3, 4]);
    for (features, kind, words) in [
        (with(&[0, 1, 2, 3], &[0, 1, 2, 3, 4]), Index, "feature 1: indices[3] is 3"),
        (with(&[0, 1, 2, 0], &[0, 1, 5, 3, 4]), Offsets, "offsets[2] is 5"),
        (with(&[0, 1, 2, 0], &[0, 1, 2, 1, 4]), Offsets, "offsets[3] is 1"),
        (with(&[0, 1, 2, 0], &[1, 1, 2, 3, 4]), Offsets, "offsets[0] is 1"),
        (with(&[0, 1, 2, 0], &[0, 1, 2, 3, 3]), Offsets, "offsets[4] is 3"),
        (with(&[0, 1, 2, 0], &[0, 3, 2, 3, 4]).pooled(false), Offsets, "offsets[2] is 2"),
        (with(&[0, 1, 2], &[0, 1, 2, 3]), Shape, "3 bags are not a whole number"),
        (Features::new(Bags::lookup(&[0, 1, 2, 0]).weights(&[1.0; 5])), Shape, "5 weights for 4"),
        (good.tables(&[0, 2]), Index, "feature 1 reads table 2"),
        (good.tables(&[]), Shape, "each of 0 features"),
    ] {
        refused(EmbeddingBag::run_batched(&[&table, &table], features, &mut out), kind, words);
    }
    refused(
        EmbeddingBag::run_batched(&[&table, &wider], good.pooled(false), &mut out),
        Shape,
        "dimension 3",
    );
    let lookups = [(&table, Bags::lookup(&[0, 1])), (&table, Bags::lookup(&[0, 3]))];
    refused(EmbeddingBag::run_many(&lookups, &mut out), Index, "table 1: indices[1] is 3");
    assert_eq!(out, [7.0; 8]);
}

#[test]
fn a_fault_names_its_feature_and_its_rows_of_the_output() {
    for options in backends() {
        let (good, mut bad) = (table(options), table(options));
        inject::flip_row(&mut bad, 2, 0, 1).unwrap();
        let features = Features::new(Bags::with_lengths(&[2, 2, 2, 0, 1, 2], &[2, 1, 2, 1]));
        for (pooled, len, rows) in [(true, 8, [1]), (false, 12, [5])] {
            let result = EmbeddingBag::run_batched(
                &[&good, &bad],
                features.pooled(pooled),
                &mut vec![0.0_f32; len],
            );
            let fault = fault(result);
            assert_eq!(
                (fault.table, fault.rows, fault.stored_rows),
                (Some(1), rows.into(), vec![2])
            );
        }
    }
}

#[test]
fn threads_that_share_every_feature_name_the_same_bags() {
    let indices = Vec::from_iter((0..6000).map(|at| if at % 1400 == 7 { 2 } else { at % 2 }));
    for options in backends() {
        let mut bad = table(options);
        inject::flip_row(&mut bad, 2, 0, 1).unwrap();
        let features = Features::new(Bags::lookup(&indices));
        let call = || {
            fault(EmbeddingBag::run_batched(&[&bad, &bad], features, &mut vec![0.0_f32; 12_000]))
        };
        let together = abft_ops::with_threads(3, team, call);
        assert_eq!((together.table, &together.rows[..]), (Some(0), &[7, 1407, 2807][..]));
        assert_eq!(
            (together.others[0].table, &together.others[0].rows[..]),
            (Some(1), &[1207, 2607][..])
        );
    }
}

#[test]
fn a_transient_fault_is_recovered_in_place() -> Result<(), Error> {
    for options in backends() {
        let (first, mut second) = (table(options), table(options.on_fault(OnFault::Recover)));
        let done = AtomicBool::new(false);
        let hook = Hook::new(move |site| {
            if let Site::Pooling { bag: 1, values, .. } = site {
                values[0] += f32::from(!done.swap(true, Ordering::Relaxed));
            }
        });
        inject::hook_table(&mut second, Some(hook));
        let features = Features::new(Bags::with_lengths(&[0, 1, 1, 2, 2], &[1, 1, 1, 2]));
        let mut out = [7.0_f32; 9];
        let verdict = EmbeddingBag::run_batched(
            &[&first, &second],
            features,
            Output::new(&mut out).stride(5),
        )?;
        assert!(
            matches!(verdict, Verdict::Recovered(fault) if fault.table == Some(1) && fault.rows == [1])
        );
        assert_eq!(out, [0.0, 1.0, 2.0, 3.0, 7.0, 2.0, 3.0, 8.0, 10.0]);
    }
    Ok(())
}

#[test]
fn repeated_calls_allocate_nothing() {
    let (table, mut out) = (table(Options::new()), [0.0_f32; 200]);
    let features = Features::new(Bags::lookup(&[1; 100])).tables(&[0; 50]);
    let mut call = || drop(EmbeddingBag::run_batched(&[&table], features, &mut out).unwrap());
    call();
    assert_eq!(allocations(call), 0);
}
