//! `Interaction`: its bits, its bound, its faults and its errors.

use crate::{backends, cases, fault, refused};
use abft_ops::InputErrorKind::{Limit, Shape};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Cause, Check, Interaction, OnFault, Operator, Options, Output, PairOrder, Persistence, Vectors,
    Verdict,
};
use abft_testkit::allocator::allocations;
use abft_testkit::{InteractionCase, Seeded, pick, seeded};
use rand::Rng;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Runs `case` on every backend and at every level, into rows with a gap between them.
fn assert_exact(case: &InteractionCase) {
    let (inputs, expected) = (case.inputs(), case.expected());
    for options in backends() {
        for check in [Check::Off, Check::Paper, Check::Default, Check::Strict] {
            let interaction = case.build(options.check(check)).unwrap();
            let (width, stride) = (interaction.width(), interaction.width() + case.gap);
            let mut out = vec![7.0; (case.sizes.0 * stride).saturating_sub(case.gap)];
            let verdict =
                interaction.run(case.vectors(&inputs), Output::new(&mut out).stride(stride));
            let checked = matches!(check, Check::Default | Check::Strict);
            assert_eq!(verdict.unwrap(), if checked { Verdict::Clean } else { Verdict::Unchecked });
            let rows = out.chunks(stride.max(1));
            assert!(rows.clone().flat_map(|row| &row[width..]).all(|&gap| gap == 7.0));
            let bits = rows.flat_map(|row| &row[..width]).map(|x| x.to_bits());
            assert!(bits.eq(expected.iter().copied()), "{:?} with {options:?}", case.sizes);
        }
    }
}

#[test]
fn every_backend_gives_the_bits_of_the_reference_and_no_alarm() {
    (0..cases(1000)).for_each(|seed| assert_exact(&InteractionCase::generate(&mut seeded(seed))));
}

#[test]
#[cfg(unix)]
fn no_vector_is_read_past_its_slice() {
    for seed in 0..cases(100) {
        abft_testkit::allocator::guarded(|| {
            assert_exact(&InteractionCase::generate(&mut seeded(seed)));
        });
    }
}

#[test]
fn the_largest_sizes_and_several_threads_give_the_same_bits() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    for sizes in [(1, 3, 1 << 16), (1, cases(4096) as usize, 1), (203, 27, 40)] {
        let case = InteractionCase::uniform(&mut seeded(0), sizes);
        pool.install(|| assert_exact(&InteractionCase { apart: true, gap: 1, ..case }));
    }
}

/// A dot product as some other library might compute it. `flush` says whether subnormal operands
/// and subnormal results become zero.
fn foreign_dot(rng: &mut Seeded, flush: [bool; 2], x: &[f32], y: &[f32]) -> f32 {
    let [read, write] = flush.map(|on| move |x: f32| if on && x.is_subnormal() { 0.0 } else { x });
    let (fused, mut sums) = (rng.random(), vec![0.0; pick(rng, &[1, 1, 4, 16, x.len().max(1)])]);
    for (&x, &y) in x.iter().zip(y) {
        let lane = rng.random_range(0..sums.len());
        let (x, y, sum) = (read(x), read(y), read(sums[lane]));
        sums[lane] = write(if fused { x.mul_add(y, sum) } else { read(write(x * y)) + sum });
    }
    while let [.., _, last] = sums[..] {
        sums.pop();
        let lane = rng.random_range(0..sums.len());
        sums[lane] = write(read(sums[lane]) + read(last));
    }
    sums[0]
}

