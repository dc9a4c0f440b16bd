//! Attention at real sizes, and sequences whose length differs from call to call.

use crate::{backends, cases, fault, refused};
use abft_model::InputErrorKind::{Index, Limit, Shape};
use abft_model::inject::{self, Region};
use abft_model::ops::{EmbeddingBag, Granularity, QuantizedWeights, RowFormat};
use abft_model::{
    Attention, Cause, Dynamic, Error, Graph, Model, Options, Tensor, single_threaded,
};
use abft_testkit::allocator::{allocations, growth};
use abft_testkit::seeded;
use rand::Rng;

const DIM: usize = 24;
const MOST: usize = 70;

/// Numbers from −1 to 1 that are the same on every machine.
fn numbers(len: usize, seed: usize) -> Vec<f32> {
    (0..len).map(|at| ((at * at * 31 + at * 7 + seed * 13) % 257) as f32 / 128.0 - 1.0).collect()
}

/// An encoder layer over `length` tokens, where the id 0 is padding. It has a fixed length, or not.
fn encoder(length: usize) -> Result<Model, Error> {
    let mut graph =
        if length == Graph::LENGTH { Graph::for_sequences(MOST)? } else { Graph::new() };
    let (tokens, places) = (graph.ids("tokens", &[length])?, graph.positions(length)?);
    let mut look_up = |name: &str, ids| {
        let table = EmbeddingBag::builder(RowFormat::f32(DIM))
            .quantize(&numbers(MOST * DIM, name.len()))?;
        graph.table(name, table).and_then(|table| graph.embedding(table, ids))
    };
    let (words, places) = (look_up("words", tokens)?, look_up("places", places)?);
    let (x, gain) = (graph.add(words, places)?, graph.constant("gain", &numbers(DIM, 1), &[DIM])?);
    let normal = graph.rms_norm(x, Some(gain), 1e-6)?;
    let weights =
        QuantizedWeights::new(&numbers(3 * DIM * DIM, 2), 3 * DIM, DIM, Granularity::PerChannel)?;
    let layer = graph.layer("qkv", weights.builder().build()?)?;
    let all = graph.linear_dynamic(layer, normal, Dynamic::per_tensor())?;
    let all = graph.reshape(all, &[length, 6, DIM / 2])?;
    let all = graph.transpose(all, 0, 1)?;
    let [q, k, v] = [0, 2, 4].map(|first| graph.slice(all, 0, first..first + 2));
    let (is_word, zero, hidden) =
        (graph.to_floats(tokens)?, graph.scalar(0.0)?, graph.scalar(f32::NEG_INFINITY)?);
    let mask = graph.choose(is_word, zero, hidden)?;
    let mixed = graph.attention([q?, k?, v?], Attention::new().mask(mask).causal())?;
    let mixed = graph.transpose(mixed, 0, 1)?;
    let mixed = graph.reshape(mixed, &[length, DIM])?;
    let (mixed, sum) = (graph.gelu(mixed)?, graph.silu(x)?);
    let sum = graph.add(sum, mixed)?;
    let y = graph.layer_norm(sum, Some(gain), Some(gain), 1e-5)?;
    let (last, whole) = (graph.select(y, 0, length - 1)?, graph.concat(&[y, x], 0)?);
    graph.output("last", last).and(graph.output("whole", whole))?;
    graph.build(Options::new())
}

fn tokens(count: usize, length: usize) -> Vec<i64> {
    (0..count * length).map(|at| (at * at % 11 * 6) as i64).collect()
}

/// The bits of all outputs, and the result.
fn run(model: &Model, count: usize, length: usize) -> (Vec<u32>, Result<(), Error>) {
    let (mut last, mut whole) = (vec![0.0; count * DIM], vec![0.0; count * 2 * length * DIM]);
    let (ids, shape) = (tokens(count, length), [count, length]);
    let inputs = [("tokens", Tensor::from(&ids).shape(&shape))];
    let result = model.run(&inputs, &mut [("last", &mut last), ("whole", &mut whole)]);
    (last.iter().chain(&whole).map(|it| it.to_bits()).collect(), result.map(drop))
}

fn bits(model: &Model, count: usize, length: usize) -> Vec<u32> {
    let (bits, result) = run(model, count, length);
    result.map(|()| bits).unwrap()
}

#[test]
fn each_length_gives_the_bits_of_a_model_that_has_only_that() -> Result<(), Error> {
    let mut model = encoder(Graph::LENGTH)?;
    assert_eq!(model.max_length(), Some(MOST));
    assert_eq!(model.outputs()[1].shape, [2 * Graph::LENGTH, DIM]);
    assert!(model.to_string().contains("floats [2·length, 24]"), "{model}");
    for length in (1..=MOST).rev().step_by(MOST / cases(MOST as u64) as usize) {
        let expected = bits(&encoder(length)?, 3, length);
        for options in backends() {
            model.set_options(options)?;
            assert!(bits(&model, 3, length) == expected, "length {length} with {options:?}");
        }
    }
    model.verify()
}

