//! A call on float activations, which are quantized as they come.

use super::{Input, Linear};
use crate::error::resize;
use crate::matrix::stride_of;
use crate::quant::finite_range;
use crate::{Error, Output, Quant, Verdict};
use abft_kernels::{Quantizer, with_local};
use std::cell::Cell;

/// How [`Linear::run_dynamic`] chooses its scale and zero point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Dynamic {
    /// Whether each row gets its own, so that its result does not depend on the rest of the batch.
    pub per_row: bool,
    /// Whether only the codes 0 to 127 are used, as in PyTorch's dynamic modules.
    pub reduce_range: bool,
}

impl Dynamic {
    /// One scale and zero point for the batch, as [`Quant::choose`] picks them.
    pub const fn per_tensor() -> Self {
        Self { per_row: false, reduce_range: false }
    }

    /// One for each row.
    pub const fn per_row() -> Self {
        Self { per_row: true, reduce_range: false }
    }

    /// Sets whether only 7 bits are used.
    pub const fn reduce_range(self, reduce_range: bool) -> Self {
        Self { reduce_range, ..self }
    }
}

#[derive(Default)]
struct Scratch {
    codes: Vec<u8>,
    quants: Vec<Quant>,
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

impl Linear {
    /// Quantizes float activations to u8, and writes the layer's outputs as real values. The checks
    /// begin with the codes: the quantization itself is computed once.
    ///
    /// ```
    /// use abft_ops::{Dynamic, Granularity, Input, QuantizedWeights};
    ///
    /// let weights = QuantizedWeights::new(&[0.5, -1.0], 1, 2, Granularity::PerChannel)?;
    /// let layer = weights.builder().bias(&[10.0]).build()?;
    /// let mut y = [0.0];
    /// layer.run_dynamic(Input::new(&[4.0, 1.0], 1), Dynamic::per_row(), &mut y)?;
    /// assert!((y[0] - 11.0).abs() < 0.02);
    /// # Ok::<(), abft_ops::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`Linear::run_f32`]; also if an activation is NaN or infinite.
    pub fn run_dynamic<'o>(
        &self,
        input: Input<'_, f32>,
        how: Dynamic,
        out: impl Into<Output<'o, f32>>,
    ) -> Result<Verdict, Error> {
        let (out, m, (n, k)) = (out.into(), input.m, self.packed.shape());
        let stride = stride_of("the input", input.values.len(), (m, k), input.stride)?;
        stride_of("the output", out.values.len(), (m, n), out.stride)?;
        if m == 0 || k == 0 {
            return self.run_f32(Input::<u8>::new(&[], m), out);
        }
        let kernels = self.packed.kernels();
        let row = |r: usize| &input.values[r * stride..][..k];
        let range_of = |r: usize| finite_range(kernels, format_args!("input[{r}]"), row(r));
        let choose = |(min, max)| Quant::for_range(min, max, how.reduce_range);
        let quantize = |quant: Quant, values: &[f32], codes: &mut [u8]| {
            kernels.quantize(&Quantizer::new(quant.scale, quant.zero_point), values, codes)
        };

        with_local(&SCRATCH, |Scratch { codes, quants }| {
            if codes.len() < m * k {
                resize(codes, m * k, 0)?;
            }
            let codes = &mut codes[..m * k];
            if how.per_row {
                resize(quants, m, Quant::IDENTITY)?;
                for (r, (quant, codes)) in quants.iter_mut().zip(codes.chunks_mut(k)).enumerate() {
                    *quant = choose(range_of(r)?);
                    quantize(*quant, row(r), codes)?;
                }
                return self.run_f32(Input::new(codes, m).row_quants(quants), out);
            }
            // Contiguous rows go as one. If that finds a bad value, the rows say where it is.
            let all = (stride == k).then(|| &input.values[..m * k]);
            let quant = choose(match all.and_then(|all| kernels.range(all)) {
                Some(range) => range.into_inner(),
                None => (0..m).try_fold((0.0_f32, 0.0_f32), |(min, max), r| {
                    range_of(r).map(|(low, high)| (min.min(low), max.max(high)))
                })?,
            });
            match all {
                Some(all) => quantize(quant, all, codes)?,
                None => {
                    (0..m).try_for_each(|r| quantize(quant, row(r), &mut codes[r * k..][..k]))?
                }
            }
            self.run_f32(Input::new(codes, m).quant(quant), out)
        })
    }
}
