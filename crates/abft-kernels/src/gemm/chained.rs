//! An int8 layer as a step of a model.
//!
//! It has the tiles and the keyed sums of [`Gemm`](super::Gemm), and differs around them. Its
//! per-column [factors](super::factors) are computed once, in two copies. Its second requantization
//! is neither stored nor compared, but goes into the [`digest`] that the outputs must still have
//! when the next steps have read them. So no parameter needs a checksum in a call: a corrupted copy
//! makes the two requantizations differ.

use super::block::{multiply, on_words, pieces};
use super::factors::{self, Epilogue, Finish, Terms};
use super::job::{BLOCK_ROWS, STRIP, STRIP_PANELS, StripRow};
use super::packed::Packed;
use super::{expected, keys, split};
use crate::backend::dispatch;
use crate::digest;
use crate::enter::enter;
use crate::error::{Error, at_least, holds_rows};
use crate::scratch::{Line, with_local};
use crate::simd::{DotOps, LANES, Simd};
use crate::steps::RowQuants;
use crate::tile::Isa;
use crate::tile::stage::{Activations, Factor, Staging};
use bytemuck::Zeroable;
use std::cell::Cell;
use std::ops::Range;

/// A low block multiplies several strips before it finishes them, up to this many rows in all.
const SPAN_ROWS: usize = 32;

#[derive(Zeroable)]
struct Fixed {
    accumulators: [StripRow; BLOCK_ROWS],
    /// For each row, `Σ key·c` so far less the value that it must reach.
    keyed: [Line; BLOCK_ROWS],
    digests: [Line; BLOCK_ROWS],
    /// The sums of the rows of A, for each side.
    row_sums: [[i32; BLOCK_ROWS]; 2],
}

struct Scratch {
    staging: Staging,
    fixed: Box<Fixed>,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { staging: Staging::default(), fixed: bytemuck::zeroed_box() }
    }
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// A layer and its input, as one side describes them.
#[derive(Clone, Copy, Debug)]
pub struct Chained<'a> {
    /// B.
    pub weights: &'a Packed,
    /// The rows of A, as u8.
    pub input: &'a [u8],
    /// The bytes from one of them to the next.
    pub stride: usize,
    /// Their number.
    pub rows: usize,
    /// Their scales and zero points, if the layer is dynamic.
    pub row_quants: Option<RowQuants<'a>>,
    /// What turns accumulators into outputs.
    pub epilogue: &'a Epilogue,
    /// Both copies, from [`Epilogue::encode`].
    pub factors: &'a [u8],
}

/// A second description of a call, and room for a result for each row: the digest of its outputs,
/// and whether its product is wrong.
type Check<'a, 'b> = (&'a Chained<'a>, &'b mut [i32], &'b mut [bool]);

impl<'a> Chained<'a> {
    /// Writes the outputs on this thread, with rows `stride` bytes apart.
    ///
    /// # Errors
    /// If the input is too short for its shape, or memory is short.
    ///
    /// # Panics
    /// If any other slice is.
    pub fn run(&self, out: (&mut [u8], usize), check: Option<Check<'_, '_>>) -> Result<(), Error> {
        let (n, k) = self.weights.shape();
        at_least("the smaller size of the weights", n.min(k), 1)?;
        holds_rows("the number of activations", self.input.len(), (self.rows, k), self.stride)?;
        with_local(&SCRATCH, |scratch| {
            scratch.staging.reserve(split::block_height(self.rows, k, 1), k)?;
            // SAFETY: the input holds its rows, and this backend has packed the weights.
            dispatch!(self.weights.kernels, isa => unsafe { self.run_on(isa, out, check, scratch) });
            Ok(())
        })
    }

