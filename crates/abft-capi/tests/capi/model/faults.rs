//! Faults in a model, their reports, and their repair.

use super::*;
use ::abft_model::inject::{self, Region};
use abft_ops::OnFault;
use abft_testkit::model::Ranker;
use std::ffi::c_void;

fn repair(model: &Owned<abft_model>) -> usize {
    let mut restored = 99;
    ok(call!(abft_model_repair(model.get(), &mut restored)));
    restored
}

#[test]
fn a_flipped_row_costs_only_its_request() {
    let model = load(FILE, Options::new());
    ok(call!(abft_model_flip_row(model.get(), c"users".as_ptr(), 1, 0, 0x10)));
    let (scores, ending) = score(&model);
    assert!(scores[0] == saved::SCORES[0] && scores[1].is_nan(), "{scores:?}");
    let (ABFT_FAULT, [fault]) = (ending.status, &ending.faults[..]) else { panic!("{ending:?}") };
    assert_eq!((fault.cause, fault.feature), (ABFT_CAUSE_TABLE_ROW, usize::MAX));
    assert_eq!((&fault.rows, &fault.stored_rows), (&vec![1], &vec![1]));
    assert!(ending.message.starts_with(fault.step.as_ref().unwrap()), "{ending:?}");
    assert_eq!([repair(&model), repair(&model)], [1, 0]);
    scores_rightly(&model);
    assert_eq!((stats(&model).calls, stats(&model).faults), (2, 1));
}

#[test]
fn scrubbing_and_verifying_name_each_corrupted_part() {
    let (model, folder) = (load(FILE, Options::new()), tempfile::tempdir().unwrap());
    ok(call!(abft_model_verify(model.get())));
    ok(call!(abft_model_flip_row(model.get(), c"all items".as_ptr(), 3, 1, 1)));
    ok(call!(abft_model_flip_weight(model.get(), c"bottom".as_ptr(), 2, 1, 0x40)));
    ok(call!(abft_model_flip_weight(model.get(), c"head".as_ptr(), 0, 5, 1 << 30)));
    let (mut cursor, mut scrubbed) = (abft_cursor::default(), Vec::new());
    while cursor.passes == 0 {
        scrubbed.extend(call!(abft_model_scrub(model.get(), &mut cursor, 64)).faults);
    }
    let verified = call!(abft_model_verify(model.get())).faults;
    let parts = Vec::from_iter(verified.iter().map(|it| (it.step.as_deref().unwrap(), it.cause)));
    let weights = ABFT_CAUSE_WEIGHTS;
    assert_eq!(
        parts,
        [("all items", ABFT_CAUSE_TABLE_ROW), ("bottom", weights), ("head", weights)]
    );
    assert_eq!(scrubbed, verified);
    assert_eq!(stats(&model).scrub_faults, 6);
    let path = folder.path().join("model");
    assert_eq!(call!(abft_model_save(model.get(), c_path(&path).as_ptr())).status, ABFT_FAULT);
    assert!(!path.exists());
    assert_eq!(repair(&model), 3);
    scores_rightly(&model);
}

#[test]
fn a_corrupted_plan_costs_every_request() {
    let model = load(FILE, Options::new());
    tamper(&model, |it| inject::bytes(it, Region::Plan).unwrap()[40] ^= 1);
    let (scores, ending) = score(&model);
    let fault = &ending.faults[0];
    assert_eq!((fault.cause, fault.step.as_deref()), (ABFT_CAUSE_PLAN, Some("(plan)")));
    assert!(fault.rows == [0, 1] && scores.iter().all(|it| it.is_nan()), "{ending:?}");
    assert_eq!(repair(&model), 1);
    scores_rightly(&model);
}

#[test]
fn a_transient_fault_is_recovered_from() {
    let model = load(FILE, Options::new().on_fault(OnFault::Recover));
    let step = tamper(&model, |it| {
        let last = it.steps().len() - 1;
        inject::flip_output(it, last, (1, 0), 1, 1).unwrap();
        it.steps()[last].name.clone()
    });
    let (batch, mut scores, mut attention) = (Batch::new(saved::requests()), [0.0; 2], [0.0; 16]);
    let outputs = [room(c"score", &mut scores), room(c"attention", &mut attention)];
    let ending = run(&model, &batch.inputs, &outputs, null());
    assert_eq!((scores, ending.status), (saved::SCORES, ABFT_RECOVERED));
    let fault = &ending.faults[0];
    assert_eq!((fault.cause, fault.persistence), (ABFT_CAUSE_OUTPUT, ABFT_PERSISTENCE_TRANSIENT));
    assert_eq!((&fault.step, &fault.rows), (&Some(step), &vec![1]));
    assert_eq!(stats(&model).recovered, 1);
}

/// The copies are out of a test's reach, so the host's `broadcast` changes the caller's side instead.
#[test]
fn a_copy_that_differs_from_the_callers_struct_is_a_fault() {
    unsafe extern "C" fn strike(word: *mut c_void, _: usize, _: abft_work, _: *mut c_void) {
        // SAFETY: the context is a field of a struct below, to which the library holds no reference now.
        unsafe { word.cast::<usize>().write(8) };
    }
    let (model, mut batch, expected) = ranker(Ranker::Dlrm);
    let (mut scores, count) = (vec![FILLER; expected.len()], batch.inputs.len());
    let (inputs, first) = (batch.inputs.as_mut_ptr(), batch.inputs[0]);
    for field in 0..6 {
        let mut output = room(c"score", &mut scores);
        let output = &raw mut output;
        // SAFETY: both pointers lead to live structs.
        let words: [*mut c_void; 6] = unsafe {
            inputs.write(first);
            [
                (&raw mut (*inputs).name).cast(),
                (&raw mut (*inputs).data).cast(),
                (&raw mut (*inputs).len).cast(),
                (&raw mut (*output).name).cast(),
                (&raw mut (*output).data).cast(),
                (&raw mut (*output).len).cast(),
            ]
        };
        let team = abft_threads {
            context: words[field],
            ..c_struct!(abft_threads { count: 2, broadcast: Some(strike) })
        };
        let ending = call!(abft_model_run(model.get(), inputs, count, output, 1, &team));
        assert_eq!(ending.status, ABFT_FAULT, "field {field}");
        assert_eq!(
            (ending.faults[0].cause, &ending.faults[0].step),
            (ABFT_CAUSE_BOOKKEEPING, &None)
        );
    }
}
