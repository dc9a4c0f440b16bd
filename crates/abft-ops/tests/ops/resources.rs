//! Memory, bounds and threads.

use crate::exactness::{assert_bags, assert_linear};
use crate::{backends, cases, fault, team};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, Check, Dynamic, EmbeddingBag, Input, Linear, Output, Quant, RowFormat, Weights,
};
use abft_testkit::allocator::allocations;
use abft_testkit::{BagCase, LinearCase, bytes, seeded, weights};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

#[test]
#[cfg(unix)]
fn no_kernel_touches_memory_past_a_slice() {
    for seed in 0..20.max(cases(100)) {
        abft_testkit::allocator::guarded(|| {
            assert_linear(&LinearCase::generate(&mut seeded(seed)));
            let mut case = BagCase::generate(&mut seeded(seed));
            // The last row is the one that ends at the unmapped page.
            let last = case.rows.len() / case.format.row_bytes() - 1;
            case.indices.iter_mut().step_by(3).for_each(|index| *index = last as i64);
            assert_bags(&case);
            let (floats, mut codes) = (vec![1.0; seed as usize], vec![0_u8; seed as usize]);
            Quant::choose(&floats, false).unwrap().quantize(&floats, &mut codes).unwrap();
            assert!(codes.iter().all(|&code| code == 255));
        });
    }
}

#[test]
#[cfg(unix)]
fn every_pooling_loop_is_exact_and_stays_inside_its_table() {
    let codes = [Bits::Eight, Bits::Four, Bits::Two].map(|bits| RowFormat::fused(bits, 0));
    let others =
        [RowFormat::tbe(Bits::Eight, 0), RowFormat::f32(0), RowFormat::f16(0), RowFormat::bf16(0)];
    for mut format in codes.into_iter().chain(others) {
        for dim in (16..=272).step_by(16).chain([250, 513]) {
            format.dim = dim;
            abft_testkit::allocator::guarded(|| {
                let mut case =
                    BagCase::with_shape(&mut seeded(dim as u64), format, 3, vec![1, 0, 6]);
                (case.pruning_map, case.padding_idx) = (None, None);
                case.indices = vec![2, 0, 1, 2, 2, 1, 2];
                assert_bags(&case);
                assert_bags(&BagCase { lengths: vec![1; 7], weights: None, ..case });
            });
        }
    }
}

#[test]
#[cfg(unix)]
fn prefetching_reads_no_index_past_the_last() {
    let formats = [
        RowFormat::fused(Bits::Eight, 16),
        RowFormat::fused(Bits::Eight, 128),
        RowFormat::f32(100),
    ];
    for (seed, format) in (0..).zip(formats) {
        let rows = 300_000 / format.row_bytes();
        for lengths in [vec![1; 15], vec![1; 97], vec![1; 131], vec![17, 0, 16], vec![67; 3]] {
            // Generating allocates for each row, which is slow under guard. The copy is guarded.
            let case = BagCase::with_shape(&mut seeded(seed), format, rows, lengths);
            let copy = || BagCase { weights: None, ..case.clone() };
            abft_testkit::allocator::guarded(|| assert_bags(&copy()));
        }
    }
}

#[test]
fn repeated_calls_allocate_nothing() {
    let (a, b, x) =
        (bytes(&mut seeded(0), 150 * 37), weights(&mut seeded(1), 70 * 37), vec![0.5; 150 * 37]);
    let (mut codes, mut floats, mut sums) = (vec![0; 150 * 70], vec![0.0; 150 * 70], [0; 150]);
    for options in backends() {
        let builder = Linear::builder(Weights::nk(&b, 70, 37)).zero_point(3);
        let layer = builder.options(options.check(Check::Strict)).build().unwrap();
        let table = EmbeddingBag::builder(RowFormat::fused(Bits::Four, 37))
            .options(options)
            .quantize(&x)
            .unwrap();
        let bags =
            Bags::with_lengths(&[1, 2, 3], &[2, 1]).weights(&[1.0; 3]).padding_idx(2).mean(true);
        let mut calls = || {
            let out = Output::new(&mut codes).checksums(&mut sums);
            layer.run_u8(Input::new(&a, 150), Quant::new(1.0, 0).unwrap(), out).unwrap();
            layer.run_dynamic(Input::new(&x, 150), Dynamic::per_row(), &mut floats).unwrap();
            table.run(bags, &mut floats[..74]).unwrap();
            EmbeddingBag::run_many(
                &[(&table, bags), (&table, Bags::lookup(&[0, 1]))],
                &mut floats[..148],
            )
            .unwrap();
        };
        calls();
        assert_eq!(allocations(calls), 0);
    }
    assert_eq!(allocations(|| drop(std::hint::black_box(vec![1]))), 1);
}

#[test]
fn other_activations_of_the_same_size_allocate_nothing() {
    let (m, n, k) = (64, 256, 1024);
    let (b, inputs) =
        (weights(&mut seeded(1), n * k), [0_u8, 127, 128, 255].map(|a| vec![a; m * k]));
    for options in backends() {
        let layer = Linear::builder(Weights::nk(&b, n, k)).options(options).build().unwrap();
        let mut out = vec![0; m * n];
        let mut call = |a: &[u8]| {
            abft_ops::single_threaded(|| drop(layer.run_i32(Input::new(a, m), &mut out).unwrap()));
        };
        let calls = || {
            call(&inputs[0]);
            allocations(|| inputs.iter().for_each(|a| call(a)))
        };
        // A new thread has no scratch memory from another backend.
        assert_eq!(std::thread::scope(|it| it.spawn(calls).join().unwrap()), 0, "{options:?}");
    }
}

