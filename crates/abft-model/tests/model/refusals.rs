//! Bad graphs and bad calls.

use crate::{ranker, refused, team};
use abft_model::InputErrorKind::{Index, Limit, Offsets, Shape, Value};
use abft_model::ops::{EmbeddingBag, Linear, RowFormat, Weights};
use abft_model::{
    Check, Codes, Error, Graph, Jagged, Model, Options, Padded, Pooling, Quant, Tensor, Verdict,
    with_threads,
};
use abft_testkit::model::{Data, Precision, Ranker};

fn table() -> EmbeddingBag<'static> {
    EmbeddingBag::builder(RowFormat::f32(1)).quantize(&[1.0, 10.0, 100.0]).unwrap()
}

#[test]
fn a_node_that_does_not_fit_is_refused_by_name_and_the_graph_goes_on() -> Result<(), Error> {
    let (mut graph, quant) = (Graph::new(), Quant::new(0.5, 3)?);
    let (x, ids) = (graph.input("x", &[2, 3])?, graph.ids("ids", &[4])?);
    let (codes, row) = (graph.quantize(x, quant)?, graph.select(x, 1, 0)?);
    let (floats, rows) =
        (graph.float_layer("f", &[0.0; 8], [2, 4], None)?, graph.table("t", table())?);
    let int8 = graph.layer("q", Linear::builder(Weights::nk(&[0_i8; 3], 1, 3)).build()?)?;

    refused(
        graph.named("gate").add(x, row),
        Shape,
        "gate: the shapes [2, 3] and [2] do not broadcast",
    );
    refused(
        graph.linear(floats, x),
        Shape,
        "f: the layer takes 4 inputs, but its input has the shape [2, 3]",
    );
    refused(graph.linear(int8, x), Value, "\"x\" holds floats, expected codes");
    refused(graph.linear_u8(floats, codes, quant), Value, "\"f\" is no int8 layer");
    refused(graph.relu(ids), Value, "\"ids\" holds ids, expected floats");
    refused(graph.embedding(rows, x), Value, "holds floats, expected ids");
    refused(
        graph.padded_bag(rows, Padded::new(ids).weights(x), Pooling::Sum),
        Shape,
        "weights have the shape [2, 3]",
    );
    refused(graph.concat(&[codes, codes], 0), Value, "holds codes");
    refused(graph.concat(&[], 0), Shape, "nothing to concatenate");
    refused(graph.stack(&[x, row], 0), Shape, "[1, 2, 3] and [1, 2] differ");
    refused(graph.sum(x, 2), Shape, "has no axis 2");
    refused(graph.slice(x, 1, 2..4), Index, "2..4 is empty or outside 0..3");
    refused(graph.select(x, 0, usize::MAX), Index, "outside 0..2");
    refused(graph.take(x, 0, &[0, 2]), Index, "the index 2 is outside 0..2");
    refused(graph.reshape(x, &[5]), Shape, "[2, 3] cannot become [5]");
    refused(graph.expand(x, &[3]), Shape, "cannot be expanded");
    refused(graph.matmul(x, x), Shape, "[2, 3] and [2, 3] are not");
    refused(graph.interaction(row), Shape, "the shape is [2]");
    refused(graph.quantize(x, Quant::new(1.0, -1)?), Value, "the zero point is -1");
    refused(graph.quantize(x, Codes::within(quant, 4..=9)), Value, "outside the codes 4..=9");
    refused(graph.output("y", codes), Value, "output \"y\"");
    refused(graph.input("x", &[1]), Value, "two inputs have the name \"x\"");
    refused(
        graph.jagged(Jagged::with_lengths("values", "ids")),
        Value,
        "two inputs have the name \"ids\"",
    );
    refused(graph.table("q", table()), Value, "two weights have the name \"q\"");
    refused(graph.constant("c", &[0.0; 3], &[2]), Shape, "3 values for the shape [2]");
    refused(
        graph.float_layer("g", &[0.0; 8], [2, 4], Some(&[0.0])),
        Shape,
        "1 bias values for 2 outputs",
    );
    refused(graph.input("empty", &[3, 0]), Shape, "[3, 0] has no values");
    refused(graph.input("", &[1]), Limit, "a name has 0 bytes");
    refused(graph.input("deep", &[1; 5]), Limit, "5 axes, above the limit of 4");
    refused(graph.expand(x, &[usize::MAX, 2, 3]), Limit, "above the limit of 16777216");
    refused(graph.relu(Graph::new().input("x", &[1])?), Value, "another graph");

    graph.output("y", row)?;
    let (model, mut y) = (graph.build(Options::new())?, [0.0; 2]);
    model.run(
        &[("ids", (&[0; 4]).into()), ("x", (&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]).into())],
        &mut [("y", &mut y)],
    )?;
    assert_eq!(y, [1.0, 4.0]);
    Ok(())
}

