//! Well-known rankers with random weights. The layers have Kaiming's initialization, so that a fault
//! in an early one still moves the score.

use super::{Data, Requests};
use crate::{Seeded, seeded};
use abft_model::{Dynamic, Error, Graph, Jagged, Model, Options, Pooling, Quant, Value};
use abft_ops::{Bits, EmbeddingBag, Granularity, QuantizedWeights, RowFormat};
use rand::Rng;
use std::collections::HashMap;

/// The dense features of a request, its sparse ones, the rows of a table, and the values of a row.
const DENSE: usize = 13;
const TABLES: usize = 8;
const ROWS: usize = 500;
const DIM: usize = 32;

/// A kind of model. Each has an input `dense`, and an output `score` of one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranker {
    /// Jagged bags, their interaction, and two MLPs.
    Dlrm,
    /// DCN-v2: jagged bags, low-rank cross layers, and an MLP.
    Dcn,
    /// One id for each table, a factorization machine, and an MLP.
    DeepFm,
    /// The cosine of two MLPs' outputs.
    TwoTowers,
    /// Experts under a softmax gate for each of two tasks. It has a second output, `other`.
    Experts,
}

/// What the layers compute in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// f32.
    Floats,
    /// int8, with a range from each batch.
    Dynamic,
    /// int8, with calibrated ranges.
    Static,
}

struct Net {
    graph: Graph,
    rng: Seeded,
    precision: Precision,
    /// The factor on the widths of hidden layers.
    scale: usize,
    /// While calibrating, there are none, and the input and the output of each layer are outputs.
    quants: Option<HashMap<String, Quant>>,
}

fn uniform(rng: &mut impl Rng, len: usize, size: f32) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(-size..size)).collect()
}

impl Net {
    fn layer(&mut self, name: &str, x: Value, n: usize, relu: bool) -> Result<Value, Error> {
        let (graph, ends) =
            (&mut self.graph, ["input", "output"].map(|end| format!("{name}.{end}")));
        let k = graph.shape(x)?[0];
        let weights =
            uniform(&mut self.rng, n * k, (if relu { 6.0 } else { 3.0 } / k as f32).sqrt());
        let bias = uniform(&mut self.rng, n, 0.1);
        if self.precision == Precision::Floats {
            let layer = graph.float_layer(name, &weights, [n, k], Some(&bias))?;
            let y = graph.linear(layer, x)?;
            let y = if relu { graph.relu(y)? } else { y };
            if self.quants.is_none() {
                graph.output(&ends[0], x).and(graph.output(&ends[1], y))?;
            }
            return Ok(y);
        }
        let weights = QuantizedWeights::new(&weights, n, k, Granularity::PerChannel)?;
        let layer = graph.layer(name, weights.builder().bias(&bias).relu(relu).build()?)?;
        let (Precision::Static, Some(quants)) = (self.precision, &self.quants) else {
            return graph.linear_dynamic(layer, x, Dynamic::per_tensor().reduce_range(true));
        };
        let codes = graph.quantize(x, quants[&ends[0]])?;
        let codes = graph.linear_u8(layer, codes, quants[&ends[1]])?;
        graph.dequantize(codes)
    }

    /// All layers but one of a single output have a ReLU. The last one keeps its width at any scale.
    fn mlp(&mut self, name: &str, mut x: Value, widths: &[usize]) -> Result<Value, Error> {
        for (at, &n) in widths.iter().enumerate() {
            let n = if at + 1 < widths.len() { n * self.scale } else { n };
            x = self.layer(&format!("{name}.{at}"), x, n, n > 1)?;
        }
        Ok(x)
    }

