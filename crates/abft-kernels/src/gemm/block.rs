//! The one driver loop: a block of rows times a range of strips.

use super::check::{self, Tally};
use super::output::{self, Strip};
use super::params::Kind;
use super::stage::Staged;
use super::tile::Tile;
use super::{Activations, Check, Gemm, keys};
use crate::buffer::Line;
use crate::isa::Isa;
use crate::simd::LANES;
use crate::threads::Shared;
use bytemuck::Zeroable;
use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Range;

/// The panels that are multiplied by a whole block before the next ones are touched.
pub(super) const STRIP_PANELS: usize = 4;
pub(super) const STRIP: usize = STRIP_PANELS * LANES;
/// The most rows in a block.
pub(super) const BLOCK_ROWS: usize = 132;

/// A product whose arguments [`Gemm::run`] has validated, with m and n above 0.
///
/// `out` must be writable for m rows of n values of `kind`, `out_stride` apart, and
/// `out_checksums` for m values.
pub(super) struct Job<'a> {
    pub(super) gemm: &'a Gemm<'a>,
    pub(super) out: Shared<u8>,
    pub(super) out_stride: usize,
    pub(super) kind: Kind,
    pub(super) out_checksums: Option<Shared<i64>>,
}

impl Job<'_> {
    /// The columns to compute: n, and the paper's if it is used.
    #[inline(always)]
    pub(super) fn columns(&self) -> usize {
        self.gemm.weights.n + usize::from(self.gemm.check == Check::Paper)
    }
}

/// The accumulators of one row of a strip.
#[derive(Clone, Copy, Zeroable)]
#[repr(align(64))]
pub(super) struct StripRow(pub(super) [[i32; LANES]; STRIP_PANELS]);

/// One thread's working memory.
pub(super) struct Scratch {
    staged: Vec<Line>,
    fixed: Box<Fixed>,
}

#[derive(Zeroable)]
struct Fixed {
    accumulators: [StripRow; BLOCK_ROWS],
    keyed: [Line; BLOCK_ROWS],
    keys: StripRow,
    row_sums: [i32; BLOCK_ROWS],
    tallies: [Tally; BLOCK_ROWS],
}

impl Default for Scratch {
    fn default() -> Self {
        Self { staged: Vec::new(), fixed: bytemuck::zeroed_box() }
    }
}

thread_local! {
    pub(super) static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Computes and stores a block, and returns what it adds to the checks of its rows.
///
/// # Safety
/// `job` must be as [`Job`] requires, and `s` the backend that packed its weights. `rows` and
/// `strips` must lie inside the product, and nothing else may touch that part of the output.
#[inline(always)]
pub(super) unsafe fn run<'a, S: Isa>(
    s: S,
    job: &Job<'_>,
    rows: Range<usize>,
    strips: Range<usize>,
    scratch: &'a mut Scratch,
) -> &'a [Tally] {
    let height = rows.len();
    s.enter(
        #[inline(always)]
        // SAFETY: the caller's contract.
        || unsafe { compute(s, job, rows, strips, scratch) },
    );
    &scratch.fixed.tallies[..height]
}

