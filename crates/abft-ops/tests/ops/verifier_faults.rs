//! `LinearVerifier` on wrong products, and on corrupted weights and checksums.

use crate::verifier::each_type;
use crate::{backends, cases, fault};
use abft_ops::inject::{Region, verifier_bytes};
use abft_ops::{
    Cause, Check, Error, FloatBatch, FloatWeights, LinearVerifier, OnFault, Operator, Options,
    Persistence, ScrubCursor, Verdict, bf16, f16,
};
use abft_testkit::{Added, FloatCase, Real, normal, seeded};

fn flip<T: Real>(values: &mut [T], bit: usize) {
    bytemuck::cast_slice_mut::<T, u8>(values)[bit / 8] ^= 1 << (bit % 8);
}

/// Each row has an error of `share` of a typical output, in a column of its own.
fn assert_seen<T: Real>(share: f64, relu: bool) {
    let (m, rng) = (cases(128) as usize, &mut seeded(1));
    let case = FloatCase::<T>::from_fn((m, 1024, 1024), (Added::Bias, false, 0), |which, _, _| {
        match (which, normal(rng)) {
            (0, value) if relu => value.max(0.0),
            (0, value) => value,
            (_, value) => value / 32.0,
        }
    });
    let mut y = case.multiplied(false);
    let typical = (y.iter().map(|&y| y.into().powi(2)).sum::<f64>() / y.len() as f64).sqrt();
    for row in 0..m {
        let y = &mut y[case.place(row, row * 89 % 1024)];
        *y = T::nearest(((*y).into() + share * typical * [1.0, -1.0][row % 2]) as f32);
    }
    for options in backends() {
        let found = fault(case.verify(&case.verifier(options), &y));
        assert_eq!((found.operator, found.cause), (Operator::FloatLinear, Cause::Product));
        assert_eq!(found.rows, Vec::from_iter(0..m), "{:?}", T::GRID);
    }
}

#[test]
fn a_layer_of_1024_by_1024_sees_a_fifth_of_a_percent_in_f32() {
    assert_seen::<f32>(0.002, false);
    assert_seen::<f32>(0.002, true);
}

#[test]
fn a_layer_of_1024_by_1024_sees_fifteen_percent_in_16_bits() {
    assert_seen::<bf16>(0.15, true);
    assert_seen::<f16>(0.15, true);
}

#[test]
fn every_output_of_every_row_is_screened() {
    fn check<T: Real>(n: usize, added: Added) {
        let rng = &mut seeded(n as u64);
        let case = FloatCase::<T>::from_fn((n, n, 3), (added, true, 1), |_, _, _| normal(rng));
        let mut y = case.multiplied(false);
        for i in 0..n {
            y[case.place(i, i)] = T::nearest(y[case.place(i, i)].into() as f32 + 3.0);
        }
        for options in backends() {
            assert_eq!(fault(case.verify(&case.verifier(options), &y)).rows.len(), n);
        }
    }
    each_type!(check(1, Added::Nothing));
    each_type!(check(95, Added::Vector));
    each_type!(check(401, Added::Matrix));
    check::<f32>(cases(1300) as usize, Added::Bias);
}

#[test]
fn outputs_that_change_places_or_vanish_are_seen() {
    let case = FloatCase::<f32>::typical(&mut seeded(2), (2, 512, 100));
    let right = case.multiplied(false);
    let faults: [fn(&mut [f32]); 5] = [
        |y| y.swap(3, 4),
        |y| y.swap(3, 19),
        |y| y.rotate_left(512),
        |y| y.fill(0.0),
        |y| y.iter_mut().skip(5).step_by(8).for_each(|y| *y += 0.01),
    ];
    for (options, spoil) in backends().into_iter().flat_map(|o| faults.map(|spoil| (o, spoil))) {
        let mut y = right.clone();
        spoil(&mut y);
        assert_eq!(fault(case.verify(&case.verifier(options), &y)).cause, Cause::Product);
    }
}