#[test]
fn products_summed_in_any_order_raise_no_alarm() {
    // `foreign_dot` takes most of the time and uses no backend, so an emulator gets a hundredth.
    for seed in 0..cases(cases(6000)) {
        let rng = &mut seeded(seed);
        let (case, flush) = (InteractionCase::generate(rng), rng.random());
        let (mut pairs, order) =
            (case.lower_pairs(), pick(rng, &[PairOrder::Lower, PairOrder::Upper]));
        if order == PairOrder::Upper {
            pairs.sort_by_key(|&(i, j)| (j, i));
        }
        let outputs = case.outputs(&pairs, |x, y| foreign_dot(rng, flush, x, y));
        let interaction = case.build(pick(rng, &backends())).unwrap();
        let verdict = interaction.verify(case.vectors(&case.inputs()), &outputs, order);
        let finite = outputs.iter().all(|output| output.is_finite());
        let accepted = matches!(verdict, Ok(Verdict::Clean))
            || !finite && matches!(verdict, Ok(Verdict::Unchecked));
        assert!(accepted, "seed {seed}: {verdict:?}");

        // The operator screens in f32 first, which spares the bound itself most of these.
        let ((requests, count, dim), width) = (case.sizes, interaction.width());
        for request in 0..requests {
            let vectors = &case.values[request * count * dim..][..count * dim];
            let products = &outputs[..(request + 1) * width][(request + 1) * width - pairs.len()..];
            let request = abft_core::interaction::Request::new(vectors, count, dim).unwrap();
            let verdict = request.verify(products, order, &mut vec![[f64::NAN; 2]; dim]);
            assert_ne!(verdict.unwrap(), abft_core::Verdict::Fault, "seed {seed}");
        }
    }
}

/// A hook that changes one output of one request, the first `times` times that it is computed.
fn corrupting(
    (target, position): (usize, usize),
    times: usize,
    change: impl Fn(f32) -> f32 + Send + Sync + 'static,
) -> Option<Hook> {
    let seen = AtomicUsize::new(0);
    Some(Hook::new(move |site| {
        if let Site::Interaction { request, values, .. } = site
            && request == target
            && seen.fetch_add(1, Ordering::Relaxed) < times
        {
            values[position] = change(values[position]);
        }
    }))
}

#[test]
fn default_sees_the_documented_error_and_strict_any_bit() {
    let mut judged = 0;
    for seed in 0..cases(3000) {
        let rng = &mut seeded(seed);
        let case = InteractionCase { copy_dense: false, ..InteractionCase::generate(rng) };
        let ((requests, count, dim), pairs) = (case.sizes, case.lower_pairs());
        if requests * pairs.len() == 0 {
            continue;
        }
        let place @ (request, position) = (requests - 1, rng.random_range(0..pairs.len()));
        let (options, inputs) = (pick(rng, &backends()), case.inputs());
        let hit = |check, hook| {
            let mut interaction = case.build(options.check(check)).unwrap();
            inject::hook_interaction(&mut interaction, hook);
            let mut out = vec![0.0; requests * pairs.len()];
            let fault = fault(interaction.run(case.vectors(&inputs), &mut out));
            assert_eq!((fault.cause, fault.rows), (Cause::Interaction, vec![request]));
        };
        let mask = 1 << rng.random_range(0..32);
        hit(Check::Strict, corrupting(place, 1, move |x| f32::from_bits(x.to_bits() ^ mask)));

        let row = pairs[position].0;
        let terms =
            (0..row).flat_map(|j| case.vector(request, row).iter().zip(case.vector(request, j)));
        let error = terms.map(|(x, y)| [x, y].map(|x| f64::from(x.abs()))).map(|[x, y]| {
            (3 * dim + 2 * count + 16) as f64 * 2_f64.powi(-24) * x * y
                + 2_f64.powi(-122) * (x + y + 1.0)
        });
        let error = error.sum::<f64>();
        let right = f32::from_bits(case.expected()[request * pairs.len() + position]);
        let wrong = match rng.random() {
            true => ((f64::from(right) + error) as f32).next_up(),
            false => ((f64::from(right) - error) as f32).next_down(),
        };
        if dim > 0 && right.is_finite() && error < 1e37 {
            hit(Check::Default, corrupting(place, 1, move |_| wrong));
            judged += 1;
        }
    }
    assert!(judged > cases(1000), "only {judged} cases had a finite bound");
}

#[test]
fn a_nan_hides_no_other_product() {
    let values = [f32::NAN, 1.0, 2.0, 3.0, 4.0, 5.0];
    for options in backends() {
        let interaction = Interaction::new(3, 2, options).unwrap();
        for order in [PairOrder::Lower, PairOrder::Upper] {
            let verify = |last| {
                interaction.verify(Vectors::new(&values, 1), &[f32::NAN, f32::NAN, last], order)
            };
            assert_eq!(verify(23.0).unwrap(), Verdict::Unchecked);
            assert_eq!(fault(verify(23.01)).rows, [0]);
            assert_eq!(fault(verify(f32::INFINITY)).rows, [0]);
        }
    }
}