/// Never write this file again: it stands for those that users have saved.
#[test]
fn a_file_of_version_4_keeps_its_attention_and_its_free_length() -> Result<(), Error> {
    let saved =
        Model::from_bytes(include_bytes!("../data/sequences-v4.safetensors"), Options::new())?;
    for length in [1, 19, MOST] {
        assert!(bits(&saved, 2, length) == bits(&encoder(length)?, 2, length));
    }
    Ok(())
}

#[test]
fn threads_that_meet_at_new_lengths_agree() {
    let (model, lengths) = (encoder(Graph::LENGTH).unwrap(), 1..=cases(30) as usize);
    let all = || Vec::from_iter(lengths.clone().map(|length| bits(&model, 2, length)));
    let [first, second] =
        std::thread::scope(|it| [it.spawn(all), it.spawn(all)].map(|it| it.join().unwrap()));
    assert!(first == second && first == all());
    let (ids, mut last) = (tokens(2, 1), [0.0; 2 * DIM]);
    let inputs = [("tokens", Tensor::from(&ids).shape(&[2, 1]))];
    let call = || drop(single_threaded(|| model.run(&inputs, &mut [("last", &mut last)])).unwrap());
    assert_eq!(allocations(call), 0);
}

#[test]
fn a_corrupted_plan_of_one_length_is_found_and_repaired() -> Result<(), Error> {
    let mut model = encoder(Graph::LENGTH)?;
    let expected = [9, 10].map(|length| bits(&model, 2, length));
    inject::bytes(&mut model, Region::PlanAt(9))?[700] ^= 4;
    let (outputs, result) = run(&model, 2, 9);
    assert!(outputs.iter().all(|&it| f32::from_bits(it).is_nan()));
    assert_eq!(
        Some(fault(result)).map(|it| (it.cause, it.requests)),
        Some((Cause::Plan, vec![0, 1]))
    );
    assert!(bits(&model, 2, 10) == expected[1]);
    assert_eq!(fault(model.verify()).cause, Cause::Plan);
    assert_eq!(model.repair()?[0].name, "(plan)");
    assert!(bits(&model, 2, 9) == expected[0]);

    // What a new plan is made from must not get a new checksum.
    for region in [Region::Graph, Region::Factors("qkv")] {
        inject::bytes(&mut model, region)?[40] ^= 1;
        let (outputs, result) = run(&model, 2, 11);
        assert!(
            result.is_ok() && outputs == bits(&encoder(11)?, 2, 11)
                || fault(result).requests == [0, 1]
        );
        fault(model.verify());
        inject::bytes(&mut model, region)?[40] ^= 1;
    }
    model.verify()
}

#[test]
fn wrong_lengths_and_shapes_are_refused() -> Result<(), Error> {
    let model = encoder(Graph::LENGTH)?;
    refused(run(&model, 2, MOST + 1).1, Shape, "has the length 71, outside 1..=70");
    refused(run(&model, 2, 0).1, Shape, "has the length 0");
    refused(model.requests(&[("tokens", (&[1_i64; 6]).into())]), Shape, "must state its shape");
    let flat = Tensor::from(&[1_i64; 6]).shape(&[6]);
    refused(model.requests(&[("tokens", flat)]), Shape, "expected a batch of [length]");
    refused(
        model.requests(&[("tokens", flat.shape(&[2, 4]))]),
        Shape,
        "6 values for the shape [2, 4]",
    );
    refused(Graph::for_sequences(4097), Limit, "4097, outside 1..=4096");
    refused(Graph::new().ids("x", &[Graph::LENGTH]), Limit, "above the limit");

    let mut graph = Graph::for_sequences(8)?;
    let (x, fixed) = (graph.input("x", &[Graph::LENGTH, 4])?, graph.input("fixed", &[7, 4])?);
    refused(graph.add(x, fixed), Shape, "[length, 4] and [7, 4] do not broadcast");
    refused(graph.slice(fixed, 0, 0..Graph::LENGTH), Index, "0..8 is empty or outside 0..7");
    refused(
        graph.attention([x, x, fixed], Attention::new()),
        Shape,
        "are not [.., queries, depth]",
    );
    refused(graph.attention([x; 3], Attention::new().mask(x)), Shape, "does not fit the logits");
    refused(graph.layer_norm(x, Some(fixed), None, 0.0), Shape, "is [7, 4], expected [4]");
    let third = graph.select(x, 0, 2)?;
    graph.output("third", third)?;
    let short = [("x", Tensor::from(&[0.0; 8]).shape(&[1, 2, 4]))];
    refused(graph.build(Options::new())?.requests(&short), Index, "at the length 2: select");
    Ok(())
}