/// The causes and the stored rows of the faults in one pass, in slices of `bytes`.
fn scrubbed<T: Real>(
    case: &FloatCase<T>,
    verifier: &LinearVerifier,
    bytes: usize,
) -> Vec<(Cause, Vec<usize>)> {
    let (mut cursor, mut found) = (ScrubCursor::new(), Vec::new());
    while cursor.passes() == 0 {
        let result = verifier.scrub(case.weights(), &mut cursor, bytes);
        found.extend(result.is_err().then(|| fault(result)).map(|f| (f.cause, f.stored_rows)));
    }
    found
}

#[test]
fn a_scrub_names_the_row_of_every_flipped_bit() {
    fn check<T: Real>(k_major: bool) {
        let rng = &mut seeded(3);
        let layout = (Added::Bias, k_major, 2);
        let mut case = FloatCase::<T>::from_fn((1, 19, 19), layout, |_, _, _| normal(rng));
        let (verifier, bits) = (case.verifier(Options::new()), 8 * size_of::<T>());
        for bit in 0..case.w.len() * bits {
            flip(&mut case.w, bit);
            let found = scrubbed(&case, &verifier, 300);
            let (row, column) = (bit / bits / 21, bit / bits % 21);
            assert_eq!(found, Vec::from_iter((column < 19).then(|| (Cause::Weights, vec![row]))));
            flip(&mut case.w, bit);
        }
        for bit in 0..19 * bits {
            flip(&mut case.addend, bit);
            assert_eq!(fault(verifier.verify_weights(case.weights())).cause, Cause::Parameters);
            let found = fault(case.verify(&verifier, &case.multiplied(false)));
            assert_eq!((found.cause, found.rows), (Cause::Parameters, vec![0]));
            flip(&mut case.addend, bit);
        }
    }
    each_type!(check(false));
    each_type!(check(true));
}

#[test]
fn short_rows_are_scrubbed_in_bands_once_in_each_pass() {
    let mut case = FloatCase::<f32>::typical(&mut seeded(6), (1, 103, 13));
    let verifier = case.verifier(Options::new());
    for (at, bytes) in (0..case.w.len()).zip([1, 150, 999].into_iter().cycle()) {
        flip(&mut case.w, 32 * at + at % 32);
        // Five rows of 52 bytes are the fewest that fill 256.
        let first = at / 13 / 5 * 5;
        let band = Vec::from_iter(first..103.min(first + 5));
        assert_eq!(scrubbed(&case, &verifier, bytes), [(Cause::Weights, band)]);
        flip(&mut case.w, 32 * at + at % 32);
    }
}

#[test]
fn a_right_product_of_a_corrupted_weight_is_a_fault() {
    fn check<T: Real>(options: Options) {
        let mut case = FloatCase::<T>::typical(&mut seeded(4), (2, 100, 128));
        (case.x[7], case.x[128 + 7]) = (T::nearest(0.0), T::nearest(1.0));
        let verifier = case.verifier(options);
        case.w[30 * 128 + 7] = T::nearest(2.0);
        let found = fault(case.verify(&verifier, &case.multiplied(false)));
        assert_eq!((found.cause, found.persistence), (Cause::Weights, Persistence::Persistent));
        assert_eq!((found.rows, found.stored_rows), (vec![1], vec![30]));
    }
    backends().into_iter().for_each(|options| each_type!(check(options)));
}

