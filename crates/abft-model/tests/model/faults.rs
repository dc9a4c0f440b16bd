//! Faults in each step and in all that a model stores.

use crate::{backends, cases, fault, ranker};
use abft_model::inject::{self, Region};
use abft_model::{Cause, Check, Error, Model, OnFault, Options, Persistence, ScrubCursor, Verdict};
use abft_testkit::model::{Data, GraphCase, Precision, Ranker, Requests};
use abft_testkit::seeded;
use rand::Rng;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Runs a model that may be corrupted. Every request must be listed as failed and be NaN, or have the
/// `expected` bits. Returns the fault, if there is one.
#[track_caller]
fn never_wrong(
    model: &Model,
    (requests, count): (&Requests, usize),
    expected: &[Vec<u32>],
) -> Option<abft_model::Fault> {
    let (outputs, result) = requests.run(model, count);
    let found = result.is_err().then(|| fault(result));
    for (values, expected) in outputs.iter().zip(expected) {
        for (at, (value, &bits)) in values.iter().zip(expected).enumerate() {
            let failed =
                found.as_ref().is_some_and(|it| it.requests.contains(&(at * count / values.len())));
            assert!(
                if failed { value.is_nan() } else { value.to_bits() == bits },
                "value {at} after {found:?} in {model}"
            );
        }
    }
    found
}

#[test]
fn a_flip_in_the_outputs_of_any_step_names_that_step_and_its_request() {
    let (rng, mut caught) = (&mut seeded(3), 0);
    for seed in 0..cases(150) {
        let case = GraphCase::generate(&mut seeded(seed));
        let options = backends()[seed as usize % backends().len()];
        let (mut model, count) = (case.build(options), case.count);
        let (expected, steps) = (case.requests.bits(&model, count), model.steps().to_vec());
        let barrier =
            steps.iter().rposition(|step| step.operation.ends_with("of the batch")).unwrap_or(0);
        for (at, step) in steps.iter().enumerate().filter(|_| count > 0) {
            let (request, byte) =
                (rng.random_range(0..count), rng.random_range(0..step.output_bytes));
            inject::flip_output(&mut model, at, (request, byte), 1 << rng.random_range(0..8), 1)
                .unwrap();
            // A part of a concatenation that nothing reads may go unverified.
            let Some(found) = never_wrong(&model, (&case.requests, count), &expected) else {
                continue;
            };
            let requests = if at < barrier { Vec::from_iter(0..count) } else { vec![request] };
            assert_eq!(
                (&found.step, found.cause, &found.requests),
                (&step.name, Cause::Output, &requests),
                "{model}"
            );
            caught += 1;
        }
    }
    assert!(caught > 4 * cases(150), "only {caught} flips were caught");
}

#[test]
fn recovery_gives_every_score_after_a_transient_fault_and_reports_a_lasting_one() {
    let options = Options::new().on_fault(OnFault::Recover);
    let (mut model, requests) = ranker(Ranker::Dlrm, Precision::Static, options, 60);
    let expected = requests.bits(&model, 60);
    let step = model.steps().iter().position(|step| step.name == "top.1").unwrap();
    inject::flip_output(&mut model, step, (55, 3), 0x10, 3).unwrap();
    let (outputs, Ok(Verdict::Recovered(found))) = requests.run(&model, 60) else {
        panic!("it did not recover")
    };
    assert!(outputs[0].iter().map(|score| score.to_bits()).eq(expected[0].iter().copied()));
    assert_eq!((found.persistence, &found.requests), (Persistence::Transient, &vec![55]));

    inject::flip_output(&mut model, step, (55, 3), 0x10, 4).unwrap();
    let found = never_wrong(&model, (&requests, 60), &expected).unwrap();
    assert!(
        found
            .to_string()
            .starts_with("top.1: persistent soft error: the output check failed; requests [55]; "),
        "{found}"
    );
    assert_eq!(found.cpus.is_empty(), cfg!(not(target_os = "linux")));
    let stats = model.stats();
    assert_eq!((stats.calls, stats.requests, stats.recovered, stats.faults), (3, 120, 1, 1));

    model.set_options(options.check(Check::Off)).unwrap();
    inject::flip_output(&mut model, step + 2, (55, 3), 0x10, 1).unwrap();
    let (outputs, result) = requests.run(&model, 60);
    assert!(
        matches!(result, Ok(Verdict::Unchecked)) && outputs[0][55].to_bits() != expected[0][55]
    );
}

