//! From accumulators to outputs, twice: [`write()`] stores them, and [`confirm`] checks them.
//!
//! With `acc = Σ a·b`, the product of the real values is
//! `raw = Σ (a − za)(b − zb) = acc − za·Σ (b − zb) − zb·Σ a`. That fits an i32, so the terms may wrap.
//!
//! `confirm` reads each accumulator once, both to add it to its row's keyed sum and to compute the
//! output again. So an output that it accepts comes from an accumulator that the keyed sum accepts.

use super::check::PartialCheck;
use super::job::{Check, STRIP, STRIP_PANELS, Span};
use super::keys;
use super::params::{Bias, Kind, PerColumn, Requantize, RowQuant};
use crate::enter::enter;
use crate::scratch::Line;
use crate::simd::{DotOps, LANES};
use std::convert::identity;
use std::ops::Range;

/// Writes the outputs of a span.
///
/// # Safety
/// The span must be this task's part of the output.
pub(super) unsafe fn write<S: DotOps>(s: S, span: &Span<'_>, row_sums: &[i32]) {
    // SAFETY: no other task touches the outputs of this span.
    unsafe { pass::<S, false>(s, span, row_sums, (&mut [], &mut [])) };
}

/// Adds the accumulators of a span to the keyed sums, computes its outputs again in other lanes, and
/// compares them with those in memory.
///
/// # Safety
/// As for [`write()`].
#[inline(always)]
pub(super) unsafe fn confirm<S: DotOps>(
    s: S,
    span: &Span<'_>,
    row_sums: &[i32],
    keyed: &mut [Line],
    partials: &mut [PartialCheck],
) {
    // SAFETY: no other task touches the outputs of this span.
    unsafe { pass::<S, true>(s, span, row_sums, (keyed, partials)) };
    partials[0].coverage = partials[0].coverage.wrapping_add(span.coverage());
}

/// Shows the outputs of a span to the job's hook.
///
/// # Safety
/// As for [`write()`].
#[cfg(feature = "inject")]
pub(super) unsafe fn show(span: &Span<'_>) {
    let (Some(hook), columns) = (span.job.hook, span.columns()) else { return };
    for column in columns.clone().step_by(STRIP) {
        let len = (columns.end - column).min(STRIP) * span.job.kind.size();
        for row in span.rows.clone() {
            // SAFETY: these are a strip's outputs in one row, and they are this task's.
            let bytes =
                unsafe { std::slice::from_raw_parts_mut(span.job.output(row, column).0, len) };
            hook.call(crate::inject::Site::Output { row, column, bytes });
        }
    }
}

/// The keyed sums and the partial checks of a block's rows.
type Checks<'a> = (&'a mut [Line], &'a mut [PartialCheck]);

/// Which terms of the formula a loop has.
#[derive(Clone, Copy, PartialEq)]
enum Terms {
    /// No float bias, and one multiplier that is too small to take any sum out of the range of i32.
    Fewest,
    Usual,
    /// Also the weights' zero points, and a bias that could overflow the sum.
    All,
}

impl Terms {
    #[inline(always)]
    fn of(q: &Requantize<'_>) -> Self {
        match (q.bias, q.input, q.scales) {
            _ if q.needs_row_sums() => Self::All,
            (Bias::LargeI32(_), ..) => Self::All,
            (Bias::F32(_), ..) => Self::Usual,
            (_, RowQuant::Same(sa, _), PerColumn::Same(sb))
                if 2.0 * (sa * sb).abs() < q.output.0 =>
            {
                Self::Fewest
            }
            _ => Self::Usual,
        }
    }
}