#[test]
fn no_flipped_bit_of_the_verifier_lets_a_wrong_product_pass() {
    fn check<T: Real>(options: Options) {
        let case = FloatCase::<T>::typical(&mut seeded(5), (1, 20, 18));
        let (mut verifier, right) = (case.verifier(options), case.multiplied(false));
        let mut wrong = right.clone();
        wrong[3] = T::nearest(wrong[3].into() as f32 + 0.5);
        for region in [Region::Header, Region::Checksums] {
            for bit in 0..8 * verifier_bytes(&mut verifier, region).len() {
                verifier_bytes(&mut verifier, region)[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(fault(verifier.verify_weights(case.weights())).cause, Cause::Checksums);
                assert_eq!(fault(case.verify(&verifier, &wrong)).cause, Cause::Checksums);
                if let result @ Err(_) = case.verify(&verifier, &right) {
                    assert_eq!(fault(result).cause, Cause::Checksums);
                }
                verifier_bytes(&mut verifier, region)[bit / 8] ^= 1 << (bit % 8);
            }
        }
        for region in [Region::Checksums, Region::Header] {
            verifier_bytes(&mut verifier, region).fill(0);
            assert_eq!(
                fault(case.verify(&verifier, &[T::nearest(0.0); 20])).cause,
                Cause::Checksums
            );
        }
    }
    backends().into_iter().for_each(|options| each_type!(check(options)));
}

#[test]
fn run_computes_again_as_the_options_say() {
    let (weights, batch) = (FloatWeights::nk(&[1.0_f32, 2.0], 1, 2), FloatBatch::new(&[1.0; 4], 2));
    let run = |options, given, failures| {
        let (verifier, mut calls) = (LinearVerifier::new(weights, options).unwrap(), 0);
        let result = verifier.run(given, batch, &mut [0.0; 2], |y| {
            calls += 1;
            y.copy_from_slice(&[3.0, if calls <= failures { 4.0 } else { 3.0 }]);
            Ok(())
        });
        (result, calls)
    };
    let recover = Options::new().on_fault(OnFault::Recover);
    for options in [Options::new(), recover, recover.check(Check::Strict)] {
        let (result, calls) = run(options, weights, 0);
        assert_eq!((result.unwrap().verdict, calls), (Verdict::Clean, 1));
    }
    let (result, calls) = run(Options::new(), weights, 1);
    assert_eq!((fault(result).persistence, calls), (Persistence::Unknown, 1));
    let (result, calls) = run(recover, weights, 3);
    let Verdict::Recovered(first) = result.unwrap().verdict else { panic!("no recovery") };
    assert_eq!((first.rows, first.persistence, calls), (vec![1], Persistence::Transient, 4));
    let (result, calls) = run(recover, weights, 4);
    let last = fault(result);
    assert_eq!((last.rows, last.persistence, calls), (vec![1], Persistence::Persistent, 4));
    let (result, calls) = run(recover, FloatWeights::nk(&[1.0, 3.0], 1, 2), 1);
    assert_eq!((fault(result).cause, calls), (Cause::Weights, 1));

    let (verifier, mut calls) = (LinearVerifier::new(weights, recover).unwrap(), 0);
    let result = verifier.run(weights, batch, &mut [0.0; 2], |_| {
        calls += 1;
        if calls == 1 { Ok(()) } else { Err(Error::Io(std::io::ErrorKind::Other.into())) }
    });
    assert!(matches!((result, calls), (Err(Error::Io(_)), 2)));
}

#[test]
#[cfg(unix)]
fn an_input_that_changes_under_run_is_never_recovered_from() {
    use std::os::unix::fs::FileExt;
    let weights = FloatWeights::nk(&[1.0_f32, 2.0], 1, 2);
    for options in [Options::new().check(Check::Strict), Options::new().on_fault(OnFault::Recover)]
    {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(bytemuck::bytes_of(&[1.0_f32; 2]), 0).unwrap();
        // SAFETY: the file is this test's own. It changes under the map as failing memory would.
        let map = unsafe { memmap2::Mmap::map(&file) }.unwrap();
        let batch = FloatBatch::new(bytemuck::cast_slice(&map), 1);
        let (verifier, mut calls) = (LinearVerifier::new(weights, options).unwrap(), 0);
        let result = verifier.run(weights, batch, &mut [0.0], |y| {
            calls += 1;
            file.write_all_at(&5.0_f32.to_ne_bytes(), 0).unwrap();
            y[0] = if calls == 1 && options.check != Check::Strict { 3.0 } else { 7.0 };
            Ok(())
        });
        assert_eq!(fault(result).cause, Cause::Arguments);
    }
}
