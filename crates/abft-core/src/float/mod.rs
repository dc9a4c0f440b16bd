//! The check of a float product `y = x·W + addend` that something else has computed.
//!
//! It computes each output again in f64, and holds it to a proven bound. That costs more than the
//! product did, so `abft-ops` asks it only about the rows that a checksum has doubted.
//!
//! ```
//! use abft_core::Verdict;
//! use abft_core::float::{Precision, Weights};
//!
//! let weights = Weights::nk(&[1.0_f32, 2.0, 3.0, 4.0], 2, 2, 2)?;
//! let verify = |y| weights.verify_row(&[5.0, 6.0], None, y, Precision::Full);
//! assert_eq!(verify(&[17.0, 39.0])?, Verdict::Clean);
//! assert_eq!(verify(&[17.0, 39.001])?, Verdict::Fault);
//! # Ok::<(), abft_core::Error>(())
//! ```
//!
//! # The bound
//!
//! An output is a sum of terms: the products `x[p]·w[p]`, and the addend. They may have been summed
//! in any order, with or without fused multiply-add, in f32 or wider, and in any rounding mode. One
//! rounding then has a relative size below ε = 2⁻²³. Adding a zero is exact, so let c count the
//! inputs that are not zero, and the addend.
//!
//! **Sums.** Let M be the sum of the terms' sizes, and S their exact sum. Those of one sign add up
//! to at most `L = (M + |S|)/2` in size, so no partial sum is larger than `L·(1 + ε)^c`, whatever
//! the order. Each of the c − 1 additions is off by ε times that. Rounding the products adds
//! `ε·M ≤ 2·ε·L`. One more `ε·L` is for a wider sum's last rounding, and one for the f64 arithmetic
//! of the check. With `g = (c + 3)·ε`, the sum is within `L·g/(1 − g)` of S.
//!
//! **Operands.** A term with a subnormal factor may be dropped, or that factor rounded up to the
//! least normal number. Rounding operands to a [`Precision`] with steps of relative size v moves
//! any other term by `2·v + v²` of its size. Let D be the sum of these moves. It adds to the error,
//! and to L.
//!
//! **Underflow.** Each product and each addition may be flushed to zero, and so lose less than the
//! least normal f32, t. That is below `2·c·t` in all, and `4·c·t` covers the later roundings of it.
//!
//! **16-bit outputs.** The sum may be rounded to the output's type, in any direction, both before
//! and after the addend joins it. Each time, it moves by less than one step of that type, or by less
//! than its least normal number if it is that small. Partial sums must not be rounded to 16 bits.
//!
//! **Overflow.** Some modes round an overflow to a finite number. So where one is possible, an
//! output beyond the bound is inconclusive, whether it is finite or not.
//!
//! A wrong output is sure to be seen if it is off by more than twice the bound. The check takes the
//! numbers from their bits, so it does not depend on how its own thread treats subnormals.

mod format;

pub use format::{Element, Format, Precision};

use crate::{Error, Verdict, expect_at_most, expect_len};

/// The most outputs of a row.
pub const MAX_N: usize = 1 << 24;

/// The most inputs of a row. The `g` of the bound is about 1/8 there.
pub const MAX_K: usize = 1 << 20;

/// The outputs that are summed side by side, so that either layout is read in whole cache lines.
const BLOCK: usize = 8;

/// The weights of `n` outputs and `k` inputs.
#[derive(Clone, Copy, Debug)]
pub struct Weights<'a, T> {
    values: &'a [T],
    n: usize,
    k: usize,
    output_step: usize,
    input_step: usize,
}

impl<'a, T: Element> Weights<'a, T> {
    /// One row for each output, `stride` values apart.
    ///
    /// # Errors
    /// If the rows overlap or do not fit `values`, or a size is above [`MAX_N`] or [`MAX_K`].
    pub fn nk(values: &'a [T], n: usize, k: usize, stride: usize) -> Result<Self, Error> {
        Self { values, n, k, output_step: stride, input_step: 1 }.validated((n, k), stride)
    }

    /// One row for each input, `stride` values apart.
    ///
    /// # Errors
    /// As for [`Weights::nk`].
    pub fn kn(values: &'a [T], k: usize, n: usize, stride: usize) -> Result<Self, Error> {
        Self { values, n, k, output_step: 1, input_step: stride }.validated((k, n), stride)
    }

    fn validated(self, (rows, width): (usize, usize), stride: usize) -> Result<Self, Error> {
        expect_at_most("n", self.n, MAX_N)?;
        expect_at_most("k", self.k, MAX_K)?;
        expect_at_most("the width of a row, which its stride limits,", width, stride)?;
        let last = rows.checked_sub(1);
        let needed = last.map_or(0, |last| last.saturating_mul(stride).saturating_add(width));
        expect_len("weights", self.values.len().min(needed), needed).map(|()| self)
    }

