//! `LinearVerifier` on products that are right, and on wrong arguments.

use crate::{backends, cases, refused, team};
use abft_core::Verdict as Judged;
use abft_core::float::Weights;
use abft_ops::InputErrorKind::{Limit, Shape};
use abft_ops::{
    Check, FloatBatch, FloatWeights, LinearVerifier, Options, Precision, Verdict, bf16, f16,
    with_threads,
};
use abft_testkit::allocator::{allocations, kept_by};
use abft_testkit::producer::{Order, Producer, Rounding, in_mode};
use abft_testkit::{Added, FloatCase, Real, normal, pick, seeded};
use rand::Rng;

/// Calls a generic function for each type.
macro_rules! each_type {
    ($function:ident($($argument:expr),*)) => {{
        $function::<f32>($($argument),*);
        $function::<abft_ops::bf16>($($argument),*);
        $function::<abft_ops::f16>($($argument),*);
    }};
}
pub(crate) use each_type;

fn judge_fairly<T: Real>(seed: u64) {
    let rng = &mut seeded(seed);
    let (case, producer) = (FloatCase::<T>::generate(rng), Producer::generate(rng));
    for options in backends() {
        case.assert_judged_fairly(&case.verifier(options), producer, rng.random::<u32>() as usize);
    }
}

#[test]
fn no_producer_and_no_input_raises_an_alarm() {
    (0..cases(600)).for_each(|seed| each_type!(judge_fairly(seed)));
}

#[test]
#[cfg(unix)]
fn nothing_is_read_past_a_slice() {
    fn check<T: Real>(seed: u64) {
        let case = FloatCase::<T>::generate(&mut seeded(seed));
        let y = case.multiplied(false);
        abft_testkit::allocator::guarded(|| {
            for options in backends() {
                let case = case.clone();
                case.verify(&case.verifier(options), &y.clone()).unwrap();
            }
        });
    }
    (0..cases(60)).for_each(|seed| each_type!(check(seed)));
}

/// The judge is also asked directly, since the screen keeps most rows from it.
#[test]
fn no_mode_of_the_cpu_raises_an_alarm() {
    fn check<T: Real>(seed: u64) {
        let rng = &mut seeded(seed);
        let (case, producer) = (FloatCase::<T>::generate(rng), Producer::generate(rng));
        let [theirs, building, ours] = [(); 3].map(|()| (pick(rng, &Rounding::ALL), rng.random()));
        let outside = in_mode(theirs.0, theirs.1, || case.multiplied(producer.rounds_twice));
        let ((m, n, k), gap) = (case.sizes, case.gap);
        let weights = match case.k_major {
            true => Weights::kn(&case.w, k, n, n + gap).unwrap(),
            false => Weights::nk(&case.w, n, k, k + gap).unwrap(),
        };
        for y in [outside, case.produced(producer)] {
            for options in backends() {
                let verifier = in_mode(building.0, building.1, || case.verifier(options));
                let result = in_mode(ours.0, ours.1, || case.verify(&verifier, &y));
                assert!(result.is_ok(), "seed {seed}: {result:?}");
            }
            for i in 0..m {
                let (x, y) = (&case.x[i * (k + gap)..][..k], &y[case.place(i, 0)..][..n]);
                let start = if case.added == Added::Matrix { case.place(i, 0) } else { 0 };
                let addend = (case.added != Added::Nothing).then(|| &case.addend[start..][..n]);
                let judge = || weights.verify_row(x, addend, y, case.precision).unwrap();
                assert_ne!(in_mode(ours.0, ours.1, judge), Judged::Fault, "seed {seed}");
            }
        }
    }
    (0..cases(600)).for_each(|seed| each_type!(check(seed)));
}

#[test]
fn the_worst_round_off_is_no_fault_and_a_tenth_more_is() {
    // After a first term of 1, every addition loses almost a whole step.
    let small = f32::EPSILON * 0.999;
    let value = |which, _, p| if which == 0 || p == 0 { 1.0 } else { small };
    let case = FloatCase::<f32>::from_fn((1, 1, 4000), (Added::Nothing, false, 0), value);
    let y = case.produced(Producer { rounding: Rounding::TowardZero, ..Producer::PLAIN });
    assert_eq!(y, [1.0]);
    for options in backends() {
        let verifier = case.verifier(options);
        let found = case.verify(&verifier, &y).unwrap();
        assert_eq!((found.verdict, found.judged, found.unchecked), (Verdict::Clean, 1, 0));
        assert!(case.verify(&verifier, &[1.0 - 400.0 * small]).is_err());
    }
}

