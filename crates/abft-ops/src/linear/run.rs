//! A call on quantized activations: validate, multiply, check the parameters, recover.

use super::Linear;
use super::input::{Input, Quants};
use super::params::Array;
use crate::error::ensure;
use crate::fault::Hits;
use crate::matrix::{one_each, stride_of};
use crate::quant::validate_zero_point;
use crate::recovery::{all_rows, checked, unless_refused, with_second_opinion};
use crate::{Cause, Check, Code, Error, Operator, Output, Quant, Verdict};
use abft_kernels::gemm::{self, Activations, Destination, Gemm, RowQuant};
use std::hint::black_box;
use std::ops::Range;

/// The type of an output.
pub(super) trait Element: Sized {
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
        let intact = || self.scalars_are_intact(input.quants.all(), out_quant);
        with_second_opinion(Operator::Linear, (|| input.m, intact), || {
            let input = black_box(input);
            if !self.validate_shapes(input, black_box(&mut out))? {
                return Ok(self.options.passed());
            }
            let digest = |out: &&mut Output<'_, T>| self.digest(input, out);
            checked((Operator::Linear, &self.options), input.m, &mut out, digest, |out, rows| {
                self.attempt(input, out_quant, out, rows)
            })
        })
    }

    /// Checks every length of a call, and returns whether it has any output to compute.
    #[inline]
    pub(super) fn validate_shapes<A, T>(
        &self,
        input: &Input<'_, A>,
        out: &mut Output<'_, T>,
    ) -> Result<bool, Error> {
        let (m, (n, k)) = (input.m, self.packed.shape());
        stride_of("the input", input.values.len(), (m, k), input.stride)?;
        stride_of("the output", out.values.len(), (m, n), out.stride)?;
        if let Quants::PerRow(quants) = input.quants {
            one_each("row quants", quants.len(), m, "rows")?;
        }
        one_each("input checksums", input.checksums.map_or(m, <[_]>::len), m, "rows")?;
        one_each("output checksums", out.checksums.as_deref().map_or(m, <[_]>::len), m, "rows")?;
        if let (0, Some(checksums)) = (n, &mut out.checksums) {
            checksums.fill(0);
        }
        Ok(m != 0 && n != 0)
    }

    /// A digest of the activations of a validated call, and of where its output is. Its `Quant`s
    /// have checksums of their own.
    pub(super) fn digest<A: bytemuck::Pod, T>(
        &self,
        input: &Input<'_, A>,
        out: &Output<'_, T>,
    ) -> u32 {
        let add = |digest, values: &[A]| {
            self.packed.kernels().digest(digest, bytemuck::cast_slice(values))
        };
        input.pieces(0..input.m, self.k()).fold(out.place(), add)
    }

    /// Whether the layer's sizes and scalars, and the call's, match their checksums.
    #[inline]
    pub(super) fn scalars_are_intact(&self, inputs: &[Quant], output: Option<&Quant>) -> bool {
        let quants = inputs.iter().chain(output).fold(true, |all, quant| all & quant.is_intact());
        quants && self.params.scalars_are_intact() && self.params.has_shape(self.packed.shape())
    }

    /// Computes and checks some rows of a call whose shapes are validated.
    pub(super) fn attempt<A: Code, T: Element>(
        &self,
        input: &Input<'_, A>,
        out_quant: Option<&Quant>,
        out: &mut Output<'_, T>,
        rows: Range<usize>,
    ) -> Result<Hits, Error> {
        let (checks, count) = (self.options.checks_parameters(), rows.len());
        if let Err(error) = self.validate_quants::<A>(input.quants_of(&rows), out_quant, T::SCALED)
        {
            let intact = self.scalars_are_intact(input.quants_of(&rows), out_quant);
            return if intact { Err(error) } else { Ok(all_rows(count, Cause::Parameters)) };
        }
        let of_row = |row: usize| shifted::<A>(&input.quants.all()[rows.start + row]);
        #[cfg_attr(not(feature = "inject"), expect(unused_mut))]
        let mut gemm = self.describe(input, out_quant, &rows, &of_row);
        #[cfg(feature = "inject")]
        let hook = self.hook.as_ref().map(|hook| hook.starting_at(rows.start));
        #[cfg(feature = "inject")]
        {
            gemm.hook = hook.as_ref();
        }
        let stride = out.stride.unwrap_or(self.n());
        let destination = T::destination(&mut out.values[rows.start * stride..]);
        let checksums = out.checksums.as_deref_mut().map(|all| &mut all[rows.clone()]);
        let mut cpus = Vec::new();
        let hits = gemm.run_locating(destination, stride, checksums, &mut cpus);
        let Some(hits) = unless_refused(hits)? else {
            return Ok(all_rows(count, Cause::Bookkeeping));
        };

        // Parameters are checked after their use, so that a fault before or during the call shows.
        if checks {
            let (this, input, out_quant) = black_box((self, input, out_quant));
            let intact = |array| this.params.is_intact(this.packed.kernels(), array);
            let offset = A::SIGNED || !matches!(input.quants, Quants::Same(q) if q.zero_point == 0);
            if !(this.scalars_are_intact(input.quants_of(&rows), out_quant)
                && intact(Array::ZeroPoints)
                && (!offset || intact(Array::ColumnSums))
                && (!T::SCALED || intact(Array::Scales) && intact(Array::Bias)))
            {
                return Ok(all_rows(count, Cause::Parameters));
            }
            if !gemm.is_same(&this.describe(input, out_quant, &rows, &of_row)) {
                return Ok(all_rows(count, Cause::Bookkeeping));
            }
        }
        Ok(if hits.is_empty() {
            Hits::default()
        } else {
            Hits { rows: hits.iter().map(|&(row, it)| (row, cause(it))).collect(), cpus }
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
        // No formula fails on scales from 2^-32 to 2^32 and a bias below 2^60. Comparing their bits
        // is quick, and leaves a faulty float unit no chance to blame the caller.
        let within = |x: f32, low: u32, high: u32| (low << 23..high << 23).contains(&x.to_bits());
        let usual = |scale: f32| within(scale, 127 - 32, 127 + 32);
        let usual_layer = usual(scalars.min_scale)
            && usual(scalars.max_scale)
            && within(scalars.max_float_bias, 0, 127 + 60)
            && output.is_none_or(|output| usual(output.scale));
        if let Some(output) = output {
            validate_zero_point::<u8>("the output zero point", output.zero_point)?;
        }
        for input in inputs {
            validate_zero_point::<A>("the input zero point", input.zero_point)?;
            if !scaled || usual_layer && usual(input.scale) {
                continue;
            }
            let (sa, min, max) = (input.scale, scalars.min_scale, scalars.max_scale);
            let fits = sa * max <= f32::MAX;
            ensure!(fits, Value, "input scale {sa:e} times weight scale {max:e} overflows an f32");
            let Some(&Quant { scale: sc, .. }) = output else { continue };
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

    /// The product of some rows, as the kernels take it. `of_row` gives the quants of those rows.
    #[inline(always)]
    fn describe<'a, A: Code>(
        &'a self,
        input: &Input<'a, A>,
        out_quant: Option<&Quant>,
        rows: &Range<usize>,
        of_row: &'a (dyn Fn(usize) -> (f32, i32) + Sync),
    ) -> Gemm<'a> {
        let stride = input.stride.unwrap_or(self.k());
        let bytes = bytemuck::cast_slice(&input.values[rows.start * stride..]);
        let mut gemm = Gemm::new(&self.packed, Activations::new(bytes, rows.len(), self.k()));
        (gemm.a.stride, gemm.a.signed) = (stride, A::SIGNED);
        gemm.a.checksums = input.checksums.map(|checksums| &checksums[rows.clone()]);
        gemm.requantize = self.params.requantize();
        let to = &mut gemm.requantize.input;
        match &input.quants {
            Quants::Same(quant) => *to = RowQuant::Same(quant.scale, shifted::<A>(quant).1),
            Quants::PerRow(_) => *to = RowQuant::Each(of_row),
        }
        if let Some(quant) = out_quant {
            gemm.requantize.output = (quant.scale, quant.zero_point as u8);
        }
        gemm.check = match self.options.check {
            Check::Off => gemm::Check::Off,
            Check::Paper => gemm::Check::Paper,
            Check::Default => gemm::Check::Keyed,
            Check::Strict => gemm::Check::Strict,
        };
        gemm
    }
}

/// The scale and the zero point for the kernels, which multiply signed activations 128 higher.
#[inline(always)]
fn shifted<A: Code>(quant: &Quant) -> (f32, i32) {
    (quant.scale, quant.zero_point.wrapping_add(if A::SIGNED { 128 } else { 0 }))
}

fn cause(cause: gemm::Cause) -> Cause {
    match cause {
        gemm::Cause::Input => Cause::Activations,
        gemm::Cause::Product => Cause::Product,
        gemm::Cause::Output => Cause::Requantization,
        gemm::Cause::Coverage => Cause::Bookkeeping,
        other => unreachable!("the kernels are pinned to this version, and have no {other:?}"),
    }
}
