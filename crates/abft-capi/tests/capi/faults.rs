//! Faults, their details, recovery, scrubbing and repair.

use crate::*;
use abft_ops::inject::{self, Hook, Region, Site};
use abft_ops::{EmbeddingBag, Linear, OnFault};
use abft_testkit::capi::SeenFault;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The one fault of a call that ended with `status`.
#[track_caller]
fn only_fault(mut ending: Ending, status: abft_status) -> SeenFault {
    let one = ending.faults.len() == 1 && ending.message.contains("soft error");
    assert!(ending.status == status && one, "{ending:?}");
    ending.faults.remove(0)
}

/// Spoils the second row or bag, the first `times` that it is computed.
fn glitch(times: usize) -> Option<Hook> {
    let seen = AtomicUsize::new(0);
    let due = move || seen.fetch_add(1, Ordering::Relaxed) < times;
    Some(Hook::new(move |site| match site {
        Site::Accumulators { row: 1, values, .. } if due() => values[0] ^= 4,
        Site::Pooling { bag: 1, values, .. } if due() => values[0] += 1000.0,
        _ => {}
    }))
}

/// The faults of one pass of a scrub, which must take several steps.
fn one_pass(mut step: impl FnMut(&mut abft_cursor) -> Ending) -> Vec<SeenFault> {
    let (mut cursor, mut faults) = (abft_cursor::default(), Vec::new());
    for steps in 1..100 {
        let ending = step(&mut cursor);
        assert_eq!(ending.status, if ending.faults.is_empty() { ABFT_OK } else { ABFT_FAULT });
        faults.extend(ending.faults);
        if cursor.passes == 1 {
            assert!(steps > 1, "the budget was ignored");
            return faults;
        }
    }
    panic!("the cursor is stuck at {cursor:?}");
}

#[test]
fn a_fault_in_flight_is_reported_or_recovered() {
    let (product, bags) = (plain_layer((3, 16, 40)), plain_table(vec![1, 2, 3, 4], vec![2, 2]));
    for (on_fault, times, status, persistence) in [
        (OnFault::Report, usize::MAX, ABFT_FAULT, ABFT_PERSISTENCE_UNKNOWN),
        (OnFault::Recover, 1, ABFT_RECOVERED, ABFT_PERSISTENCE_TRANSIENT),
        (OnFault::Recover, usize::MAX, ABFT_FAULT, ABFT_PERSISTENCE_PERSISTENT),
    ] {
        let options = Options::new().on_fault(on_fault);
        let (layer, table) = (LayerCall::new(&product, options), LookupCall::new(&bags, options));
        tamper(&layer.layer, |it| inject::hook_layer(it, glitch(times)));
        tamper(&table.table, |it| inject::hook_table(it, glitch(times)));
        for ((out, ending), expected, cause) in [
            (run_layer(&layer, 48, null()), product.expected(), ABFT_CAUSE_PRODUCT),
            (run_table(&table, &bags, null()), bags.expected(), ABFT_CAUSE_POOLING),
        ] {
            let (feature, rows, stored_rows) = (usize::MAX, vec![1], vec![]);
            let cpus = ending.faults[0].cpus.clone();
            let first = cpus.first().map(|cpu| format!(" --cpus {cpu}"));
            assert_eq!(first.is_some(), cfg!(target_os = "linux"));
            assert!(ending.message.contains(&format!("`abft-scan{}", first.unwrap_or_default())));
            let fault =
                SeenFault { cause, persistence, feature, rows, stored_rows, cpus, step: None };
            assert_eq!(only_fault(ending, status), fault);
            assert_eq!(out == expected, status == ABFT_RECOVERED);
        }
    }
}

#[test]
fn a_weight_is_found_by_a_call_and_a_scrub_and_then_repaired() {
    let case = plain_layer((2, 64, 200));
    let call = LayerCall::new(&case, Options::new());
    let (layer, mut restored) = (call.layer.get(), 9);
    let scrub = || one_pass(|cursor| call!(abft_linear_scrub(layer, cursor, 2048)));
    assert_eq!(scrub(), []);
    tamper(&call.layer, |it| inject::flip_weight(it, 5, 140, 2)).unwrap();
    assert_eq!(only_fault(run_layer(&call, 128, null()).1, ABFT_FAULT).rows, [0, 1]);
    assert_eq!(call.run(cast_slice_mut(&mut [0_i32; 128])), ABFT_FAULT, "without a report");
    let [fault] = &scrub()[..] else { panic!("expected one fault") };
    assert_eq!((fault.cause, &fault.stored_rows[..]), (ABFT_CAUSE_WEIGHTS, &[140][..]));

    ok(call!(abft_linear_repair(layer, &mut restored)));
    let (out, ending) = run_layer(&call, 128, null());
    assert_eq!((restored, ending.status, out), (1, ABFT_OK, case.expected()));

    tamper(&call.layer, |it: &mut Linear| inject::layer_bytes(it, Region::Header)[0] ^= 1);
    let fault = only_fault(call!(abft_linear_repair(layer, &mut restored)), ABFT_FAULT);
    assert_eq!((restored, fault.cause), (0, ABFT_CAUSE_PARAMETERS));
}

