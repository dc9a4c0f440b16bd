//! Inputs at the edges of a layer's range, and beyond them.

use crate::{backends, cases, refused};
use abft_ops::InputErrorKind::{Limit, Shape, Value};
use abft_ops::{
    Dynamic, Granularity, Input, Linear, Output, Quant, QuantizedWeights, Verdict, Weights,
};
use abft_testkit::{bytes, reference, seeded, weights};
use rand::Rng;

fn quant(scale: f32, zero_point: i32) -> Quant {
    Quant::new(scale, zero_point).unwrap()
}

fn layer(b: &[i8], n: usize, k: usize) -> Linear {
    Linear::builder(Weights::nk(b, n, k)).build().unwrap()
}

#[test]
fn no_rows_or_no_columns_give_an_empty_result() {
    layer(&[1, 2], 1, 2).run_i32(Input::<u8>::new(&[], 0), &mut []).unwrap();
    layer(&[], 0, 2).run_i32(Input::new(&[1_u8, 2], 1), &mut []).unwrap();
    layer(&[], 0, 2).run_dynamic(Input::new(&[1.0, 2.0], 1), Dynamic::per_row(), &mut []).unwrap();
    let endless = Input::new(&[], usize::MAX);
    layer(&[], 0, 0).run_dynamic(endless, Dynamic::per_row(), &mut []).unwrap();
}

#[test]
fn no_inputs_give_the_bias() {
    for options in backends() {
        let builder = Linear::builder(Weights::nk::<i8>(&[], 2, 0)).bias(&[3.0, -1.0]);
        let (layer, mut codes, mut reals) =
            (builder.options(options).build().unwrap(), [0; 4], [0.0; 2]);
        layer.run_u8(Input::<u8>::new(&[], 2), quant(0.5, 10), &mut codes).unwrap();
        layer.run_dynamic(Input::new(&[], 1), Dynamic::per_tensor(), &mut reals).unwrap();
        assert_eq!((codes, reals), ([16, 8, 16, 8], [3.0, -1.0]));
    }
}

#[test]
fn the_longest_product_is_exact_and_a_longer_one_is_refused() {
    let k = Linear::MAX_K;
    for options in backends() {
        let b = [vec![-128_i8; k], vec![127; k]].concat();
        let builder = Linear::builder(Weights::nk(&b, 2, k)).zero_points(&[127, -128]);
        let layer = builder.bias_i32(&[i32::MIN, i32::MAX]).options(options).build().unwrap();
        let (a, mut raw, mut reals) = (vec![255_u8; k], [0; 2], [0.0; 2]);
        layer.run_i32(Input::new(&a, 1), &mut raw).unwrap();
        layer.run_f32(Input::new(&a, 1), &mut reals).unwrap();
        assert_eq!(raw, [-2_130_739_200, 2_130_739_200]);
        assert_eq!(reals, [-4_278_222_848.0, 4_278_222_848.0]);
    }
    let k = Linear::MAX_WIDE_K + 1;
    refused(Linear::builder(Weights::nk::<i8>(&[], 0, k)).build(), Limit, "k is 1048577");
    refused(Linear::builder(Weights::nk::<i8>(&[], usize::MAX, 0)).build(), Limit, "n is");
}

/// Equal weights give equal checksums, so that nothing cancels in the check's 32-bit partial sums.
#[test]
fn long_rows_of_the_largest_activations_raise_no_false_alarm() {
    let (m, k) = (7, 4200);
    let low_digit = |weight: &i8| (abft_core::gemm::keyed_sum(&[*weight]) as i16).unsigned_abs();
    let weight = (i8::MIN..=i8::MAX).max_by_key(low_digit).unwrap();
    assert!(low_digit(&weight) > 32_000);
    for options in backends() {
        let b = vec![weight; k];
        let layer = Linear::builder(Weights::nk(&b, 1, k)).options(options).build().unwrap();
        let (mut unsigned, mut signed) = (vec![0; m], vec![0; m]);
        layer.run_i32(Input::new(&vec![u8::MAX; m * k], m), &mut unsigned).unwrap();
        layer.run_i32(Input::new(&vec![i8::MAX; m * k], m), &mut signed).unwrap();
        let column = i32::from(weight) * k as i32;
        assert_eq!((unsigned, signed), (vec![255 * column; m], vec![127 * column; m]));
    }
}

