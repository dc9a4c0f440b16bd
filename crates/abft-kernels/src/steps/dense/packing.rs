//! The memory of a float layer, in vectors of 16 values:
//!
//! ```text
//! | panel 0 | panel 1 | .. | c | s | q | constants |
//!   \ the bias of 16 columns, and then their weights for each input
//! ```
//!
//! c has the factor of each column. For each input, s has `Σ c·w` and q has `Σ (c·w)²`, over all
//! columns. The constants are the same two sums of the bias. All padding is zero.

use crate::error::Error;
use crate::scratch::zeros;
use crate::simd::LANES;
use abft_core::gemm::key;

pub(super) type Vector = [f32; LANES];

/// The sizes of a float layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DenseShape {
    /// The number of outputs.
    pub n: usize,
    /// The number of inputs.
    pub k: usize,
}

/// The parts of a packed layer.
pub(super) struct Parts<'a> {
    pub(super) panels: &'a [Vector],
    pub(super) factors: &'a [Vector],
    pub(super) sums: &'a [Vector],
    pub(super) squares: &'a [Vector],
    pub(super) bias_sum: f32,
    pub(super) bias_square: f32,
}

/// From 1 to 2 in size, with either sign, so that neither two errors nor the terms of s cancel or
/// add up by design.
fn factor(column: usize) -> f32 {
    let bits = key(column) >> 1 & 0x3_ffff;
    (1.0 + (bits >> 1) as f32 / 131_072.0) * if bits & 1 == 0 { 1.0 } else { -1.0 }
}

impl DenseShape {
    #[inline(always)]
    pub(super) fn panels(self) -> usize {
        self.n.div_ceil(LANES)
    }

    /// The values of the packed layer.
    #[must_use]
    pub fn packed_len(self) -> usize {
        let vectors = self.panels().saturating_mul(self.k + 2);
        vectors.saturating_add(2 * self.k.div_ceil(LANES) + 1).saturating_mul(LANES)
    }

    /// Where the weight from `input` to `output` is among the packed values.
    #[must_use]
    pub fn weight_place(self, output: usize, input: usize) -> usize {
        self.bias_place(output) + (input + 1) * LANES
    }

    /// Where the bias of `output` is among them.
    #[must_use]
    pub fn bias_place(self, output: usize) -> usize {
        output / LANES * (self.k + 1) * LANES + output % LANES
    }

    /// Fills zeroed `packed` from `[n, k]` weights and their bias.
    ///
    /// # Errors
    /// If memory is short.
    ///
    /// # Panics
    /// If a length does not fit the shape.
    pub fn pack(self, weights: &[f32], bias: &[f32], packed: &mut [f32]) -> Result<(), Error> {
        let (Self { n, k }, padded) = (self, self.k.next_multiple_of(LANES));
        let (panels, rest) = packed.split_at_mut(self.panels() * (k + 1) * LANES);
        let (factors, rest) = rest.split_at_mut(self.panels() * LANES);
        // The bias counts as the weights of one more input.
        let mut totals = zeros::<[f64; 2]>(k + 1)?;
        for output in 0..n {
            factors[output] = factor(output);
            let values = std::iter::once(&bias[output]).chain(&weights[output * k..][..k]);
            let places = panels[self.bias_place(output)..].iter_mut().step_by(LANES);
            for ((&value, place), [sum, square]) in values.zip(places).zip(&mut totals) {
                let term = f64::from(value) * f64::from(factors[output]);
                (*place, *sum, *square) = (value, *sum + term, *square + term * term);
            }
        }
        for (input, [sum, square]) in totals[1..].iter().enumerate() {
            (rest[input], rest[padded + input]) = (*sum as f32, *square as f32);
        }
        rest[2 * padded..][..2].copy_from_slice(&totals[0].map(|total| total as f32));
        Ok(())
    }

    /// # Panics
    /// If `packed` is too short.
    #[inline(always)]
    pub(super) fn parts(self, packed: &[f32]) -> Parts<'_> {
        let (panels, rest) = packed.as_chunks().0.split_at(self.panels() * (self.k + 1));
        let (factors, rest) = rest.split_at(self.panels());
        let (sums, rest) = rest.split_at(self.k.div_ceil(LANES));
        let (squares, rest) = rest.split_at(sums.len());
        Parts { panels, factors, sums, squares, bias_sum: rest[0][0], bias_square: rest[0][1] }
    }
}
