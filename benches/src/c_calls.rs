//! What the C library adds to a call. The calls are tiny, so that their own spread cannot hide it.

use crate::timing::{Samples, time_warm};
use abft_capi::*;
use abft_ops::{Bags, Bits, EmbeddingBag, Features, Input, Linear, Options, Quant, RowFormat};
use abft_testkit::capi::{LayerCall, LookupCall, placed};
use abft_testkit::{BagCase, LinearCase, Target, bytes, c_struct, reference, seeded};
use anyhow::{Context, Result, ensure};
use bytemuck::cast_slice_mut;
use libloading::Library;
use std::hint::black_box;
use std::ptr::{null, null_mut};
use std::time::Duration;

const CONTENDERS: [&str; 3] = ["Rust", "static", "shared"];

/// The tables of the Criteo models.
const FEATURES: usize = 26;

type Run<A, B> = unsafe extern "C" fn(
    *const A,
    *const B,
    *const abft_output,
    *const abft_threads,
    *mut *mut abft_report,
) -> abft_status;

/// A function as it is linked into this program, and as the shared library has it.
fn both<A, B>(linked: Run<A, B>, shared: &Library, name: &str) -> Result<[Run<A, B>; 2]> {
    // SAFETY: each caller passes the name of `linked`, so the symbol has its type. The library is
    // open for as long as anything is timed.
    Ok([linked, *unsafe { shared.get(name.as_bytes()) }?])
}

/// Times one call from Rust and through both libraries, which must each fill the output with
/// `expected`. It returns their medians.
fn race(
    expected: &[u32],
    rust: impl Fn(&mut [u8]) -> bool,
    c: impl Fn(usize, &mut [u8]) -> abft_status,
) -> Result<[f64; 3]> {
    const CALLS: usize = 200;
    let (mut samples, mut out) = (Samples::default(), vec![0_u32; expected.len()]);
    let clean = |clean: bool| clean.then_some(()).context("the call did not end cleanly");
    samples.race(&CONTENDERS, Duration::from_secs(4), |&name| {
        out.fill(u32::MAX);
        let (bytes, library) = (cast_slice_mut(&mut out), usize::from(name == "shared"));
        let ns = match name {
            "Rust" => abft_ops::single_threaded(|| time_warm(CALLS, |_| clean(rust(bytes)))),
            _ => time_warm(CALLS, |_| clean(c(library, bytes) == ABFT_OK)),
        };
        ensure!(out == expected, "the output is wrong");
        ns
    })?;
    Ok(CONTENDERS.map(|name| samples.quartiles()[name][1]))
}

fn layer(shared: &Library, target: Target) -> Result<[f64; 3]> {
    let drawn = LinearCase::with_shape(&mut seeded(0), (1, 16, 16));
    let quant = Quant::new(0.02, 3)?;
    let case = LinearCase {
        a: bytes(&mut seeded(1), 16),
        a_signed: false,
        quants: vec![quant],
        target,
        gaps: (0, 0),
        ..drawn
    };
    let call = LayerCall::new(&case, Options::new());
    // SAFETY: `call` owns the layer, and nothing changes it.
    let layer: &Linear = unsafe { &*call.layer.get() }.as_ref();
    let rust = |out: &mut [u8]| {
        let input = Input::new(&black_box(&case).a, 1).quant(quant);
        match target {
            Target::I32 => layer.run_i32(input, cast_slice_mut(out)).is_ok(),
            Target::U8(codes) => layer.run_u8(input, codes, out).is_ok(),
            Target::F32 => layer.run_f32(input, cast_slice_mut(out)).is_ok(),
        }
    };
    let mut expected = case.expected();
    if let Target::U8(_) = target {
        let codes = Vec::from_iter(expected.iter().map(|&code| code as u8));
        expected = bytemuck::pod_collect_to_vec(&codes);
    }
    let run = both(abft_linear_run, shared, "abft_linear_run")?;
    race(&expected, rust, |library, out| {
        let (input, output) = call.arguments(out);
        // SAFETY: the structs point into `call` and `out`. One compilation gave both libraries, so
        // each takes the other's handles.
        unsafe { run[library](call.layer.get(), &input, &output, null(), null_mut()) }
    })
}

