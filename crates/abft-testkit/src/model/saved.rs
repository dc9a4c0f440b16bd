//! The model that stands for its file format, and files with graphs that no builder would make.

use super::{Data, Requests};
use abft_model::{Codes, Dynamic, Error, Graph, Jagged, Options, Padded, Pooling, Quant};
use abft_ops::{Bits, EmbeddingBag, Granularity, QuantizedWeights, RowFormat};
use serde_json::json;

/// What [`every_node`] gives for [`requests`] as its output `score`.
pub const SCORES: [f32; 2] = [-0.790_141_2, 0.207_816_75];

/// Numbers from −1 to 1 that depend on no generator.
fn numbers(len: usize, start: usize) -> Vec<f32> {
    (start..start + len).map(|at| (at * at * 37 % 101) as f32 / 50.0 - 1.0).collect()
}

/// A small graph that has every kind of input, part and node.
pub fn every_node() -> Result<Graph, Error> {
    let (mut graph, quant) = (Graph::new(), Quant::new(0.02, 100)?);
    let (dense, user) = (graph.input("dense", &[3])?, graph.ids("user", &[])?);
    let (history, recency) = (graph.ids("history", &[3])?, graph.input("recency", &[3])?);
    let tags = graph
        .jagged(Jagged::with_offsets("tags", "tag_offsets").features(2).weights("tag_weights"))?;
    let genres = graph.jagged(Jagged::with_lengths("genres", "genre_lengths"))?[0];
    let words = graph.jagged(Jagged::with_starts("words", "word_starts"))?[0];
    let mut table = |name: &str, format: RowFormat| {
        graph.table(name, EmbeddingBag::builder(format).quantize(&numbers(5 * 4, name.len()))?)
    };
    let (users, items) =
        (table("users", RowFormat::fused(Bits::Eight, 4))?, table("all items", RowFormat::f16(4))?);
    let pruned =
        EmbeddingBag::builder(RowFormat::tbe(Bits::Four, 4)).pruning_map(&[2, -1, 0, 1, 1]);
    let terms = graph.table("terms", pruned.quantize(&numbers(3 * 4, 2))?)?;
    let int8 = QuantizedWeights::new(&numbers(4 * 3, 0), 4, 3, Granularity::PerChannel)?;
    let bottom = graph.layer("bottom", int8.builder().bias(&numbers(4, 7)).build()?)?;

    let codes = graph.quantize(dense, Codes::within(quant, 0..=200))?;
    let requantized = graph.linear_u8(bottom, codes, quant)?;
    let vectors = [
        graph.dequantize(requantized)?,
        graph.linear(bottom, codes)?,
        graph.linear_dynamic(bottom, dense, Dynamic::per_row().reduce_range(true))?,
        graph.embedding(users, user)?,
        graph.padded_bag(items, Padded::new(history).padding(-1).weights(recency), Pooling::Sum)?,
        graph.embedding_bag(terms, tags[1], Pooling::Sum)?,
        graph.embedding_bag(items, genres, Pooling::Mean)?,
        graph.embedding_bag(terms, words, Pooling::Sum)?,
    ];
    let x = graph.stack(&vectors, 0)?;
    let (transposed, scales) =
        (graph.transpose(x, 0, 1)?, graph.constant("scales", &numbers(4, 3), &[4])?);
    let (square, two) = (graph.matmul(transposed, x)?, graph.scalar(2.0)?);
    let (picked, twos) = (graph.take(square, 0, &[3, 0])?, graph.expand(two, &[4])?);
    let (mut y, mut features) = (graph.slice(picked, 0, 1..2)?, vec![graph.interaction(x)?]);
    for unary in [Graph::tanh, Graph::exp, Graph::sqrt, Graph::sigmoid] {
        y = unary(&mut graph, y)?;
    }
    for binary in [Graph::add, Graph::mul, Graph::sub, Graph::prelu, Graph::maximum, Graph::minimum]
    {
        let own = binary(&mut graph, y, scales)?;
        features.push(graph.flatten(own)?);
    }
    for reduce in [Graph::sum, Graph::mean, Graph::max, Graph::norm] {
        features.push(reduce(&mut graph, x, 0)?);
    }
    features.extend([graph.relu(scales)?, graph.abs(scales)?, graph.div(scales, twos)?]);
    let features = graph.concat(&features, 0)?;
    let k = graph.shape(features)?[0];
    let head = graph.float_layer("head", &numbers(k, 5), [1, k], Some(&[0.25]))?;
    let (score, attention) = (graph.linear(head, features)?, graph.softmax(picked, 1)?);
    graph.output("score", score).and(graph.output("attention", attention)).map(|()| graph)
}

/// Two requests for it.
pub fn requests() -> Requests {
    let inputs = [
        ("dense", Data::F32(vec![0.5, -1.0, 0.25, 1.5, 0.0, -0.75])),
        ("user", Data::I64(vec![4, 1])),
        ("history", Data::I32(vec![0, 3, -1, 2, -1, -1])),
        ("recency", Data::F32(vec![1.0, 0.5, 0.0, 2.0, 0.0, 0.0])),
        ("tags", Data::I64(vec![0, 1, 2, 4])),
        ("tag_offsets", Data::I64(vec![0, 1, 1, 3, 4])),
        ("tag_weights", Data::F32(vec![1.0, 0.5, 0.25, -1.0])),
        ("genres", Data::I64(vec![1, 2, 4])),
        ("genre_lengths", Data::I32(vec![3, 0])),
        ("words", Data::I64(vec![3, 0])),
        ("word_starts", Data::I64(vec![0, 1])),
    ];
    Requests(inputs.map(|(name, data)| (name.to_owned(), data)).into())
}

/// A saved model, with its graph edited and its CRC made right again.
pub fn with_graph(file: &[u8], edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let (size, rest) = file.split_first_chunk().expect("it has a header");
    let (header, data) = rest.split_at(u64::from_le_bytes(*size) as usize);
    let mut header: serde_json::Value = serde_json::from_slice(header).expect("it is JSON");
    let start =
        |name: &str| header[name]["data_offsets"][0].as_u64().expect("it has the tensor") as usize;
    let (checksums, graph) = (start("checksums"), start("graph"));
    let mut text = data[graph..data.len() - 4].to_vec();
    edit(&mut text);
    let end = graph + text.len();
    header["graph"] = json!({ "dtype": "U8", "shape": [text.len()], "data_offsets": [graph, end] });
    header["crc32c"]["data_offsets"] = json!([end, end + 4]);
    let header = header.to_string();
    let header = [&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat();
    let crc = !abft_core::row::crc32c(!0, &[&header, &data[checksums..graph], &text].concat());
    [&header, &data[..graph], &text, &crc.to_le_bytes()].concat()
}

/// A file with a right CRC, whose graph is `text` and has no parts.
pub fn file_of_graph(text: &[u8]) -> Vec<u8> {
    let mut graph = Graph::new();
    let least = graph.input("x", &[]).and_then(|x| graph.output("y", x));
    let file =
        least.and_then(|()| graph.build(Options::new())?.to_bytes()).expect("the graph is valid");
    with_graph(&file, |own| *own = text.to_vec())
}
