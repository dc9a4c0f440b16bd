//! A call on quantized activations: validate, multiply, check the parameters, recover.

use super::Linear;
use super::input::{Input, Quants};
use super::params::Array;
use crate::error::ensure;
use crate::fault::{Hits, checked};
use crate::matrix::{one_each, stride_of};
use crate::quant::validate_zero_point;
use crate::{Cause, Check, Code, Error, Operator, Output, Quant, Verdict};
use abft_kernels::gemm::{self, Activations, Destination, Gemm, RowQuant};
use std::ops::Range;

/// The type of an output.
trait Element: Sized {
    /// Whether it depends on the scales and the bias.
    const SCALED: bool = true;
    fn destination(values: &mut [Self]) -> Destination<'_>;
}

impl Element for i32 {
    const SCALED: bool = false;
    fn destination(values: &mut [Self]) -> Destination<'_> {
        Destination::I32(values)
    }
}

impl Element for u8 {
    fn destination(values: &mut [Self]) -> Destination<'_> {
        Destination::U8(values)
    }
}

impl Element for f32 {
    fn destination(values: &mut [Self]) -> Destination<'_> {
        Destination::F32(values)
    }
}

impl Linear {
    /// Writes the exact integer product `Σ (a − za)(b − zb)`, as ONNX's MatMulInteger does. Scales,
    /// bias and ReLU play no part.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails. [`Error::Input`] if a length does not fit the shape, or a
    /// zero point is not an `A`; nothing is written then.
    pub fn run_i32<'o, A: Code>(
        &self,
        input: Input<'_, A>,
        out: impl Into<Output<'o, i32>>,
    ) -> Result<Verdict, Error> {
        self.run(&input, None, out.into())
    }

    /// Writes the layer's outputs as codes of `quant`.
    ///
    /// # Errors
    /// As for [`Linear::run_i32`]; also if the scales are so extreme that their product, the
    /// requantization multiplier or the scaled bias leaves the range of f32.
    pub fn run_u8<'o, A: Code>(
        &self,
        input: Input<'_, A>,
        quant: Quant,
        out: impl Into<Output<'o, u8>>,
    ) -> Result<Verdict, Error> {
        self.run(&input, Some(&quant), out.into())
    }

    /// Writes the layer's outputs as real values.
    ///
    /// # Errors
    /// As for [`Linear::run_i32`]; also if the product of the scales overflows.
    pub fn run_f32<'o, A: Code>(
        &self,
        input: Input<'_, A>,
        out: impl Into<Output<'o, f32>>,
    ) -> Result<Verdict, Error> {
        self.run(&input, None, out.into())
    }

    fn run<A: Code, T: Element>(
        &self,
        input: &Input<'_, A>,
        out_quant: Option<&Quant>,
        mut out: Output<'_, T>,
    ) -> Result<Verdict, Error> {
        let (m, (n, k)) = (input.m, self.packed.shape());
        let a_stride = stride_of("the input", input.values.len(), (m, k), input.stride)?;
        let out_stride = stride_of("the output", out.values.len(), (m, n), out.stride)?;
        if let Quants::PerRow(quants) = input.quants {
            one_each("row quants", quants.len(), m, "rows")?;
        }
        one_each("input checksums", input.checksums.map_or(m, <[_]>::len), m, "rows")?;
        one_each("output checksums", out.checksums.as_deref().map_or(m, <[_]>::len), m, "rows")?;
        if m == 0 || n == 0 {
            out.checksums.unwrap_or_default().fill(0);
            return Ok(self.options.passed());
        }

        checked(Operator::Linear, &self.options, m, |rows: Range<usize>| {
            let all_rows = || Ok((0..rows.len()).map(|row| (row, Cause::Parameters)).collect());
            let quants = match input.quants {
                Quants::PerRow(quants) => Quants::PerRow(&quants[rows.clone()]),
                same => same,
            };
            // Scalars are checked before they are validated, or a fault would pass for bad input.
            let checks = self.options.checks_parameters();
            let sealed = || quants.all().iter().chain(out_quant).all(Quant::is_intact);
            if checks && !(self.params.scalars_are_intact() && sealed()) {
                return all_rows();
            }
            self.validate_quants::<A>(quants.all(), out_quant, T::SCALED)?;

            let bytes = bytemuck::cast_slice(&input.values[rows.start * a_stride..]);
            let mut a = Activations::new(bytes, rows.len(), k);
            (a.stride, a.signed) = (a_stride, A::SIGNED);
            a.checksums = input.checksums.map(|checksums| &checksums[rows.clone()]);
            let destination = T::destination(&mut out.values[rows.start * out_stride..]);
            let checksums = out.checksums.as_deref_mut().map(|all| &mut all[rows.clone()]);
            let target = Target { destination, stride: out_stride, checksums, quant: out_quant };
            let hits = self.multiply(a, quants, rows.start, target)?;

            // Arrays are checked after their use, so that a fault before or during the call shows.
            let intact = |array| self.params.is_intact(self.packed.kernels(), array);
            let offset = A::SIGNED || !matches!(quants, Quants::Same(q) if q.zero_point == 0);
            let arrays_intact = || {
                intact(Array::ZeroPoints)
                    && (!offset || intact(Array::ColumnSums))
                    && (!T::SCALED || intact(Array::Scales) && intact(Array::Bias))
            };
            if checks && !arrays_intact() { all_rows() } else { Ok(hits) }
        })
    }

    /// Makes sure that no step of the output formula can give a NaN.
    #[inline]
    fn validate_quants<A: Code>(
        &self,
        inputs: &[Quant],
        output: Option<&Quant>,
        scaled: bool,
    ) -> Result<(), Error> {
        let scalars = &self.params.header.scalars;
        for input in inputs {
            validate_zero_point::<A>("the input zero point", input.zero_point)?;
            let (sa, min, max) = (input.scale, scalars.min_scale, scalars.max_scale);
            let fits = !scaled || sa * max <= f32::MAX;
            ensure!(fits, Value, "input scale {sa:e} times weight scale {max:e} overflows an f32");
            let Some(&Quant { scale: sc, zero_point, .. }) = output else { continue };
            validate_zero_point::<u8>("the output zero point", zero_point)?;
            // Products of f32 are exact in f64, and cheaper than the quotients that they bound.
            let (least, most) = (f64::from(sa * min), f64::from(sa * max));
            let (tiny, huge) = (f64::from(f32::MIN_POSITIVE), f64::from(f32::MAX) / 2.0);
            ensure!(
                least >= tiny
                    && least >= tiny * f64::from(sc)
                    && most <= huge * f64::from(sc)
                    && f64::from(scalars.max_float_bias) <= huge * least,
                Value,
                "input scale {sa:e}, weight scales {min:e} to {max:e}, output scale {sc:e} and a \
                 bias up to {:e} cannot be combined in f32",
                scalars.max_float_bias
            );
        }
        Ok(())
    }

    #[inline]
    fn multiply(
        &self,
        a: Activations<'_>,
        quants: Quants<'_>,
        #[cfg_attr(not(feature = "inject"), expect(unused_variables))] first_row: usize,
        target: Target<'_>,
    ) -> Result<Hits, Error> {
        // Signed activations are multiplied 128 higher, and their zero points go with them.
        let shift = if a.signed { 128 } else { 0 };
        let of_row = |row: usize| {
            let quant = quants.all()[row];
            (quant.scale, quant.zero_point + shift)
        };
        let mut gemm = Gemm::new(&self.packed, a);
        gemm.requantize = self.params.requantize();
        gemm.requantize.input = match quants {
            Quants::Same(quant) => RowQuant::Same(quant.scale, quant.zero_point + shift),
            Quants::PerRow(_) => RowQuant::Each(&of_row),
        };
        if let Some(quant) = target.quant {
            gemm.requantize.output = (quant.scale, quant.zero_point as u8);
        }
        gemm.check = match self.options.check {
            Check::Off => gemm::Check::Off,
            Check::Paper => gemm::Check::Paper,
            Check::Default => gemm::Check::Keyed,
            Check::Strict => gemm::Check::Strict,
        };
        #[cfg(feature = "inject")]
        let hook = self.hook.as_ref().map(|hook| hook.starting_at(first_row));
        #[cfg(feature = "inject")]
        {
            gemm.hook = hook.as_ref();
        }
        let hits = gemm.run(target.destination, target.stride, target.checksums)?;
        let cause = |cause| match cause {
            gemm::Cause::Input => Cause::Activations,
            gemm::Cause::Output => Cause::Requantization,
            _ => Cause::Product,
        };
        Ok(if hits.is_empty() {
            Vec::new()
        } else {
            hits.iter().map(|&(row, c)| (row, cause(c))).collect()
        })
    }
}

/// The output side of one attempt.
struct Target<'a> {
    destination: Destination<'a>,
    stride: usize,
    checksums: Option<&'a mut [i64]>,
    quant: Option<&'a Quant>,
}