    #[inline(always)]
    fn activations(&self, rows: &Range<usize>) -> Activations<'a> {
        let bytes = &self.input[rows.start * self.stride..];
        let all = Activations::new(bytes, rows.len(), self.weights.weights.k);
        Activations { stride: self.stride, ..all }
    }

    /// # Safety
    /// The input must hold its rows, and `s` must be the backend that packed the weights.
    unsafe fn run_on<S: Isa>(
        &self,
        s: S,
        (out, stride): (&mut [u8], usize),
        mut check: Option<Check<'_, '_>>,
        Scratch { staging, fixed }: &mut Scratch,
    ) {
        let (weights, base) = (&self.weights.weights, s.base());
        let Fixed { accumulators, keyed, digests, row_sums } = &mut **fixed;
        for rows in pieces(0..self.rows, split::block_height(self.rows, weights.k, 1)) {
            let (height, a) = (rows.len(), self.activations(&rows));
            let (keyed, digests) = (&mut keyed[..height], &mut digests[..height]);
            if self.epilogue.has_zero_points() {
                expected::row_sums::<_, 1>(base, &a, &mut row_sums[0]);
            }
            if let Some((second, ..)) = &check {
                let a = second.activations(&rows);
                on_words!(s, it => expected::begin(it, &second.weights.weights, &a, keyed));
                if second.epilogue.has_zero_points() {
                    expected::row_sums::<_, 3>(base, &a, &mut row_sums[1]);
                }
                bytemuck::fill_zeroes(digests);
            }
            let factor = Factor { panels: weights.panels, narrow: weights.are_narrow() };
            let staged = (weights.panels > 0).then(|| enter!(s, || s.stage(&a, factor, staging)));
            for strips in pieces(0..weights.n.div_ceil(STRIP), SPAN_ROWS.div_ceil(height)) {
                // The strips of a single row lie side by side, so its tiles go through them without a stop.
                for own in pieces(strips.clone(), if height == 1 { strips.len() } else { 1 }) {
                    let first = (own.start - strips.start) * height;
                    let to = accumulators[first..][..own.len() * height].as_mut_ptr().cast();
                    // SAFETY: `s` staged these rows, and the target was sliced to these strips.
                    unsafe { multiply(s, (weights, &a), own, staged.as_ref(), (to, STRIP)) };
                }
                let span = |side: usize| Span {
                    first_row: rows.start,
                    strips: strips.clone(),
                    accumulators: &accumulators[..strips.len() * height],
                    row_sums: &row_sums[side][..height],
                };
                let out = (&mut out[rows.start * stride..], stride);
                finish::<_, false>(base, self, &span(0), out, [&mut [], &mut []]);
                if let Some((second, ..)) = &check {
                    let (span, none) = (span(1), (&mut [][..], 0));
                    on_words!(s, it => finish::<_, true>(it, second, &span, none, [keyed, digests]));
                }
            }
            if let Some((_, all_digests, wrong)) = &mut check {
                let results = all_digests[rows.clone()].iter_mut().zip(&mut wrong[rows]);
                enter!(base, || {
                    for ((to, wrong), (keyed, lanes)) in results.zip(keyed.iter_mut().zip(digests))
                    {
                        *wrong = base.wide_total(*keyed.wide::<S::Base>()) != 0;
                        *to = digest::total(base, lanes.get(base));
                    }
                });
            }
        }
    }
}

/// Some strips of a block, once they are multiplied.
struct Span<'a> {
    first_row: usize,
    strips: Range<usize>,
    /// All rows of the first strip, then of the next.
    accumulators: &'a [StripRow],
    /// One for each row of the block.
    row_sums: &'a [i32],
}

/// Stores the outputs of a span. With `SECOND` it adds them to the digests instead, and the
/// accumulators to the keyed sums. Each accumulator is read once for both, so a digest is of
/// accumulators that the keyed sum has seen.
#[inline(always)]
fn finish<S: DotOps, const SECOND: bool>(
    s: S,
    layer: &Chained<'_>,
    span: &Span<'_>,
    out: (&mut [u8], usize),
    lines: [&mut [Line]; 2],
) {
    macro_rules! run {
        ($finish:expr, $general:expr) => {
            enter!(s, move || {
                let terms = Terms::<S, SECOND>::new(s, layer.epilogue, $finish, $general);
                Pass { s, layer, span, terms }.run(out, lines);
            })
        };
    }
    // Without vectors, a loop for each formula gains too little to be worth compiling.
    match (layer.epilogue.finish(), layer.epilogue.is_general()) {
        (finish, general) if const { S::RESIDENT == 0 } => run!(finish, general),
        (Finish::Requantize, false) => run!(Finish::Requantize, false),
        (Finish::Quantize, false) => run!(Finish::Quantize, false),
        (Finish::Floats, false) => run!(Finish::Floats, false),
        (Finish::Floats, true) => run!(Finish::Floats, true),
        (finish, true) => run!(finish, true),
    }
}

struct Pass<'a, S: DotOps, const SECOND: bool> {
    s: S,
    layer: &'a Chained<'a>,
    span: &'a Span<'a>,
    terms: Terms<S, SECOND>,
}