#[test]
fn a_flipped_weight_fails_the_requests_that_it_meets() {
    for options in backends() {
        for (precision, mask, cause) in
            [(Precision::Static, 1, Cause::Product), (Precision::Floats, 1 << 19, Cause::Weights)]
        {
            let (mut model, requests) = ranker(Ranker::Dlrm, precision, options, 9);
            let expected = requests.bits(&model, 9);
            // The input is behind a ReLU, so it is 0 for some requests.
            let partly = (0..64).find(|&input| {
                inject::flip_weight(&mut model, "top.1", 5, input, mask).unwrap();
                let (found, scrubbed) =
                    (never_wrong(&model, (&requests, 9), &expected), fault(model.verify()));
                assert_eq!((scrubbed.step.as_str(), scrubbed.cause), ("top.1", Cause::Weights));
                inject::flip_weight(&mut model, "top.1", 5, input, mask).unwrap();
                found.is_some_and(|it| {
                    (it.step.as_str(), it.cause) == ("top.1", cause) && it.requests.len() < 9
                })
            });
            assert!(partly.is_some(), "{precision:?}");
        }
    }
}

#[test]
fn a_float_layer_passes_only_errors_near_its_round_off_and_none_at_strict() {
    let (mut model, requests) = ranker(Ranker::Dcn, Precision::Floats, Options::new(), 48);
    let scores = requests.run(&model, 48).0.remove(0);
    assert_eq!(model.stats().recomputed_rows, 0, "the screen has doubted ordinary rows");
    for bit in 0..32 {
        inject::flip_weight(&mut model, "cross.0.w", 7, 3, 1 << bit).unwrap();
        model.set_options(Options::new()).unwrap();
        let found = requests.run(&model, 48).0.remove(0);
        assert!(
            found.iter().zip(&scores).all(|(a, b)| a.is_nan() || (a - b).abs() < 1e-3),
            "bit {bit}"
        );
        model.set_options(Options::new().check(Check::Strict)).unwrap();
        assert_eq!(fault(requests.run(&model, 48).1).requests.len(), 48);
        inject::flip_weight(&mut model, "cross.0.w", 7, 3, 1 << bit).unwrap();
    }
}

#[test]
fn flipped_rows_name_their_tables_and_can_be_set_again() {
    for (kind, input) in [(Ranker::Dlrm, "indices"), (Ranker::DeepFm, "ids")] {
        let (mut model, mut requests) = ranker(kind, Precision::Floats, Options::new(), 4);
        let Data::I64(ids) = requests.get_mut(input) else { unreachable!() };
        // The first two tables have one id for each request.
        ids.iter_mut().for_each(|id| *id = 2 + *id % 400);
        let place = |request: usize, table: usize| {
            if kind == Ranker::Dlrm { 4 * table + request } else { 8 * request + table }
        };
        (ids[place(1, 0)], ids[place(3, 1)]) = (0, 1);
        let expected = requests.bits(&model, 4);
        let copies = [("table.0", 0), ("table.1", 1)]
            .map(|(table, row)| (table, row, model.row(table, row).unwrap().to_vec()));
        copies
            .iter()
            .for_each(|&(table, row, _)| inject::flip_row(&mut model, table, row, 2, 1).unwrap());

        let found = never_wrong(&model, (&requests, 4), &expected).unwrap();
        assert_eq!((found.step.as_str(), found.cause), ("table.0", Cause::TableRow));
        assert_eq!((&found.requests, &found.stored_rows), (&vec![1, 3], &vec![0]));
        let [other] = &found.others[..] else { panic!("{found:?}") };
        assert_eq!(
            (other.step.as_str(), &other.requests, &other.stored_rows),
            ("table.1", &vec![3], &vec![1])
        );
        assert_eq!(fault(model.row("table.0", 0)).stored_rows, [0]);
        assert_eq!(fault(model.repair()).others.len(), 1, "there is no file to repair them from");
        copies.iter().for_each(|(table, row, bytes)| model.set_row(table, *row, bytes).unwrap());
        assert!(requests.bits(&model, 4) == expected && model.verify().is_ok());
    }
}

#[test]
fn no_flip_in_the_plan_a_constant_or_a_factor_gives_a_wrong_score() -> Result<(), Error> {
    let (mut model, requests) = ranker(Ranker::TwoTowers, Precision::Static, Options::new(), 2);
    let (expected, rng) = (requests.bits(&model, 2), &mut seeded(4));
    let regions = [
        (Region::Plan, "(plan)", true),
        (Region::Floats("item.slopes"), "item.slopes", true),
        (Region::Factors("user.1"), "user.1", false),
        (Region::Graph, "(plan)", false),
    ];
    for (region, name, always) in regions {
        let (len, mut caught) = (inject::bytes(&mut model, region)?.len(), 0);
        for byte in (0..len).step_by(len.div_ceil(if always { cases(4000) as usize } else { 100 }))
        {
            let mask = 1 << rng.random_range(0..8);
            inject::bytes(&mut model, region)?[byte] ^= mask;
            let found = never_wrong(&model, (&requests, 2), &expected);
            assert!(
                found.as_ref().map_or(!always, |it| it.step == name),
                "byte {byte} of {region:?}: {found:?}"
            );
            caught += usize::from(found.is_some());
            if byte % 16 == 0 {
                assert_eq!(fault(model.verify()).step, name);
            }
            inject::bytes(&mut model, region)?[byte] ^= mask;
        }
        assert_eq!(caught == 0, region == Region::Graph);
    }
    Ok(())
}