#[test]
fn large_multipliers_clamp_at_the_right_end() {
    for options in backends() {
        let layer = Linear::builder(Weights::nk(&[127_i8, -128, 0, 1], 4, 1))
            .options(options)
            .build()
            .unwrap();
        let mut out = [0; 4];
        layer.run_u8(Input::new(&[255_u8], 1), quant(1e-30, 100), &mut out).unwrap();
        assert_eq!(out, [255, 0, 100, 255]);
        layer.run_u8(Input::new(&[3_u8], 1), quant(0.25, 100), &mut out).unwrap();
        assert_eq!(out, [255, 0, 100, 112]);
    }
}

#[test]
fn quantizing_rounds_ties_to_even_and_saturates() {
    let (mut unsigned, mut signed) = ([0_u8; 4], [0_i8; 4]);
    quant(0.5, 0).quantize(&[0.25, 0.75, 1.25, 1.75], &mut unsigned).unwrap();
    assert_eq!(unsigned, [0, 2, 2, 4]);
    quant(0.5, 1).quantize(&[0.25, 0.75, 1.25, 1.75], &mut unsigned).unwrap();
    assert_eq!(unsigned, [1, 3, 3, 5]);
    let huge = [f32::INFINITY, 1e30, -1e30, f32::NEG_INFINITY];
    quant(0.5, 200).quantize(&huge, &mut unsigned).unwrap();
    quant(0.5, -100).quantize(&huge, &mut signed).unwrap();
    assert_eq!((unsigned, signed), ([255, 255, 0, 0], [127, 127, -128, -128]));
    refused(
        quant(1.0, 0).quantize(&[0.0, 0.0, f32::NAN, 0.0], &mut unsigned),
        Value,
        "values[2] is NaN",
    );
    refused(quant(1.0, 200).quantize(&huge, &mut signed), Value, "200");

    let mut reals = [0.0; 2];
    quant(0.5, -3).dequantize(&[-128_i8, 127], &mut reals).unwrap();
    assert_eq!(reals, [-62.5, 65.0]);
}

#[test]
fn bad_scales_zero_points_and_bias_are_refused() {
    let builder = Linear::builder(Weights::nk(&[1_i8, 2], 2, 1));
    for scale in [0.0, -1.0, 1e-40, f32::NAN, f32::INFINITY] {
        refused(Quant::new(scale, 0), Value, &format!("{scale:?}"));
        refused(builder.scale(scale).build(), Value, &format!("weight scale is {scale:?}"));
        refused(builder.scales(&[1.0, scale]).build(), Value, &format!("scales[1] is {scale:?}"));
    }
    refused(Quant::new(1.0, 256), Value, "256");
    refused(builder.zero_points(&[0, 128]).build(), Value, "points[1] is 128");
    refused(builder.bias(&[0.0, f32::NAN]).build(), Value, "bias[1] is NaN");
    refused(builder.bias_i32(&[0]).build(), Shape, "1 bias values for 2");

    let (layer, input) = (builder.scale(1e-30).build().unwrap(), Input::new(&[1_u8], 1));
    refused(layer.run_i32(input.quant(quant(1.0, -1)), &mut [0; 2]), Value, "is -1");
    refused(layer.run_u8(input, quant(1.0, -1), &mut [0; 2]), Value, "output zero point is -1");
    refused(layer.run_u8(input.quant(quant(1e-30, 0)), quant(1.0, 0), &mut [0; 2]), Value, "1e-30");
    let layer = builder.scale(1e30).build().unwrap();
    refused(layer.run_f32(input.quant(quant(1e30, 0)), &mut [0.0; 2]), Value, "overflows");
}