/// Layers as models have them, by a number.
fn realistic<T: Real>(style: u64, sizes @ (_, _, k): (usize, usize, usize)) -> FloatCase<T> {
    let (rng, scale) = (&mut seeded(style), (k as f32).sqrt().recip());
    let added = [Added::Bias, Added::Nothing, Added::Matrix][style as usize % 3];
    FloatCase::from_fn(sizes, (added, style % 2 == 1, 0), |which, row, column| {
        let value = normal(rng);
        match (style, which) {
            // Behind a ReLU, with rows of padding.
            (0, 0) => value.max(0.0) * f32::from(row % 5 != 0),
            // Terms of one sign, as in a trained last layer.
            (1, 0) => value.abs(),
            (1, 1) => value.abs() * scale * scale,
            // Behind a LayerNorm, with outlier features.
            (2 | 3, 0) if column % 97 == 0 => 40.0 + value,
            // Outputs of very different sizes.
            (3, 1) => value * scale * [1.0, 0.01, 20.0, 0.3, 0.0][row % 5],
            // Embeddings near zero, and then under a bias that dwarfs them.
            (4 | 6, 0) => value * 1e-3,
            (5, 0) => 0.7,
            (_, 1) => value * scale,
            _ => value,
        }
    })
}

#[test]
fn under_one_clean_row_in_a_thousand_is_judged() {
    fn check<T: Real>(style: u64) {
        let (mut rows, mut judged) = (0, vec![0; backends().len()]);
        for (n, k) in [(1, 1), (1, 300), (300, 1), (13, 40), (128, 128), (520, 200)] {
            let case = realistic::<T>(style, (cases(400) as usize, n, k));
            let outputs = [case.multiplied(false), case.multiplied(true)];
            rows += 2 * case.sizes.0;
            for (options, judged) in backends().into_iter().zip(&mut judged) {
                for y in &outputs {
                    let found = case.verify(&case.verifier(options), y).unwrap();
                    assert_eq!(found.verdict, Verdict::Clean);
                    *judged += found.judged;
                }
            }
        }
        let about = format!("{:?}, style {style}: {judged:?} of {rows}", T::GRID);
        assert!(judged.iter().all(|judged| 1000 * judged < rows), "{about}");
    }
    (0..7).for_each(|style| each_type!(check(style)));
}

#[test]
fn rounded_operands_pass_the_screen_only_if_they_are_declared() {
    for precision in [Precision::Tf32, Precision::Bf16] {
        let plain = FloatCase::<f32>::typical(&mut seeded(0), (20, 300, 64));
        let case = FloatCase { precision, ..plain.clone() };
        let mut y = case.produced(Producer { order: Order::Lanes(4), ..Producer::PLAIN });
        let verifiers =
            Vec::from_iter(backends().into_iter().map(|options| case.verifier(options)));
        for verifier in &verifiers {
            assert_eq!(case.verify(verifier, &y).unwrap().judged, 0);
            assert!(plain.verify(verifier, &y).is_err());
        }
        y[7] += 1.0;
        assert!(verifiers.iter().all(|verifier| case.verify(verifier, &y).is_err()));
    }
}

#[test]
fn rows_that_cannot_be_judged_are_counted_and_hide_no_other() {
    let weights = FloatWeights::nk(&[2.0_f32, 2.0, 0.0, 1.0], 2, 2);
    let batch = FloatBatch::new(&[f32::NAN, 1.0, 3e38, 1.0, 1.0, 2.0], 3);
    let y = [f32::NAN, f32::NAN, f32::INFINITY, 1.0, 6.0, 2.0];
    for options in backends() {
        let verifier = LinearVerifier::new(weights, options).unwrap();
        let found = verifier.verify(weights, batch, &y).unwrap();
        assert_eq!((found.verdict, found.judged, found.unchecked), (Verdict::Unchecked, 1, 2));
        for at in [3, 4] {
            let mut y = y;
            y[at] += 1.0;
            assert_eq!(crate::fault(verifier.verify(weights, batch, &y)).rows, [at / 2]);
        }
        let masked = weights.bias(&[f32::NEG_INFINITY, 0.0]);
        let found =
            LinearVerifier::new(masked, options).unwrap().verify(masked, batch, &y).unwrap();
        assert_eq!((found.verdict, found.judged, found.unchecked), (Verdict::Unchecked, 0, 3));
        for check in [Check::Off, Check::Paper] {
            let verifier = LinearVerifier::new(weights, options.check(check)).unwrap();
            let found = verifier.verify(weights, batch, &[9.0; 6]).unwrap();
            assert_eq!((found.verdict, found.unchecked), (Verdict::Unchecked, 3));
        }
    }
}

#[test]
fn a_quarter_of_a_million_outputs_are_screened() {
    fn check<T: Real>() {
        let case = FloatCase::<T>::typical(&mut seeded(0), (2, cases(250_000) as usize + 3, 8));
        let mut y = case.multiplied(true);
        let verifier = case.verifier(Options::new());
        assert_eq!(case.verify(&verifier, &y).unwrap().judged, 0);
        let last = y.last_mut().unwrap();
        *last = T::nearest((*last).into() as f32 + 0.5);
        assert_eq!(crate::fault(case.verify(&verifier, &y)).rows, [1]);
    }
    each_type!(check());
}

