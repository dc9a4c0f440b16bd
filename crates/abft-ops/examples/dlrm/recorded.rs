//! A model from a file that also holds each operator's input and output. `docs/numerics.md` gives
//! the layout.

use crate::mlp::Layer;
use crate::model::{Batch, Dlrm, Feature, Workspace};
use abft_ops::{Bits, EmbeddingBag, Input, Linear, Quant, RowFormat, Weights};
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

    /// Compares the bits of each output with those recorded.
    fn tally<T: Element>(&mut self, name: &str, ours: &[T], recorded: &[T]) {
        let differs = |(a, b): &(&T, &T)| bytemuck::bytes_of(*a) != bytemuck::bytes_of(*b);
        let wrong = ours.iter().zip(recorded).filter(differs).count();
        println!("{name:<14} {wrong} of {} outputs differ", recorded.len());
        self.mismatches += wrong;
    }

    fn layer(&mut self, name: &str) -> Result<Layer> {
        let part = |part: &str| format!("{name}.{part}");
        let (weights, [n, k]) = self.tensor::<i8, 2>(&part("weight"))?;
        let linear = Linear::builder(Weights::nk(&weights, n, k))
            .scales(&self.shaped(&part("weight_scale"), [n])?)
            .bias(&self.shaped(&part("bias"), [n])?)
            .relu(self.scalar::<u8>(&part("relu"))? != 0)
            .build()?;
        let (input, output) = (self.quant(&part("input"))?, self.quant(&part("output"))?);
        let (layer, recorded) =
            (Layer { linear, input, output }, self.shaped(&part("output"), [self.m, n])?);
        let (codes, mut ours) = (self.shaped(&part("input"), [self.m, k])?, vec![0; self.m * n]);
        layer.run(Input::new(&codes, self.m), &mut ours)?;
        self.tally(name, &ours, &recorded);
        Ok(layer)
    }

    fn mlp(&mut self, name: &str) -> Result<Vec<Layer>> {
        let names = (0..3).map(|layer| format!("{name}.{layer}"));
        names.map(|name| self.layer(&name).context(name)).collect()
    }

    fn table(&mut self, name: &str, dim: usize) -> Result<(EmbeddingBag<'static>, Feature)> {
        let part = |part: &str| format!("{name}.{part}");
        let bits: i32 = self.scalar(&part("bits"))?;
        let bits =
            Bits::new(bits as u32).with_context(|| format!("bits is {bits}, not 8, 4 or 2"))?;
        let (format, (rows, [_, width])) =
            (RowFormat::fused(bits, dim), self.tensor(&part("rows"))?);
        let expected = format.row_bytes();
        ensure!(width == expected, "a row has {width} bytes, but {dim} values take {expected}");
        let table = EmbeddingBag::builder(format).copy(&rows)?;
        let (indices, [len]) = self.tensor(&part("indices"))?;
        let weighted = self.tensors.tensor(&part("weights")).is_ok();
        let feature = Feature {
            indices,
            offsets: self.shaped(&part("offsets"), [self.m + 1])?,
            weights: weighted.then(|| self.shaped(&part("weights"), [len])).transpose()?,
        };
        let recorded = self.shaped(&part("output"), [self.m, dim])?;
        let mut ours = vec![0.0_f32; recorded.len()];
        table.run(feature.bags(), &mut ours)?;
        self.tally(name, &ours, &recorded);
        Ok((table, feature))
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
    println!("backend: {}", abft_ops::backend()?);

    let (bottom, mut tables, mut sparse) = (file.mlp("bottom")?, Vec::new(), Vec::new());
    for name in TABLES.map(|name| format!("table.{name}")) {
        let (table, feature) = file.table(&name, bottom[2].linear.n()).context(name)?;
        tables.push(table);
        sparse.push(feature);
    }
    let batch = Batch { sparse, dense: file.shaped("dense", [m, bottom[0].linear.k()])? };
    let model = Dlrm::new(bottom, tables, file.mlp("top")?)?;
    let logits = model.top[2].linear.n();
    ensure!(logits == 1, "top.2 has {logits} outputs, expected 1");

    let (mut ours, recorded) = (vec![0.0; m], file.shaped("logit", [m])?);
    let (lookups, work) = (model.lookups(&batch), &mut Workspace::default());
    model.score((&batch.dense, &lookups), work, &mut ours).context("scoring")?;
    let same = ours.iter().zip(&recorded).filter(|(ours, recorded)| ours == recorded).count();
    println!("end to end: {same} of {m} logits equal those recorded");
    println!("AUC: {:.4} (recorded: {:.4})", auc(&ours, &labels), auc(&recorded, &labels));
    Ok(file.mismatches)
}
