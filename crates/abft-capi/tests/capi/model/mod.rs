//! Whole models.

mod faults;
mod refusals;
mod results;

use crate::*;
use abft_testkit::model::{Data, Requests, saved};
use std::ffi::{CStr, CString};
use std::path::Path;

const FILE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../abft-model/tests/data/model-v4.safetensors");

/// What an output holds before a call.
const FILLER: f32 = 1234.5;

fn c_path(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().to_str().unwrap()).unwrap()
}

fn load(path: impl AsRef<Path>, options: Options) -> Owned<abft_model> {
    abft_testkit::capi::with_options(options, |options| {
        make!(abft_model_load(c_path(path).as_ptr(), options), abft_model_free)
    })
}

/// Requests as C states them.
struct Batch {
    inputs: Vec<abft_model_input>,
    _source: (Requests, Vec<CString>),
}

impl Batch {
    fn new(requests: Requests) -> Self {
        let names = Vec::from_iter(requests.0.iter().map(|it| CString::new(&*it.0).unwrap()));
        let inputs = requests.0.iter().zip(&names).map(|((_, values), name)| {
            let (data, len, r#type) = match values {
                Data::F32(values) => (values.as_ptr().cast(), values.len(), ABFT_F32),
                Data::I64(values) => (values.as_ptr().cast(), values.len(), ABFT_I64),
                Data::I32(values) => (values.as_ptr().cast(), values.len(), ABFT_I32),
            };
            c_struct!(abft_model_input { name: name.as_ptr(), data, len, r#type })
        });
        Self { inputs: inputs.collect(), _source: (requests, names) }
    }
}

fn room(name: &CStr, values: &mut [f32]) -> abft_model_output {
    let (name, data, len) = (name.as_ptr(), values.as_mut_ptr(), values.len());
    abft_model_output { size: size_of::<abft_model_output>(), name, data, len }
}

fn run(
    model: &Owned<abft_model>,
    inputs: &[abft_model_input],
    outputs: &[abft_model_output],
    threads: *const abft_threads,
) -> Ending {
    let (from, to) = (inputs.as_ptr(), outputs.as_ptr());
    call!(abft_model_run(model.get(), from, inputs.len(), to, outputs.len(), threads))
}

/// Runs the two requests that go with [`FILE`].
fn score(model: &Owned<abft_model>) -> ([f32; 2], Ending) {
    let (batch, mut scores) = (Batch::new(saved::requests()), [FILLER; 2]);
    let ending = run(model, &batch.inputs, &[room(c"score", &mut scores)], null());
    (scores, ending)
}

#[track_caller]
fn scores_rightly(model: &Owned<abft_model>) {
    let (scores, ending) = score(model);
    ok(ending);
    assert_eq!(scores, saved::SCORES);
}

fn stats(model: &Owned<abft_model>) -> abft_stats {
    let mut stats = c_struct!(abft_stats { calls: 99 });
    ok(call!(abft_model_stats(model.get(), &mut stats)));
    stats
}

/// A large batch of a saved ranker, and the bits of its scores from Rust.
fn ranker(ranker: abft_testkit::model::Ranker) -> (Owned<abft_model>, Batch, Vec<u32>) {
    let (folder, precision) =
        (tempfile::tempdir().unwrap(), abft_testkit::model::Precision::Dynamic);
    let (built, path) =
        (ranker.build(1, precision, Options::new()).unwrap(), folder.path().join("m"));
    built.save(&path).unwrap();
    let requests = ranker.requests(&mut seeded(2), 300);
    let at = built.outputs().iter().position(|it| it.name == "score").unwrap();
    let expected = requests.bits(&built, 300).swap_remove(at);
    (load(path, Options::new()), Batch::new(requests), expected)
}