#[test]
fn a_row_is_found_by_a_call_and_a_scrub_and_then_replaced() {
    let case = plain_table(vec![1, 2, 7, 3], vec![2, 2]);
    let [call, replica] = [(); 2].map(|()| LookupCall::new(&case, Options::new()));
    let table = call.table.get();
    tamper(&call.table, |it| inject::flip_row(it, 7, 3, 1)).unwrap();
    let fault = only_fault(run_table(&call, &case, null()).1, ABFT_FAULT);
    assert_eq!(
        (fault.cause, fault.rows, fault.stored_rows),
        (ABFT_CAUSE_TABLE_ROW, vec![1], vec![7])
    );
    let faults = one_pass(|cursor| call!(abft_table_scrub(table, cursor, 100)));
    assert_eq!(Vec::from_iter(faults.into_iter().flat_map(|it| it.stored_rows)), [7]);

    let mut row = [0_u8; 40];
    let bytes = row.as_mut_ptr().cast();
    only_fault(call!(abft_table_get_row(table, 7, bytes, 40)), ABFT_FAULT);
    ok(call!(abft_table_get_row(replica.table.get(), 7, bytes, 40)));
    ok(call!(abft_table_set_row(table, 7, bytes, 40)));
    let (out, ending) = run_table(&call, &case, null());
    assert_eq!((ending.status, out), (ABFT_OK, case.expected()));
}

#[test]
fn each_feature_that_is_hit_has_its_own_fault() {
    let owned = [(); 3].map(|()| table_of(pairs(&[1.0, 2.0, 3.0, 4.0])));
    for (table, row) in [(0, 1), (2, 0)] {
        tamper(&owned[table], |it: &mut EmbeddingBag<'_>| inject::flip_row(it, row, 0, 1)).unwrap();
    }
    let (handles, mut out) = (owned.each_ref().map(|it| it.get().cast_const()), [0.0_f32; 6]);
    let (bags, sums) = (singles(&[1, 1, 0]), output(&mut out, ABFT_F32));
    let ending = call!(abft_table_run_batched(&features(&handles), &bags, &sums, null()));
    let hit = Vec::from_iter(ending.faults.into_iter().map(|it| (it.feature, it.stored_rows)));
    assert_eq!((ending.status, hit), (ABFT_FAULT, vec![(0, vec![1]), (2, vec![0])]));
    assert_eq!(out[2..4], [3.0, 4.0]);
}

#[test]
fn every_bit_of_the_callers_quants_is_covered() {
    let case =
        LinearCase { target: Target::U8(Quant::new(9.0, 3).unwrap()), ..plain_layer((1, 8, 8)) };
    let (call, mut out) = (LayerCall::new(&case, Options::new()), [0; 8]);
    for bit in 0..256 {
        let (x, y) = call.arguments(&mut out);
        // SAFETY: `call` owns one quant for each.
        let mut quants = unsafe { [*x.quants, *y.quant] };
        quants[bit / 128].opaque[bit / 64 % 2] ^= 1 << (bit % 64);
        let (x, y) =
            (abft_input { quants: &quants[0], ..x }, abft_output { quant: &quants[1], ..y });
        let ending = call!(abft_linear_run(call.layer.get(), &x, &y, null()));
        assert_eq!(only_fault(ending, ABFT_FAULT).cause, ABFT_CAUSE_PARAMETERS, "bit {bit}");
    }
}

#[test]
fn a_panic_becomes_a_status_even_on_a_lent_thread() {
    let case = plain_layer((128, 256, 256));
    let (call, starts) = (LayerCall::new(&case, Options::new()), AtomicUsize::new(0));
    let team = resources::team(&starts);
    for (threads, words) in [(null(), "on purpose"), (&raw const team, "the panic of a task")] {
        let (caller, alone) = (std::thread::current().id(), threads.is_null());
        let spared = move || !alone && std::thread::current().id() == caller;
        let hook = Hook::new(move |_| assert!(spared(), "on purpose"));
        tamper(&call.layer, |it| inject::hook_layer(it, Some(hook)));
        let (_, ending) = run_layer(&call, 128 * 256, threads);
        assert!(ending.status == ABFT_INTERNAL_ERROR, "{ending:?}");
        assert!(ending.message.contains(words), "{ending:?}");
        tamper(&call.layer, |it| inject::hook_layer(it, None));
        let (out, ending) = run_layer(&call, 128 * 256, threads);
        assert!(ending.status == ABFT_OK && out == case.expected(), "afterwards: {ending:?}");
    }
    assert!(starts.into_inner() > 0);
}
