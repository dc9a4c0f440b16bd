//! The `gemm`, `linear` and `dlrm` suites.

use crate::fbgemm::{self, Requantization};
use crate::row::Row;
use crate::timing::{Samples, time_warm};
use crate::{Bench, Suite, peak};
use abft_ops::{Check, Input, Linear, Output, Quant, Weights};
use abft_testkit::reference::{self, Column};
use abft_testkit::{PAPER_SHAPES, bytes, seeded, weights};
use anyhow::{Result, ensure};
use rand::Rng;

pub type Shape = (usize, usize, usize);

/// The `(n, k)` of MLPerf's DLRM.
const DLRM_LAYERS: [(usize, usize); 7] =
    [(512, 13), (256, 512), (128, 256), (1024, 479), (1024, 1024), (512, 1024), (1, 256)];

/// How often the weights are packed anew in one case. Where their pages land in the cache moves a
/// time by several per cent.
const PACKINGS: u32 = 3;

pub fn run(bench: &Bench, suite: Suite) -> Result<Vec<Row>> {
    let dlrm = [1, 128, 2048].into_iter().flat_map(|m| DLRM_LAYERS.map(|(n, k)| (m, n, k)));
    let shapes = if suite == Suite::Dlrm { dlrm.collect() } else { PAPER_SHAPES.to_vec() };
    let (name, mut rows) = (format!("{suite:?}").to_lowercase(), Vec::new());
    for (data, mask) in [("7bit", 0x7f), ("full", 0xff)] {
        for &shape @ (m, n, k) in &shapes {
            let case = format!("{m},{n},{k}");
            if bench.wants(&case, data) {
                let (samples, wrong) = Case::new(shape, mask, suite).measure(bench, suite)?;
                ensure!(
                    data == "full" || wrong.is_none_or(|wrong| wrong == 0.0),
                    "FBGEMM is wrong on {case}"
                );
                let row =
                    Row { fbgemm_wrong: wrong, ..Row::new(bench, [&name, &case, data], &samples) };
                row.print();
                rows.push(row);
            }
        }
    }
    Ok(rows)
}

/// The operands of a product, and its right outputs.
pub struct Case {
    shape: Shape,
    a: Vec<u8>,
    /// `[k, n]`.
    b: Vec<i8>,
    /// Absent for a plain product.
    requantization: Option<Requantization>,
    expected: Vec<i32>,
    wide: Vec<i32>,
    narrow: Vec<u8>,
}

impl Case {
    pub fn new(shape @ (m, n, k): Shape, mask: u8, suite: Suite) -> Self {
        let mut rng = seeded((m * n + k) as u64);
        let a: Vec<u8> = bytes(&mut rng, m * k).into_iter().map(|a| a & mask).collect();
        let by_output = weights(&mut rng, n * k);
        let requantization = (suite != Suite::Gemm).then(|| Requantization {
            input_zero: 3,
            bias: (0..n).map(|_| rng.random_range(-10_000..10_000)).collect(),
            // This spreads the outputs over the codes.
            multiplier: 1.0 / (f32::from(mask) * (k as f32).sqrt()),
            output_zero: 128,
        });
        let zero = requantization.as_ref().map_or(0, |q| q.input_zero as i16);
        let centered: Vec<i16> = a.iter().map(|&a| i16::from(a) - zero).collect();
        let output = |(at, raw): (usize, i64)| match &requantization {
            None => raw as i32,
            Some(q) => {
                let column =
                    Column { scale: q.multiplier, per_tensor: true, bias: 0.0, relu: false };
                column.to_u8(raw + i64::from(q.bias[at % n]), 1.0, q.output_zero).into()
            }
        };
        let products = reference::product(&centered, &by_output, shape);
        let expected = products.into_iter().enumerate().map(output).collect();
        let b = (0..k * n).map(|at| by_output[at % n * k + at / n]).collect();
        Self { shape, a, b, requantization, expected, wide: vec![0; m * n], narrow: vec![0; m * n] }
    }

    pub fn layer(&self, bench: &Bench, check: Check) -> Result<Linear> {
        let (_, n, k) = self.shape;
        let builder =
            Linear::builder(Weights::kn(&self.b, k, n)).options(bench.options.check(check));
        Ok(match &self.requantization {
            None => builder.build()?,
            Some(q) => builder.scale(q.multiplier).bias_i32(&q.bias).build()?,
        })
    }

