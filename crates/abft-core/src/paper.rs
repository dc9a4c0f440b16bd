//! The checks and formulas of Li et al., "Efficient Soft-Error Detection for Low-precision Deep
//! Learning Recommendation Models".
//!
//! These checks miss some faults, and [`BagCheck`] raises false alarms. They are here for
//! comparison: [`gemm`](crate::gemm), [`row`](crate::row) and [`pool`](crate::pool) do neither.

use crate::{Error, Verdict, expect_len, rows, sum};
use num_traits::float::FloatCore;

/// An odd modulus whose residues fit a column of i8 weights. Odd, so that it divides no power of
/// two and one flipped bit of a product always shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modulus(core::num::NonZeroU8);

impl Modulus {
    /// 127, the paper's choice.
    pub const PAPER: Self = Self(core::num::NonZeroU8::new(127).unwrap());

    /// # Errors
    /// Unless `modulus` is odd and from 3 to 255.
    pub fn new(modulus: u32) -> Result<Self, Error> {
        let valid = u8::try_from(modulus).ok().filter(|&m| m >= 3 && m % 2 == 1);
        valid.and_then(core::num::NonZeroU8::new).map(Self).ok_or(Error::Modulus(modulus))
    }

    /// The modulus as a number.
    #[must_use]
    pub fn get(self) -> u32 {
        self.0.get().into()
    }

    /// The one i8 that stands for all numbers congruent to `value`: its least non-negative
    /// residue, less the modulus where that is above 127.
    #[inline]
    #[must_use]
    #[expect(clippy::cast_possible_truncation, reason = "the result is from -127 to 127")]
    pub fn residue(self, value: i64) -> i8 {
        let modulus = i64::from(self.0.get());
        let residue = value.rem_euclid(modulus);
        (if residue > 127 { residue - modulus } else { residue }) as i8
    }

    /// Checks a row of the product, given its exact sum and its element in the checksum column.
    #[inline]
    pub fn verify(self, row_sum: i64, checksum: i64) -> Verdict {
        Verdict::clean_if(self.residue(row_sum) == self.residue(checksum))
    }
}

/// Algorithm 1, before the product: writes the column to append to `b`, a row-major
/// `[column.len(), n]` matrix.
///
/// # Errors
/// If `b` has another length.
pub fn encode(b: &[i8], n: usize, modulus: Modulus, column: &mut [i8]) -> Result<(), Error> {
    expect_len("b", b.len(), n.saturating_mul(column.len()))?;
    for (checksum, row) in column.iter_mut().zip(rows(b, n)) {
        *checksum = modulus.residue(sum(row));
    }
    Ok(())
}

/// Algorithm 1, after the product: counts the corrupted rows of `c`, a row-major `[m, n + 1]`
/// product of activations with the extended weights.
///
/// # Errors
/// If `c` has another length.
pub fn corrupted_rows(c: &[i32], m: usize, n: usize, modulus: Modulus) -> Result<usize, Error> {
    let width = n.saturating_add(1);
    expect_len("c", c.len(), m.saturating_mul(width))?;
    Ok(rows(c, width)
        .filter_map(<[i32]>::split_last)
        .filter(|&(&checksum, row)| modulus.verify(sum(row), checksum.into()) == Verdict::Fault)
        .count())
}

/// Algorithm 2: compares the sum of a bag's outputs with its stored row sums, in f32.
#[derive(Clone, Copy, Debug)]
pub struct BagCheck {
    dim: f32,
    total: f32,
}

impl BagCheck {
    /// The paper's relative bound.
    pub const BOUND: f32 = 1e-5;

    /// An empty bag with `dim` outputs.
    #[inline]
    #[must_use]
    pub const fn new(dim: usize) -> Self {
        Self { dim: dim as f32, total: 0.0 }
    }

    /// Accounts for one row. `weight` is 1 in a plain sum.
    #[inline]
    pub fn add_row(&mut self, weight: f32, scale: f32, bias: f32, code_sum: i32) {
        self.total += weight * (scale * code_sum as f32 + self.dim * bias);
    }

    /// Checks the pooled sums, allowing a difference of `bound` times the expected total.
    #[inline]
    pub fn verify(&self, outputs: &[f32], bound: f32) -> Verdict {
        if !self.total.is_finite() {
            return Verdict::Inconclusive;
        }
        // Eight running sums, in a fixed order: fast, and the same on every target.
        let mut lanes = [0.0_f32; 8];
        let (whole, rest) = outputs.as_chunks::<8>();
        for chunk in whole {
            lanes.iter_mut().zip(chunk).for_each(|(lane, output)| *lane += output);
        }
        let sum: f32 = lanes.iter().chain(rest).sum();
        Verdict::clean_if((sum - self.total).abs() <= bound * self.total.abs())
    }
}

/// A fault for which the paper derives a probability of detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FaultModel {
    /// One bit of one weight flips.
    WeightBit,
    /// One weight takes a random value.
    WeightByte,
    /// One bit of the product flips.
    ProductBit,
    /// One element of the product takes a random value.
    ProductWord,
}

/// The paper's estimate that Algorithm 1, modulo 127, detects a fault in a product of `m` rows of
/// uniform activations.
#[must_use]
pub fn detection_probability(model: FaultModel, m: usize) -> f64 {
    let all_rows_miss = |miss: f64| FloatCore::powi(miss, i32::try_from(m).unwrap_or(i32::MAX));
    match model {
        FaultModel::WeightBit => 1.0 - all_rows_miss(3.0 / 256.0),
        FaultModel::WeightByte => 1.0 - all_rows_miss(1018.0 / 32640.0),
        FaultModel::ProductBit => 1.0,
        FaultModel::ProductWord => 1.0 - 1.0 / 127.0,
    }
}

/// The extra operations of a GEMM that encodes B on each call, as a share of its 2mnk.
#[must_use]
pub fn overhead_encoding_b(m: usize, n: usize, k: usize) -> f64 {
    0.5 / m as f64 + 1.0 / n as f64 + 0.5 / k as f64
}

/// The extra operations of a GEMM that encodes A, as a share of its 2mnk.
#[must_use]
pub fn overhead_encoding_a(m: usize, n: usize, k: usize) -> f64 {
    overhead_encoding_b(n, m, k)
}

/// The extra operations of Algorithm 2 on a bag of `rows` rows, as a share of pooling them.
#[must_use]
pub fn bag_overhead(rows: usize, dim: usize) -> f64 {
    1.0 / dim as f64 + 1.0 / (3.0 * rows as f64)
}

/// The size of Algorithm 2's row sums, as a share of a table's codes.
#[must_use]
pub fn bag_memory_overhead(bits: u32, dim: usize) -> f64 {
    32.0 / (f64::from(bits) * dim as f64)
}
