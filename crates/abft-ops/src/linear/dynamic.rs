//! A call on float activations, which are quantized as they come.

use super::{Input, Linear};
use crate::error::resize;
use crate::fault::Hits;
use crate::quant::not_finite;
use crate::recovery::{all_rows, checked, with_second_opinion};
use crate::{Cause, Error, Operator, Output, Quant, Verdict};
use abft_kernels::{Kernels, trim, with_local};
use std::cell::Cell;
use std::hint::black_box;
use std::ops::{Range, RangeInclusive};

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

fn with_scratch<R>(work: impl FnOnce(&mut Scratch) -> R) -> R {
    with_local(&SCRATCH, |scratch| {
        let result = work(scratch);
        trim(&mut scratch.codes);
        trim(&mut scratch.quants);
        result
    })
}

impl Linear {
    /// Quantizes float activations to u8, and writes the layer's outputs as real values. After the
    /// product, the check computes the scale, the zero point and the codes again.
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
        let (mut out, arguments) = (out.into(), (input, how));
        let intact = || self.scalars_are_intact(&[], None);
        with_second_opinion(Operator::Linear, (|| input.m, intact), || {
            let (input, how) = black_box(&arguments);
            let (m, k) = (input.m, self.k());
            self.validate_shapes(input, black_box(&mut out))?;
            if m == 0 || k == 0 {
                return self.run_f32(Input::<u8>::new(&[], m), out.reborrow());
            }
            with_scratch(|scratch| {
                resize(&mut scratch.quants, if how.per_row { m } else { 1 }, Quant::IDENTITY)?;
                if scratch.codes.len() < m * k {
                    resize(&mut scratch.codes, m * k, 0)?;
                }
                let mut call = Call { layer: self, input, how, scratch, settled: false };
                let digest = |(call, out): &(&mut Call<'_>, &mut Output<'_, f32>)| {
                    let how = u32::from(call.how.per_row) | u32::from(call.how.reduce_range) << 1;
                    how ^ self.digest(input, out)
                };
                let state = (&mut call, &mut out);
                checked((Operator::Linear, &self.options), m, state, digest, |(call, out), rows| {
                    call.attempt(rows, out)
                })
            })
        })
    }
}

/// [`Kernels::range`] or [`Kernels::second_range`].
type RangeOf = fn(Kernels, &[f32]) -> Option<RangeInclusive<f32>>;

/// A call with validated shapes, and room for its codes and quants.
struct Call<'a> {
    layer: &'a Linear,
    input: &'a Input<'a, f32>,
    how: &'a Dynamic,
    scratch: &'a mut Scratch,
    /// Whether the one quant of all rows has passed its check, so that a retry can keep it.
    settled: bool,
}

impl Call<'_> {
    /// Quantizes some rows from the caller's floats, multiplies them, and checks both.
    fn attempt(&mut self, rows: Range<usize>, out: &mut Output<'_, f32>) -> Result<Hits, Error> {
        let (layer, k) = (self.layer, self.layer.k());
        for (group, slot) in self.groups(&rows) {
            if !self.settled {
                let (min, max) =
                    self.range(slot, Kernels::range).ok_or_else(|| self.not_finite())?;
                let quant = Quant::for_range(min, max, self.how.reduce_range);
                if layer.options.checks_parameters()
                    && !quant.spans(min, max, self.how.reduce_range)
                {
                    return Ok(all_rows(rows.len(), Cause::Quantization));
                }
                self.scratch.quants[slot] = quant;
            }
            let (by, mut at) = (self.scratch.quants[slot].quantizer::<u8>(), group.start * k);
            for values in self.input.pieces(group, k) {
                layer.packed.kernels().quantize(
                    &by,
                    values,
                    &mut self.scratch.codes[at..][..values.len()],
                )?;
                at += values.len();
            }
        }
        if layer.n() == 0 {
            return Ok(Hits::default());
        }
        let (codes, quants) =
            (Input::new(&self.scratch.codes[..], self.input.m), &self.scratch.quants);
        let codes =
            if self.how.per_row { codes.row_quants(quants) } else { codes.quant(quants[0]) };
        let hits = layer.attempt(&codes, None, out, rows.clone())?;
        if !layer.options.checks_parameters() {
            return Ok(hits);
        }
        let confirmed = black_box(&*self).confirm(&codes, &rows);
        self.settled = confirmed
            && !self.how.per_row
            && hits.rows.listed().iter().all(|hit| hit.1 != Cause::Parameters);
        Ok(if confirmed { hits } else { all_rows(rows.len(), Cause::Quantization) })
    }

    /// Whether a second computation gives the quants and the codes that the product has used.
    fn confirm(&self, used: &Input<'_, u8>, rows: &Range<usize>) -> bool {
        let (kernels, k) = (self.layer.packed.kernels(), self.layer.k());
        self.groups(rows).all(|(group, slot)| {
            let (quant, mut codes) = (&used.quants.all()[slot], &used.values[group.start * k..]);
            let chosen = |(min, max)| Quant::for_range(min, max, self.how.reduce_range) == *quant;
            (self.settled || self.range(slot, Kernels::second_range).is_some_and(chosen))
                && self.input.pieces(group, k).all(|values| {
                    let own = codes.split_off(..values.len()).unwrap_or_default();
                    kernels.confirm_codes(&quant.quantizer::<u8>(), values, own)
                })
        })
    }

    /// The parts of `rows` that share a quant, each with the position of that among all quants.
    fn groups(&self, rows: &Range<usize>) -> impl Iterator<Item = (Range<usize>, usize)> + use<> {
        let (per_row, len) = (self.how.per_row, if self.how.per_row { 1 } else { rows.len() });
        rows.clone().step_by(len).map(move |row| (row..row + len, if per_row { row } else { 0 }))
    }

    /// The range of the values that the quant at this position is for, unless one is not finite.
    fn range(&self, slot: usize, range_of: RangeOf) -> Option<(f32, f32)> {
        let rows = if self.how.per_row { slot..slot + 1 } else { 0..self.input.m };
        let (mut min, mut max) = (0.0_f32, 0.0_f32);
        for values in self.input.pieces(rows, self.layer.k()) {
            let range = range_of(self.layer.packed.kernels(), values)?;
            (min, max) = (min.min(*range.start()), max.max(*range.end()));
        }
        Some((min, max))
    }

    /// The error that names the first value that is not finite.
    #[cold]
    fn not_finite(&self) -> Error {
        let rows = (0..self.input.m).flat_map(|r| self.input.pieces(r..r + 1, self.layer.k()));
        let found = rows.enumerate().find(|(_, row)| row.iter().any(|value| !value.is_finite()));
        let (r, row) = found.unwrap_or_default();
        not_finite(format_args!("input[{r}]"), row)
    }
}
