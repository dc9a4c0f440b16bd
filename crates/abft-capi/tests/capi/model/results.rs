//! Scores, descriptions, files, threads and allocations.

use super::*;
use crate::resources::{team, when_warm};
use abft_ops::Check;
use abft_testkit::model::Ranker;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[test]
fn every_backend_gives_the_saved_scores() {
    for backend in abft_ops::Backend::available() {
        scores_rightly(&load(FILE, Options::new().backend(backend)));
    }
}

#[test]
fn inputs_and_outputs_come_in_any_order_and_with_shapes() {
    let (model, mut batch) = (load(FILE, Options::new()), Batch::new(saved::requests()));
    let (shape, mut scores, mut attention) = ([2, 3], [FILLER; 2], [FILLER; 16]);
    (batch.inputs[0].shape, batch.inputs[0].shape_len) = (shape.as_ptr(), 2);
    batch.inputs.reverse();
    let outputs = [room(c"attention", &mut attention), room(c"score", &mut scores)];
    ok(run(&model, &batch.inputs, &outputs, null()));
    let expected = tamper(&model, |it| saved::requests().run(it, 2).0);
    assert_eq!([&scores[..], &attention[..]], [&expected[0][..], &expected[1][..]]);
}

#[test]
fn an_empty_batch_needs_no_arrays() {
    let (model, mut batch) = (load(FILE, Options::new()), Batch::new(saved::requests()));
    for (at, input) in batch.inputs.iter_mut().enumerate() {
        // The offsets keep their first 0.
        (input.data, input.len) = if at == 5 { (input.data, 1) } else { (null(), 0) };
    }
    let nothing = c_struct!(abft_model_output { name: c"score".as_ptr() });
    ok(run(&model, &batch.inputs, &[nothing], null()));
    assert_eq!((stats(&model).calls, stats(&model).requests), (1, 0));
}

#[test]
fn arrays_of_structs_from_a_newer_header_have_their_own_stride() {
    #[repr(C)]
    struct Newer(abft_model_input, usize);
    let (model, batch) = (load(FILE, Options::new()), Batch::new(saved::requests()));
    let grown = |&input| Newer(abft_model_input { size: size_of::<Newer>(), ..input }, 0);
    let (mut inputs, mut scores) = (Vec::from_iter(batch.inputs.iter().map(grown)), [FILLER; 2]);
    let output = room(c"score", &mut scores);
    let run = |it: &[Newer]| {
        call!(abft_model_run(model.get(), it.as_ptr().cast(), it.len(), &output, 1, null()))
    };
    ok(run(&inputs));
    assert_eq!(scores, saved::SCORES);
    inputs[3].1 = 1;
    refused(run(&inputs), "inputs[3]: inputs.size is 64, and it sets a field beyond");
}

#[test]
fn it_describes_itself() {
    type Info = unsafe extern "C" fn(*const abft_model, usize) -> *const abft_tensor_info;
    let model = load(FILE, Options::new());
    // SAFETY: the model is null or live, and what it lends is copied at once.
    let all = |info: Info, model| unsafe {
        Vec::from_iter((0..).map_while(|at| info(model, at).as_ref()).map(|it| {
            let shape = Vec::from_iter((0..it.shape_len).map(|at| *it.shape.add(at)));
            (CStr::from_ptr(it.name).to_str().unwrap().to_owned(), it.kind, shape)
        }))
    };
    let inputs = all(abft_model_input_info, model.get());
    assert_eq!(inputs.len(), 11);
    for (name, kind, shape) in [
        ("dense", ABFT_KIND_FLOATS, vec![3]),
        ("user", ABFT_KIND_IDS, vec![]),
        ("tags", ABFT_KIND_JAGGED_IDS, vec![]),
        ("tag_weights", ABFT_KIND_JAGGED_WEIGHTS, vec![]),
        ("tag_offsets", ABFT_KIND_OFFSETS, vec![2]),
        ("word_starts", ABFT_KIND_STARTS, vec![1]),
        ("genre_lengths", ABFT_KIND_LENGTHS, vec![1]),
    ] {
        assert!(inputs.contains(&(name.into(), kind, shape)), "{name} in {inputs:?}");
    }
    let outputs = [("score", vec![1]), ("attention", vec![2, 4])];
    let outputs = outputs.map(|(name, shape)| (name.to_owned(), ABFT_KIND_FLOATS, shape));
    assert_eq!(all(abft_model_output_info, model.get()), outputs);
    assert_eq!(all(abft_model_input_info, null_mut()), []);
}

