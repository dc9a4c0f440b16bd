//! The operators against the reference, with nothing from the `inject` feature.
//!
//! The tests of `abft-ops` turn that feature on, which changes the kernels. `cargo xtask ci plain`
//! builds this file alone and optimized, so that it runs the code that users get.

use abft_ops::{Backend, Bits, Check, OnFault, Options, RowFormat};
use abft_testkit::{BagCase, LinearCase, seeded};

fn every_option() -> impl Iterator<Item = Options> {
    let checks = [Check::Off, Check::Paper, Check::Default, Check::Strict];
    let responses = [OnFault::Report, OnFault::Recover].repeat(2);
    let of = move |backend| {
        let each = checks.into_iter().zip(responses.clone());
        each.map(move |(check, on_fault)| {
            Options::new().backend(backend).check(check).on_fault(on_fault)
        })
    };
    Backend::available().flat_map(of)
}

fn assert_both(linear: &LinearCase, bags: &BagCase) {
    let (products, sums) = (linear.expected(), bags.expected());
    for options in every_option() {
        linear.assert_gives(&products, options);
        bags.assert_gives(&sums, options);
    }
}

#[test]
fn generated_cases_match_the_reference() {
    for seed in 0..500 {
        let rng = &mut seeded(seed);
        assert_both(&LinearCase::generate(rng), &BagCase::generate(rng));
    }
}

#[test]
fn calls_that_are_split_over_threads_match_the_reference() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let formats =
        [RowFormat::fused(Bits::Eight, 64), RowFormat::tbe(Bits::Four, 50), RowFormat::f16(32)];
    for (seed, shape) in [(300, 1000, 24), (4, 4100, 1000), (2000, 40, 200)].into_iter().enumerate()
    {
        let rng = &mut seeded(seed as u64);
        let bags = BagCase::with_shape(rng, formats[seed], 5000, [0, 1, 90].repeat(400));
        let linear = LinearCase::with_shape(rng, shape);
        pool.install(|| assert_both(&linear, &bags));
    }
}