#[test]
fn tables_on_different_backends_allocate_nothing_together() {
    let table = |options| {
        EmbeddingBag::builder(RowFormat::fused(Bits::Eight, 8))
            .options(options)
            .quantize(&[0.5; 32])
    };
    let tables = Vec::from_iter(backends().into_iter().map(|options| table(options).unwrap()));
    let parts = Vec::from_iter(tables.iter().map(|table| (table, Bags::lookup(&[0, 3]))));
    let mut out = vec![0.0_f32; 16 * tables.len()];
    let mut call = || drop(EmbeddingBag::run_many(&parts, &mut out).unwrap());
    call();
    assert_eq!(allocations(call), 0);
}

#[test]
fn protection_costs_little_memory() {
    for options in backends() {
        for (n, k) in [(256, 256), (257, 257), (268, 257), (256, 289)] {
            let layer = Linear::builder(Weights::nk(&vec![1_i8; n * k], n, k))
                .options(options)
                .build()
                .unwrap();
            assert!(layer.size_bytes() * 10 <= n * k * 11, "{} for {n} by {k}", layer.size_bytes());
        }
    }
    let (builder, rows) = (EmbeddingBag::builder(RowFormat::fused(Bits::Eight, 32)), [0; 4000]);
    assert_eq!(builder.copy(&rows).unwrap().size_bytes(), 4800);
    assert_eq!(builder.borrow(rows).unwrap().size_bytes(), 800);
}

/// A hook that corrupts row or bag 1, and counts the sites that it sees on pool threads.
fn watching(on_pool: &Arc<AtomicUsize>) -> Option<Hook> {
    let on_pool = on_pool.clone();
    Some(Hook::new(move |site| {
        on_pool.fetch_add(rayon::current_thread_index().is_some().into(), Ordering::Relaxed);
        match site {
            Site::Accumulators { row: 1, column: 0, values, .. } => values[0] ^= 1,
            Site::Pooling { bag: 1, values, .. } => values[0] = 1e30,
            _ => {}
        }
    }))
}

#[test]
fn threads_give_the_same_bits_and_verdicts() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let shapes = [(300, 1000, 24), (4, 4100, 1000), (2000, 40, 200)];
    for options in backends() {
        for (seed, &shape) in shapes[..cases(30).div_ceil(10).min(3) as usize].iter().enumerate() {
            let case = LinearCase::with_shape(&mut seeded(seed as u64), shape);
            let mut layer = case.build(options.check(Check::Strict)).unwrap();
            let (alone, _) = abft_ops::single_threaded(|| case.run(&layer));
            for check in [Check::Strict, Check::Default] {
                layer.set_options(options.check(check)).unwrap();
                let (together, result) = pool.install(|| case.run(&layer));
                assert!(alone == together && result.is_ok());
            }
            assert!(alone == abft_ops::with_threads(3, team, || case.run(&layer)).0);
            assert!(alone == abft_ops::with_threads(3, |_, _| {}, || case.run(&layer)).0);
            inject::hook_layer(&mut layer, watching(&Arc::default()));
            assert_eq!(fault(pool.install(|| case.run(&layer)).1).rows, [1]);
        }
        let mut case = BagCase::with_shape(
            &mut seeded(3),
            RowFormat::fused(Bits::Eight, 24),
            50,
            vec![100; 300],
        );
        (case.weights, case.rows) =
            (None, abft_ops::quantize_rows(case.format, &[0.25; 1200]).unwrap());
        let mut table = case.build(options).unwrap();
        assert!(pool.install(|| case.run(&table)).0 == case.expected());
        inject::hook_table(&mut table, watching(&Arc::default()));
        assert_eq!(fault(pool.install(|| case.run(&table)).1).rows, [1]);
        assert_eq!(fault(abft_ops::with_threads(3, team, || case.run(&table)).1).rows, [1]);
    }
}

#[test]
fn only_large_calls_leave_the_calling_thread() {
    let on_pool = Arc::default();
    let mut layer = Linear::builder(Weights::nk(&[1_i8; 4096], 4096, 1)).build().unwrap();
    inject::hook_layer(&mut layer, watching(&on_pool));
    let run =
        |m: usize| fault(layer.run_i32(Input::new(&vec![1_u8; m], m), &mut vec![0; m * 4096]));
    run(2);
    abft_ops::single_threaded(|| run(500));
    assert_eq!(on_pool.load(Ordering::Relaxed), 0);
    run(500);
    assert_eq!(on_pool.load(Ordering::Relaxed) > 0, rayon::current_num_threads() > 1);
}

#[test]
fn layers_and_tables_are_shared_between_threads() {
    let (linear, bags) = (LinearCase::generate(&mut seeded(8)), BagCase::generate(&mut seeded(8)));
    let (layer, table) = (
        Arc::new(linear.build(backends()[0]).unwrap()),
        Arc::new(bags.build(backends()[0]).unwrap()),
    );
    std::thread::scope(|scope| {
        for _ in 0..4 {
            let (layer, table, linear, bags) = (layer.clone(), table.clone(), &linear, &bags);
            scope.spawn(move || {
                assert_eq!(linear.run(&layer).0, linear.expected());
                assert_eq!(bags.run(&table).0, bags.expected());
            });
        }
    });
}