#[test]
fn options_change_the_status_and_the_text() {
    // SAFETY: the model is null or live, and the text is copied at once.
    let text =
        |model| unsafe { CStr::from_ptr(abft_model_text(model)) }.to_str().unwrap().to_owned();
    let model = load(FILE, Options::new());
    let set =
        |check| call!(abft_model_set_options(model.get(), &c_struct!(abft_options { check })));
    refused(set(ABFT_CHECK_PAPER), "Paper");
    assert!(text(model.get()).contains("at Default"));
    ok(set(ABFT_CHECK_OFF));
    assert_eq!(text(model.get()), tamper(&model, |it| it.to_string()));
    assert_eq!(tamper(&model, |it| it.options().check), Check::Off);
    let (scores, ending) = score(&model);
    assert_eq!((scores, ending.status), (saved::SCORES, ABFT_UNCHECKED));
    assert_eq!(text(null_mut()), "");
}

#[test]
fn a_row_that_is_set_changes_its_request_and_is_saved() {
    let (model, folder) = (load(FILE, Options::new()), tempfile::tempdir().unwrap());
    let (users, mut row, mut len) = (c"users".as_ptr(), [0xee_u8; 16], 0);
    ok(call!(abft_model_get_row(model.get(), users, 4, null_mut(), 0, &mut len)));
    assert_eq!(len, 12);
    ok(call!(abft_model_get_row(model.get(), users, 4, row.as_mut_ptr().cast(), 16, &mut len)));
    assert_eq!(row[12..], [0xee; 4]);
    ok(call!(abft_model_set_row(model.get(), users, 1, row.as_ptr().cast(), len)));
    let (scores, path) = (score(&model).0, folder.path().join("model"));
    assert!(scores[0] == saved::SCORES[0] && scores[1] != saved::SCORES[1], "{scores:?}");
    ok(call!(abft_model_save(model.get(), c_path(&path).as_ptr())));
    assert_eq!(score(&load(path, Options::new())).0, scores);
    scores_rightly(&load(FILE, Options::new()));
}

#[test]
fn rankers_give_the_bits_of_rust_on_any_threads() {
    let starts = AtomicUsize::new(0);
    let team = team(&starts);
    for (model, batch, expected) in Ranker::ALL.map(ranker) {
        for (threads, used) in [(&raw const team, true), (null(), false)] {
            let mut scores = vec![FILLER; expected.len()];
            ok(run(&model, &batch.inputs, &[room(c"score", &mut scores)], threads));
            assert_eq!(bytemuck::cast_slice::<_, u32>(&scores), expected);
            assert_eq!(starts.swap(0, Relaxed) > 0, used);
        }
    }
}

#[test]
fn threads_share_a_model() {
    struct Shared(Owned<abft_model>);
    // SAFETY: the threads below only run it, which the header allows.
    unsafe impl Sync for Shared {}
    let model = &Shared(load(FILE, Options::new()));
    let serve = move || (0..100).for_each(|_| scores_rightly(&{ model }.0));
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(serve))));
    let stats = stats(&model.0);
    assert_eq!((stats.calls, stats.requests, stats.faults), (400, 800, 0));
}

#[test]
fn a_warm_call_allocates_nothing() {
    let (model, batch) = (load(FILE, Options::new()), Batch::new(saved::requests()));
    let (mut scores, mut report) = ([FILLER; 2], null_mut());
    let (inputs, output) = (batch.inputs.as_ptr(), room(c"score", &mut scores));
    let count = when_warm(|| {
        // SAFETY: the model is live, and the structs point at the arrays above.
        let status =
            unsafe { abft_model_run(model.get(), inputs, 11, &output, 1, null(), &mut report) };
        assert_eq!(status, ABFT_OK);
    });
    assert_eq!((count, scores), (0, saved::SCORES));
}