/// Picks the loop for the output type and the terms.
///
/// # Safety
/// As for [`write()`].
#[inline(always)]
unsafe fn pass<S: DotOps, const CONFIRM: bool>(
    s: S,
    span: &Span<'_>,
    row_sums: &[i32],
    checks: Checks<'_>,
) {
    let q = span.job.requantize;
    macro_rules! run {
        ($kind:expr, $terms:expr) => {
            enter!(
                s,
                // SAFETY: the span is this task's alone, and its outputs are of the job's kind.
                move || unsafe {
                    Pass::<S, CONFIRM> { s, span, q: *q, row_sums, kind: $kind, terms: $terms }
                        .run(checks)
                },
            )
        };
    }
    // Without vectors, fewer terms gain too little to be worth compiling.
    if const { S::RESIDENT > 0 } {
        match (span.job.kind, Terms::of(q)) {
            (Kind::U8, Terms::Fewest) => return run!(Kind::U8, Terms::Fewest),
            (Kind::U8, Terms::Usual) => return run!(Kind::U8, Terms::Usual),
            (Kind::F32, Terms::Fewest | Terms::Usual) => return run!(Kind::F32, Terms::Usual),
            (Kind::I32, _) | (_, Terms::All) => {}
        }
    }
    match span.job.kind {
        Kind::U8 => run!(Kind::U8, Terms::All),
        Kind::F32 => run!(Kind::F32, Terms::All),
        Kind::I32 => run!(Kind::I32, Terms::All),
    }
}

/// One pass over a span. Once inlined, `kind` and `terms` are constants.
struct Pass<'a, S, const CONFIRM: bool> {
    s: S,
    span: &'a Span<'a>,
    q: Requantize<'a>,
    row_sums: &'a [i32],
    kind: Kind,
    terms: Terms,
}

/// What follows from the scale and the zero point of some rows, for all columns.
#[derive(Clone, Copy)]
struct Shared<S: DotOps> {
    zero_point: i32,
    input_scale: S::F,
    /// `sa·sb/sc` and `1/(sa·sb)`, where the weights have one scale and the outputs are u8.
    per_tensor: Option<[S::F; 2]>,
}

/// What follows from them for one panel.
#[derive(Clone, Copy)]
struct Factors<S: DotOps> {
    offset: S::I,
    multiplier: S::F,
    addend: S::F,
}