    /// Times `layer` and verifies its answer. With `chain`, it also verifies these checksums of the
    /// activations and produces those of the outputs.
    pub fn time(&mut self, layer: &Linear, calls: usize, chain: Option<&[i64]>) -> Result<f64> {
        self.clear();
        let (input, mut sums) = (Input::new(&self.a, self.shape.0), vec![0; self.shape.0]);
        let ns = match (&self.requantization, chain) {
            (None, _) => {
                time_warm(calls, |_| Ok(layer.run_i32(input, &mut self.wide).map(drop)?))?
            }
            (Some(q), chain) => {
                let (input, quant) =
                    (input.quant(Quant::new(1.0, q.input_zero)?), Quant::new(1.0, q.output_zero)?);
                let input = chain.map_or(input, |checksums| input.checksums(checksums));
                time_warm(calls, |_| {
                    let out = Output::new(&mut self.narrow);
                    let out = if chain.is_some() { out.checksums(&mut sums) } else { out };
                    Ok(layer.run_u8(input, quant, out).map(drop)?)
                })?
            }
        };
        ensure!(self.wrong() == 0.0, "wrong output on {:?} with {:?}", self.shape, layer.options());
        Ok(ns)
    }

    fn time_fbgemm(&mut self, peer: &fbgemm::Linear<'_>, calls: usize) -> Result<f64> {
        self.clear();
        time_warm(calls, |_| {
            match &self.requantization {
                None => peer.to_i32(&self.a, self.shape.0, &mut self.wide),
                Some(q) => peer.to_u8(&self.a, self.shape.0, q, &mut self.wide, &mut self.narrow),
            }
            Ok(())
        })
    }

    fn clear(&mut self) {
        if self.requantization.is_some() { self.narrow.fill(0) } else { self.wide.fill(0) }
    }

    /// The share of the last outputs that differ from the reference.
    fn wrong(&self) -> f64 {
        let wrong = match self.requantization {
            None => self.wide.iter().zip(&self.expected).filter(|(c, right)| c != right).count(),
            Some(_) => self
                .narrow
                .iter()
                .zip(&self.expected)
                .filter(|&(&c, &right)| right != i32::from(c))
                .count(),
        };
        wrong as f64 / self.expected.len() as f64
    }

    /// The samples, and the share of FBGEMM's outputs that are wrong.
    fn measure(mut self, bench: &Bench, suite: Suite) -> Result<(Samples, Option<f64>)> {
        let (m, n, k) = self.shape;
        let bare_loop = peak::bare_loop(bench.backend).filter(|_| m >= 20 && n >= 512 && k >= 256);
        let mut names = vec!["unchecked", "checked", "paper"];
        names.extend((suite == Suite::Linear).then_some("strict"));
        names.extend(bench.fbgemm.as_ref().map(|_| "fbgemm"));
        names.extend(bare_loop.filter(|_| bench.threads == 1).map(|_| "peak"));
        let checksums: Vec<i64> = self.a.chunks(k).map(abft_core::gemm::keyed_sum).collect();
        // About a quarter of a millisecond for each sample.
        let calls = (50_000_000 / (m.max(3) * n.max(16) * k.max(64))).max(1);
        let (mut samples, mut wrong) = (Samples::default(), None);
        let packings = if bench.quick { 1 } else { PACKINGS };
        let mut kept = Vec::new();
        for _ in 0..packings {
            let (mut ours, paper) =
                (self.layer(bench, Check::Default)?, self.layer(bench, Check::Paper)?);
            let peer = bench.fbgemm.as_ref().map(|fbgemm| fbgemm.linear(&self.b, n, k));
            samples.race(&names, bench.budget() / packings, |name| {
                match (name, &peer, bare_loop) {
                    ("paper", ..) => self.time(&paper, calls, None),
                    ("fbgemm", Some(peer), _) => {
                        let ns = self.time_fbgemm(peer, calls);
                        wrong = Some(self.wrong());
                        ns
                    }
                    ("peak", _, Some(run)) => time_warm(calls, |_| {
                        run(m * n * k);
                        Ok(())
                    }),
                    _ => {
                        ours.set_options(bench.options.check(crate::row::check_of(name)))?;
                        self.time(&ours, calls, (name == "strict").then_some(&checksums))
                    }
                }
            })?;
            // Held, so that the next packing gets other memory.
            kept.push((ours, paper, peer));
        }
        Ok((samples, wrong))
    }
}