#[test]
fn a_transient_fault_is_recovered_and_a_persistent_one_is_not() {
    let case = InteractionCase::uniform(&mut seeded(0), (9, 5, 6));
    let case = InteractionCase { apart: true, copy_dense: true, gap: 2, ..case };
    let inputs = case.inputs();
    for options in backends() {
        let mut interaction = case.build(options.on_fault(OnFault::Recover)).unwrap();
        let mut out = vec![0.0; 9 * interaction.width()];
        // The copy of the dense vector is held to its last bit.
        inject::hook_interaction(&mut interaction, corrupting((4, 2), 2, f32::next_up));
        let verdict = interaction.run(case.vectors(&inputs), &mut out).unwrap();
        assert!(matches!(verdict, Verdict::Recovered(fault) if fault.rows == [4]));
        assert_eq!(bytemuck::cast_slice::<_, u32>(&out), case.expected());

        inject::hook_interaction(&mut interaction, corrupting((7, 9), usize::MAX, |x| x + 1.0));
        let fault = fault(interaction.run(case.vectors(&inputs), &mut out));
        assert_eq!(
            (fault.operator, fault.persistence),
            (Operator::Interaction, Persistence::Persistent)
        );
        assert!(
            fault.to_string().contains("the interaction check failed; rows [7]; run"),
            "{fault}"
        );
    }
}

#[test]
fn bad_arguments_are_named_and_nothing_is_written() {
    let new = |vectors, dim| Interaction::new(vectors, dim, Options::new());
    refused(new(0, 4), Shape, "0 vectors");
    refused(new(4097, 4), Limit, "4097 vectors");
    refused(new(2, usize::MAX), Limit, "limit of 65536");
    let (interaction, values, mut out) = (new(3, 2).unwrap(), [1.0; 12], [7.0; 6]);
    let mut run = |vectors| interaction.run(vectors, &mut out);
    refused(run(Vectors::new(&values[..11], 2)), Shape, "11 values");
    refused(run(Vectors::new(&values, usize::MAX)), Shape, "12 values");
    refused(run(Vectors::new(&values, 2).stride(5)), Shape, "stride 5");
    refused(run(Vectors::new(&values, 2).stride(usize::MAX)), Shape, "too few");
    refused(run(Vectors::new(&values[..8], 2).dense(&values[..3])), Shape, "dense input has 3");
    refused(run(Vectors::new(&values[..6], 1)), Shape, "the output has 6");
    assert_eq!(out, [7.0; 6]);
    let verdict = interaction.verify(Vectors::new(&values, 2), &out[..5], PairOrder::Lower);
    refused(verdict, Shape, "the output has 5");
    interaction.run(Vectors::new(&values, 1).stride(usize::MAX), &mut out[..3]).unwrap();
    assert_eq!(out[..3], [2.0; 3]);
}

#[test]
fn repeated_interactions_allocate_nothing() {
    let mut case = InteractionCase::uniform(&mut seeded(0), (5, 27, 20));
    case.values[3] = f32::NAN;
    let (inputs, mut out) = (case.inputs(), vec![0.0; 5 * 351]);
    for options in backends() {
        let interaction = case.build(options.check(Check::Strict)).unwrap();
        let mut calls = || {
            interaction.run(case.vectors(&inputs), &mut out).unwrap();
            interaction.verify(case.vectors(&inputs), &out, PairOrder::Lower).unwrap();
        };
        calls();
        assert_eq!(allocations(calls), 0);
    }
}

#[test]
fn products_that_no_bound_applies_to_are_not_called_clean() {
    let interaction = Interaction::new(2, 1, abft_ops::Options::new()).unwrap();
    let verdict = interaction.verify(Vectors::new(&[f32::NAN, 1.0], 1), &[123.0], PairOrder::Lower);
    assert_eq!(verdict.unwrap(), Verdict::Unchecked);
}
