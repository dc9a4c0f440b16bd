//! Saves a model of one float layer, for `benches/peers/float_layers.py`.
//!
//! The arguments are the outputs, the inputs and the file. Standard input has the weights, one row for
//! each output, and then the bias, as f32.

use abft_model::{Graph, Options};
use anyhow::{Result, bail};
use std::io::Read;

fn main() -> Result<()> {
    let [n, k, path] = &Vec::from_iter(std::env::args().skip(1))[..] else {
        bail!("usage: float_layer OUTPUTS INPUTS FILE <weights");
    };
    let (n, k): (usize, usize) = (n.parse()?, k.parse()?);
    let mut values = vec![0.0_f32; n * (k + 1)];
    std::io::stdin().read_exact(bytemuck::cast_slice_mut(&mut values))?;
    let (weights, bias) = values.split_at(n * k);

    let mut graph = Graph::new();
    let x = graph.input("x", &[k])?;
    let layer = graph.float_layer("layer", weights, [n, k], Some(bias))?;
    let y = graph.linear(layer, x)?;
    graph.output("y", y)?;
    Ok(graph.build(Options::new())?.save(path)?)
}
