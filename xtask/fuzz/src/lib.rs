//! The fuzz targets. Each panics on a finding.

mod arguments;
mod loader;
mod model;

use abft_ops::{Backend, Check, Options, bf16, f16};
use abft_testkit::producer::Producer;
use abft_testkit::{BagCase, FloatCase, LinearCase, Real, Seeded, pick, seeded};
use rand::RngCore;

/// Takes the fuzzer's bytes.
pub type Target = fn(&[u8]);

/// The targets, by name.
pub const TARGETS: [(&str, Target); 7] = [
    ("linear", linear),
    ("bag", bag),
    ("floats", floats),
    ("arguments", arguments::run),
    ("loader", loader::run),
    ("graph", model::graph),
    ("model-loader", model::loader),
];

/// Makes choices from the fuzzer's bytes, so that a mutation changes one choice. When they run out,
/// it goes on with a fixed sequence.
struct Choices<'a>(&'a [u8], Seeded);

impl<'a> Choices<'a> {
    fn new(data: &'a [u8]) -> Self {
        Self(data, seeded(0))
    }
}

impl RngCore for Choices<'_> {
    /// Two bytes, repeated: a small range is decided by the top bits.
    fn next_u32(&mut self) -> u32 {
        match self.0.split_off(..2) {
            Some(&[high, low]) => u32::from_be_bytes([high, low, high, low]),
            _ => self.1.next_u32(),
        }
    }

    fn next_u64(&mut self) -> u64 {
        u64::from(self.next_u32()) * 0x1_0000_0001
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        bytes.fill_with(|| self.next_u32() as u8);
    }
}

/// One check, on every backend.
fn options(choices: &mut Choices<'_>) -> impl Iterator<Item = Options> + use<> {
    let check = pick(choices, &[Check::Default, Check::Strict, Check::Paper, Check::Off]);
    Backend::available().map(move |backend| Options::new().backend(backend).check(check))
}

/// Every backend gives the reference's bits, and no alarm.
fn linear(data: &[u8]) {
    let choices = &mut Choices::new(data);
    let (options, case) = (options(choices), LinearCase::generate(choices));
    let expected = case.expected();
    options.for_each(|options| case.assert_gives(&expected, options));
}

/// The same, with scales, biases and weights that the fuzzer writes bit by bit.
fn bag(data: &[u8]) {
    let choices = &mut Choices::new(data);
    let (options, mut case) = (options(choices), BagCase::generate(choices));
    let (for_rows, for_weights) = choices.0.split_at(choices.0.len() / 2);
    let rows = case.rows.chunks_mut(case.format.row_bytes());
    let params = rows.flat_map(|row| &mut row[case.format.params()]);
    params.zip(for_rows).for_each(|(byte, &new)| *byte = new);
    let weights = case.weights.iter_mut().flatten();
    weights
        .zip(for_weights.as_chunks().0)
        .for_each(|(weight, &new)| *weight = f32::from_le_bytes(new));
    let expected = case.expected();
    options.for_each(|options| case.assert_gives(&expected, options));
}

/// No producer raises an alarm, with inputs and weights that the fuzzer writes bit by bit.
fn floats(data: &[u8]) {
    fn check<T: Real>(choices: &mut Choices<'_>) {
        let (producer, at) = (Producer::generate(choices), choices.next_u32() as usize);
        let mut case = FloatCase::<T>::generate(choices);
        let (for_inputs, for_weights) = choices.0.split_at(choices.0.len() / 2);
        for (values, new) in [(&mut case.x, for_inputs), (&mut case.w, for_weights)] {
            let bytes = bytemuck::cast_slice_mut::<T, u8>(values);
            bytes.iter_mut().zip(new).for_each(|(byte, &new)| *byte = new);
        }
        for backend in Backend::available() {
            case.assert_judged_fairly(
                &case.verifier(Options::new().backend(backend)),
                producer,
                at,
            );
        }
    }
    let choices = &mut Choices::new(data);
    pick(choices, &[check::<f32>, check::<bf16>, check::<f16>])(choices);
}

#[test]
fn every_target_passes_on_seeded_bytes() {
    for seed in 0..300 {
        let data = abft_testkit::bytes(&mut seeded(seed), seed as usize);
        TARGETS.iter().for_each(|(_, target)| target(&data));
    }
}