impl<S: DotOps, const CONFIRM: bool> Pass<'_, S, CONFIRM> {
    /// # Safety
    /// As for [`write()`], with the job's `kind`.
    #[inline(always)]
    unsafe fn run(&self, (keyed, partials): Checks<'_>) {
        let (span, height, width) = (self.span, self.span.rows.len(), self.span.columns().len());
        let mut r = 0;
        while r < height {
            let (rows, input) = match self.q.input {
                RowQuant::Same(scale, zero_point) => (0..height, (scale, zero_point)),
                RowQuant::Each(of) => (r..r + 1, of(span.rows.start + r)),
            };
            r = rows.end;
            let shared = self.shared(input);
            // SAFETY: the span is this task's, and these panels and lanes make up its width.
            unsafe {
                if const { S::RESIDENT > 0 } && width >= STRIP {
                    for strip in span.strips.clone() {
                        let place = (strip * STRIP_PANELS, LANES);
                        self.rows::<STRIP_PANELS>(rows.clone(), &shared, place, (keyed, partials));
                    }
                    continue;
                }
                for v in 0..width.div_ceil(LANES) {
                    let place =
                        (span.strips.start * STRIP_PANELS + v, LANES.min(width - v * LANES));
                    self.rows::<1>(rows.clone(), &shared, place, (keyed, partials));
                }
            }
        }
    }

    /// Puts a vector into the order of lanes that this pass computes in.
    #[inline(always)]
    fn own(&self, a: S::I) -> S::I {
        if CONFIRM { self.s.mirror(a) } else { a }
    }

    #[inline(always)]
    fn own_floats(&self, a: &[f32; LANES]) -> S::F {
        self.s.floats(self.own(self.s.bits(self.s.fload(a))))
    }

    #[inline(always)]
    fn shared(&self, (input_scale, zero_point): (f32, i32)) -> Shared<S> {
        // Mirroring a scalar keeps the compiler from computing with it in the first lane alone.
        let (s, input_scale) = (self.s, self.own_floats(&[input_scale; LANES]));
        let per_tensor = match (self.kind, self.q.scales) {
            (Kind::U8, PerColumn::Same(weight_scale)) => {
                let scale = s.fmul(input_scale, s.fsplat(weight_scale));
                let float_bias = matches!(self.q.bias, Bias::F32(_));
                let reciprocal = if float_bias { s.fdiv(s.fsplat(1.0), scale) } else { scale };
                Some([s.fdiv(scale, s.fsplat(self.q.output.0)), reciprocal])
            }
            _ if self.terms == Terms::Fewest => unreachable!("these terms have one scale"),
            _ => None,
        };
        Shared { zero_point, input_scale, per_tensor }
    }

    /// The factors of `PANELS` panels from `first` on.
    #[inline(always)]
    fn factors<const PANELS: usize>(
        &self,
        first: usize,
        shared: &Shared<S>,
    ) -> [Factors<S>; PANELS] {
        let (s, q, zero) = (self.s, &self.q, self.s.fsplat(0.0));
        let mut all = [Factors { offset: s.splat(0), multiplier: zero, addend: zero }; PANELS];
        macro_rules! each {
            ($array:expr, |$it:ident, $panel:ident| $body:expr) => {{
                let panels = &$array[first..][..PANELS];
                for v in 0..PANELS {
                    let ($it, $panel) = (&mut all[v], &panels[v]);
                    $body;
                }
            }};
        }
        if shared.zero_point != 0 {
            let minus = s.splat(shared.zero_point.wrapping_neg());
            each!(q.column_sums, |it, sums| it.offset = s.mul(minus, self.own(s.load(sums))));
        }
        if let (Bias::I32(bias), Kind::U8 | Kind::F32) = (q.bias, self.kind) {
            each!(bias, |it, bias| it.offset = s.add(it.offset, self.own(s.load(bias))));
        }
        if self.kind == Kind::I32 {
            return all;
        }
        if let (Terms::Fewest, Some([multiplier, _])) = (self.terms, shared.per_tensor) {
            for it in &mut all {
                it.multiplier = multiplier;
            }
            return all;
        }
        if let Bias::F32(bias) = q.bias {
            each!(bias, |it, bias| it.addend = self.own_floats(bias));
        }
        let float_bias = matches!(q.bias, Bias::F32(_));
        if let Some([multiplier, reciprocal]) = shared.per_tensor {
            for it in &mut all {
                // FBGEMM multiplies by the reciprocal when there is only one scale.
                let addend = if float_bias { s.fmul(it.addend, reciprocal) } else { zero };
                (it.multiplier, it.addend) = (multiplier, addend);
            }
            return all;
        }
        for v in 0..PANELS {
            let it = &mut all[v];
            it.multiplier = s.fmul(shared.input_scale, self.own_floats(&q.scales.panel(first + v)));
            if self.kind == Kind::U8 {
                if float_bias {
                    it.addend = s.fdiv(it.addend, it.multiplier);
                }
                it.multiplier = s.fdiv(it.multiplier, s.fsplat(q.output.0));
            }
        }
        all
    }

    /// Handles `rows` of `PANELS` panels from `panel` on, each with `lanes` outputs.
    ///
    /// # Safety
    /// As for [`Self::run`], and one strip of the span must have those columns.
    #[inline(always)]
    unsafe fn rows<const PANELS: usize>(
        &self,
        rows: Range<usize>,
        shared: &Shared<S>,
        (panel, lanes): (usize, usize),
        (keyed, partials): Checks<'_>,
    ) {
        let (s, q, job, size) = (self.s, &self.q, self.span.job, self.kind.size());
        let factors = self.factors::<PANELS>(panel, shared);
        let mut keys = [[s.splat(0); 2]; PANELS];
        if CONFIRM {
            let (columns, spare) = ((panel * LANES, job.weights.n), &mut [[0; LANES]; PANELS]);
            let lanes = keys::strip(columns, job.check == Check::Paper, spare);
            for v in 0..PANELS {
                keys[v] = [s.load(&lanes[v]), s.mirror(s.load(&lanes[v]))];
            }
        }
        let zc = q.output.1;
        let floor = s.fsplat(if q.relu { 0.0 } else { f32::NEG_INFINITY });
        let least_code = s.load_bytes(&[if q.relu { zc } else { 0 }; 64]);
        let ceiling = s.fsplat(256.0);
        let (corner, stride) = job.output(self.span.rows.start, panel * LANES);
        let (strip, first) = (self.span.strip(panel / STRIP_PANELS), panel % STRIP_PANELS);

        for (r, accumulators) in rows.clone().zip(&strip[rows]) {
            let mut sum = if CONFIRM { *keyed[r].wide::<S>() } else { s.wide_zero() };
            let mut results = [s.splat(0); STRIP_PANELS];
            let mut panel_of_row = identity(
                #[inline(always)]
                |v: usize| {
                    let Factors { offset, multiplier, addend } = factors[v];
                    let stored = s.load(&accumulators.0[if PANELS == 1 { first } else { v }]);
                    let own = self.own(stored);
                    if CONFIRM {
                        sum = s.wide_dot_mirrored(sum, [stored, own], keys[v]);
                    }
                    let mut raw = s.add(own, offset);
                    if self.terms == Terms::All && q.needs_row_sums() {
                        let zb = self.own(s.load(&q.zero_points.panel(panel + v)));
                        raw = s.sub(raw, s.mul(zb, s.splat(self.row_sums[r])));
                    }
                    let real = match q.bias {
                        Bias::LargeI32(bias) if self.terms == Terms::All => {
                            add_wide(s, raw, self.own(s.load(&bias[panel + v])))
                        }
                        _ => s.to_f32(raw),
                    };
                    results[v] = match self.kind {
                        Kind::I32 => raw,
                        Kind::F32 => s.bits(s.fmax(s.fma(real, multiplier, addend), floor)),
                        Kind::U8 if self.terms == Terms::Fewest => {
                            s.round(s.fmul(real, multiplier))
                        }
                        // A value too large for an i32 would round to the wrong end.
                        Kind::U8 => {
                            s.round(s.fmin(s.fmul(s.fadd(real, addend), multiplier), ceiling))
                        }
                    };
                },
            );
            // On narrow vectors, the compiler would leave a loop, and the results in memory.
            panel_of_row(0);
            if const { PANELS == STRIP_PANELS } {
                panel_of_row(1);
                panel_of_row(2);
                panel_of_row(3);
            }
            // Stored before the branch below, or the accumulators would be kept until after it.
            if CONFIRM {
                *keyed[r].wide::<S>() = sum;
            }
            let (vectors, len) = match self.kind {
                Kind::U8 => {
                    let codes = s.max_bytes(s.to_bytes(results, zc.into()), least_code);
                    results[0] = if CONFIRM { s.mirror_bytes(codes) } else { codes };
                    (1, PANELS * lanes)
                }
                Kind::I32 | Kind::F32 => {
                    for v in 0..PANELS {
                        results[v] = self.own(results[v]);
                    }
                    (PANELS, size * lanes)
                }
            };
            // SAFETY: these outputs of row `r` are this task's.
            let out =
                unsafe { std::slice::from_raw_parts_mut(corner.add(r * stride), vectors * len) };
            if !self.put::<PANELS>(out, &results[..vectors]) {
                std::hint::cold_path();
                partials[r].bad_output = true;
            }
        }
    }

    /// Fills `out` from the start of `vectors`, or when confirming returns whether it holds them.
    /// It has all their bytes, or for a single panel some of them.
    #[inline(always)]
    fn put<const PANELS: usize>(&self, out: &mut [u8], vectors: &[S::I]) -> bool {
        let s = self.s;
        if const { PANELS == 1 } && out.len() < 64 * vectors.len() {
            if CONFIRM {
                return s.starts_with(vectors[0], out);
            }
            s.store_prefix(out, vectors[0]);
            return true;
        }
        let (out, mut difference) = (&mut out.as_chunks_mut().0[..vectors.len()], s.splat(0));
        for v in 0..vectors.len() {
            if CONFIRM {
                difference = s.or(difference, s.xor(s.load_bytes(&out[v]), vectors[v]));
            } else {
                out[v] = s.bytes(vectors[v]);
            }
        }
        !CONFIRM || s.is_zero(difference)
    }
}

/// `raw + bias`, added exactly and rounded once.
#[inline(always)]
fn add_wide<S: DotOps>(s: S, raw: S::I, bias: S::I) -> S::F {
    let (raw, bias, mut sums) = (s.lanes(raw), s.lanes(bias), [0.0; LANES]);
    for lane in 0..LANES {
        sums[lane] = (f64::from(raw[lane]) + f64::from(bias[lane])) as f32;
    }
    s.fload(&sums)
}