impl<S: DotOps, const SECOND: bool> Pass<'_, S, SECOND> {
    #[inline(always)]
    fn run(&self, (out, stride): (&mut [u8], usize), [keyed, digests]: [&mut [Line]; 2]) {
        let (n, height) = (self.layer.weights.weights.n, self.span.row_sums.len());
        for (at, strip) in self.span.strips.clone().enumerate() {
            let accumulators = &self.span.accumulators[at * height..][..height];
            let (first, width) = (strip * STRIP_PANELS, n - strip * STRIP);
            if const { S::RESIDENT > 0 } && width >= STRIP {
                let place = (first, LANES);
                self.rows::<STRIP_PANELS>(accumulators, place, (out, stride), [keyed, digests]);
                continue;
            }
            for v in 0..width.div_ceil(LANES).min(STRIP_PANELS) {
                let place = (first + v, LANES.min(width - v * LANES));
                self.rows::<1>(accumulators, place, (out, stride), [keyed, digests]);
            }
        }
    }

    /// Handles `PANELS` panels from `panel` on, each with `lanes` outputs, in all rows.
    #[inline(always)]
    fn rows<const PANELS: usize>(
        &self,
        accumulators: &[StripRow],
        (panel, lanes): (usize, usize),
        (out, stride): (&mut [u8], usize),
        [keyed, digests]: [&mut [Line]; 2],
    ) {
        let (s, terms, n) = (self.s, &self.terms, self.layer.weights.weights.n);
        let factors = terms.panels::<PANELS>(factors::copy(self.layer.factors, SECOND), panel);
        let mut keys = [[s.splat(0); 2]; PANELS];
        if SECOND {
            let spare = &mut [[0; LANES]; PANELS];
            let lanes = keys::strip((panel * LANES, n), false, spare);
            for v in 0..PANELS {
                keys[v] = [s.load(&lanes[v]), s.mirror(s.load(&lanes[v]))];
            }
        }
        let floats = terms.finish == Finish::Floats;
        let (size, vectors, len) =
            if floats { (4, PANELS, 4 * lanes) } else { (1, 1, PANELS * lanes) };
        let (position, used) = (size * panel * LANES, digest::first_bytes(s, len));
        let height = if SECOND { accumulators.len() } else { 0 };
        let (keyed, digests) = (&mut keyed[..height], &mut digests[..height]);
        // With one range for the whole batch, all rows have the same scale and zero point.
        let (mut scaled, mut last) = ([terms.scaled(factors[0], None); PANELS], None);
        for (r, accumulators) in accumulators.iter().enumerate() {
            if terms.general {
                let quant = self.layer.row_quants.map(|it| it.get(self.span.first_row + r));
                let bits = Some(quant.map(|(scale, zero_point)| (scale.to_bits(), zero_point)));
                if std::mem::replace(&mut last, bits) != bits {
                    for v in 0..PANELS {
                        scaled[v] = terms.scaled(factors[v], quant);
                    }
                }
            }
            let row_sum = if terms.general { self.span.row_sums[r] } else { 0 };
            let mut sum = if SECOND { *keyed[r].wide::<S>() } else { s.wide_zero() };
            let mut results = [s.splat(0); STRIP_PANELS];
            // On narrow vectors, the compiler would leave a loop, and the results in memory.
            macro_rules! panels {
                ($($v:literal)*) => {$(if const { $v < PANELS } {
                    let at = if PANELS == 1 { panel % STRIP_PANELS } else { $v };
                    let stored = s.load(&accumulators.0[at]);
                    let own = if SECOND { s.mirror(stored) } else { stored };
                    if SECOND {
                        sum = s.wide_dot_mirrored(sum, [stored, own], keys[$v % PANELS]);
                    }
                    results[$v] = terms.apply(own, factors[$v % PANELS], (scaled[$v % PANELS], row_sum));
                    if SECOND && floats {
                        results[$v] = s.mirror(results[$v]);
                    }
                })*};
            }
            panels!(0 1 2 3);
            if !floats {
                results[0] = terms.pack(results);
            }
            if SECOND {
                *keyed[r].wide::<S>() = sum;
                let mut lanes = digests[r].get(s);
                for v in 0..vectors {
                    let bytes = if PANELS == 1 { s.and(results[v], used) } else { results[v] };
                    lanes = digest::add(s, lanes, position + 64 * v, bytes);
                }
                digests[r].set(s, lanes);
            } else if PANELS == 1 {
                s.store_prefix(&mut out[r * stride + position..][..len], results[0]);
            } else {
                let to = out[r * stride + position..][..64 * vectors].as_chunks_mut().0;
                for v in 0..vectors {
                    to[v] = s.bytes(results[v]);
                }
            }
        }
    }
}