#[test]
fn bad_shapes_are_refused_before_anything_is_written() {
    let (layer, a, mut out) = (layer(&[1; 6], 2, 3), [1_u8; 6], [7; 4]);
    refused(
        layer.run_i32(Input::new(&a[1..], 2), &mut out),
        Shape,
        "has 5 values, expected 2 rows of 3",
    );
    refused(layer.run_i32(Input::new(&a, 2), &mut out[1..]), Shape, "output has 3 values");
    refused(layer.run_i32(Input::new(&a, 2).stride(2), &mut out), Shape, "stride 2");
    refused(layer.run_i32(Input::new(&a, 2).stride(usize::MAX), &mut out), Shape, "too few");
    refused(layer.run_i32(Input::new(&a, usize::MAX), &mut out), Shape, "expected");
    refused(layer.run_i32(Input::new(&a, 2).row_quants(&[]), &mut out), Shape, "0 row quants");
    refused(layer.run_i32(Input::new(&a, 2).checksums(&[0]), &mut out), Shape, "1 input checksums");
    refused(Linear::builder(Weights::kn(&a, 2, 2)).build(), Shape, "has 6 values");
    assert_eq!(out, [7; 4]);
    // One row needs no stride at all.
    let far = Output::new(&mut out).stride(usize::MAX);
    layer.run_i32(Input::new(&a, 1).stride(usize::MAX), far).unwrap();
    assert_eq!(out, [3, 3, 7, 7]);
}

#[test]
fn dynamic_quantization_refuses_what_is_not_finite_anywhere() {
    for options in backends() {
        let layer =
            Linear::builder(Weights::nk(&[1_i8; 19], 1, 19)).options(options).build().unwrap();
        for (at, bad) in (0..38).zip([f32::NAN, f32::INFINITY, f32::NEG_INFINITY].repeat(13)) {
            let mut x = [1.0; 38];
            x[at] = bad;
            for how in [Dynamic::per_tensor(), Dynamic::per_row()] {
                let words = format!("input[{}][{}] is {bad}", at / 19, at % 19);
                refused(layer.run_dynamic(Input::new(&x, 2), how, &mut [0.0; 2]), Value, &words);
            }
        }
    }
}

#[test]
fn degenerate_ranges_give_finite_output() {
    let layer =
        Linear::builder(Weights::nk(&[100_i8, -7], 1, 2)).scale(1e-3).bias(&[2.0]).build().unwrap();
    for x in [[0.0, 0.0], [1e-45, -1e-40], [1e-38, 1e-38], [-1e-30, 0.0]] {
        let mut out = [0.0];
        layer.run_dynamic(Input::new(&x, 1), Dynamic::per_tensor(), &mut out).unwrap();
        assert_eq!(out, [2.0], "{x:?}");
    }
    let mut out = [0.0];
    layer.run_dynamic(Input::new(&[f32::MAX, f32::MIN], 1), Dynamic::per_row(), &mut out).unwrap();
    assert!((out[0] / f32::MAX - 0.107).abs() < 1e-3, "{out:?}");
}

#[test]
fn per_row_results_do_not_depend_on_the_batch() {
    let (layer, x) = (layer(&[3, -5], 1, 2), [0.011, 0.007, 900.0, -400.0]);
    let (mut alone, mut together, mut per_tensor) = ([0.0], [0.0; 2], [0.0; 2]);
    layer.run_dynamic(Input::new(&x[..2], 1), Dynamic::per_row(), &mut alone).unwrap();
    layer.run_dynamic(Input::new(&x, 2), Dynamic::per_row(), &mut together).unwrap();
    layer.run_dynamic(Input::new(&x, 2), Dynamic::per_tensor(), &mut per_tensor).unwrap();
    assert_eq!(alone[0], together[0]);
    assert_ne!(alone[0], per_tensor[0]);
}