#[test]
fn it_takes_at_most_seven_hundredths_of_the_weights_and_then_allocates_nothing() {
    fn check<T: Real>(n: usize, k: usize, k_major: bool) {
        let case = FloatCase::<T>::from_fn((3, n, k), (Added::Bias, k_major, 0), |_, _, _| 0.5);
        let (y, mut verifier) = (case.multiplied(false), None);
        let options = backends().pop().unwrap();
        let heap = kept_by(|| verifier = Some(case.verifier(options)));
        let verifier = verifier.unwrap();
        let bytes = size_of_val(&verifier) + heap.iter().map(|block| block.1).sum::<usize>();
        assert_eq!(bytes, verifier.size_bytes());
        assert!(100 * bytes <= 7 * size_of_val(&case.w[..]), "{bytes} bytes for {n} × {k}");
        assert_eq!(allocations(|| drop(case.verify(&verifier, &y).unwrap())), 0);
    }
    for (n, k) in [(128, 128), (129, 129), (160, 129), (128, 1000), (1000, 128)] {
        each_type!(check(n, k, false));
        each_type!(check(n, k, true));
    }
    for (n, k) in [(2000, 13), (1000, 16), (500, 32), (300, 64)] {
        each_type!(check(n, k, false));
    }
}

#[test]
fn threads_find_the_same_rows() {
    let case = FloatCase::<f32>::typical(&mut seeded(0), (301, 200, 300));
    let mut y = case.multiplied(false);
    let rows = [0, 16, 150, 299, 300];
    rows.iter().for_each(|&row| y[case.place(row, row / 2)] += 0.1);
    for options in backends() {
        let verifier = case.verifier(options);
        let found = with_threads(3, team, || case.verify(&verifier, &y));
        assert_eq!(crate::fault(found).rows, rows);
    }
}

#[test]
fn wrong_arguments_are_refused_by_name() {
    let (w, options) = ([1.0_f32; 6], Options::new());
    let new = |weights| LinearVerifier::new(weights, options);
    refused(new(FloatWeights::nk(&w, 2, 4)), Shape, "has 6 values, expected 2 rows of 4");
    refused(new(FloatWeights::kn(&w, 2, 3).stride(2)), Shape, "stride 2, less than a row of 3");
    refused(new(FloatWeights::nk(&w, 2, 3).stride(usize::MAX)), Shape, "too few");
    refused(new(FloatWeights::nk(&w, 2, 3).bias(&w)), Shape, "6 bias values for 2 outputs");
    refused(new(FloatWeights::nk(&[], LinearVerifier::MAX_N + 1, 0)), Limit, "n is 16777217");
    refused(new(FloatWeights::nk(&[], 0, LinearVerifier::MAX_K + 1)), Limit, "k is 1048577");

    let (weights, batch) = (FloatWeights::nk(&w, 2, 3), FloatBatch::new(&w, 2));
    let (verifier, y) = (new(weights).unwrap(), [3.0; 4]);
    let verify = |batch| verifier.verify(weights, batch, &y);
    assert_eq!(verify(batch).unwrap().verdict, Verdict::Clean);
    refused(verify(FloatBatch::new(&w, usize::MAX)), Shape, "the input has 6 values");
    refused(verify(batch.stride(4)), Shape, "the input has 6 values, too few");
    refused(verify(batch.output_stride(3)), Shape, "the output has 4 values, too few");
    refused(verify(batch.addend(&w)), Shape, "6 addends for 2 outputs");
    refused(verify(batch.addend_rows(&w, 0)), Shape, "the addend has stride 0");
    refused(verifier.verify_weights(FloatWeights::kn(&w, 3, 2)), Shape, "are f32 [k = 3, n = 2]");
    refused(verifier.verify_weights(FloatWeights::nk(&[f16::ONE; 6], 2, 3)), Shape, "are f16");
    refused(verifier.verify_weights(FloatWeights::nk(&[bf16::ONE; 6], 2, 3)), Shape, "are bf16");
    let biased = weights.bias(&w[..2]);
    refused(verifier.verify(biased, batch, &y), Shape, "is for f32 [n = 2, k = 3] without a bias");
    refused(new(biased).unwrap().verify(biased, batch.addend(&w[..2]), &y), Shape, "has a bias");
    let never = |_: &mut [f32]| unreachable!("the arguments are wrong");
    refused(verifier.run(weights, batch, &mut [0.0; 5], never), Shape, "the output has 5 values");

    // A stride that only one row has is never used.
    let lone = FloatBatch::new(&w, 1).stride(usize::MAX).output_stride(usize::MAX);
    assert!(verify(lone).is_ok() && verifier.verify(weights, lone, &[3.0, 4.0]).is_err());
}
