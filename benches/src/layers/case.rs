//! One product: its activations, its right outputs, and a verified sample of each library.

use super::{Data, Layer, Shape};
use crate::fbgemm::{self, Image, Requantization};
use crate::memory::Aligned;
use crate::timing::time_warm;
use abft_ops::{Input, Linear, Quant};
use abft_testkit::{reference, seeded};
use anyhow::{Result, ensure};

pub struct Case {
    pub shape: Shape,
    a: Aligned<u8>,
    /// The output of a bare product, and FBGEMM's scratch space otherwise.
    wide: Aligned<i32>,
    target: Target,
}

enum Target {
    I32 { expected: Vec<i32> },
    U8 { expected: Vec<u8>, out: Aligned<u8>, quants: [Quant; 2], peer: Requantization },
}

impl Case {
    /// With the `quants` of the input and the output, the product is requantized to u8.
    pub fn new(layer: &Layer, a: &[u8], quants: Option<[Quant; 2]>) -> Self {
        let shape @ (m, n, _) = (a.len() / layer.k, layer.n, layer.k);
        let zero = quants.map_or(0, |[input, _]| input.zero_point() as i16);
        let centered: Vec<i16> = a.iter().map(|&a| i16::from(a) - zero).collect();
        let products = reference::product(&centered, &layer.weights, shape).into_iter();
        let target = match quants {
            None => Target::I32 { expected: products.map(|product| product as i32).collect() },
            Some(quants) => {
                let code = |(at, product)| layer.reference(at % n, product, quants);
                let (expected, out) = (products.enumerate().map(code), Aligned::zeroed(m * n));
                let peer = layer.requantization(quants);
                Target::U8 { expected: expected.collect(), out, quants, peer }
            }
        };
        Self { shape, a: Aligned::copy_of(a), wide: Aligned::zeroed(m * n), target }
    }

    pub fn random(layer: &Layer, m: usize, data: Data, requantized: bool) -> Result<Self> {
        let (a, input) = data.draw(&mut seeded((m * layer.n + layer.k) as u64), m * layer.k)?;
        Ok(Self::new(layer, &a, requantized.then_some([input, Quant::new(1.0, 128)?])))
    }

    pub fn is_requantized(&self) -> bool {
        matches!(self.target, Target::U8 { .. })
    }

    /// Times `calls` calls, each on the layer that `layer` gives for its number.
    pub fn time<'a>(&mut self, calls: usize, layer: impl Fn(usize) -> &'a Linear) -> Result<f64> {
        self.clear();
        let input = Input::new(&self.a[..], self.shape.0);
        let ns = match &mut self.target {
            Target::I32 { .. } => {
                time_warm(calls, |at| Ok(layer(at).run_i32(input, &mut *self.wide).map(drop)?))?
            }
            Target::U8 { out, quants: [from, to], .. } => {
                let input = input.quant(*from);
                time_warm(calls, |at| Ok(layer(at).run_u8(input, *to, &mut **out).map(drop)?))?
            }
        };
        ensure!(self.wrong() == 0.0, "abft's output is wrong");
        Ok(ns)
    }

    /// The same for FBGEMM. It also returns the share of wrong outputs, which must be 0 unless
    /// the activations are large enough to saturate a pair of products.
    pub fn time_fbgemm<'a>(
        &mut self,
        calls: usize,
        layer: &fbgemm::Linear<'_>,
        image: impl Fn(usize) -> &'a Image,
    ) -> Result<(f64, f64)> {
        self.clear();
        let a = (&self.a[..], self.shape.0);
        let ns = time_warm(calls, |at| {
            match &mut self.target {
                Target::I32 { .. } => layer.to_i32(image(at), a, &mut self.wide),
                Target::U8 { out, peer, .. } => {
                    layer.to_u8(image(at), a, peer, &mut self.wide, out)
                }
            }
            Ok(())
        })?;
        let wrong = self.wrong();
        ensure!(wrong == 0.0 || self.a.iter().any(|&a| a > 128), "FBGEMM's output is wrong");
        Ok((ns, wrong))
    }

    fn clear(&mut self) {
        match &mut self.target {
            Target::I32 { .. } => self.wide.fill(0),
            Target::U8 { out, .. } => out.fill(0),
        }
    }

    /// The share of the last outputs that differ from the reference.
    fn wrong(&self) -> f64 {
        fn share<T: PartialEq>(out: &[T], expected: &[T]) -> f64 {
            if out == expected {
                return 0.0;
            }
            out.iter().zip(expected).filter(|(a, b)| a != b).count() as f64 / out.len() as f64
        }
        match &self.target {
            Target::I32 { expected } => share(&self.wide, expected),
            Target::U8 { expected, out, .. } => share(out, expected),
        }
    }
}
