//! Allocations, the ends of buffers, shared use, and memory that runs out.

use crate::{backends, cases, ranker};
use abft_model::{Check, Error, Graph, InputErrorKind, OnFault, Options, single_threaded};
use abft_testkit::allocator::{allocations, errors_without_memory, growth};
use abft_testkit::model::{GraphCase, Precision, Ranker};
use abft_testkit::seeded;

#[test]
fn a_warm_call_allocates_nothing() {
    for seed in 0..cases(60) {
        let case = GraphCase::generate(&mut seeded(seed));
        let check = [Check::Default, Check::Strict, Check::Off][seed as usize % 3];
        let model = case.build(Options::new().check(check).on_fault(OnFault::Recover));
        let (mut values, inputs) =
            (case.requests.run(&model, case.count).0, case.requests.inputs());
        let names = model.outputs().iter().map(|output| output.name.as_str());
        let mut outputs = Vec::from_iter(names.zip(values.iter_mut().map(Vec::as_mut_slice)));
        let mut run = || drop(single_threaded(|| model.run(&inputs, &mut outputs)).unwrap());
        run();
        assert_eq!(allocations(run), 0, "seed {seed}: {model}");
    }
}

#[test]
fn a_small_batch_frees_the_memory_of_a_large_one() {
    let mut graph = Graph::new();
    let x = graph.input("x", &[1]).unwrap();
    let wide = graph.expand(x, &[1 << 14]).unwrap();
    graph.output("wide", wide).unwrap();
    let model = graph.build(Options::new().check(Check::Off)).unwrap();
    let run = |count| {
        growth(|| drop(model.run(&[("x", (&[0.0; 160][..count]).into())], &mut []).unwrap()))
    };
    assert!(run(160) > 10 << 20);
    assert_eq!(run(40), 0);
    assert!(run(1) < -9 << 20);
}

#[test]
fn a_fault_without_memory_for_its_requests_leaves_no_score() {
    if cases(2) < 2 {
        return; // It would keep an emulator for minutes.
    }
    let mut graph = Graph::new();
    let x = graph.input("x", &[1]).unwrap();
    let layer = graph.float_layer("head", &[1.0], [1, 1], None).unwrap();
    let y = graph.linear(layer, x).unwrap();
    graph.output("y", y).unwrap();
    let mut model = graph.build(Options::new()).unwrap();
    abft_model::inject::flip_weight(&mut model, "head", 0, 0, 1 << 22).unwrap();
    let (x, y) = (vec![1.0; 20_000], std::sync::Mutex::new(vec![0.0; 20_000]));
    let errors = errors_without_memory(|| {
        let y = &mut y.lock().unwrap()[..];
        y.fill(0.0);
        let result = model.run(&[("x", (&x).into())], &mut [("y", y)]);
        assert!(matches!(result, Err(Error::Input(_))) || y.iter().all(|it| it.is_nan()));
        result.map(drop)
    });
    for len in [0, x.len()] {
        assert!(errors.iter().any(|it| matches!(it, Error::Fault(it) if it.requests.len() == len)));
    }
}

#[cfg(unix)]
#[test]
fn no_step_reads_or_writes_past_a_buffer() {
    for (seed, options) in (0..cases(30)).zip(backends().into_iter().cycle()) {
        let case = || GraphCase::generate(&mut seeded(1000 + seed));
        let (expected, bytes) = (case().expected(), case().build(options).to_bytes().unwrap());
        let (requests, count) = (case().requests, case().count);
        abft_testkit::allocator::guarded(|| {
            let model = abft_model::Model::from_bytes(&bytes, options).unwrap();
            assert!(requests.clone().bits(&model, count) == expected);
        });
    }
}

#[test]
fn threads_share_a_model() {
    let (model, _) = ranker(Ranker::Experts, Precision::Dynamic, Options::new(), 0);
    let batches =
        [1, 7, 30].map(|count| (count, Ranker::Experts.requests(&mut seeded(count as u64), count)));
    let expected = batches.each_ref().map(|(count, requests)| requests.bits(&model, *count));
    std::thread::scope(|scope| {
        for ((count, requests), expected) in batches.iter().zip(&expected) {
            scope.spawn(|| {
                (0..cases(20)).for_each(|_| assert!(requests.bits(&model, *count) == *expected))
            });
        }
    });
    assert_eq!(model.stats().requests, 38 * (1 + cases(20)));
}

/// Each request keeps 64 MiB, and no address space has room for so many.
#[cfg(target_pointer_width = "64")]
#[test]
fn memory_that_is_not_to_be_had_is_an_error() {
    let mut graph = Graph::new();
    let x = graph.input("x", &[1]).unwrap();
    let wide = graph.expand(x, &[Graph::MAX_VALUES]).unwrap();
    graph.output("wide", wide).unwrap();
    let mut model = graph.build(Options::new()).unwrap();
    model.set_slice(std::num::NonZeroUsize::new(1 << 23));
    let result = single_threaded(|| model.run(&[("x", (&vec![0.0; 1 << 23]).into())], &mut []));
    crate::refused(result, InputErrorKind::Limit, "cannot allocate");
}