#[test]
fn a_graph_that_cannot_be_planned_is_refused() -> Result<(), Error> {
    let build =
        |add: &dyn Fn(&mut Graph, abft_model::Value) -> Result<abft_model::Value, Error>,
         options| {
            let mut graph = Graph::new();
            let x = graph.input("x", &[1])?;
            let y = add(&mut graph, x)?;
            graph.output("y", y).and_then(|()| graph.build(options))
        };
    refused(Graph::new().build(Options::new()), Shape, "no input");
    refused(build(&|_, x| Ok(x), Options::new().check(Check::Paper)), Value, "Paper");
    let layer = |scale: f32, bias: i32| {
        move |graph: &mut Graph, x| {
            let layer = Linear::builder(Weights::nk(&[1_i8], 1, 1))
                .scale(scale)
                .bias_i32(&[bias])
                .build()?;
            let (layer, codes) =
                (graph.layer("head", layer)?, graph.quantize(x, Quant::new(scale, 0)?)?);
            graph.linear(layer, codes)
        }
    };
    refused(
        build(&layer(1e30, 0), Options::new()),
        Value,
        "head: input scale 1e30, weight scale 1e30",
    );
    refused(
        build(&layer(1.0, i32::MAX), Options::new()),
        Limit,
        "head: an i32 bias could overflow",
    );
    let wide = |graph: &mut Graph, x| {
        let wide = graph.input("wide", &[Graph::MAX_VALUES])?;
        let all = (0..17).map(|_| graph.abs(wide)).collect::<Result<Vec<_>, _>>()?;
        // Each has two readers, and so needs memory.
        all.iter().chain(&all).try_fold(x, |sum, &part| graph.add(sum, part))
    };
    refused(
        build(&wide, Options::new()),
        Limit,
        "more working memory than the limit of 1073741824",
    );
    let long = |graph: &mut Graph, x| (0..Graph::MAX_NODES).try_fold(x, |x, _| graph.abs(x));
    refused(build(&long, Options::new()), Limit, "more nodes than the limit of 65536");
    Ok(())
}

/// Two weighted features of one table, and an input of floats.
fn jagged(form: fn(&'static str, &'static str) -> Jagged<'static>) -> Result<Model, Error> {
    let mut graph = Graph::new();
    let (x, rows) = (graph.input("x", &[2])?, graph.table("rows", table())?);
    let features = graph.jagged(form("ids", "bags").features(2).weights("weights"))?;
    let sums = features.into_iter().map(|bags| graph.embedding_bag(rows, bags, Pooling::Sum));
    let sums = sums.collect::<Result<Vec<_>, _>>()?;
    let sums = graph.concat(&sums, 0)?;
    let y = graph.add(x, sums)?;
    graph.output("y", y).and_then(|()| graph.build(Options::new()))
}

