//! One reading of all of a layer's packed weights.

use crate::error::filled;
use crate::{Cause, Error, Fault, Operator};
use abft_kernels::gemm::Packed;

pub(super) fn corrupted(cause: Cause, inputs: Vec<usize>) -> Error {
    Fault::stored(Operator::Linear, cause, inputs).into()
}

/// What one reading of all packed weights shows.
pub(super) struct Survey {
    pub(super) k: usize,
    pub(super) column_sums: Vec<i32>,
    pub(super) crc: u32,
    /// The inputs whose weights do not match their checksum.
    pub(super) bad: Vec<usize>,
}

impl Survey {
    /// Shows `each` the weights of every input, and their stored checksum.
    pub(super) fn of(packed: &Packed, mut each: impl FnMut(&[i8], i64)) -> Result<Self, Error> {
        let (n, k) = packed.shape();
        let mut survey = Self { k, column_sums: filled(n, 0)?, crc: !0, bad: Vec::new() };
        let mut row = filled(n, 0)?;
        for p in 0..k {
            let stored = packed.read_row(p, &mut row)?;
            if !stored.intact {
                survey.bad.push(p);
            }
            survey.column_sums.iter_mut().zip(&row).for_each(|(sum, &b)| *sum += i32::from(b));
            survey.crc = packed.kernels().crc32c(survey.crc, bytemuck::cast_slice(&row));
            each(&row, stored.checksum);
        }
        Ok(survey)
    }

    pub(super) fn require_intact(&self) -> Result<(), Error> {
        if self.bad.is_empty() { Ok(()) } else { Err(corrupted(Cause::Weights, self.bad.clone())) }
    }
}
