//! What the planner fuses, and what a model prints. Random graphs show that fusion changes no bit.

use crate::ranker;
use abft_model::ops::{EmbeddingBag, Linear, RowFormat, Weights};
use abft_model::{Error, Graph, InputKind, Model, Options, Quant};
use abft_testkit::model::{Precision, Ranker};

fn operations(model: &Model) -> Vec<&str> {
    model.steps().iter().map(|step| step.operation.as_str()).collect()
}

#[test]
fn a_dlrm_has_one_step_for_each_layer_and_one_for_all_tables() {
    let (model, requests) = ranker(Ranker::Dlrm, Precision::Static, Options::new(), 3);
    let expected = [
        "quantize [13]",
        "int8 layer 13 -> 128, relu, to codes",
        "int8 layer 128 -> 64, relu, to codes",
        "int8 layer 64 -> 32, relu, to codes",
        "dequantize [32]",
        "lookup of 8 in 8 tables",
        "interaction of [9, 32]",
        "copy [32]",
        "quantize [68]",
        "int8 layer 68 -> 256, relu, to codes",
        "int8 layer 256 -> 128, relu, to codes",
        "int8 layer 128 -> 1, to codes",
        "dequantize [1]",
    ];
    assert_eq!(operations(&model), expected);
    let kinds =
        Vec::from_iter(model.inputs().iter().map(|it| (it.name.as_str(), it.kind, &it.shape[..])));
    let jagged =
        [("indices", InputKind::JaggedIds, &[][..]), ("offsets", InputKind::Offsets, &[8])];
    assert_eq!(kinds, [("dense", InputKind::Floats, &[13][..]), jagged[0], jagged[1]]);

    let printed = model.to_string();
    let line = printed.lines().find(|line| line.contains("table.0 .. table.7")).unwrap();
    let table_bytes = 4 * 500 * (32 + 8 + 8) + 4 * 500 * (16 + 4 + 8);
    assert!(
        line.contains("row CRCs")
            && line.contains(&format!(" {table_bytes} "))
            && line.ends_with(" 1024"),
        "{printed}"
    );
    let profile = model.profile(&requests.inputs(), &mut [("score", &mut [0.0; 3])]).unwrap();
    let times = Vec::from_iter(profile.steps.iter().map(|step| step.1));
    assert!(
        times.len() == expected.len() && times.iter().sum::<std::time::Duration>() <= profile.total
    );
    assert!(
        !times.iter().sum::<std::time::Duration>().is_zero()
            && profile.to_string().contains("top.2")
    );
}

#[test]
fn patterns_of_several_nodes_become_one_step() -> Result<(), Error> {
    let (mut graph, quant) = (Graph::new(), Quant::new(0.1, 3)?);
    let vectors = graph.input("vectors", &[3, 4])?;
    let transposed = graph.transpose(vectors, 0, 1)?;
    let products = graph.matmul(vectors, transposed)?;
    let flat = graph.flatten(products)?;
    let triangle = graph.take(flat, 0, &[3, 6, 7])?;
    let layer = graph.layer("layer", Linear::builder(Weights::nk(&[1_i8; 9], 3, 3)).build()?)?;
    let mut x = graph.quantize(triangle, quant)?;
    x = graph.linear(layer, x)?;
    x = graph.relu(x)?;
    x = graph.quantize(x, quant)?;
    x = graph.dequantize(x)?;
    x = graph.quantize(x, quant)?;
    x = graph.linear(layer, x)?;
    let _unused = graph.tanh(x)?;
    graph.output("y", x)?;
    let expected = [
        "interaction of [3, 4]",
        "quantize [3]",
        "int8 layer 3 -> 3, relu, to codes",
        "int8 layer 3 -> 3",
    ];
    assert_eq!(operations(&graph.build(Options::new())?), expected);
    Ok(())
}

#[test]
fn moving_data_is_no_step_where_the_producers_can_write_in_place() -> Result<(), Error> {
    let (mut graph, mut rows) = (Graph::new(), Vec::new());
    let ids = graph.ids("ids", &[2000])?;
    for at in 0..2000 {
        let table = graph.table(
            &format!("table {at}"),
            EmbeddingBag::builder(RowFormat::f32(1)).quantize(&[at as f32])?,
        )?;
        let id = graph.select(ids, 0, at)?;
        rows.push(graph.embedding(table, id)?);
    }
    let (stacked, joined) = (graph.stack(&rows, 0)?, graph.concat(&rows, 0)?);
    let (half, sum) = (graph.slice(joined, 0, 1000..2000)?, graph.sum(stacked, 0)?);
    let y = graph.add(half, sum)?;
    graph.output("y", y)?;
    let (model, mut y) = (graph.build(Options::new())?, vec![0.0; 1000]);
    assert_eq!(operations(&model), ["lookup of 2000 in 2000 tables", "sum [1]", "add [1000]"]);
    model.run(&[("ids", (&[0; 2000]).into())], &mut [("y", &mut y)])?;
    assert!(y.into_iter().eq((1000..2000).map(|at| (at + 1999 * 1000) as f32)));
    Ok(())
}

#[test]
fn a_relu_between_the_same_codes_joins_its_layer() -> Result<(), Error> {
    let (quant, weights) = (Quant::new(0.1, 100)?, [1_i8, -2, 3, -1]);
    let results = [false, true].map(|shows_floats| {
        let mut graph = Graph::new();
        let layer = graph.layer("layer", Linear::builder(Weights::nk(&weights, 2, 2)).build()?)?;
        let x = graph.input("x", &[2]).and_then(|x| graph.quantize(x, quant))?;
        let floats = graph.linear_u8(layer, x, quant).and_then(|x| graph.dequantize(x))?;
        let codes = graph.relu(floats).and_then(|x| graph.quantize(x, quant))?;
        graph.linear(layer, codes).and_then(|y| graph.output("y", y))?;
        if shows_floats {
            graph.output("floats", floats)?;
        }
        let (model, mut y) = (graph.build(Options::new())?, [0.0_f32; 4]);
        model.run(&[("x", (&[0.5, 2.0, -1.0, -0.7]).into())], &mut [("y", &mut y)])?;
        Ok::<_, Error>((model.steps().len(), y))
    });
    let [fused, apart] = results.map(Result::unwrap);
    assert_eq!((fused.0, apart.0, fused.1), (3, 5, apart.1));
    Ok(())
}