#[test]
fn a_wrong_argument_is_named_with_its_value_and_nothing_is_written() -> Result<(), Error> {
    let [offsets, starts, lengths] =
        [Jagged::with_offsets, Jagged::with_starts, Jagged::with_lengths].map(jagged);
    let (offsets, starts, lengths) = (offsets?, starts?, lengths?);
    let good: [(&str, Tensor<'_>); 4] = [
        ("x", (&[0.5; 4]).into()),
        ("ids", (&[2, 0, 1]).into()),
        ("bags", (&[0, 2, 2, 2, 3]).into()),
        ("weights", (&[1.0; 3]).into()),
    ];
    let run = |model: &Model, at: usize, input: (&str, Tensor<'_>)| {
        let (mut inputs, mut y) = (good, [7.0; 4]);
        inputs[at] = input;
        let result = model.run(&inputs, &mut [("y", &mut y)]);
        assert_eq!(y, if result.is_ok() { [101.5, 0.5, 0.5, 10.5] } else { [7.0; 4] });
        result
    };
    assert_eq!(run(&offsets, 0, ("x", Tensor::from(&[0.5; 4]).shape(&[2, 2])))?, Verdict::Clean);
    run(&starts, 2, ("bags", (&[0_i64, 2, 2, 2]).into()))?;
    run(&lengths, 2, ("bags", (&[2, 0, 0, 1]).into()))?;

    refused(
        run(&offsets, 0, ("X", good[0].1)),
        Value,
        "no input \"X\"; it has [\"x\", \"ids\", \"bags\", \"weights\"]",
    );
    refused(run(&offsets, 0, good[1]), Value, "input \"ids\" is given twice");
    refused(offsets.run(&good[1..], &mut []), Value, "input \"x\" is missing");
    refused(run(&offsets, 0, ("x", (&[1; 4]).into())), Value, "input \"x\" is i32, expected f32");
    refused(
        run(&offsets, 1, ("ids", (&[1.0; 3]).into())),
        Value,
        "input \"ids\" is f32, expected i64 or i32",
    );
    refused(
        run(&offsets, 0, ("x", (&[0.0; 5]).into())),
        Shape,
        "input \"x\" has 5 values, expected 2 for each request",
    );
    refused(
        run(&offsets, 0, ("x", (&[0.0; 6]).into())),
        Shape,
        "input \"bags\" has 2 requests, but \"x\" has 3",
    );
    refused(
        run(&offsets, 0, ("x", good[0].1.shape(&[1, 4]))),
        Shape,
        "has the shape [1, 4], expected [batch, 2]",
    );
    refused(
        run(&offsets, 0, ("x", good[0].1.shape(&[usize::MAX, 2]))),
        Shape,
        "has 4 values for the shape",
    );
    refused(
        run(&offsets, 1, ("ids", good[1].1.shape(&[3, 1]))),
        Shape,
        "has the shape [3, 1], expected [length]",
    );
    refused(
        run(&offsets, 3, ("weights", (&[1.0; 2]).into())),
        Shape,
        "2 weights for the 3 ids of \"ids\"",
    );
    refused(
        run(&offsets, 2, ("bags", (&[0, 2, 2, 3]).into())),
        Shape,
        "expected 2 for each request, and one more",
    );
    refused(
        run(&offsets, 2, ("bags", (&[1, 2, 2, 2, 3]).into())),
        Offsets,
        "the offset 1 at position 0, outside 0..=0",
    );
    refused(
        run(&offsets, 2, ("bags", (&[0, 2, 1, 2, 3]).into())),
        Offsets,
        "the offset 1 at position 2, outside 2..=3",
    );
    refused(
        run(&offsets, 2, ("bags", (&[0, 2, 2, 2, 2]).into())),
        Offsets,
        "end at 2, but there are 3 ids",
    );
    refused(
        run(&starts, 2, ("bags", (&[0, 2, 2, 4]).into())),
        Offsets,
        "the offset 4 at position 3",
    );
    refused(
        run(&lengths, 2, ("bags", (&[2, -1, 1, 1]).into())),
        Offsets,
        "the length -1 at position 1",
    );
    refused(
        run(&lengths, 2, ("bags", (&[2, i64::MAX, 0, 1]).into())),
        Offsets,
        "but 1 ids are left",
    );
    for id in [3, -1, 1 << 32, i64::MIN] {
        let words = format!(
            "input \"ids\" has the id {id} at position 2, for request 1, but table \"rows\" takes 0..3"
        );
        refused(run(&offsets, 1, ("ids", (&[2, 0, id]).into())), Index, &words);
    }
    refused(
        offsets.run(&good, &mut [("z", &mut [0.0; 4])]),
        Value,
        "no output \"z\"; it has [\"y\"]",
    );
    refused(
        offsets.run(&good, &mut [("y", &mut [0.0; 3])]),
        Shape,
        "room for 3 values, expected 2 requests of 2",
    );
    assert_eq!((offsets.stats().calls, offsets.requests(&good)?), (1, 2));
    Ok(())
}

#[test]
fn a_wrong_id_in_a_late_slice_is_an_error_on_any_threads_and_at_any_check() {
    for (precision, check) in
        [(Precision::Dynamic, Check::Default), (Precision::Floats, Check::Off)]
    {
        let (model, mut requests) =
            ranker(Ranker::DeepFm, precision, Options::new().check(check), 100);
        let Data::I64(ids) = requests.get_mut("ids") else { unreachable!() };
        ids[8 * 97 + 5] = 500;
        let (outputs, result) = with_threads(2, team, || requests.run(&model, 100));
        refused(
            result,
            Index,
            "the id 500 at position 781, for request 97, but table \"table.5\" takes 0..500",
        );
        assert!(outputs[0].iter().all(|&score| score == 1234.5));
    }
}

#[test]
fn an_empty_batch_and_empty_bags_work() -> Result<(), Error> {
    for kind in Ranker::ALL {
        let (model, requests) = ranker(kind, Precision::Dynamic, Options::new(), 0);
        assert_eq!(requests.run(&model, 0).1?, Verdict::Clean);
    }
    let (none, mut y) = ((&[] as &[i64], &[] as &[f32]), [7.0; 2]);
    let inputs = [
        ("x", (&[1.0, 2.0]).into()),
        ("ids", none.0.into()),
        ("bags", (&[0, 0]).into()),
        ("weights", none.1.into()),
    ];
    jagged(Jagged::with_lengths)?.run(&inputs, &mut [("y", &mut y)])?;
    assert_eq!(y, [1.0, 2.0]);
    Ok(())
}

#[test]
fn computed_ids_are_exact_and_a_wrong_one_names_its_input() -> Result<(), Error> {
    use abft_model::IdOp;
    let mut graph = Graph::new();
    let (x, big) = (graph.input("x", &[2])?, graph.ids("big", &[])?);
    let (rows, three) = (graph.table("t", table())?, graph.id_constant(&[3], &[])?);
    refused(graph.relu(x).and_then(|it| graph.to_ids(it)), Value, "ids must come from inputs");
    refused(graph.id_constant(&[1, 2], &[3]), Shape, "2 ids for the shape [3]");
    refused(graph.combine_ids(IdOp::Add, x, big), Value, "holds floats, expected ids");
    let given = graph.select(x, 0, 1).and_then(|it| graph.to_ids(it))?;
    let square = graph.combine_ids(IdOp::Mul, big, big)?;
    let hashed = graph.combine_ids(IdOp::Remainder, square, three)?;
    let ids = graph.stack(&[given, hashed], 0)?;
    graph.embedding(rows, ids).and_then(|y| graph.output("y", y))?;
    let (model, mut y) = (graph.build(Options::new())?, [0.0; 4]);
    let big = [i64::MAX - 6, 0x5555_5555_9999_9999];
    let mut run = |last: f32| {
        let x = [0.0, 2.9, 0.0, last];
        model.run(&[("x", (&x).into()), ("big", (&big).into())], &mut [("y", &mut y)]).map(|_| y)
    };
    let rows = big.map(|id| [1.0, 10.0, 100.0][id.wrapping_mul(id).rem_euclid(3) as usize]);
    assert_eq!(run(-0.9)?, [100.0, rows[0], 1.0, rows[1]]);
    refused(run(3.0), Index, "input \"x\" gives the id 3 at position 3, for request 1");
    for wild in [f32::NAN, f32::INFINITY, 1e19] {
        refused(run(wild), Index, &format!("the id {}", i64::MIN));
    }

    let mut graph = Graph::new();
    let mut ids = graph.ids("ids", &[])?;
    for _ in 0..1000 {
        ids = graph.combine_ids(IdOp::Add, ids, ids)?;
    }
    graph.to_floats(ids).and_then(|y| graph.output("y", y))?;
    refused(graph.build(Options::new()), Limit, "more terms than the limit of 64");
    Ok(())
}