    /// One row for each table, pooled from jagged bags or else looked up by the input `ids`.
    fn rows(
        &mut self,
        name: &str,
        (dim, size): (usize, f32),
        ids: Option<Value>,
    ) -> Result<Vec<Value>, Error> {
        let jagged = Jagged::with_offsets("indices", "offsets").features(TABLES);
        let features = if ids.is_none() { self.graph.jagged(jagged)? } else { Vec::new() };
        let row = |at: usize| {
            let format = if dim == 1 {
                RowFormat::f32(1)
            } else {
                RowFormat::fused([Bits::Eight, Bits::Four][at / 4], dim)
            };
            let table = EmbeddingBag::builder(format).quantize(&uniform(
                &mut self.rng,
                ROWS * dim,
                size,
            ))?;
            let (graph, name) = (&mut self.graph, format!("{name}.{at}"));
            let table = graph.table(&name, table)?;
            let Some(ids) = ids else {
                return graph.embedding_bag(table, features[at], Pooling::Sum);
            };
            let id = graph.select(ids, 0, at)?;
            graph.embedding(table, id)
        };
        (0..TABLES).map(row).collect()
    }

    fn dlrm(&mut self, dense: Value) -> Result<Value, Error> {
        let x = self.mlp("bottom", dense, &[128, 64, DIM])?;
        let vectors = [vec![x], self.rows("table", (DIM, 0.2), None)?].concat();
        let vectors = self.graph.stack(&vectors, 0)?;
        let products = self.graph.named("interaction").interaction(vectors)?;
        let features = self.graph.concat(&[x, products], 0)?;
        self.mlp("top", features, &[256, 128, 1])
    }

    fn dcn(&mut self, dense: Value) -> Result<Value, Error> {
        let features =
            [vec![self.mlp("bottom", dense, &[64, DIM])?], self.rows("table", (DIM, 0.3), None)?]
                .concat();
        let first = self.graph.concat(&features, 0)?;
        let mut x = first;
        for name in ["cross.0", "cross.1"] {
            let low = self.layer(&format!("{name}.v"), x, 48, false)?;
            let full = self.layer(&format!("{name}.w"), low, (1 + TABLES) * DIM, false)?;
            let crossed = self.graph.named(name).mul(first, full)?;
            x = self.graph.named(name).add(crossed, x)?;
        }
        self.mlp("top", x, &[128, 64, 1])
    }

    fn deep_fm(&mut self, dense: Value) -> Result<Value, Error> {
        let ids = Some(self.graph.ids("ids", &[TABLES])?);
        let (rows, weights) =
            (self.rows("table", (DIM, 0.3), ids)?, self.rows("linear", (1, 0.2), ids)?);
        let graph = &mut self.graph;
        let (vectors, weights) = (graph.stack(&rows, 0)?, graph.stack(&weights, 0)?);
        let (sums, squares) = (graph.sum(vectors, 0)?, graph.mul(vectors, vectors)?);
        let (square, squares) = (graph.mul(sums, sums)?, graph.sum(squares, 0)?);
        let (twice, half) = (graph.named("fm").sub(square, squares)?, graph.scalar(0.5)?);
        let (twice, linear) = (graph.sum(twice, 0)?, graph.sum(weights, 0)?);
        let pairs = graph.mul(twice, half)?;
        let (shallow, features) =
            (graph.add(linear, pairs)?, graph.concat(&[rows, vec![dense]].concat(), 0)?);
        let deep = self.mlp("deep", features, &[128, 64, 1])?;
        let logit = self.graph.add(shallow, deep)?;
        self.graph.sigmoid(logit)
    }

    fn two_towers(&mut self, dense: Value) -> Result<Value, Error> {
        let ids = Some(self.graph.ids("ids", &[TABLES])?);
        let rows = self.rows("table", (DIM, 1.0), ids)?;
        let mut tower = |name: &str, features: &[Value]| {
            let x = self.graph.concat(features, 0)?;
            let x = self.layer(&format!("{name}.0"), x, 96, false)?;
            let slopes = self.graph.constant(
                &format!("{name}.slopes"),
                &uniform(&mut self.rng, 96, 0.3),
                &[96],
            )?;
            let x = self.graph.prelu(x, slopes)?;
            let x = self.layer(&format!("{name}.1"), x, 48, false)?;
            self.graph.named(name).normalize(x, 0, 1e-12)
        };
        let (user, item) =
            (tower("user", &[&rows[..5], &[dense]].concat())?, tower("item", &rows[5..])?);
        let products = self.graph.mul(user, item)?;
        self.graph.sum(products, 0)
    }