/// A table of 100 rows, and one bag of one of them.
fn one_row(seed: usize) -> (BagCase, LookupCall) {
    let format = RowFormat::fused(Bits::Eight, 16);
    let mut rows = bytes(&mut seeded(seed as u64), 100 * format.row_bytes());
    for row in rows.chunks_mut(format.row_bytes()) {
        reference::set_params(format, row, 0.01, -1.0);
    }
    let case = BagCase::plain(format, rows, vec![seed as i64], vec![1]);
    let call = LookupCall::new(&case, Options::new());
    (case, call)
}

fn operator(call: &LookupCall) -> &EmbeddingBag<'static> {
    // SAFETY: `call` owns the table, and nothing changes it.
    unsafe { &*call.table.get() }.as_ref()
}

fn table(shared: &Library) -> Result<[f64; 3]> {
    let (case, call) = one_row(7);
    let (offsets, run) = (case.bounds(), both(abft_table_run, shared, "abft_table_run")?);
    let rust = |out: &mut [u8]| {
        let bags = Bags::with_offsets(&case.indices, &offsets);
        operator(&call).run(bags, cast_slice_mut::<_, f32>(out)).is_ok()
    };
    race(&case.expected(), rust, |library, out| {
        let (bags, output) = call.arguments(out);
        // SAFETY: as for a layer.
        unsafe { run[library](call.table.get(), &bags, &output, null(), null_mut()) }
    })
}

fn tables(shared: &Library) -> Result<[f64; 3]> {
    let each: [_; FEATURES] = std::array::from_fn(one_row);
    let operators = each.each_ref().map(|(_, call)| operator(call));
    let handles = each.each_ref().map(|(_, call)| call.table.get().cast_const());
    let indices = each.each_ref().map(|(case, _)| case.indices[0]);
    let offsets = Vec::from_iter(0..=FEATURES as i64);
    let rust = |out: &mut [u8]| {
        let features = Features::new(Bags::with_offsets(&indices, &offsets));
        EmbeddingBag::run_batched(&operators, features, cast_slice_mut::<_, f32>(out)).is_ok()
    };
    let run = both(abft_table_run_batched, shared, "abft_table_run_batched")?;
    let expected = Vec::from_iter(each.iter().flat_map(|(case, _)| case.expected()));
    race(&expected, rust, |library, out| {
        let features = c_struct!(abft_features { tables: handles.as_ptr(), tables_len: FEATURES });
        let bags = c_struct!(abft_bags {
            indices: indices.as_ptr().cast(),
            indices_len: indices.len(),
            bounds: offsets.as_ptr().cast(),
            bounds_len: offsets.len(),
            index_type: ABFT_I64,
            bound_type: ABFT_I64,
            division: ABFT_BY_OFFSETS,
        });
        let output = placed(c_struct!(abft_output { r#type: ABFT_F32 }), out);
        // SAFETY: as for a layer, with the arrays above.
        unsafe { run[library](&features, &bags, &output, null(), null_mut()) }
    })
}

/// Times the calls, and writes their table into the docs.
pub fn run() -> Result<()> {
    let name = libloading::library_filename("abft_capi");
    let path = std::env::current_exe()?.with_file_name("deps").join(name);
    // SAFETY: cargo built it together with this program, and it runs no code when it is loaded.
    let shared = unsafe { Library::new(&path) }.with_context(|| format!("{}", path.display()))?;
    let times = [
        ("A layer of 16 by 16, one row to i32", layer(&shared, Target::I32)?),
        ("The same, to u8", layer(&shared, Target::U8(Quant::new(0.5, 128)?))?),
        ("One cached row of 16 codes", table(&shared)?),
        ("One such row from each of 26 tables", tables(&shared)?),
    ];
    let line = |(name, [rust, linked, loaded]): (&str, [f64; 3])| {
        let more = |ns: f64| format!("{:+.0} ns", ns - rust);
        vec![name.into(), format!("{rust:.0} ns"), more(linked), more(loaded)]
    };
    let header = ["Call", "From Rust", "Static library", "Shared library"];
    let text = format!(
        "`cargo xtask bench --c-calls` {}, with backend `{}`.\n\n{}",
        ::abft_report::origin(),
        abft_ops::backend()?,
        ::abft_report::table(&header, 1, times.map(line))
    );
    println!("{text}");
    ::abft_report::splice(::abft_report::SPEED, "c-calls", &text)
}
