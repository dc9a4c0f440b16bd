//! The time of `LinearVerifier`, beside that of the f32 GEMM of `matrixmultiply`.

use crate::timing::{Samples, time, time_warm};
use abft_ops::{Backend, Options, Verdict, bf16, f16, single_threaded};
use abft_report::{origin, splice, table};
use abft_testkit::{FloatCase, Real, seeded, sgemm};
use anyhow::{Result, ensure};
use std::hint::black_box;
use std::time::Duration;

/// m, n and k.
type Sizes = (usize, usize, usize);

const CALLS: [Sizes; 12] = [
    (1, 16, 16),
    (1, 256, 512),
    (1, 1024, 1024),
    (1, 250_000, 64),
    (48, 512, 13),
    (48, 1, 256),
    (48, 64, 128),
    (48, 256, 512),
    (48, 1024, 1024),
    (48, 512, 3456),
    (48, 250_000, 64),
    (512, 1024, 1024),
];

type Contender<'a> = Box<dyn FnMut() -> Result<()> + 'a>;

/// The least microseconds that each contender took.
fn race(mut contenders: Vec<Contender<'_>>, budget: Duration) -> Result<Vec<f64>> {
    let (mut samples, places) = (Samples::default(), Vec::from_iter(0..contenders.len()));
    samples.race(&places, budget, |&place| {
        let call = &mut contenders[place];
        // Enough calls for about 50 µs, which the scheduler rarely interrupts.
        let count = (50_000.0 / time(1, |_| call())?.max(1.0)).ceil() as usize;
        time_warm(count, |_| call())
    })?;
    Ok(places.iter().map(|place| samples.least(&place.to_string()) / 1000.0).collect())
}

fn case<T: Real>(sizes: Sizes) -> FloatCase<T> {
    FloatCase::typical(&mut seeded(0), sizes)
}

fn product(sizes @ (m, n, k): Sizes) -> Contender<'static> {
    let (FloatCase { x, w, .. }, mut y) = (case::<f32>(sizes), vec![0.0; m * n]);
    let call = move || {
        sgemm(sizes, (&x, k), (&w, (1, k)), black_box(&mut y));
        Ok(())
    };
    Box::new(call)
}

fn check<T: Real>(sizes: Sizes, options: Options) -> Contender<'static> {
    let case = case::<T>(sizes);
    let (verifier, y) = (case.verifier(options), case.multiplied(false));
    let call = move || {
        let found = case.verify(&verifier, black_box(&y))?;
        ensure!((&found.verdict, found.judged) == (&Verdict::Clean, 0), "{sizes:?}: {found:?}");
        Ok(())
    };
    Box::new(call)
}

fn calls(options: Options, budget: Duration) -> Result<String> {
    let line = |sizes @ (m, n, k): Sizes| {
        let contenders = vec![
            product(sizes),
            check::<f32>(sizes, options),
            check::<bf16>(sizes, options),
            check::<f16>(sizes, options),
        ];
        let times = race(contenders, budget)?;
        let mut line = vec![format!("{m}, {n}, {k}")];
        line.extend(times.iter().map(|time| format!("{time:.2}")));
        line.push(format!("{:.1}%", 100.0 * times[1] / times[0]));
        Ok(line)
    };
    let lines = CALLS.into_iter().map(line).collect::<Result<Vec<_>>>()?;
    Ok(table(&["m, n, k", "GEMM", "f32", "bf16", "f16", "f32 / GEMM"], 1, lines))
}

/// What reads all the weights.
fn passes(options: Options, budget: Duration) -> Result<String> {
    let case = case::<f32>((1, 1024, 1024));
    let (verifier, mut wrong) = (case.verifier(options), case.multiplied(false));
    // The judge stops at the first wrong output.
    wrong[1023] += 1.0;
    let judge = || {
        ensure!(case.verify(&verifier, &wrong).is_err(), "a wrong output passed");
        Ok(())
    };
    let build = || {
        black_box(case.verifier(options));
        Ok(())
    };
    let scrub = || Ok(verifier.verify_weights(case.weights())?);
    let times = race(vec![Box::new(build), Box::new(scrub), Box::new(judge)], budget)?;
    Ok(format!(
        "For 1024 × 1024 in f32, `new` takes {:.0} µs, a whole scrub {:.0} µs, and a call with one \
         judged row {:.0} µs.",
        times[0], times[1], times[2]
    ))
}

/// Prints the times. Unless they are `quick` or for a `forced` backend, writes them into the docs.
pub fn run(forced: Option<Backend>, quick: bool) -> Result<()> {
    let backend = forced.map_or_else(abft_ops::backend, Ok)?;
    let options = Options::new().backend(backend);
    let budget = Duration::from_millis(if quick { 300 } else { 3000 });
    let (calls, passes) = single_threaded(|| (calls(options, budget), passes(options, budget)));
    let source = format!("`cargo xtask bench --floats` {}, with backend `{backend}`.", origin());
    let text = format!("{source}\n\n{}\n{}", calls?, passes?);
    println!("{text}");
    if quick || forced.is_some() { Ok(()) } else { splice(abft_report::SPEED, "verifier", &text) }
}
