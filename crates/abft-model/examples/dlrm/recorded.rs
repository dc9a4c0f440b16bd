//! A model from a file that also holds each operator's input and output. `docs/reference/numerics.md` gives
//! the layout.

use crate::model::{Layer, dlrm, mlp};
use abft_model::ops::{Bits, EmbeddingBag, Linear, RowFormat, Weights};
use abft_model::{Feature, Graph, Jagged, Options, Pooling, Quant, Tensor};
use anyhow::{Context, Result, anyhow, ensure};
use safetensors::{Dtype, SafeTensors};
use std::path::Path;

const TABLES: [&str; 4] = ["user", "movie", "genres", "history"];

trait Element: bytemuck::Pod {
    const DTYPE: Dtype;
}

macro_rules! elements {
    ($($type:ty => $dtype:ident),*) => {
        $(impl Element for $type { const DTYPE: Dtype = Dtype::$dtype; })*
    };
}
elements!(u8 => U8, i8 => I8, i32 => I32, i64 => I64, f32 => F32);

/// The bags of one table, with the names that the file and the model have for their arrays.
struct Bags {
    names: [String; 3],
    indices: Vec<i64>,
    offsets: Vec<i64>,
    weights: Option<Vec<f32>>,
}

impl Bags {
    fn declare(&self, graph: &mut Graph) -> Result<Feature> {
        let [indices, offsets, weights] = &self.names;
        let jagged = Jagged::with_offsets(indices, offsets);
        Ok(graph.jagged(if self.weights.is_some() { jagged.weights(weights) } else { jagged })?[0])
    }

    fn inputs(&self) -> impl Iterator<Item = (&str, Tensor<'_>)> {
        let given = [Tensor::from(&self.indices), Tensor::from(&self.offsets)];
        self.names
            .iter()
            .map(String::as_str)
            .zip(given.into_iter().chain(self.weights.as_ref().map(Tensor::from)))
    }
}

/// The one output of a graph, which has `len` values.
fn run(graph: Graph, inputs: &[(&str, Tensor<'_>)], len: usize) -> Result<Vec<f32>> {
    let (model, mut values) = (graph.build(Options::new())?, vec![0.0; len]);
    model.run(inputs, &mut [(&model.outputs()[0].name, &mut values)])?;
    Ok(values)
}

struct Recording<'a> {
    tensors: SafeTensors<'a>,
    /// The number of requests.
    m: usize,
    mismatches: usize,
}

impl Recording<'_> {
    fn tensor<T: Element, const RANK: usize>(&self, name: &str) -> Result<(Vec<T>, [usize; RANK])> {
        let view = self.tensors.tensor(name).map_err(|_| anyhow!("tensor {name} is missing"))?;
        let (dtype, shape) = (view.dtype(), view.shape());
        ensure!(dtype == T::DTYPE, "{name} is {dtype:?}, expected {:?}", T::DTYPE);
        let shape = shape.try_into().map_err(|_| anyhow!("{name} is {shape:?}, not {RANK}-D"))?;
        Ok((bytemuck::pod_collect_to_vec(view.data()), shape))
    }

    fn shaped<T: Element, const RANK: usize>(
        &self,
        name: &str,
        expected: [usize; RANK],
    ) -> Result<Vec<T>> {
        let (values, shape) = self.tensor(name)?;
        ensure!(shape == expected, "{name} has shape {shape:?}, expected {expected:?}");
        Ok(values)
    }

    fn scalar<T: Element>(&self, name: &str) -> Result<T> {
        Ok(self.shaped(name, [1])?[0])
    }

    fn quant(&self, name: &str) -> Result<Quant> {
        let scale = self.scalar(&format!("{name}_scale"))?;
        Ok(Quant::new(scale, self.scalar(&format!("{name}_zero_point"))?)?)
    }

    /// The floats that recorded codes stand for. Different codes give different floats.
    fn decoded(&self, name: &str, width: usize) -> Result<Vec<f32>> {
        let (codes, mut values) =
            (self.shaped::<u8, 2>(name, [self.m, width])?, vec![0.0; self.m * width]);
        self.quant(name)?.dequantize(&codes, &mut values)?;
        Ok(values)
    }

    /// Compares the bits of each output with those recorded.
    fn count(&mut self, name: &str, ours: &[f32], recorded: &[f32]) {
        let wrong = ours.iter().zip(recorded).filter(|(a, b)| a.to_bits() != b.to_bits()).count();
        println!("{name:<14} {wrong} of {} outputs differ", recorded.len());
        self.mismatches += wrong;
    }

    fn layer(&self, name: &str) -> Result<Layer> {
        let part = |part: &str| format!("{name}.{part}");
        let (weights, [n, k]) = self.tensor::<i8, 2>(&part("weight"))?;
        let linear = Linear::builder(Weights::nk(&weights, n, k))
            .scales(&self.shaped(&part("weight_scale"), [n])?)
            .bias(&self.shaped(&part("bias"), [n])?)
            .relu(self.scalar::<u8>(&part("relu"))? != 0)
            .build()?;
        let quants = [self.quant(&part("input"))?, self.quant(&part("output"))?];
        Ok(Layer { name: name.to_owned(), linear, quants })
    }

    /// Runs a layer on its recorded input, as a model of its own.
    fn compare_layer(&mut self, name: &str) -> Result<Layer> {
        let (layer, mut graph) = (self.layer(name)?, Graph::new());
        let (n, k) = (layer.linear.n(), layer.linear.k());
        let (input, recorded) = (
            self.decoded(&format!("{name}.input"), k)?,
            self.decoded(&format!("{name}.output"), n)?,
        );
        let x = graph.input("x", &[k])?;
        let y = mlp(&mut graph, x, vec![layer])?;
        graph.output("y", y)?;
        self.count(name, &run(graph, &[("x", (&input).into())], recorded.len())?, &recorded);
        self.layer(name)
    }

    fn mlp(&mut self, name: &str) -> Result<Vec<Layer>> {
        let names = (0..3).map(|layer| format!("{name}.{layer}"));
        names.map(|name| self.compare_layer(&name).context(name)).collect()
    }

    fn table(&self, name: &str, dim: usize) -> Result<EmbeddingBag<'static>> {
        let bits: i32 = self.scalar(&format!("{name}.bits"))?;
        let bits =
            Bits::new(bits as u32).with_context(|| format!("bits is {bits}, not 8, 4 or 2"))?;
        let (format, (rows, [_, width])) =
            (RowFormat::fused(bits, dim), self.tensor(&format!("{name}.rows"))?);
        let expected = format.row_bytes();
        ensure!(width == expected, "a row has {width} bytes, but {dim} values take {expected}");
        Ok(EmbeddingBag::builder(format).copy(&rows)?)
    }

    /// Looks up the recorded bags of a table, as a model of its own.
    fn compare_table(&mut self, name: &str, dim: usize) -> Result<Bags> {
        let names = ["indices", "offsets", "weights"].map(|part| format!("{name}.{part}"));
        let ((indices, [len]), offsets) =
            (self.tensor(&names[0])?, self.shaped(&names[1], [self.m + 1])?);
        let weights = self.tensors.tensor(&names[2]).is_ok().then(|| self.shaped(&names[2], [len]));
        let (bags, mut graph) =
            (Bags { indices, offsets, weights: weights.transpose()?, names }, Graph::new());
        let (table, feature) =
            (graph.table(name, self.table(name, dim)?)?, bags.declare(&mut graph)?);
        let sums = graph.embedding_bag(table, feature, Pooling::Sum)?;
        graph.output("sums", sums)?;
        let recorded = self.shaped(&format!("{name}.output"), [self.m, dim])?;
        self.count(name, &run(graph, &Vec::from_iter(bags.inputs()), recorded.len())?, &recorded);
        Ok(bags)
    }
}

