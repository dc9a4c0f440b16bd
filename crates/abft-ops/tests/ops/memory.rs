//! Memory that runs out, and memory that is given back.

use crate::backends;
use abft_ops::{
    Bags, Dynamic, EmbeddingBag, Error, FloatBatch, FloatWeights, Granularity, Input,
    InputErrorKind, Interaction, Linear, LinearVerifier, OnFault, Options, QuantizedWeights,
    RowFormat, Vectors, Weights, inject,
};
use abft_testkit::allocator::{errors_without_memory, growth};
use std::sync::Mutex;

/// The allocations are the same on every CPU, and these sizes would keep an emulator for minutes.
fn native_backends() -> Vec<Options> {
    if std::env::var_os("ABFT_EMULATED").is_some() { Vec::new() } else { backends() }
}

/// An allocation that cannot fail ends the whole program here.
fn assert_refused(work: impl Fn() -> Result<(), Error> + Sync) {
    let errors = errors_without_memory(work);
    assert!((1..100).contains(&errors.len()), "{errors:?}");
    for error in errors {
        let is_limit = matches!(&error, Error::Input(it) if it.kind() == InputErrorKind::Limit);
        assert!(is_limit && error.to_string().contains("cannot allocate"), "{error}");
    }
}

#[test]
fn a_layer_without_memory_is_an_error() {
    for options in native_backends() {
        for (n, k) in [(140_000, 2), (17, 20_001)] {
            let (floats, x) = (vec![0.5; n * k], vec![1.0; 13 * k]);
            let (zero_points, out) =
                (Vec::from_iter((0..n as i32).map(|j| j % 2)), vec![0.0; 13 * n]);
            let out = Mutex::new(out);
            assert_refused(|| {
                let weights = QuantizedWeights::new(&floats, n, k, Granularity::PerChannel)?;
                let builder = weights.builder().zero_points(&zero_points).bias(&floats[..n]);
                let mut layer =
                    Linear::from_bytes(&builder.options(options).build()?.to_bytes()?, options)?;
                layer.verify()?;
                layer.repair()?;
                let out = &mut out.lock().unwrap()[..];
                layer.run_dynamic(Input::new(&x, 13), Dynamic::per_row(), out).map(drop)
            });
        }
    }
}

#[test]
fn tables_products_and_interactions_without_memory_are_errors() {
    const WIDE: usize = 1 << 16;
    let (ones, nans, ids) = (vec![1.0_f32; 2 * WIDE], vec![f32::NAN; WIDE], vec![0_i64; WIDE]);
    let out = Mutex::new(vec![0.0_f32; WIDE]);
    for options in native_backends() {
        assert_refused(|| {
            let builder = |dim| EmbeddingBag::builder(RowFormat::f32(dim)).options(options);
            let mut wide =
                EmbeddingBag::from_bytes(&builder(WIDE).quantize(&ones)?.to_bytes()?, options)?;
            wide.set_row_f32(1, &ones[..WIDE])?;
            wide.verify()?;
            let out = &mut out.lock().unwrap()[..];
            wide.run(Bags::lookup(&[1]), &mut *out)?;
            let narrow = builder(1).pruning_map(&ids).quantize(&ones)?;
            narrow.run(Bags::lookup(&ids).padding_idx(1), out).map(drop)
        });
        assert_refused(|| {
            let weights = FloatWeights::nk(&ones[..1], 1, 1);
            let verifier = LinearVerifier::new(weights, options)?;
            let copy = |out: &mut [f32]| {
                out.copy_from_slice(&nans);
                Ok(())
            };
            let out = &mut out.lock().unwrap()[..];
            verifier.run(weights, FloatBatch::new(&nans, WIDE), out, copy).map(drop)
        });
        assert_refused(|| {
            let interaction = Interaction::new(2, 4096, options)?;
            interaction.run(Vectors::new(&ones[..2 * 4096], 1), &mut [0.0][..]).map(drop)
        });
    }
}

/// A call that fails in all of its `count` rows is a fault, however little memory is left.
fn assert_faults(count: usize, work: impl Fn() -> Result<(), Error> + Sync) {
    let (mut whole, mut unlisted) = (0, 0);
    for error in errors_without_memory(work) {
        match error {
            Error::Fault(fault) if fault.rows.is_empty() => unlisted += 1,
            Error::Fault(fault) if fault.rows.iter().copied().eq(0..count) => whole += 1,
            Error::Input(it) if it.kind() == InputErrorKind::Limit => {}
            other => panic!("{other}"),
        }
    }
    assert!(whole > 0 && unlisted > 0, "{whole} whole lists, {unlisted} faults without one");
}

#[test]
fn a_fault_without_memory_for_its_rows_is_still_a_fault() {
    const ROWS: usize = 20_000;
    let (ones, ids, out) = (vec![1.0; ROWS], vec![0_i64; ROWS], Mutex::new(vec![0.0_f32; ROWS]));
    let Some(&options) = native_backends().last() else { return };
    for options in [OnFault::Report, OnFault::Recover].map(|it| options.on_fault(it)) {
        let mut layer =
            Linear::builder(Weights::nk(&[1_i8], 1, 1)).options(options).build().unwrap();
        inject::flip_weight(&mut layer, 0, 0, 4).unwrap();
        assert_faults(ROWS, || {
            let out = &mut out.lock().unwrap()[..];
            layer.run_dynamic(Input::new(&ones, ROWS), Dynamic::per_row(), out).map(drop)
        });
        let builder = EmbeddingBag::builder(RowFormat::f32(1)).options(options);
        let mut table = builder.quantize(&[1.0]).unwrap();
        inject::flip_row(&mut table, 0, 2, 4).unwrap();
        assert_faults(ROWS, || {
            table.run(Bags::lookup(&ids), &mut out.lock().unwrap()[..]).map(drop)
        });
    }
}

#[test]
fn one_large_batch_leaves_no_large_scratch_behind() {
    let (m, k) = (50_000, 256);
    for &options in native_backends().last().iter() {
        let layer = Linear::builder(Weights::nk(&[1_i8; 256], 1, k)).options(*options).build();
        let table = EmbeddingBag::builder(RowFormat::f32(1)).options(*options).quantize(&[1.0; 2]);
        let (layer, table, x, ids) =
            (layer.unwrap(), table.unwrap(), vec![1.0; m * k], vec![0; 3 << 20]);
        let mut out = vec![0.0; m];
        let kept = growth(|| {
            layer.run_dynamic(Input::new(&x, m), Dynamic::per_row(), &mut out).unwrap();
            table.run(Bags::with_starts(&ids, &[0]).padding_idx(1), &mut out[..1]).unwrap();
        });
        assert!((1..2 << 20).contains(&kept), "{kept} bytes are kept");
    }
}
