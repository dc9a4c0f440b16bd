//! The exported functions, called as C calls them. `cargo xtask ci c` has the tests that need a C
//! compiler.

/// Calls a function with a report as its last argument, and gives its [`Ending`].
macro_rules! call {
    ($function:ident($($argument:expr),* $(,)?)) => {
        // SAFETY: each pointer in these tests is null, misaligned, or leads to a live value with at
        // least the length that is claimed, unless no memory could have that length.
        unsafe { abft_testkit::capi::Ending::of(|report| $function($($argument,)* report)) }
    };
}

/// Calls a function that makes a handle, which must succeed.
macro_rules! make {
    ($function:ident($($argument:expr),* $(,)?), $free:ident) => {
        // SAFETY: the pointers are as for `call`, and both functions take one type of handle.
        unsafe {
            abft_testkit::capi::Owned::new($free, |out, report| {
                $function($($argument,)* out, report)
            })
        }
    };
}

mod faults;
mod floats;
mod model;
mod refusals;
mod resources;
mod results;
mod storage;

use abft_capi::*;
use abft_ops::{Bits, Options, Quant, RowFormat};
use abft_testkit::capi::{Ending, LayerCall, LookupCall, Owned};
use abft_testkit::{BagCase, LinearCase, OutputType, Target, bytes, c_struct, float_bits, seeded};
use bytemuck::cast_slice_mut;
use std::ptr::null;

#[global_allocator]
static ALLOCATOR: abft_testkit::allocator::Watchful = abft_testkit::allocator::Watchful;

#[track_caller]
fn ok(ending: Ending) {
    assert_eq!(ending.status, ABFT_OK, "{ending:?}");
}

#[track_caller]
fn refused(ending: Ending, words: &str) {
    let as_told = ending.status == ABFT_BAD_INPUT && ending.message.contains(words);
    assert!(as_told && ending.faults.is_empty(), "expected {words:?}, got {ending:?}");
}

fn input<T>(values: &[T], rows: usize, r#type: abft_type) -> abft_input {
    c_struct!(abft_input { data: values.as_ptr().cast(), len: values.len(), rows, r#type })
}

fn output<T>(values: &mut [T], r#type: abft_type) -> abft_output {
    c_struct!(abft_output { data: values.as_mut_ptr().cast(), len: values.len(), r#type })
}

/// Indices that are each a bag.
fn singles(indices: &[i64]) -> abft_bags {
    c_struct!(abft_bags {
        indices: indices.as_ptr().cast(),
        indices_len: indices.len(),
        index_type: ABFT_I64,
        division: ABFT_BY_INDEX,
    })
}

fn features(tables: &[*const abft_table]) -> abft_features {
    c_struct!(abft_features { tables: tables.as_ptr(), tables_len: tables.len() })
}

/// Contiguous rows of two floats.
fn pairs(rows: &[f32]) -> abft_table_config {
    let (bytes, bytes_len) = (rows.as_ptr().cast(), size_of_val(rows));
    c_struct!(abft_table_config { dim: 2, bytes, bytes_len, format: ABFT_ROWS_F32 })
}

fn table_of(config: abft_table_config) -> Owned<abft_table> {
    make!(abft_table_new(&config, null()), abft_table_free)
}

/// Contiguous codes to i32. No activation is 0, so every row feels every weight.
fn plain_layer(shape @ (m, _, k): (usize, usize, usize)) -> LinearCase {
    let a = bytes(&mut seeded(1), m * k).into_iter().map(|code| code | 1).collect();
    let (quants, drawn) =
        (vec![Quant::new(1.0, 0).unwrap()], LinearCase::with_shape(&mut seeded(0), shape));
    let (a_signed, per_row, target, gaps) = (false, false, Target::I32, (0, 0));
    LinearCase { a, a_signed, quants, per_row, target, gaps, ..drawn }
}

/// Sums over an owned table of 10 rows of 32 codes.
fn plain_table(indices: Vec<i64>, lengths: Vec<usize>) -> BagCase {
    let format = RowFormat::fused(Bits::Eight, 32);
    let values = Vec::from_iter(bytes(&mut seeded(2), 320).into_iter().map(f32::from));
    BagCase::plain(format, abft_ops::quantize_rows(format, &values).unwrap(), indices, lengths)
}

/// Makes the call into a buffer of `len` values, and gives that as [`LinearCase::run`] does.
fn run_layer(call: &LayerCall, len: usize, threads: *const abft_threads) -> (Vec<u32>, Ending) {
    let run = |out: &mut [u8]| {
        let (input, output) = call.arguments(out);
        call!(abft_linear_run(call.layer.get(), &input, &output, threads))
    };
    let (mut codes, mut words) = (vec![0x5a_u8; len], vec![0x5a_u32; len]);
    match call.arguments(&mut []).1.r#type {
        ABFT_U8 => {
            let ending = run(&mut codes);
            (codes.into_iter().map(u32::from).collect(), ending)
        }
        _ => {
            let ending = run(cast_slice_mut(&mut words));
            (words, ending)
        }
    }
}

/// The same for [`BagCase::run`].
fn run_table(call: &LookupCall, case: &BagCase, team: *const abft_threads) -> (Vec<u32>, Ending) {
    fn into<T: bytemuck::Pod + Into<f32>>(
        mut out: Vec<T>,
        run: impl Fn(&mut [u8]) -> Ending,
    ) -> (Vec<u32>, Ending) {
        let ending = run(cast_slice_mut(&mut out));
        (out.into_iter().map(|value| float_bits(value.into())).collect(), ending)
    }
    let run = |out: &mut [u8]| {
        let (bags, output) = call.arguments(out);
        call!(abft_table_run(call.table.get(), &bags, &output, team))
    };
    let (len, filler) = (case.expected().len(), 1234.0);
    match case.output {
        OutputType::F32 => into(vec![filler; len], run),
        OutputType::F16 => into(vec![abft_ops::f16::from_f32(filler); len], run),
        OutputType::Bf16 => into(vec![abft_ops::bf16::from_f32(filler); len], run),
    }
}

/// Lets `change` at the operator behind a handle.
fn tamper<H: AsMut<T>, T, R>(handle: &Owned<H>, change: impl FnOnce(&mut T) -> R) -> R {
    // SAFETY: the handle is live, and each test uses its own from one thread.
    change(unsafe { &mut *handle.get() }.as_mut())
}

/// The backends of this CPU in turn.
fn on_some_backend(turn: u64) -> Options {
    let all = Vec::from_iter(abft_ops::Backend::available());
    Options::new().backend(all[turn as usize % all.len()])
}