/// The chance that a positive request scores above a negative one, with ties counted half.
fn auc(scores: &[f32], labels: &[f32]) -> f64 {
    let of = |positive: bool| {
        let chosen =
            scores.iter().zip(labels).filter(move |&(_, &label)| (label > 0.5) == positive);
        chosen.map(|(&score, _)| score)
    };
    let mut negatives: Vec<f32> = of(false).collect();
    negatives.sort_by(f32::total_cmp);
    let half_wins = |score: f32| {
        negatives.partition_point(|&x| x < score) + negatives.partition_point(|&x| x <= score)
    };
    let pairs = of(true).count() as f64 * negatives.len() as f64;
    of(true).map(half_wins).sum::<usize>() as f64 / 2.0 / pairs
}

/// Runs the file's model, and returns how many outputs of its operators differ from those recorded.
pub fn compare(path: &Path) -> Result<usize> {
    ensure!(path.metadata()?.is_file(), "not a regular file");
    let bytes = std::fs::read(path)?;
    let tensors = SafeTensors::deserialize(&bytes).context("not a whole safetensors file")?;
    let mut file = Recording { tensors, m: 0, mismatches: 0 };
    let (labels, [m]) = file.tensor::<f32, 1>("label")?;
    file.m = m;
    println!("backend: {}", abft_model::ops::backend()?);

    let (bottom, mut graph, mut tables, mut sparse) =
        (file.mlp("bottom")?, Graph::new(), Vec::new(), Vec::new());
    for name in TABLES.map(|name| format!("table.{name}")) {
        let dim = bottom[2].linear.n();
        let bags = file.compare_table(&name, dim).context(name.clone())?;
        tables.push((name.clone(), file.table(&name, dim)?, bags.declare(&mut graph)?));
        sparse.push(bags);
    }
    let dense = file.shaped::<f32, 2>("dense", [m, bottom[0].linear.k()])?;
    dlrm(&mut graph, [bottom, file.mlp("top")?], tables)?;
    let inputs =
        Vec::from_iter(sparse.iter().flat_map(Bags::inputs).chain([("dense", (&dense).into())]));
    let (ours, recorded) = (run(graph, &inputs, m).context("scoring")?, file.shaped("logit", [m])?);
    let same = ours.iter().zip(&recorded).filter(|(ours, recorded)| ours == recorded).count();
    println!("end to end: {same} of {m} logits equal those recorded");
    println!("AUC: {:.4} (recorded: {:.4})", auc(&ours, &labels), auc(&recorded, &labels));
    Ok(file.mismatches)
}