    /// Checks the outputs `y` of the inputs `x`, whatever computed them. A bias is an `addend`.
    ///
    /// The verdict is [`Verdict::Inconclusive`] if nothing is wrong, but some output cannot be judged
    /// because its operands are not finite or it may have overflowed.
    ///
    /// # Errors
    /// Unless `x` has k values, and `y` and `addend` have n.
    pub fn verify_row(
        &self,
        x: &[T],
        addend: Option<&[T]>,
        y: &[T],
        precision: Precision,
    ) -> Result<Verdict, Error> {
        expect_len("x", x.len(), self.k)?;
        expect_len("y", y.len(), self.n)?;
        expect_len("addend", addend.map_or(self.n, <[T]>::len), self.n)?;
        let inputs = x.iter().filter(|x| x.exact() != 0.0).count();
        let producer = Producer { format: T::FORMAT, operand_step: precision.step(T::FORMAT) };
        let mut verdict = Verdict::Clean;
        for (first, outputs) in (0..).step_by(BLOCK).zip(y.chunks(BLOCK)) {
            let mut sums = [Terms::default(); BLOCK];
            for (p, x) in x.iter().map(|x| x.exact()).enumerate() {
                for (j, sum) in (first..first + outputs.len()).zip(&mut sums) {
                    let w = self.values.get(j * self.output_step + p * self.input_step);
                    sum.add(T::FORMAT, x, w.map_or(f64::NAN, |w| w.exact()));
                }
            }
            for ((j, y), sum) in (first..).zip(outputs).zip(sums) {
                let addend = addend.and_then(|addend| addend.get(j)).map(|a| a.exact());
                match producer.judge((sum, inputs), addend, y.exact()) {
                    Verdict::Clean => {}
                    Verdict::Fault => return Ok(Verdict::Fault),
                    Verdict::Inconclusive => verdict = Verdict::Inconclusive,
                }
            }
        }
        Ok(verdict)
    }
}

/// What the bound needs to know of an output's terms.
#[derive(Clone, Copy, Default)]
struct Terms {
    /// S.
    sum: f64,
    /// M.
    size: f64,
    /// The part of D that is due to subnormal factors.
    subnormal: f64,
    /// Whether a factor is so large that rounding it could overflow.
    extreme: bool,
}

impl Terms {
    #[inline]
    fn add(&mut self, format: Format, x: f64, w: f64) {
        let (term, least) = (x * w, format.least_normal());
        self.sum += term;
        self.size += term.abs();
        let (x, w) = (x.abs(), w.abs());
        if ((x < least) | (w < least)) & (term != 0.0) {
            self.subnormal += 2.0 * x.max(least) * w.max(least);
        }
        self.extreme |= (x > Format::Bf16.greatest()) | (w > Format::Bf16.greatest());
    }
}

/// What computed the outputs.
struct Producer {
    format: Format,
    /// v.
    operand_step: f64,
}

impl Producer {
    /// Judges `y`, given its products, of which at most `count` are not zero.
    fn judge(&self, (products, count): (Terms, usize), addend: Option<f64>, y: f64) -> Verdict {
        let mut terms = products;
        if let Some(addend) = addend {
            terms.add(self.format, 1.0, addend);
        }
        if !terms.size.is_finite() {
            return Verdict::Inconclusive;
        }
        let (c, v) = ((count + usize::from(addend.is_some())) as f64, self.operand_step);
        let moved = terms.subnormal + (2.0 + v) * v * terms.size;
        let one_sign = (terms.size + terms.sum.abs()) / 2.0 + moved;
        let g = (c + 3.0) * Format::F32.step();
        let mut bound = one_sign * g / (1.0 - g) + moved + 4.0 * c * Format::F32.least_normal();
        let mut may_overflow =
            one_sign + bound > Format::F32.greatest() || terms.extreme && v > 0.0;
        if self.format != Format::F32 {
            for exact in addend.map(|_| products.sum).into_iter().chain([terms.sum]) {
                let (low, high) = (exact.abs() - bound, exact.abs() + bound);
                let least = self.format.least_normal();
                may_overflow |= high > self.format.greatest();
                // The f32 addition of the addend may round this move once more.
                let step = self.format.step() + 2.0 * Format::F32.step();
                bound += step * high + if low < least { least } else { 0.0 };
            }
        }
        match (y - terms.sum).abs() <= bound {
            false if may_overflow => Verdict::Inconclusive,
            agrees => Verdict::clean_if(agrees),
        }
    }
}