    fn experts(&mut self, dense: Value) -> Result<Value, Error> {
        let features = [vec![dense], self.rows("table", (DIM, 0.5), None)?].concat();
        let x = self.graph.concat(&features, 0)?;
        let experts = (0..3)
            .map(|at| self.mlp(&format!("expert.{at}"), x, &[64, 40]))
            .collect::<Result<Vec<_>, _>>()?;
        let experts = self.graph.stack(&experts, 0)?;
        let mut task = |name: &str| {
            let gate = self.layer(&format!("{name}.gate"), x, 3, false)?;
            let gate =
                self.graph.softmax(gate, 0).and_then(|gate| self.graph.unsqueeze(gate, 0))?;
            let mixed =
                self.graph.matmul(gate, experts).and_then(|mixed| self.graph.flatten(mixed))?;
            let logit = self.mlp(name, mixed, &[24, 1])?;
            self.graph.tanh(logit)
        };
        let (score, other) = (task("click")?, task("buy")?);
        self.graph.output("other", other).map(|()| score)
    }
}

impl Ranker {
    /// Every kind.
    pub const ALL: [Self; 5] =
        [Self::Dlrm, Self::Dcn, Self::DeepFm, Self::TwoTowers, Self::Experts];

    fn graph(
        self,
        (seed, scale): (u64, usize),
        precision: Precision,
        quants: Option<HashMap<String, Quant>>,
    ) -> Result<Graph, Error> {
        let mut net = Net { graph: Graph::new(), rng: seeded(seed), precision, scale, quants };
        let dense = net.graph.input("dense", &[DENSE])?;
        let score = [Net::dlrm, Net::dcn, Net::deep_fm, Net::two_towers, Net::experts]
            [self as usize](&mut net, dense)?;
        net.graph.output("score", score).map(|()| net.graph)
    }

    /// The model of this seed. Its weights are the same in each precision, up to quantization.
    pub fn build(self, seed: u64, precision: Precision, options: Options) -> Result<Model, Error> {
        self.build_scaled((seed, 1), precision, options)
    }

    /// The same, with hidden layers that are `scale` times as wide.
    pub fn build_scaled(
        self,
        (seed, scale): (u64, usize),
        precision: Precision,
        options: Options,
    ) -> Result<Model, Error> {
        const SAMPLE: usize = 64;
        let mut quants = HashMap::new();
        if precision == Precision::Static {
            let floats =
                self.graph((seed, scale), Precision::Floats, None)?.build(Options::new())?;
            let (values, result) = self.requests(&mut seeded(seed), SAMPLE).run(&floats, SAMPLE);
            result?;
            for (output, values) in floats.outputs().iter().zip(values) {
                quants.insert(output.name.clone(), Quant::choose(&values, true)?);
            }
        }
        self.graph((seed, scale), precision, Some(quants))?.build(options)
    }

    /// Random requests. Of jagged bags, half of the features have one id, and the others up to eight.
    pub fn requests(self, rng: &mut Seeded, count: usize) -> Requests {
        let mut inputs = vec![("dense".to_owned(), Data::F32(uniform(rng, count * DENSE, 1.5)))];
        let ids = |rng: &mut Seeded, len| {
            Data::I64((0..len).map(|_| rng.random_range(0..ROWS as i64)).collect())
        };
        if matches!(self, Self::DeepFm | Self::TwoTowers) {
            inputs.push(("ids".to_owned(), ids(rng, count * TABLES)));
        } else {
            let mut offsets = vec![0];
            for bag in 0..TABLES * count {
                offsets.push(
                    offsets[bag] + if bag / count % 4 < 2 { 1 } else { rng.random_range(0..=8) },
                );
            }
            inputs.push(("indices".to_owned(), ids(rng, offsets[TABLES * count] as usize)));
            inputs.push(("offsets".to_owned(), Data::I64(offsets)));
        }
        Requests(inputs)
    }
}
