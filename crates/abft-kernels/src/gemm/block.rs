//! The one driver loop: a block of rows times a range of strips.

use super::check::{self, PartialCheck};
use super::job::{BLOCK_ROWS, Check, Job, STRIP, STRIP_PANELS, Span, StripRow};
use super::params::Kind;
use super::weights::Weights;
use super::{expected, output, thin};
use crate::enter::enter;
use crate::scratch::Line;
use crate::simd::LANES;
use crate::tile::stage::{Activations, Factor, Staged, Staging};
use crate::tile::{self, Isa};
use bytemuck::Zeroable;
use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;

/// A low block multiplies several strips before it requantizes them, up to this many rows in all.
const SPAN_ROWS: usize = 32;

/// One thread's working memory.
pub(super) struct Scratch {
    pub(super) staging: Staging,
    fixed: Box<Fixed>,
}

#[derive(Zeroable)]
struct Fixed {
    accumulators: [StripRow; BLOCK_ROWS],
    /// For each row, `Σ key·c` so far less the value that it must reach, as a `DotOps::Wide`.
    keyed: [Line; BLOCK_ROWS],
    /// For each row, the keyed sum of its u8 outputs so far.
    out_sums: [Line; BLOCK_ROWS],
    /// The sums of the rows of A: one set for writing the outputs, and one for confirming them.
    row_sums: [[i32; BLOCK_ROWS]; 2],
    partials: [PartialCheck; BLOCK_ROWS],
}

impl Default for Scratch {
    fn default() -> Self {
        Self { staging: Staging::default(), fixed: bytemuck::zeroed_box() }
    }
}

thread_local! {
    pub(super) static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// Evaluates `$body` with `$it` as the vectors of the backend `S` that multiply words.
macro_rules! on_words {
    ($s:ident, $it:ident => $body:expr) => {
        if const { S::QUICKER_WORDS } {
            let $it = $s;
            $body
        } else {
            let $it = $s.base();
            $body
        }
    };
}
pub(super) use on_words;

/// Computes and stores a block, and returns what it adds to the checks of its rows.
///
/// Each step is a function of its own that finds its addresses from the job. The checking steps get
/// the job through `black_box`, so that the compiler shares no register between them and the others.
///
/// # Safety
/// `job` must be as [`Job`] requires, and `s` the backend that packed its weights. `rows` and
/// `strips` must lie inside the product, and nothing else may touch that part of the output.
pub(super) unsafe fn run<'a, S: Isa>(
    s: S,
    job: &Job<'_>,
    rows: Range<usize>,
    strips: Range<usize>,
    scratch: &'a mut Scratch,
) -> &'a [PartialCheck] {
    let (height, base, weights) = (rows.len(), s.base(), job.weights);
    let Fixed { accumulators, keyed, out_sums, row_sums: [row_sums, second_sums], partials } =
        &mut *scratch.fixed;
    let (keyed, partials) = (&mut keyed[..height], &mut partials[..height]);
    // Work on whole rows of A falls to the task that has the first strip.
    let leads = strips.start == 0;
    let confirms = job.is_keyed() || job.out_checksums.is_some();
    let sums_outputs = job.out_checksums.is_some() && job.kind == Kind::U8;
    let out_sums = &mut out_sums[..if sums_outputs { height } else { 0 }];

    bytemuck::fill_zeroes(partials);
    out_sums.iter_mut().for_each(|line| *line = Line::zeroed());
    if leads && job.is_keyed() {
        let job = black_box(job);
        on_words!(s, it => expected::begin(it, job.weights, &job.a.rows(&rows), keyed));
    } else if confirms || job.check == Check::Paper {
        keyed.fill(Line::zeroed());
    }
    let a = job.a.rows(&rows);
    if job.requantize.needs_row_sums() {
        expected::row_sums::<_, 1>(base, &a, row_sums);
        if confirms {
            expected::row_sums::<_, 3>(base, &black_box(job).a.rows(&rows), second_sums);
        }
    }
    let panels =
        weights.panels.min(strips.end * STRIP_PANELS).saturating_sub(strips.start * STRIP_PANELS);
    let staging = &mut scratch.staging;
    let factor = Factor { panels, narrow: weights.are_narrow() };
    let staged = (panels > 0).then(|| enter!(s, || s.stage(&a, factor, staging)));
    let plain = job.kind == Kind::I32
        && job.requantize.has_no_offsets()
        && job.check != Check::Strict
        && job.out_checksums.is_none();

    // A last strip that is not whole goes first. A store of it that runs on too far then lands on
    // outputs that have yet to be written and checked.
    let whole = (weights.n / STRIP).clamp(strips.start, strips.end);
    let most = SPAN_ROWS.div_ceil(height);
    let spans = pieces(strips.start..whole, most);
    for part in (whole < strips.end).then_some(whole..strips.end).into_iter().chain(spans) {
        // Whole strips of plain accumulators go straight to the output.
        let direct = plain && part.end <= whole;
        // The strips of a single row lie side by side, so its tiles go through them without a stop.
        let together = if height == 1 { part.len() } else { 1 };
        for own @ Range { start: strip, .. } in pieces(part.clone(), together) {
            let target = if direct {
                (job.output(rows.start, strip * STRIP).0.cast(), job.out_stride)
            } else {
                (
                    accumulators[(strip - part.start) * height..][..together * height]
                        .as_mut_ptr()
                        .cast(),
                    STRIP,
                )
            };
            // SAFETY: the target is these strips of scratch, or whole strips of this task's output.
            unsafe {
                multiply(s, (weights, &a), own.clone(), staged.as_ref(), target);
                #[cfg(feature = "inject")]
                show(job, (&rows, own), target);
            }
        }
        let span = Span { job, rows: rows.clone(), strips: part, accumulators };
        // SAFETY: the span is this task's part of the output.
        unsafe {
            if !direct {
                output::write(base, &span, row_sums);
            }
            #[cfg(feature = "inject")]
            output::show(&span);
            if confirms && !direct {
                check::sum_outputs(base, &span, out_sums);
                output::confirm(base, black_box(&span), second_sums, keyed, partials);
            } else if job.check != Check::Off {
                check::sum_accumulators(base, black_box(&span), direct, keyed, partials);
            }
        }
        if job.check == Check::Paper {
            check::take_paper_column(&span, partials);
        }
    }
    check::end(base, job, leads.then_some(&rows), [keyed, out_sums], partials);
    partials
}

