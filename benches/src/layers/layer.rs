//! The parameters of a layer, in the forms that abft, FBGEMM and the reference take.

use crate::fbgemm::{self, Fbgemm, Requantization};
use abft_ops::{Linear, Options, Quant, Weights};
use abft_testkit::reference::Column;
use abft_testkit::{seeded, weights};
use anyhow::Result;
use rand::Rng;

pub enum Scaling {
    PerTensor { scale: f32, bias: Vec<i32> },
    PerChannel { scales: Vec<f32>, bias: Vec<f32> },
}

pub struct Layer {
    pub n: usize,
    pub k: usize,
    /// `[n, k]`, with zero point 0.
    pub weights: Vec<i8>,
    pub scaling: Scaling,
    pub relu: bool,
}

/// The scale that spreads the outputs over the codes, for inputs of up to about 1.
fn spreading_scale(k: usize) -> f32 {
    1.0 / (k as f32).sqrt()
}

impl Layer {
    /// Uniform weights with one scale, and an integer bias.
    pub fn per_tensor(n: usize, k: usize) -> Self {
        let mut rng = seeded((n * k + k) as u64);
        let bias = (0..n).map(|_| rng.random_range(-10_000..10_000)).collect();
        let scaling = Scaling::PerTensor { scale: spreading_scale(k), bias };
        Self { n, k, weights: weights(&mut rng, n * k), scaling, relu: false }
    }

    /// Uniform weights with a scale for each output, and a float bias.
    pub fn per_channel(n: usize, k: usize) -> Self {
        let mut rng = seeded(n as u64);
        let scales = (0..n).map(|_| rng.random_range(0.5..1.5) * spreading_scale(k)).collect();
        let bias = (0..n).map(|_| rng.random_range(-10.0..10.0)).collect();
        Self { scaling: Scaling::PerChannel { scales, bias }, ..Self::per_tensor(n, k) }
    }

    /// As [`Self::per_tensor`], with the variance that keeps that of activations behind a ReLU.
    pub fn kaiming(n: usize, k: usize, relu: bool) -> Self {
        /// The standard deviation of a uniform i8.
        const SPREAD: f32 = 73.9;
        let mut rng = seeded(n as u64);
        let bias = (0..n).map(|_| rng.random_range(-500..500)).collect();
        let scale = std::f32::consts::SQRT_2 * spreading_scale(k) / SPREAD;
        Self { scaling: Scaling::PerTensor { scale, bias }, relu, ..Self::per_tensor(n, k) }
    }

    /// Packs it for abft. Without `requantized`, it is the bare product.
    pub fn build(&self, options: Options, requantized: bool) -> Result<Linear> {
        let bare = Linear::builder(Weights::nk(&self.weights, self.n, self.k)).options(options);
        let builder = match &self.scaling {
            _ if !requantized => bare,
            Scaling::PerTensor { scale, bias } => bare.scale(*scale).bias_i32(bias),
            Scaling::PerChannel { scales, bias } => bare.scales(scales).bias(bias),
        };
        Ok(builder.relu(self.relu).build()?)
    }

    pub fn peer<'a>(&'a self, fbgemm: &'a Fbgemm) -> fbgemm::Linear<'a> {
        let bias = match &self.scaling {
            Scaling::PerTensor { bias, .. } => bytemuck::cast_slice(bias),
            Scaling::PerChannel { bias, .. } => bytemuck::cast_slice(bias),
        };
        fbgemm::Linear::new(fbgemm, &self.weights, (self.n, self.k), bias)
    }

    pub fn requantization(&self, [input, output]: [Quant; 2]) -> Requantization {
        let (scales, per_channel) = match &self.scaling {
            Scaling::PerTensor { scale, .. } => (std::slice::from_ref(scale), false),
            Scaling::PerChannel { scales, .. } => (&scales[..], true),
        };
        let scales: Vec<f32> = scales.iter().map(|scale| input.scale() * scale).collect();
        Requantization {
            multipliers: scales.iter().map(|scale| scale / output.scale()).collect(),
            scales: per_channel.then_some(scales),
            input_zero: input.zero_point(),
            output_zero: output.zero_point(),
            relu: self.relu,
        }
    }

    /// The right code for a `product` in column `j`.
    pub fn reference(&self, j: usize, product: i64, [input, output]: [Quant; 2]) -> u8 {
        let (scale, per_tensor, bias, raw) = match &self.scaling {
            Scaling::PerTensor { scale, bias } => (*scale, true, 0.0, product + i64::from(bias[j])),
            Scaling::PerChannel { scales, bias } => (scales[j], false, bias[j], product),
        };
        let column = Column { scale: input.scale() * scale, per_tensor, bias, relu: self.relu };
        column.to_u8(raw, output.scale(), output.zero_point())
    }
}
