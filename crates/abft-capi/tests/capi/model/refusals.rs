//! Bad arguments to a model.

use super::*;
use std::ptr::null_mut;

type Change = fn(&mut Vec<abft_model_input>, &mut [abft_model_output; 2]);

#[test]
fn a_bad_call_names_its_mistake_and_writes_nothing() {
    static SHAPE: [usize; 2] = [3, 2];
    static IDS: [i64; 2] = [4, 77];
    let cases: [(Change, &str); 24] = [
        (|x, _| x[0].size = 0, "inputs.size is 0"),
        (|x, _| x[2].size += 8, "inputs[2]: size is 64, but that of the first is 56"),
        (|x, _| x[1].name = null(), "inputs[1]: name is null"),
        (|x, _| x[1].name = c"\xff".as_ptr(), "inputs[1]: name is \"\\xff\", which is not UTF-8"),
        (|x, _| x[1].name = c"usr".as_ptr(), "no input \"usr\""),
        (|x, _| x[1].data = null(), "inputs[1]: data is null, but its length is 2"),
        (|x, _| x[1].data = x[1].data.wrapping_byte_add(4), "not aligned to 8 bytes"),
        (|x, _| x[1].len = usize::MAX, "which no memory can hold"),
        (|x, _| x[1].r#type = ABFT_U8, "inputs[1]: the type of data is ABFT_U8"),
        (|x, _| x[1].r#type = ABFT_F32, "\"user\" is f32"),
        (|x, _| x[1].reserved = 2, "inputs[1]: reserved has the bits 0x2"),
        (|x, _| x[1].data = IDS.as_ptr().cast(), "77"),
        (|x, _| x[0].shape_len = 2, "inputs[0]: shape is null"),
        (|x, _| (x[0].shape, x[0].shape_len) = (SHAPE.as_ptr(), 2), "has the shape [3, 2]"),
        (|x, _| x.truncate(10), "\"word_starts\" is missing"),
        (|x, _| x.push(x[0]), "\"dense\" is given twice"),
        (|_, y| y[1].name = c"scor".as_ptr(), "no output \"scor\""),
        (|_, y| y[0].len = 1, "\"score\" has room for 1 values"),
        (|_, y| y[1].data = null_mut(), "outputs[1]: data is null"),
        (|_, y| y[0].data = y[0].data.wrapping_byte_add(1), "not aligned to 4 bytes"),
        (|_, y| y[0].data = y[1].data, "outputs[1]: data overlaps the data of outputs[0]"),
        (|x, y| x[3].data = y[1].data.cast(), "inputs[3]: data overlaps the data of outputs[1]"),
        (|x, y| y[0].data = x[2].name.cast_mut().cast(), "inputs[2]: name overlaps"),
        (|x, y| y[0].data = x.as_mut_ptr().cast(), "overlaps the array of inputs"),
    ];
    let model = load(FILE, Options::new());
    for (change, words) in cases {
        let (mut batch, mut scores, mut attention) =
            (Batch::new(saved::requests()), [FILLER; 2], [FILLER; 16]);
        let mut outputs = [room(c"score", &mut scores), room(c"attention", &mut attention)];
        change(&mut batch.inputs, &mut outputs);
        refused(run(&model, &batch.inputs, &outputs, null()), words);
        assert_eq!((scores, attention), ([FILLER; 2], [FILLER; 16]), "{words}");
    }
    assert_eq!(stats(&model).calls, 0);
    scores_rightly(&model);
}

#[test]
fn null_pointers_are_refused() {
    let (model, batch) = (load(FILE, Options::new()), Batch::new(saved::requests()));
    let (model, inputs) = (model.get(), batch.inputs.as_ptr());
    refused(call!(abft_model_run(null(), inputs, 11, null(), 0, null())), "model is null");
    refused(call!(abft_model_run(model, null(), 11, null(), 0, null())), "inputs is null");
    refused(call!(abft_model_run(model, inputs, 11, null(), 1, null())), "outputs is null");
    refused(call!(abft_model_verify(null())), "model is null");
    refused(call!(abft_model_scrub(model, null_mut(), 1)), "cursor is null");
    refused(call!(abft_model_repair(model, null_mut())), "restored is null");
    refused(call!(abft_model_stats(model, null_mut())), "stats is null");
    refused(call!(abft_model_stats(model, &mut abft_stats::default())), "stats.size is 0");
    refused(call!(abft_model_save(model, null())), "path is null");
    refused(call!(abft_model_flip_row(model, null(), 0, 0, 1)), "table is null");
}

#[test]
fn rows_and_weights_that_do_not_exist_are_refused() {
    let (owned, mut row, mut len) = (load(FILE, Options::new()), [0_u8; 12], 0);
    let (model, bytes) = (owned.get(), row.as_mut_ptr().cast());
    let (users, bottom) = (c"users".as_ptr(), c"bottom".as_ptr());
    refused(call!(abft_model_get_row(model, users, 0, bytes, 11, &mut len)), "len is 11");
    refused(call!(abft_model_get_row(model, users, 55, bytes, 12, &mut len)), "55");
    refused(call!(abft_model_get_row(model, bottom, 0, bytes, 12, &mut len)), "is no table");
    refused(call!(abft_model_set_row(model, users, 0, bytes, 11)), "11");
    refused(call!(abft_model_set_row(model, c"x".as_ptr(), 0, bytes, 12)), "\"x\"");
    refused(call!(abft_model_flip_row(model, users, 0, 99, 1)), "byte 99");
    refused(call!(abft_model_flip_weight(model, bottom, 4, 0, 1)), "[4, 0]");
    refused(call!(abft_model_flip_weight(model, bottom, 0, 0, 256)), "0x100");
    ok(call!(abft_model_verify(model)));
}

#[test]
fn a_bad_file_gives_no_model() {
    let (folder, mut model) = (tempfile::tempdir().unwrap(), std::ptr::dangling_mut());
    let (path, whole) = (folder.path().join("damaged"), std::fs::read(FILE).unwrap());
    let ending = call!(abft_model_load(c_path(&path).as_ptr(), null(), &mut model));
    assert!(ending.status == ABFT_IO_ERROR && ending.message.contains("damaged"), "{ending:?}");
    std::fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    refused(call!(abft_model_load(c_path(&path).as_ptr(), null(), &mut model)), "damaged");
    assert!(model.is_null());
}