/// Cuts `range` into pieces of at most `most`. `step_by` would divide, which shows in a small call.
#[inline(always)]
pub(crate) fn pieces(mut range: Range<usize>, most: usize) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let piece = range.start..range.end.min(range.start + most);
        range.start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// Writes the accumulators of some strips of a block to `c`, with rows `c_stride` apart.
///
/// # Safety
/// `s` must have packed the weights, which must have these strips, and `staged` must be the rows of
/// `a` if the strips have a panel. `c` must be writable for 64 values of each strip in each row.
#[inline(always)]
pub(super) unsafe fn multiply<S: Isa>(
    s: S,
    (weights, a): (&Weights, &Activations<'_>),
    strips: Range<usize>,
    staged: Option<&Staged<'_>>,
    (c, c_stride): (*mut i32, usize),
) {
    let (first, room) = (strips.start * STRIP_PANELS, strips.len() * STRIP_PANELS);
    let panels = (weights.panels - first).min(room);
    if let (Some(staged), 1..) = (staged, panels) {
        let (b, depth) = (&weights.bytes[first * LANES * weights.depth()..], weights.depth());
        // SAFETY: the staged rows cover the block, the weights have these panels, and `c` has room.
        unsafe { tile::cover(s, staged, (b, depth), (a.m, panels), (c, c_stride)) };
    }
    if panels < room && weights.thin > 0 {
        // SAFETY: the last strip has room for another panel, and so for the thin columns.
        unsafe {
            let target = (c.add(panels * LANES), c_stride);
            on_words!(s, it => thin::multiply(it, weights, a, target));
        }
    }
}

/// Shows the job's hook the accumulators that [`multiply`] has just written to `c`.
///
/// # Safety
/// Nothing else may touch them.
#[cfg(feature = "inject")]
unsafe fn show(
    job: &Job<'_>,
    (rows, strips): (&Range<usize>, Range<usize>),
    (c, c_stride): (*mut i32, usize),
) {
    for (at, column) in strips.map(|strip| strip * STRIP).enumerate() {
        let (Some(hook), len @ 1..) = (job.hook, (job.weights.n - column).min(STRIP)) else {
            break;
        };
        for (r, row) in rows.clone().enumerate() {
            // SAFETY: these are the accumulators that were just written for this row.
            let values =
                unsafe { std::slice::from_raw_parts_mut(c.add(r * c_stride + at * STRIP), len) };
            hook.call(crate::inject::Site::Accumulators { row, column, values });
        }
    }
}
