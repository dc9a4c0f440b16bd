//! Checked conversions between floats and codes.

use crate::fault::Hits;
use crate::matrix::{one_each, place};
use crate::recovery::{all_rows, checked, with_second_opinion};
use crate::{Cause, Code, Error, Operator, Options, Quant, Verdict};
use abft_kernels::Kernels;
use bytemuck::{Pod, cast_slice};
use std::hint::black_box;

/// The arguments of a conversion. Both computations read them from here, each on its own.
struct Conversion<'a, A, B> {
    quant: &'a Quant,
    from: &'a [A],
    to: &'a mut [B],
}

impl Quant {
    /// [`Quant::quantize`], confirmed by a second computation in other lanes. For faults and
    /// recovery, all values count as row 0. Below [`Check::Default`](crate::Check::Default) nothing
    /// is checked.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails, and [`Error::Input`] as for [`Quant::quantize`].
    pub fn quantize_checked<T: Code>(
        &self,
        values: &[f32],
        codes: &mut [T],
        options: Options,
    ) -> Result<Verdict, Error> {
        let write = |kernels: Kernels, it: &mut Conversion<'_, f32, T>| {
            it.quant.quantize_on(kernels, it.from, it.to)
        };
        Conversion { quant: self, from: values, to: codes }.run(&options, write, |kernels, it| {
            kernels.confirm_codes(&it.quant.quantizer::<T>(), it.from, cast_slice(it.to))
        })
    }

    /// [`Quant::dequantize`], checked as [`Quant::quantize_checked`] is.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails, and [`Error::Input`] if the lengths differ.
    pub fn dequantize_checked<T: Code>(
        &self,
        codes: &[T],
        values: &mut [f32],
        options: Options,
    ) -> Result<Verdict, Error> {
        let write = |kernels: Kernels, it: &mut Conversion<'_, T, f32>| {
            one_each("values", it.to.len(), it.from.len(), "codes")?;
            kernels.dequantize(&it.quant.quantizer::<T>(), cast_slice(it.from), it.to);
            Ok(())
        };
        Conversion { quant: self, from: codes, to: values }.run(&options, write, |kernels, it| {
            kernels.confirm_values(&it.quant.quantizer::<T>(), cast_slice(it.from), it.to)
        })
    }
}

impl<A: Pod, B> Conversion<'_, A, B> {
    fn run(
        &mut self,
        options: &Options,
        write: impl Fn(Kernels, &mut Self) -> Result<(), Error>,
        confirm: impl Fn(Kernels, &Self) -> bool,
    ) -> Result<Verdict, Error> {
        let (kernels, quant) = (options.kernels()?, self.quant);
        with_second_opinion(Operator::Conversion, (|| 1, || quant.is_intact()), || {
            if !options.checks_parameters() {
                return write(kernels, self).map(|()| Verdict::Unchecked);
            }
            let digest = |it: &&mut Self| kernels.digest(place(it.to, 0), cast_slice(it.from));
            checked((Operator::Conversion, options), 1, &mut *self, digest, |it, _| {
                write(kernels, black_box(it))?;
                let this = black_box(&**it);
                Ok(match (confirm(kernels, this), this.quant.is_intact()) {
                    (true, true) => Hits::default(),
                    (false, true) => all_rows(1, Cause::Quantization),
                    (_, false) => all_rows(1, Cause::Parameters),
                })
            })
        })
    }
}
