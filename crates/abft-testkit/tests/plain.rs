//! The operators against the reference, with nothing from the `inject` feature.
//!
//! The tests of `abft-ops` turn that feature on, which changes the kernels. `cargo xtask ci plain`
//! builds this file alone and optimized, so that it runs the code that users get.

use abft_ops::{Backend, Bags, Bits, Check, EmbeddingBag, Features, OnFault, Options, RowFormat};
use abft_testkit::{BagCase, InteractionCase, LinearCase, float_bits, seeded};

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

#[test]
fn interactions_match_the_reference() {
    for seed in 0..100 {
        let case = InteractionCase::generate(&mut seeded(seed));
        let (inputs, expected) = (case.inputs(), case.expected());
        for options in every_option() {
            let mut out = vec![7.0_f32; expected.len()];
            case.build(options).unwrap().run(case.vectors(&inputs), &mut out).unwrap();
            assert!(out.iter().map(|x| x.to_bits()).eq(expected.iter().copied()), "seed {seed}");
        }
    }
}

#[test]
fn many_tables_on_many_threads_match_the_reference() {
    const REQUESTS: usize = 4000;
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    let shapes = [(RowFormat::fused(Bits::Eight, 16), 1), (RowFormat::tbe(Bits::Four, 50), 3)];
    let cases = shapes.map(|(format, length)| {
        BagCase::with_shape(&mut seeded(0), format, 5000, vec![length; REQUESTS]).summed()
    });
    let indices = cases.each_ref().map(|case| &case.indices[..]).concat();
    let lengths = shapes.map(|(_, length)| [length as i32; REQUESTS]);
    let features = Features::new(Bags::with_lengths(&indices, lengths.as_flattened()));
    let [first, second] = cases.each_ref().map(BagCase::expected);
    let expected = first.chunks(16).zip(second.chunks(50)).flat_map(|(a, b)| [a, b].concat());
    for options in every_option().filter(|options| options.check != Check::Paper) {
        let tables = cases.each_ref().map(|case| case.build(options).unwrap());
        let mut out = vec![7.0_f32; REQUESTS * 66];
        pool.install(|| EmbeddingBag::run_batched(&tables.each_ref(), features, &mut out)).unwrap();
        assert!(out.into_iter().map(float_bits).eq(expected.clone()), "{options:?}");
    }
}