#[test]
fn float_weights_are_quantized_symmetrically() {
    let floats = [255.0, -64.0, 0.0, 0.0, -127.5, 3.0];
    let all = QuantizedWeights::new(&floats, 3, 2, Granularity::PerTensor).unwrap();
    assert_eq!((all.codes(), all.scales()), (&[127, -32, 0, 0, -64, 2][..], &[2.0][..]));
    let each = QuantizedWeights::new(&floats, 3, 2, Granularity::PerChannel).unwrap();
    assert_eq!(each.codes(), [127, -32, 0, 0, -128, 3]);
    assert_eq!(each.scales(), [2.0, f32::EPSILON, 1.0]);
    refused(
        QuantizedWeights::new(&[0.0, f32::NAN], 1, 2, Granularity::PerTensor),
        Value,
        "weights[1]",
    );
}

#[test]
fn a_wide_layer_runs_if_its_weights_cannot_overflow() {
    let shapes = [(2, 100, 50_176), (1, 17, 131_072)];
    for (options, (m, n, k)) in backends().into_iter().flat_map(|o| shapes.map(|shape| (o, shape)))
    {
        let n = if cases(10) < 10 { n.min(5) } else { n };
        let (a, b) = (bytes(&mut seeded(1), m * k), weights(&mut seeded(2), n * k));
        let builder = Linear::builder(Weights::nk(&b, n, k)).zero_point(1).options(options);
        let mut out = vec![0; m * n];
        builder.build().unwrap().run_i32(Input::new(&a, m).quant(quant(1.0, 9)), &mut out).unwrap();
        let a = Vec::from_iter(a.iter().map(|&a| i32::from(a) - 9));
        let b = Vec::from_iter(b.iter().map(|&b| i32::from(b) - 1));
        assert!(out.into_iter().map(i64::from).eq(reference::product(&a, &b, (m, n, k))));
    }
}

#[test]
fn the_widest_product_that_fits_is_exact_and_the_next_names_its_column() {
    // 255 · 128 · 65,793 is 127 below the largest i32.
    let k = 65_794;
    let mut b = [vec![1_i8; k], vec![-128; k]].concat();
    let error = "column 1 could reach 2147516160";
    refused(Linear::builder(Weights::nk(&b, 2, k)).build(), Limit, error);
    // The zero point makes the result small, but not the accumulator.
    refused(Linear::builder(Weights::nk(&b, 2, k)).zero_points(&[0, -128]).build(), Limit, error);
    let paper = abft_ops::Options::new().check(abft_ops::Check::Paper);
    refused(
        Linear::builder(Weights::nk(&[-1_i8; 70_000], 1, 70_000)).options(paper).build(),
        Limit,
        "is 70000",
    );
    b[k] = 0;
    refused(Linear::builder(Weights::nk(&b, 2, k)).zero_points(&[0, 1]).build(), Limit, "column 1");
    for options in backends() {
        let builder = Linear::builder(Weights::nk(&b, 2, k)).bias_i32(&[0, -1000]);
        let (layer, a) = (builder.options(options).build().unwrap(), vec![255_u8; k]);
        let (mut raw, mut reals) = ([0; 2], [0.0; 2]);
        layer.run_i32(Input::new(&a, 1), &mut raw).unwrap();
        layer.run_f32(Input::new(&a, 1), &mut reals).unwrap();
        assert_eq!((raw, reals[1]), ([16_777_470, -2_147_483_520], -2_147_484_520.0));
        let saved = layer.to_bytes().unwrap();
        assert_eq!(Linear::from_bytes(&saved, options).unwrap().k(), k);
    }
}

#[test]
fn the_check_of_a_dynamic_scale_raises_no_false_alarm() {
    let (layer, rng) = (layer(&[1, 1], 1, 2), &mut seeded(0));
    let mut size = || match rng.random_range(0..4) {
        0 => 0.0,
        1 => rng.random_range(0.0075..0.0157),
        _ => f32::from_bits(rng.random_range(0..f32::INFINITY.to_bits())),
    };
    for round in 0..cases(200_000) {
        let (x, how) = ([-size(), size()], Dynamic::per_tensor().reduce_range(round % 2 == 0));
        assert_eq!(
            layer.run_dynamic(Input::new(&x, 1), how, &mut [0.0]).ok(),
            Some(Verdict::Clean),
            "{x:?}"
        );
    }
}
