//! Calls of `Interaction`, and their reference.

use crate::{pick, strided};
use abft_ops::{Error, Interaction, Options, Vectors};
use rand::Rng;

/// The arguments of one call.
#[derive(Clone, Debug)]
pub struct InteractionCase {
    /// The requests, the vectors of each, and their dimension.
    pub sizes: (usize, usize, usize),
    /// All vectors, as a row-major array of those sizes.
    pub values: Vec<f32>,
    /// Whether the dense vectors lie apart from the others.
    pub apart: bool,
    /// Whether each output row starts with the dense vector.
    pub copy_dense: bool,
    /// The values between two rows of the input.
    pub gap: usize,
}

impl InteractionCase {
    /// Contiguous values from −1 to 1.
    pub fn uniform(rng: &mut impl Rng, sizes: (usize, usize, usize)) -> Self {
        let values = (0..sizes.0 * sizes.1 * sizes.2).map(|_| rng.random_range(-1.0..1.0));
        Self { sizes, values: values.collect(), apart: false, copy_dense: false, gap: 0 }
    }

    /// Any shape and layout, with values that strain a round-off bound.
    pub fn generate(rng: &mut impl Rng) -> Self {
        let count = pick(rng, &[1, 2, 2, 3, 5, 11, 16, 17, 18, 27, 33, 50]);
        let dim = pick(rng, &[0, 1, 1, 2, 3, 4, 7, 15, 16, 17, 32, 37, 128, 300]);
        let sizes = (rng.random_range(0..4), count, dim);
        let (mut case, style) = (Self::uniform(rng, sizes), rng.random_range(0..11));
        let scales = [1e-44, 1e-39, 2e-38, 1e-23, 1e-19, 1.0, 1e18, 1.8e19, 3e38];
        let odd = [f32::NAN, f32::from_bits(0xff80_0001), f32::INFINITY, -f32::INFINITY, f32::MAX];
        let common = pick(rng, &scales);
        for (index, vector) in case.values.chunks_mut(dim.max(1)).enumerate() {
            let (own, sign) = (pick(rng, &scales), if index % 2 == 0 { 1.0 } else { -1.0 });
            for (k, x) in vector.iter_mut().enumerate() {
                *x = match style {
                    0 => *x * common,
                    1 => *x * own,
                    2 => *x * pick(rng, &scales),
                    3 => x.abs() * common,
                    4 => f32::from_bits(rng.random()),
                    5 if rng.random_bool(0.01) => pick(rng, &odd),
                    // The vectors cancel one another, and then the terms of each product do.
                    6 => sign * common * (1.0 + *x * 1e-7),
                    7 => common * if k % 2 == 0 { 1.0 } else { sign },
                    // After a first term of 1, every addition rounds the same way by half a unit.
                    8 if k > 0 => 2.0_f32.powi(-12) * (1.0 + own.min(1.0) * 1e-6),
                    8 => 1.0,
                    9 => pick(rng, &[0.0, -0.0, 1e-39, 3e38]),
                    _ => *x,
                };
            }
        }
        Self { apart: rng.random(), copy_dense: rng.random(), gap: pick(rng, &[0, 0, 5]), ..case }
    }

    /// The operator.
    ///
    /// # Errors
    /// If it refuses the sizes or the options.
    pub fn build(&self, options: Options) -> Result<Interaction, Error> {
        Ok(Interaction::new(self.sizes.1, self.sizes.2, options)?.copy_dense(self.copy_dense))
    }

    /// One vector of one request.
    pub fn vector(&self, request: usize, index: usize) -> &[f32] {
        let (_, count, dim) = self.sizes;
        &self.values[(request * count + index) * dim..][..dim]
    }

    /// The dense vectors if they lie apart, and the rows. NaN fills the gaps.
    pub fn inputs(&self) -> [Vec<f32>; 2] {
        let ((requests, count, dim), split) = (self.sizes, usize::from(self.apart));
        [0..split, split..count].map(|indices| {
            let row = |request| indices.clone().flat_map(move |index| self.vector(request, index));
            let values: Vec<f32> = (0..requests).flat_map(row).copied().collect();
            let width = indices.len() * dim;
            strided(&values, (requests, width), width + self.gap, f32::NAN)
        })
    }

    /// The argument that describes [`InteractionCase::inputs`].
    pub fn vectors<'a>(&self, [dense, rows]: &'a [Vec<f32>; 2]) -> Vectors<'a> {
        let ((requests, count, dim), split) = (self.sizes, usize::from(self.apart));
        let vectors = Vectors::new(rows, requests);
        let vectors = if self.apart { vectors.dense(dense) } else { vectors };
        match self.gap {
            0 => vectors,
            gap => vectors.stride((count - split) * dim + gap).dense_stride(dim + gap),
        }
    }

    /// The outputs if `dot` computes the products of `pairs`.
    pub fn outputs(
        &self,
        pairs: &[(usize, usize)],
        mut dot: impl FnMut(&[f32], &[f32]) -> f32,
    ) -> Vec<f32> {
        let mut outputs = Vec::new();
        for request in 0..self.sizes.0 {
            let vector = |index| self.vector(request, index);
            outputs.extend(if self.copy_dense { vector(0) } else { &[] });
            outputs.extend(pairs.iter().map(|&(i, j)| dot(vector(i), vector(j))));
        }
        outputs
    }

    /// The pairs of `numpy.tril_indices(F, -1)`.
    pub fn lower_pairs(&self) -> Vec<(usize, usize)> {
        (0..self.sizes.1).flat_map(|i| (0..i).map(move |j| (i, j))).collect()
    }

    /// The bits of the reference's outputs.
    pub fn expected(&self) -> Vec<u32> {
        let outputs = self.outputs(&self.lower_pairs(), |x, y| {
            let sum = x.iter().zip(y).fold(0.0, |sum, (x, y)| x.mul_add(*y, sum));
            f32::from_bits(if sum.is_nan() { 0x7fc0_0000 } else { sum.to_bits() })
        });
        outputs.into_iter().map(f32::to_bits).collect()
    }
}
