//! Faults that strike a call's input or its scratch memory while it runs. `cargo xtask strike` does
//! this blindly; these tests pin one case of each kind.

use crate::{backends, fault};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{
    Bags, Bits, Cause, Check, Dynamic, EmbeddingBag, Error, Input, Linear, OnFault, Options, Quant,
    RowFormat, Verdict, Weights,
};
use abft_testkit::allocator::kept_by;
use abft_testkit::{bytes, seeded, weights};
use std::sync::atomic::{AtomicBool, Ordering};

/// Enough rows that each strip is written before the next is multiplied.
const SHAPE: (usize, usize, usize) = (40, 200, 64);

/// Flips bit 2 of the byte at `address`.
fn flip(address: usize) {
    let byte = std::ptr::with_exposed_provenance_mut::<u8>(address);
    // SAFETY: the byte is live and holds a plain number. The write stands for a hardware fault,
    // which no borrow stops either.
    unsafe { byte.write_volatile(byte.read_volatile() ^ 4) };
}

/// A hook that calls `strike` on each site until that returns true.
fn once(strike: impl Fn(Site<'_>) -> bool + Send + Sync + 'static) -> Option<Hook> {
    let done = AtomicBool::new(false);
    Some(Hook::new(move |site| {
        if !done.load(Ordering::Relaxed) {
            done.store(strike(site), Ordering::Relaxed);
        }
    }))
}

/// A hook that flips the byte at `address`, the first time that it is called.
fn flipping_once(address: usize) -> Option<Hook> {
    once(move |_| {
        flip(address);
        true
    })
}

fn address<T>(value: &mut T) -> usize {
    std::ptr::from_mut(value).expose_provenance()
}

/// Where the first call of this thread leaves a copy of `pattern` in its scratch memory.
fn in_scratch(first_call: impl FnOnce(), pattern: &[u8]) -> Option<usize> {
    kept_by(first_call).into_iter().find_map(|(start, len)| {
        let first = std::ptr::with_exposed_provenance::<u8>(start);
        // SAFETY: the block is live, and no call is running.
        let block = unsafe { std::slice::from_raw_parts(first, len) };
        Some(start + block.windows(pattern.len()).position(|window| window == pattern)?)
    })
}

/// Runs `test` on a thread that has no scratch memory yet, for each backend and response to a fault.
fn on_new_threads(test: impl Fn(Options) + Sync) {
    for options in backends() {
        for on_fault in [OnFault::Report, OnFault::Recover] {
            let test = || abft_ops::single_threaded(|| test(options.on_fault(on_fault)));
            std::thread::scope(|scope| drop(scope.spawn(test)));
        }
    }
}

/// Asserts that a fault in our own memory was reported as `cause`, or recovered from.
#[track_caller]
fn assert_caught(options: Options, result: Result<Verdict, Error>, cause: Cause, right: bool) {
    match result {
        Ok(Verdict::Recovered(fault)) => assert!(right && fault.cause == cause, "{fault}"),
        Err(Error::Fault(fault)) if options.on_fault == OnFault::Report => {
            assert!(!right && fault.cause == cause, "{fault}");
        }
        other => panic!("{other:?} with {options:?}; the output is right: {right}"),
    }
}

fn layer(options: Options, zero_point: i32) -> Linear {
    let (_, n, k) = SHAPE;
    let b = weights(&mut seeded(1), n * k);
    Linear::builder(Weights::nk(&b, n, k)).zero_point(zero_point).options(options).build().unwrap()
}

/// Activations that every backend multiplies as bytes.
fn small_activations() -> Vec<u8> {
    bytes(&mut seeded(2), SHAPE.0 * SHAPE.2).into_iter().map(|a| a / 4).collect()
}

#[test]
fn a_flip_in_the_staged_activations_is_caught() {
    on_new_threads(|options| {
        let ((m, n, _), mut layer, a) = (SHAPE, layer(options, 0), small_activations());
        // Signed activations are always copied, 128 higher.
        let signed = Vec::from_iter(a.iter().map(|&a| (a ^ 0x80).cast_signed()));
        let (input, mut right, mut out) = (Input::new(&signed, m), vec![0; m * n], vec![0; m * n]);
        let at = in_scratch(|| drop(layer.run_i32(input, &mut right)), &a[..8]).unwrap();
        inject::hook_layer(&mut layer, flipping_once(at));
        let result = layer.run_i32(input, &mut out);
        assert_caught(options, result, Cause::Product, out == right);
    });
}

#[test]
fn a_flip_in_a_row_sum_is_caught() {
    on_new_threads(|options| {
        let ((m, n, k), mut layer, a) = (SHAPE, layer(options, 3), small_activations());
        let sums =
            Vec::from_iter(a.chunks(k).map(|row| row.iter().map(|&a| i32::from(a)).sum::<i32>()));
        let (input, mut right, mut out) = (Input::new(&a, m), vec![0; m * n], vec![0; m * n]);
        let at = in_scratch(|| drop(layer.run_i32(input, &mut right)), bytemuck::cast_slice(&sums));
        inject::hook_layer(&mut layer, flipping_once(at.unwrap()));
        let result = layer.run_i32(input, &mut out);
        assert_caught(options, result, Cause::Requantization, out == right);
    });
}

#[test]
fn a_flip_in_the_codes_of_a_dynamic_call_is_caught() {
    on_new_threads(|options| {
        let ((m, n, _), mut layer, mut a) = (SHAPE, layer(options, 0), small_activations());
        // With a range of 0 to 255, each code is its value.
        a[100] = 255;
        let x = Vec::from_iter(a.iter().map(|&a| f32::from(a)));
        let (input, mut right, mut out) = (Input::new(&x, m), vec![0.0; m * n], vec![0.0; m * n]);
        let at =
            in_scratch(|| drop(layer.run_dynamic(input, Dynamic::per_tensor(), &mut right)), &a);
        inject::hook_layer(&mut layer, flipping_once(at.unwrap()));
        match layer.run_dynamic(input, Dynamic::per_tensor(), &mut out) {
            Ok(Verdict::Recovered(fault)) => {
                assert!(out == right && fault.cause == Cause::Quantization)
            }
            other => assert_eq!(
                (fault(other).cause, options.on_fault),
                (Cause::Quantization, OnFault::Report)
            ),
        }
    });
}

#[test]
fn a_row_quant_that_flips_after_it_is_validated_is_caught() {
    for options in backends() {
        let ((m, n, _), mut layer, a) = (SHAPE, layer(options, 0), small_activations());
        for byte in 0..size_of::<Quant>() {
            let mut quants = vec![Quant::new(0.5, 8).unwrap(); m];
            inject::hook_layer(&mut layer, flipping_once(address(&mut quants[7]) + byte));
            let result =
                layer.run_f32(Input::new(&a, m).row_quants(&quants), &mut vec![0.0; m * n]);
            assert_eq!(fault(result).cause, Cause::Parameters);
        }
    }
}

#[test]
fn a_retry_does_not_accept_activations_that_have_changed() {
    let (m, n, _) = SHAPE;
    for options in backends() {
        // A second fault forces a retry where the backend multiplies a copy of the activations.
        let spoiling = |at: usize| {
            once(move |site| {
                let Site::Accumulators { values, .. } = site else { return false };
                values[0] ^= 1;
                flip(at);
                true
            })
        };
        let (mut layer, mut a) =
            (layer(options.on_fault(OnFault::Recover), 0), small_activations());
        inject::hook_layer(&mut layer, spoiling(address(&mut a[5])));
        let found = fault(layer.run_i32(Input::new(&a, m), &mut vec![0; m * n]));
        assert_eq!((found.cause, found.rows.len()), (Cause::Arguments, m));

        let mut x = Vec::from_iter(a.iter().map(|&a| f32::from(a) + 1.0));
        inject::hook_layer(&mut layer, spoiling(address(&mut x[5]) + 3));
        let result =
            layer.run_dynamic(Input::new(&x, m), Dynamic::per_row(), &mut vec![0.0; m * n]);
        assert_eq!(fault(result).cause, Cause::Arguments);
    }
}

#[test]
fn the_strict_check_sees_activations_change_before_their_block() {
    for options in backends() {
        let (m, n, k) = (300, SHAPE.1, SHAPE.2);
        let (mut layer, mut a) = (layer(options.check(Check::Strict), 0), vec![1_u8; m * k]);
        inject::hook_layer(&mut layer, flipping_once(address(&mut a[m * k - 1])));
        let result =
            abft_ops::single_threaded(|| layer.run_i32(Input::new(&a, m), &mut vec![0; m * n]));
        assert_eq!(fault(result).cause, Cause::Arguments);
    }
}

#[test]
fn recovery_repairs_a_row_that_was_overwritten_after_its_check() {
    for options in backends() {
        let ((m, n, _), a) = (SHAPE, small_activations());
        let mut layer = layer(options.on_fault(OnFault::Recover), 0);
        let (mut right, mut out) = (vec![0.0; m * n], vec![0.0; m * n]);
        layer.run_f32(Input::new(&a, m), &mut right).unwrap();
        let first = address(&mut out[0]);
        let hook = once(move |site| {
            let Site::Output { row: 9, column: 128, bytes, .. } = site else { return false };
            bytes[0] ^= 1;
            flip(first + 3);
            true
        });
        inject::hook_layer(&mut layer, hook);
        let verdict = layer.run_f32(Input::new(&a, m), &mut out).unwrap();
        assert!(matches!(verdict, Verdict::Recovered(fault) if fault.rows == [9]) && out == right);
    }
}

/// 200 bags of two, on a table of 100 rows.
fn table_and_indices(options: Options) -> (EmbeddingBag<'static>, Vec<i64>) {
    let values = Vec::from_iter(bytes(&mut seeded(3), 1600).into_iter().map(f32::from));
    let builder = EmbeddingBag::builder(RowFormat::fused(Bits::Eight, 16)).options(options);
    let indices = bytes(&mut seeded(4), 400).into_iter().map(|byte| i64::from(byte % 64));
    (builder.quantize(&values).unwrap(), indices.collect())
}

#[test]
fn a_flip_in_our_copy_of_the_indices_is_caught() {
    on_new_threads(|options| {
        let (mut table, indices) = table_and_indices(options);
        // With a padding index, the indices are copied as u32.
        let bags = Bags::with_lengths(&indices, &[2; 200]).padding_idx(99);
        let copy = Vec::from_iter(indices.iter().map(|&index| index as u32));
        let (mut right, mut out) = (vec![0.0_f32; 3200], vec![0.0_f32; 3200]);
        let at = in_scratch(|| drop(table.run(bags, &mut right)), bytemuck::cast_slice(&copy));
        inject::hook_table(&mut table, flipping_once(at.unwrap() + 4 * 399));
        let result = table.run(bags, &mut out);
        assert_caught(options, result, Cause::Bookkeeping, out == right);
    });
}

#[test]
fn an_index_offset_or_weight_that_flips_after_its_use_is_caught_and_not_retried() {
    for options in backends() {
        for (on_fault, cause) in
            [(OnFault::Report, Cause::Bookkeeping), (OnFault::Recover, Cause::Arguments)]
        {
            for array in 0..3 {
                let (mut table, mut indices) = table_and_indices(options.on_fault(on_fault));
                let (mut offsets, mut weights) =
                    (Vec::from_iter((0..=40).map(|bag| 10 * bag)), vec![0.5_f32; 400]);
                let at = [
                    address(&mut indices[3]),
                    address::<i32>(&mut offsets[3]),
                    address(&mut weights[3]),
                ];
                inject::hook_table(&mut table, flipping_once(at[array]));
                let bags = Bags::with_offsets(&indices, &offsets).weights(&weights).mean(true);
                assert_eq!(fault(table.run(bags, &mut [0.0_f32; 640])).cause, cause);
            }
        }
    }
}

#[test]
fn an_index_that_leaves_the_table_after_its_validation_is_caught() {
    for options in backends() {
        for (check, length) in [(Check::Default, 1), (Check::Default, 2), (Check::Strict, 2)] {
            let (mut table, mut indices) = table_and_indices(options.check(check));
            inject::hook_table(&mut table, flipping_once(address(&mut indices[399]) + 2));
            let lengths = vec![length; 400 / length as usize];
            let mut out = vec![0.0_f32; 16 * lengths.len()];
            let found =
                fault(table.run(Bags::with_lengths::<_, i32>(&indices, &lengths), &mut out));
            let cause = if check == Check::Strict { Cause::Arguments } else { Cause::Bookkeeping };
            assert_eq!((found.cause, found.rows.last()), (cause, Some(&(lengths.len() - 1))));
        }
    }
}

#[test]
fn a_flip_in_the_plan_of_a_table_is_caught_before_and_after_its_use() {
    /// A plan has this many bytes. It starts with the strides of the rows and of their check words,
    /// and with the size of the table.
    const PLAN: usize = 56;
    const START: [u64; 3] = [32, 32, 3200];
    for options in backends() {
        let mut built = None;
        let plan =
            in_scratch(|| built = Some(table_and_indices(options)), bytemuck::bytes_of(&START));
        let (plan, (mut table, indices)) = (plan.unwrap(), built.unwrap());
        let (bags, mut out) = (Bags::lookup(&indices[..4]), [0.0_f32; 64]);
        for byte in plan..plan + PLAN {
            flip(byte);
            assert_eq!(fault(table.run(bags, &mut out)).cause, Cause::Parameters);
            flip(byte);
        }
        assert_eq!(table.run(bags, &mut out).unwrap(), Verdict::Clean);
        inject::hook_table(&mut table, flipping_once(plan + PLAN - 1));
        assert_eq!(fault(table.run(bags, &mut out)).cause, Cause::Bookkeeping);
    }
}
