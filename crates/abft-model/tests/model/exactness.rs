//! Models against the reference interpreter, and the same bits however they are run.

use crate::{backends, cases, ranker, team};
use abft_model::{Check, Graph, Model, OnFault, Options, single_threaded, with_threads};
use abft_testkit::model::{Data, GraphCase, Precision, Ranker, Requests, erf};
use abft_testkit::seeded;
use std::num::NonZeroUsize;

/// `ABFT_GRAPHS=20000` makes it a long run.
#[test]
fn random_graphs_give_the_reference_and_raise_no_alarm() {
    let count = std::env::var("ABFT_GRAPHS").map_or(cases(400), |count| count.parse().unwrap());
    for seed in 0..count {
        println!("seed {seed}");
        let case = GraphCase::generate(&mut seeded(seed));
        let (expected, mut model) = (case.expected(), case.build(Options::new()));
        for options in backends() {
            for (check, slice) in
                [(Check::Default, 0), (Check::Strict, 5), (Check::Default, 1), (Check::Off, 0)]
            {
                model.set_options(options.check(check)).unwrap();
                model.set_slice(NonZeroUsize::new(slice));
                case.assert_gives(&expected, &model);
            }
        }
        let loaded = Model::from_bytes(&model.to_bytes().unwrap(), Options::new()).unwrap();
        case.assert_gives(&expected, &loaded);
        assert_eq!(loaded.steps().len(), model.steps().len());
    }
}

#[test]
fn rankers_give_the_same_bits_on_every_backend_thread_count_and_slice() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let count = cases(150) as usize;
    for (at, kind) in Ranker::ALL.into_iter().enumerate() {
        let precision = [Precision::Static, Precision::Floats, Precision::Dynamic][at % 3];
        let (mut model, requests) = ranker(kind, precision, Options::new(), count);
        let expected = single_threaded(|| requests.bits(&model, count));
        assert!(expected[0].iter().any(|&bits| bits != expected[0][0]), "{kind:?} gives one score");
        for (options, slice) in
            backends().into_iter().flat_map(|it| [(it, 0), (it.on_fault(OnFault::Recover), 7)])
        {
            model.set_options(options).unwrap();
            model.set_slice(NonZeroUsize::new(slice));
            assert!(pool.install(|| requests.bits(&model, count)) == expected, "{kind:?}");
            assert!(with_threads(2, team, || requests.bits(&model, count)) == expected, "{kind:?}");
        }
    }
}

#[test]
fn quantized_rankers_are_close_to_their_floats() {
    let count = cases(60).max(6) as usize;
    for kind in Ranker::ALL {
        let scores = |precision| {
            let (model, requests) = ranker(kind, precision, Options::new(), count);
            requests.run(&model, count).0.pop().unwrap()
        };
        let floats = scores(Precision::Floats);
        let mean = floats.iter().sum::<f32>() / count as f32;
        let spread: f32 = floats.iter().map(|x| (x - mean).powi(2)).sum();
        for precision in [Precision::Static, Precision::Dynamic] {
            let error: f32 =
                floats.iter().zip(scores(precision)).map(|(a, b)| (a - b).powi(2)).sum();
            assert!(
                error > 0.0 && error < 0.1 * spread,
                "{kind:?} {precision:?}: {error} of {spread}"
            );
        }
    }
}

#[test]
fn a_request_that_is_not_finite_disturbs_no_other() {
    for (kind, precision) in [(Ranker::Dcn, Precision::Floats), (Ranker::Dlrm, Precision::Static)] {
        for options in backends() {
            let (model, mut requests) = ranker(kind, precision, options, 5);
            let before = requests.bits(&model, 5).remove(0);
            let Data::F32(dense) = requests.get_mut("dense") else { unreachable!() };
            (dense[13], dense[3 * 13 + 2]) = (f32::NAN, f32::INFINITY);
            let after = requests.bits(&model, 5).remove(0);
            assert_eq!([0, 2, 4].map(|at| before[at]), [0, 2, 4].map(|at| after[at]));
            assert_eq!(f32::from_bits(after[1]).is_nan(), precision == Precision::Floats);
        }
    }
}

/// The documented accuracy, over floats of every size.
#[test]
fn the_elementary_functions_are_within_three_units_in_the_last_place() {
    let step = 40_009 * 100 / cases(100) as usize;
    let values =
        Vec::from_iter((0..=u32::MAX).step_by(step).map(f32::from_bits).filter(|x| !x.is_nan()));
    let mut graph = Graph::new();
    let x = graph.input("x", &[values.len()]).unwrap();
    for (name, method) in ["exp", "sigmoid", "tanh", "log", "erf"].into_iter().zip([
        Graph::exp,
        Graph::sigmoid,
        Graph::tanh,
        Graph::log,
        Graph::erf,
    ]) {
        let y = method(&mut graph, x).unwrap();
        graph.output(name, y).unwrap();
    }
    let requests = Requests(vec![("x".into(), Data::F32(values.clone()))]);
    let outputs = requests.bits(&graph.build(Options::new()).unwrap(), 1);
    let exact: [fn(f64) -> f64; 5] =
        [f64::exp, |x| 1.0 / (1.0 + (-x).exp()), f64::tanh, f64::ln, erf];
    for (bits, exact) in outputs.iter().zip(exact) {
        for (&x, &bits) in values.iter().zip(bits) {
            let right = exact(x.into()) as f32;
            let flushed = bits == 0 && right < 2.0 * f32::MIN_POSITIVE * 1.01;
            assert!(
                flushed
                    || right.is_nan() && f32::from_bits(bits).is_nan()
                    || bits.abs_diff(right.to_bits()) <= 3,
                "{x:e} gives {:e}, not {right:e}",
                f32::from_bits(bits)
            );
        }
    }
}

#[cfg(all(unix, any(target_arch = "x86_64", target_arch = "aarch64")))]
#[test]
fn the_rounding_mode_of_the_thread_changes_no_bit() {
    use abft_testkit::rounding::{DIRECTIONS, rounding};
    let (model, requests) = ranker(Ranker::Dlrm, Precision::Static, Options::new(), 4);
    let (expected, bytes) = (requests.bits(&model, 4), model.to_bytes().unwrap());
    for (name, mode) in DIRECTIONS {
        let run = || requests.bits(&Model::from_bytes(&bytes, Options::new()).unwrap(), 4);
        assert!(rounding(mode, &run) == expected, "rounding {name}");
    }
}
