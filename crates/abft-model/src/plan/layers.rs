//! Drafts layers, and the conversions around those of int8.

use super::draft::{Draft, Drafts, TWICE};
use super::view::View;
use crate::error::{ensure, zeroed};
use crate::graph::spec::CodeSpec;
use crate::program::{Kind, words_of};
use crate::protected::Protected;
use crate::steps::{dense, dynamic, layer};
use crate::{Error, ScrubCursor};
use abft_kernels::Kernels;
use abft_kernels::gemm::{Column, Epilogue, Finish};
use abft_kernels::steps::Coding;
use abft_ops::Linear;
use abft_ops::plumbing::LayerParams;

/// A node that reads a layer, which is `part` and has `stored` bytes. Its output has this `shape`.
pub(super) struct Site<'a> {
    pub(super) name: &'a str,
    pub(super) part: usize,
    pub(super) stored: usize,
    pub(super) shape: &'a [usize],
    /// Whether a ReLU node is fused into it.
    pub(super) relu: bool,
}

/// The codes that an int8 layer reads, and what they mean.
pub(super) enum Codes<'a> {
    Static(&'a View, CodeSpec),
    /// The second view has the scale and the zero point of each row.
    Dynamic(&'a [View; 2]),
}

pub(super) fn coding(codes: CodeSpec) -> Coding {
    Coding {
        scale: codes.scale(),
        zero_point: codes.zero_point.into(),
        limits: codes.limits.map(i32::from),
        divides: codes.divides.into(),
    }
}

/// For outputs that are floats, and for codes whose rows bring their own parameters.
const UNIT: Coding = Coding { scale: 1.0, zero_point: 0, limits: [0, 255], divides: 0 };

impl Site<'_> {
    /// The step, without its words. `k` is the inputs of a row, and `rate` about how many
    /// multiply-adds it does in a nanosecond.
    fn draft(
        &self,
        kind: Kind,
        text: (&str, &'static str),
        out: &View,
        (k, rate): (usize, usize),
    ) -> Draft {
        let n = self.shape[self.shape.len() - 1];
        let operation = format!("{} {k} -> {n}{}", text.0, if self.relu { ", relu" } else { "" });
        let mut draft = Draft::new(kind, self.name, (&operation, text.1), out, out.len() / n);
        (draft.info.stored_bytes, draft.nanoseconds) =
            (self.stored, draft.nanoseconds + out.len() * k / rate);
        draft.info.multiply_adds = out.len().saturating_mul(k);
        draft
    }
}

impl Drafts {
    pub(super) fn quantize(&mut self, name: &str, x: &View, to: CodeSpec) -> Result<View, Error> {
        let (x, out) = (self.dense(name, x)?, self.tensor(1, &x.shape()));
        let draft = Draft::new(
            Kind::Quantize,
            name,
            (&format!("quantize {:?}", x.shape()), TWICE),
            &out,
            1,
        );
        self.push(draft.reading(&[&x]).with_words(words_of(&coding(to))))?;
        Ok(out)
    }

    /// The codes of `x`, and the scale and the zero point of each row or of each request.
    pub(super) fn quantize_dynamically(
        &mut self,
        name: &str,
        x: &View,
        how: [bool; 3],
    ) -> Result<[View; 2], Error> {
        let (x, [per_row, reduce_range, onnx]) = (self.dense(name, x)?, how.map(u32::from));
        // With one range for the batch, all rows of a request are quantized as one.
        let len = if per_row != 0 { x.axes[x.axes.len() - 1].0 } else { x.len() };
        let words = dynamic::Words { len: len as u32, per_row, reduce_range, onnx, keeps_range: 0 };
        let (quants, rows) = (self.choose(name, &x, words)?, x.len() / len);
        let codes = self.tensor(1, &x.shape());
        let draft = Draft::new(Kind::Quantize, name, ("quantize", TWICE), &codes, rows);
        self.push(
            draft.reading(&[&x, &quants]).with_words(words_of(&Coding { divides: onnx, ..UNIT })),
        )?;
        Ok([codes, quants])
    }

    pub(super) fn batch_range(&mut self, name: &str, x: &View) -> Result<View, Error> {
        let (x, len) = (self.dense(name, x)?, x.len() as u32);
        let words = dynamic::Words { len, per_row: 0, reduce_range: 0, onnx: 0, keeps_range: 1 };
        Ok(View::dense(self.choose(name, &x, words)?.place, 4, &[2]))
    }

    /// The steps that find the range of each row of a dense `x`, and then its two parameters.
    fn choose(&mut self, name: &str, x: &View, words: dynamic::Words) -> Result<View, Error> {
        let rows = x.len() / words.len as usize;
        let [ranges, quants] = [(); 2].map(|()| self.tensor(4, &[rows, 2]));
        let step = |kind, operation, out| Draft::new(kind, name, (operation, TWICE), out, rows);
        self.push(step(Kind::Range, "range", &ranges).reading(&[x]).with_words(words_of(&words)))?;
        let operation = match (words.keeps_range, words.per_row) {
            (0, 0) => "scale of the batch",
            (0, _) => "scale of each row",
            _ => "range of the batch",
        };
        let choose = step(Kind::Choose, operation, &quants)
            .reading(&[&ranges])
            .with_words(words_of(&dynamic::Words { len: 2, ..words }));
        self.push(Draft { follows_barrier: words.per_row == 0, ..choose })?;
        Ok(quants)
    }

    pub(super) fn float_layer(&mut self, site: &Site<'_>, x: &View) -> Result<View, Error> {
        let (x, out) = (self.dense(site.name, x)?, self.tensor(4, site.shape));
        let [n, k] = [&out, &x].map(|view| view.axes[view.axes.len() - 1].0);
        let words = dense::Words {
            part: site.part as u32,
            n: n as u32,
            k: k as u32,
            relu: site.relu.into(),
        };
        let draft = site.draft(
            Kind::Dense,
            ("f32 layer", "checksum, and computed again if in doubt"),
            &out,
            (k, 40),
        );
        self.push(draft.reading(&[&x]).with_words(words_of(&words)))?;
        Ok(out)
    }

    /// `finish` has the codes of its outputs, unless they are floats.
    pub(super) fn int8_layer(
        &mut self,
        (site, kernels): (Site<'_>, Kernels),
        layer: &Linear,
        input: &Codes<'_>,
        (finish, to): (Finish, Option<CodeSpec>),
    ) -> Result<View, Error> {
        // The first slice of a scrub has the parameters. They are verified before and after their use.
        let verify = || {
            layer
                .scrub(&mut ScrubCursor::new(), 0)
                .map_err(|error| Error::of_part(site.name, error))
        };
        verify()?;
        let (params, n, k) = (LayerParams::of(layer), layer.n(), layer.k());
        ensure!(
            !params.large_bias,
            Limit,
            "an i32 bias could overflow when added to a product of {k} inputs"
        );
        let (from, operands) = match *input {
            Codes::Static(codes, from) => (coding(from), vec![codes]),
            Codes::Dynamic([codes, quants]) => (UNIT, vec![codes, quants]),
        };
        let (to, relu) = (to.map_or(UNIT, coding), site.relu || params.relu);
        let column = |output| column(&params, output, (finish, from, to.scale));
        for (output, Column { multiplier, addend, .. }) in
            (0..n).map(|output| (output, column(output)))
        {
            let (sa, sb, sc) = (from.scale, params.quant(output).0, to.scale);
            ensure!(
                multiplier.is_normal() && addend.is_finite(),
                Value,
                "input scale {sa:e}, weight scale {sb:e}, output scale {sc:e} and bias {:e} cannot be combined in f32",
                params.bias(output).1
            );
        }
        let epilogue = Epilogue::new(finish, to).relu(relu).dynamic(operands.len() == 2);
        let epilogue = epilogue.zero_points((0..n).any(|output| params.quant(output).1 != 0));
        self.reserve(epilogue.factor_bytes(n))?;
        let mut factors = zeroed(epilogue.factor_bytes(n))?;
        epilogue.encode(n, column, &mut factors);
        let site = Site { stored: site.stored + factors.len(), relu, ..site };
        self.factors.push(Protected::seal(kernels, factors));
        self.factor_parts.push(site.part);
        verify()?;

        let out = self.tensor(if finish == Finish::Floats { 4 } else { 1 }, site.shape);
        let (part, factors) = (site.part as u32, self.factors.len() as u32 - 1);
        let together =
            operands.get(1).map_or(1, |quants| out.len() / n / (quants.len() / 2)) as u32;
        let words = layer::Words { part, factors, n: n as u32, k: k as u32, together, epilogue };
        let mut draft = site.draft(
            Kind::Layer,
            ("int8 layer", "exact checksum, and outputs computed twice"),
            &out,
            (k, 200),
        );
        draft.info.operation += if finish == Finish::Floats { "" } else { ", to codes" };
        self.push(draft.reading(&operands).with_words(words_of(&words)))?;
        Ok(out)
    }
}

/// The factors of one output, by the formulas of `docs/reference/numerics.md`.
fn column(
    params: &LayerParams<'_>,
    output: usize,
    (finish, from, to_scale): (Finish, Coding, f32),
) -> Column {
    let ((scale, zero_point), (whole_bias, bias)) = (params.quant(output), params.bias(output));
    let (sum, scale) = (params.column_sums[output], from.scale * scale);
    let (multiplier, addend) = match finish {
        Finish::Floats | Finish::Quantize => (scale, bias),
        // FBGEMM multiplies by the reciprocal when there is only one scale.
        Finish::Requantize if params.has_one_scale() => (scale / to_scale, bias * (1.0 / scale)),
        Finish::Requantize => (scale / to_scale, bias / scale),
    };
    Column {
        offset: whole_bias.wrapping_sub(from.zero_point.wrapping_mul(sum)),
        multiplier,
        addend,
        sum,
        zero_point,
    }
}