#[test]
fn without_a_file_repair_restores_the_plan_the_factors_and_an_int8_weight() -> Result<(), Error> {
    let (mut model, requests) = ranker(Ranker::Dlrm, Precision::Static, Options::new(), 3);
    let expected = requests.bits(&model, 3);
    assert_eq!(model.repair()?, []);
    inject::bytes(&mut model, Region::Plan)?.fill(0);
    inject::bytes(&mut model, Region::Factors("top.0"))?[5] ^= 4;
    inject::flip_weight(&mut model, "bottom.1", 2, 9, 0x40)?;
    let repaired = Vec::from_iter(model.repair()?.into_iter().map(|it| (it.name, it.stored_rows)));
    assert_eq!(
        repaired,
        [("bottom.1".into(), vec![9]), ("(plan)".into(), vec![]), ("top.0".into(), vec![])]
    );
    assert!(requests.bits(&model, 3) == expected);

    // A plan from a corrupted graph would have a good digest.
    inject::bytes(&mut model, Region::Plan)?[40] ^= 1;
    let graph = inject::bytes(&mut model, Region::Graph)?;
    let digit = graph.windows(12).position(|it| it == b"scale_bits\":").unwrap() + 16;
    graph[digit] ^= 1;
    assert_eq!(fault(model.repair()).cause, Cause::Plan);
    assert_eq!(fault(requests.run(&model, 3).1).cause, Cause::Plan);
    assert_eq!(fault(model.to_bytes()).cause, Cause::Plan);
    Ok(())
}

#[test]
fn a_scrub_in_small_steps_finds_each_fault_once_in_a_pass() -> Result<(), Error> {
    let (mut model, _) = ranker(Ranker::Dcn, Precision::Floats, Options::new(), 0);
    inject::flip_row(&mut model, "table.7", 499, 0, 1)?;
    inject::flip_weight(&mut model, "top.0", 127, 287, 1)?;
    for bytes in [0, 5000, usize::MAX] {
        let (mut cursor, mut found, mut steps) = (ScrubCursor::new(), Vec::new(), 0);
        while cursor.passes() == 0 {
            found.extend(
                model.scrub(&mut cursor, bytes).err().map(|error| fault(Err::<(), _>(error)).step),
            );
            steps += 1;
        }
        assert_eq!(found, ["table.7", "top.0"]);
        assert!(
            steps >= model.size_bytes() / bytes.saturating_add(40_000),
            "{steps} steps of {bytes}"
        );
    }
    assert_eq!(model.stats().scrub_faults, 6);
    Ok(())
}

#[test]
fn a_fault_lists_every_request_if_the_input_changed_during_a_call_that_watches_it() {
    static TARGET: AtomicPtr<u8> = AtomicPtr::new(std::ptr::null_mut());
    /// Changes the input before the first step reads it, so that every step's own check passes.
    fn spoiling(_: usize, work: &(dyn Fn() + Sync)) {
        let target = TARGET.swap(std::ptr::null_mut(), Relaxed);
        if !target.is_null() {
            // SAFETY: it points into the live input, which no other thread reads. Writing behind
            // the call's reference is the fault under test.
            unsafe { target.write_volatile(target.read_volatile() ^ 0x40) };
        }
        work();
    }
    for options in [Options::new().check(Check::Strict), Options::new().on_fault(OnFault::Recover)]
    {
        let (mut model, mut requests) = ranker(Ranker::Dlrm, Precision::Floats, options, 400);
        inject::flip_output(&mut model, 0, (0, 0), 1, usize::MAX).unwrap();
        let dense = requests.0.iter_mut().find_map(|(_, data)| match data {
            Data::F32(values) => values.last_mut(),
            _ => None,
        });
        TARGET.store(std::ptr::from_mut(dense.unwrap()).cast(), Relaxed);
        let found = fault(abft_model::with_threads(2, spoiling, || requests.run(&model, 400).1));
        assert_eq!((found.cause, found.requests.len()), (Cause::Arguments, 400));
    }
}
