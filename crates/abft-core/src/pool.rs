//! The check of a bag's float arithmetic.
//!
//! Pooling adds `w·(scale·q + bias)` over the rows of a bag, so the outputs must add up to
//! `Σ w·(scale·Σq + d·bias)`, except for round-off. [`BagCheck`] computes that total in f64, with a
//! bound on the round-off that holds for every input.
//!
//! ```
//! use abft_core::{Verdict, pool::BagCheck};
//!
//! // One row with codes [0, 255], scale 0.5 and bias 10, at weight 2.
//! let mut check = BagCheck::new(2);
//! check.add_row(2.0, 0.5, 10.0, 255);
//! assert_eq!(check.verify(&[20.0, 275.0]), Verdict::Clean);
//! assert_eq!(check.verify(&[20.0, 275.01]), Verdict::Fault);
//! ```
//!
//! # The bound
//!
//! For L rows of d values:
//!
//! ```text
//! M = Σ |w|·(|scale|·(Σq + 1) + d·|bias|)        u = 2^-24        r = 2L + 4
//! bound = (1 + 2ru)·(r·u·M + 260·2^-126·L·d)
//! ```
//!
//! Each output takes two rounded additions a row, and each errs by at most u times a partial sum.
//! The partial sums of all outputs together stay below `(1 + 2ru)·M`. Four more units of u cover the
//! two products, the mean's factor and the check's own arithmetic in f64. The last term is what a
//! row can lose to underflow, even where subnormals are flushed to zero.

use crate::Verdict;

/// The unit round-off of f32.
const U: f64 = f32::EPSILON as f64 / 2.0;

/// What one row can lose in one output to underflow, also where subnormals are flushed to zero:
/// the smallest normal number for each of `w·bias`, a product and two sums, and 255 times that
/// for `w·scale`.
const UNDERFLOW: f64 = 260.0 * f32::MIN_POSITIVE as f64;

/// The total that a bag's outputs should have, and the magnitude of what was summed.
#[derive(Clone, Copy, Debug)]
pub struct BagCheck {
    dim: f64,
    rows: f64,
    total: f64,
    magnitude: f64,
    factor: f64,
}

impl BagCheck {
    /// An empty bag with `dim` outputs.
    #[inline]
    #[must_use]
    pub const fn new(dim: usize) -> Self {
        Self { dim: dim as f64, rows: 0.0, total: 0.0, magnitude: 0.0, factor: 1.0 }
    }

    /// Accounts for one row. `weight` is 1 in a plain sum.
    #[inline]
    pub fn add_row(&mut self, weight: f32, scale: f32, bias: f32, code_sum: u32) {
        let scale = f64::from(weight) * f64::from(scale);
        let bias = f64::from(weight) * f64::from(bias) * self.dim;
        let codes = f64::from(code_sum);
        // The 1 keeps an overflow of w·scale in sight when every code is 0.
        self.add_rows(1, scale * codes + bias, scale.abs() * (codes + 1.0) + bias.abs());
    }

    /// Accounts for `rows` rows that the caller has summed in f64, as a vectorized kernel does:
    /// `total` is `Σ w·(scale·Σq + d·bias)` and `magnitude` is `Σ |w|·(|scale|·(Σq + 1) + d·|bias|)`.
    /// With a smaller magnitude, only the verdict [`Verdict::Clean`] can be relied on.
    #[inline]
    pub fn add_rows(&mut self, rows: usize, total: f64, magnitude: f64) {
        self.rows += rows as f64;
        self.total += total;
        self.magnitude += magnitude;
    }

    /// States that the finished sums were multiplied by `factor`, which is `1/len` for a mean.
    /// Its size must not exceed 1.
    #[inline]
    pub fn set_factor(&mut self, factor: f32) {
        self.factor = factor.into();
    }

    /// How far round-off alone can move the sum of the outputs. An error of more than twice this
    /// is sure to be caught.
    #[inline]
    #[must_use]
    pub fn bound(&self) -> f64 {
        // Each output takes two rounded additions per row. A rounding never errs by more than the
        // term added, so partial sums stay below twice the magnitude, and then below `growth`
        // times it. Four more units cover the products, the factor and this f64 arithmetic.
        let roundings = 2.0 * self.rows + 4.0;
        let growth = 1.0 + 2.0 * roundings * U;
        let relative = roundings * U * growth * self.magnitude * self.factor.abs();
        relative + UNDERFLOW * growth * self.rows * self.dim
    }

    /// Checks the pooled outputs.
    #[inline]
    pub fn verify(&self, outputs: &[f32]) -> Verdict {
        self.verify_sum(outputs.iter().map(|&output| f64::from(output)).sum())
    }

    /// Checks the sum of the pooled outputs, taken in f64 in any order.
    #[inline]
    pub fn verify_sum(&self, sum: f64) -> Verdict {
        if sum.is_finite() {
            // Infinities and NaN never turn finite again, so nothing overflowed on the way, and
            // every input must have been finite.
            let error = (sum - self.total * self.factor).abs();
            Verdict::clean_if(error.is_finite() && error <= self.bound())
        } else if self.magnitude < f64::from(f32::MAX) / 4.0 {
            Verdict::Fault
        } else {
            Verdict::Inconclusive
        }
    }
}
