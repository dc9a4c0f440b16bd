//! The layers and inputs of the recorded model. `docs/reference/numerics.md` gives the file's layout.

use super::layer::{Layer, Scaling};
use abft_ops::Quant;
use anyhow::{Context, Result, anyhow, ensure};
use bytemuck::Pod;
use safetensors::{Dtype, SafeTensors};

const FILE: &str = "movielens-dlrm.safetensors";
const LAYERS: [&str; 6] = ["bottom.0", "bottom.1", "bottom.2", "top.0", "top.1", "top.2"];

/// A layer, and what it was given.
pub struct Step {
    pub name: &'static str,
    pub layer: Layer,
    /// `[requests, k]`.
    pub input: Vec<u8>,
    /// Those of the input and the output.
    pub quants: [Quant; 2],
}

/// The model's layers, or none if the file is not there.
pub fn load() -> Result<Vec<Step>> {
    let path = abft_report::reference_data(FILE);
    if !path.exists() {
        eprintln!("skipping the cases that need {FILE}: set ABFT_DATA to the folder that has it");
        return Ok(Vec::new());
    }
    let read = || {
        let bytes = std::fs::read(&path)?;
        let file = SafeTensors::deserialize(&bytes).context("not a whole safetensors file")?;
        LAYERS.into_iter().map(|name| step(&file, name).context(name)).collect::<Result<_>>()
    };
    read().with_context(|| format!("reading {}", path.display()))
}

/// The values of a tensor, whose number must be a positive multiple of `unit`.
fn tensor<T: Pod>(file: &SafeTensors<'_>, name: &str, dtype: Dtype, unit: usize) -> Result<Vec<T>> {
    let view = file.tensor(name).map_err(|_| anyhow!("tensor {name} is missing"))?;
    ensure!(view.dtype() == dtype, "{name} is {:?}, expected {dtype:?}", view.dtype());
    let values: Vec<T> = bytemuck::pod_collect_to_vec(view.data());
    let len = values.len();
    ensure!(len > 0 && len.is_multiple_of(unit), "{name} has {len} values, not rows of {unit}");
    Ok(values)
}

fn step(file: &SafeTensors<'_>, name: &'static str) -> Result<Step> {
    let part = |part: &str| format!("{name}.{part}");
    let quant = |side: &str| -> Result<Quant> {
        let scale = tensor(file, &part(&format!("{side}_scale")), Dtype::F32, 1)?;
        let zero_point = tensor(file, &part(&format!("{side}_zero_point")), Dtype::I32, 1)?;
        ensure!(zero_point[0] >= 0, "the {side} zero point is {}, not a u8", zero_point[0]);
        Ok(Quant::new(scale[0], zero_point[0])?)
    };
    let scales = tensor(file, &part("weight_scale"), Dtype::F32, 1)?;
    let bias = tensor(file, &part("bias"), Dtype::F32, 1)?;
    let n = scales.len();
    ensure!(bias.len() == n, "there are {} bias values for {n} outputs", bias.len());
    let weights = tensor(file, &part("weight"), Dtype::I8, n)?;
    let k = weights.len() / n;
    let relu = tensor::<u8>(file, &part("relu"), Dtype::U8, 1)?[0] != 0;
    Ok(Step {
        name,
        layer: Layer { n, k, weights, scaling: Scaling::PerChannel { scales, bias }, relu },
        input: tensor(file, &part("input"), Dtype::U8, k)?,
        quants: [quant("input")?, quant("output")?],
    })
}