/// `softmax(q·kᵀ/√depth + mask)·v` for one head and one query, in f64.
fn attended(q: &[f32], [k, v, mask]: [&[f32]; 3]) -> Vec<f64> {
    let product =
        |key: &[f32]| key.iter().zip(q).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    let logits = k
        .chunks(q.len())
        .zip(mask)
        .map(|(key, &it)| product(key) / (q.len() as f64).sqrt() + f64::from(it));
    let most = logits.clone().fold(f64::MIN, f64::max);
    let powers = Vec::from_iter(logits.map(|it| (it - most).exp()));
    let (width, total) = (v.len() / mask.len(), powers.iter().sum::<f64>().max(1.0));
    let output = |at: usize| {
        v.chunks(width).zip(&powers).map(|(row, it)| f64::from(row[at]) * it).sum::<f64>()
    };
    (0..width).map(|at| output(at) / total).collect()
}

#[test]
fn attention_of_every_size_has_no_false_alarm_on_huge_logits_or_infinite_masks() -> Result<(), Error>
{
    let rng = &mut seeded(35);
    for case in 0..cases(60) as usize {
        let (heads, queries, keys) = (1 + case % 3, 1 + case * 7 % 150, rng.random_range(1..70));
        let (depth, width) = (rng.random_range(1..40), rng.random_range(1..40));
        let shapes = [[queries, depth], [keys, depth], [keys, width], [queries, keys]];
        let (names, mut graph) = (["q", "k", "v", "mask"], Graph::new());
        let [q, k, v, mask] =
            [0, 1, 2, 3].map(|at| graph.input(names[at], &[&[heads][..], &shapes[at]].concat()));
        let y = graph.attention([q?, k?, v?], Attention::new().mask(mask?))?;
        graph.output("y", y)?;
        let mut model = graph.build(Options::new())?;

        // Request 0 is ordinary, 1 has huge logits, 2 is all masked, and 3 has a NaN.
        let mut values = shapes.map(|[rows, columns]| {
            Vec::from_iter((0..4 * heads * rows * columns).map(|_| rng.random_range(-2.0..2.0_f32)))
        });
        values[3].iter_mut().filter(|it| **it < -1.0).for_each(|it| *it = f32::NEG_INFINITY);
        let [of_q, of_mask] = [0, 3].map(|at| values[at].len() / 4);
        values[0][of_q..2 * of_q].iter_mut().for_each(|it| *it *= 1e30);
        values[3][2 * of_mask..3 * of_mask].fill(f32::NEG_INFINITY);
        values[0][3 * of_q] = f32::NAN;
        let inputs = Vec::from_iter(names.into_iter().zip(values.iter().map(Tensor::from)));
        let (mut y, mut first) = (vec![9.0; 4 * heads * queries * width], None);
        for options in backends() {
            model.set_options(options)?;
            model.run(&inputs, &mut [("y", &mut y)])?;
            let bits = Vec::from_iter(y.iter().map(|it| it.to_bits()));
            assert!(
                *first.get_or_insert_with(|| bits.clone()) == bits,
                "case {case} with {options:?}"
            );
        }
        for (row, found) in y.chunks(width).enumerate() {
            let of = |at: usize, index: usize, len: usize| &values[at][index * len..][..len];
            let (head, mask) = (row / queries, of(3, row, keys));
            let right = attended(
                of(0, row, depth),
                [of(1, head, keys * depth), of(2, head, keys * width), mask],
            );
            let is_right = |(&found, right): (&f32, &f64)| {
                if row == 3 * heads * queries {
                    found.is_nan()
                } else {
                    (f64::from(found) - right).abs() < 1e-5
                }
            };
            assert!(
                found.iter().zip(&right).all(is_right),
                "case {case}, row {row}: {found:?}, not {right:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn the_scores_of_attention_take_no_memory_for_the_batch_or_the_heads() -> Result<(), Error> {
    let (length, mut graph) = (cases(600) as usize, Graph::new());
    let x = graph.input("x", &[8, length, 1])?;
    let y = graph.attention([x; 3], Attention::new())?;
    let y = graph.flatten(y).and_then(|y| graph.sum(y, 0))?;
    graph.output("y", y)?;
    let (model, x) = (graph.build(Options::new())?, numbers(4 * 8 * length, 0));
    let call = || growth(|| drop(model.run(&[("x", (&x).into())], &mut []).unwrap()));
    let kept = std::thread::scope(|it| it.spawn(call).join().unwrap()) as usize;
    // The scores of one head alone would take 2,400 bytes for each token.
    assert!(kept < 600 * length + (16 << 10), "{kept} bytes for {length} tokens");
    Ok(())
}