/// # Safety
/// As for [`run`].
#[inline(always)]
unsafe fn compute<S: Isa>(
    s: S,
    job: &Job<'_>,
    rows: Range<usize>,
    strips: Range<usize>,
    scratch: &mut Scratch,
) {
    let (gemm, height) = (job.gemm, rows.len());
    let (weights, check, n) = (gemm.weights, gemm.check, gemm.weights.n);
    let a = Activations { bytes: &gemm.a.bytes[rows.start * gemm.a.stride..], m: height, ..gemm.a };
    let Fixed { accumulators, keyed, keys, row_sums, tallies } = &mut *scratch.fixed;
    let (accumulators, keyed) = (&mut accumulators[..height], &mut keyed[..height]);
    let (row_sums, tallies) = (&mut row_sums[..height], &mut tallies[..height]);
    // Work on whole rows of A falls to the task that has the first strip.
    let leads = strips.start == 0;

    check::begin(s, gemm, leads.then_some(&a), keyed, tallies);
    if gemm.requantize.needs_row_sums() {
        check::row_sums(&a, check, row_sums, tallies);
    }
    let staged = s.stage(&a, &mut scratch.staged);
    let second_pass = check == Check::Strict || job.out_checksums.is_some();
    let unchanged = job.kind == Kind::I32 && gemm.requantize.has_no_offsets() && !second_pass;

    for strip in strips {
        let first = strip * STRIP;
        let panels = (job.columns() - first).div_ceil(LANES).min(STRIP_PANELS);
        let keys = match check {
            Check::Off if !second_pass => &keys.0,
            _ => keys::strip((first, n), check == Check::Paper, &mut keys.0),
        };
        // Plain accumulators of a whole strip go straight to the output.
        let direct = unchanged && first + STRIP <= n;
        let (c, c_stride) = if direct {
            let at = rows.start * job.out_stride + first;
            (job.out.0.cast::<i32>().wrapping_add(at), job.out_stride)
        } else {
            (accumulators.as_mut_ptr().cast(), STRIP)
        };
        // The strict check sums the accumulators later, so that it covers their wait in memory.
        let summed_by_tile = matches!(check, Check::Paper | Check::Keyed);
        let corner = Tile {
            a: staged.data.as_ptr(),
            a_stride: staged.stride,
            form: staged.form,
            b: weights.panels[first * weights.depth()..].as_ptr(),
            depth: weights.depth(),
            c,
            c_stride,
            keys: if summed_by_tile { keys.as_ptr() } else { std::ptr::null() },
            keyed: keyed.as_mut_ptr(),
            #[cfg(feature = "inject")]
            hook: gemm.hook.map(|hook| (hook, [rows.start, first, n])),
            operands: PhantomData,
        };
        // SAFETY: `corner` is valid for `height` × `panels`. The staged rows cover the block, the
        // packed panels cover `job.columns()`, `keys` and `keyed` cover a strip and the block, and
        // `c` is either a strip of scratch or a whole strip inside this task's output.
        unsafe { cover(s, &corner, &staged, height, panels) };
        if !direct {
            let strip = Strip { job, first_row: rows.start, first, accumulators, row_sums };
            // SAFETY: the strip is this task's part of the output.
            unsafe {
                output::write(s, &strip);
                if second_pass {
                    output::confirm(s, &strip, tallies);
                }
            }
            check::strip(s, &strip, keys, keyed, tallies);
        }
    }
    check::end(s, gemm, leads.then_some((&a, rows.start)), keyed, tallies);
}

/// Covers `height` × `panels` with tiles.
///
/// # Safety
/// `corner` must be valid for that shape, with `staged` as its activations.
#[inline(always)]
unsafe fn cover<S: Isa>(
    s: S,
    corner: &Tile<'_>,
    staged: &Staged<'_>,
    height: usize,
    panels: usize,
) {
    let mut r = 0;
    while r < height {
        let rows = S::tile_rows(height - r, staged.tile_rows);
        let mut v = 0;
        while v < panels {
            let tile = Tile {
                a: corner.row(r),
                b: corner.panel(v),
                c: corner.c.wrapping_add(r * corner.c_stride + v * LANES),
                keys: if corner.keys.is_null() { corner.keys } else { corner.keys.wrapping_add(v) },
                keyed: corner.keyed.wrapping_add(r),
                #[cfg(feature = "inject")]
                hook: corner.hook.map(|(hook, [i, j, n])| (hook, [i + r, j + v * LANES, n])),
                ..*corner
            };
            // SAFETY: this is the part of `corner` from row `r` and panel `v` on.
            v += unsafe { s.tile(&tile, rows, panels - v) };
        }
        r += rows;
    }
}
