//! The graph of a DLRM: an MLP on the dense features, one table for each sparse feature, the dot
//! products of all their vectors, and an MLP on those.

use abft_model::ops::{EmbeddingBag, Linear};
use abft_model::{Error, Feature, Graph, Pooling, Quant, Value};

/// An int8 layer, with the quantization of its input and of its output.
pub struct Layer {
    pub name: String,
    pub linear: Linear,
    pub quants: [Quant; 2],
}

/// The planner keeps the codes from one layer to the next, where their quantization is the same.
pub fn mlp(graph: &mut Graph, mut x: Value, layers: Vec<Layer>) -> Result<Value, Error> {
    for Layer { name, linear, quants: [input, output] } in layers {
        let (layer, codes) = (graph.layer(&name, linear)?, graph.quantize(x, input)?);
        let codes = graph.linear_u8(layer, codes, output)?;
        x = graph.dequantize(codes)?;
    }
    Ok(x)
}

/// Adds the input `dense`, and the output `logit`.
pub fn dlrm(
    graph: &mut Graph,
    [bottom, top]: [Vec<Layer>; 2],
    tables: Vec<(String, EmbeddingBag<'static>, Feature)>,
) -> Result<(), Error> {
    let dense = graph.input("dense", &[bottom[0].linear.k()])?;
    let mut vectors = vec![mlp(graph, dense, bottom)?];
    for (name, table, bags) in tables {
        let table = graph.table(&name, table)?;
        vectors.push(graph.embedding_bag(table, bags, Pooling::Sum)?);
    }
    let stacked = graph.stack(&vectors, 0)?;
    let products = graph.named("interaction").interaction(stacked)?;
    let features = graph.concat(&[vectors[0], products], 0)?;
    let logit = mlp(graph, features, top)?;
    graph.output("logit", logit)
}
