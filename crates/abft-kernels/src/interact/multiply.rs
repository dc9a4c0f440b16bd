//! The products of one request.
//!
//! Up to 32 vectors at a time are transposed into *panels*. A panel has a short vector for each k,
//! with value k of 8 or 16 vectors. A *tile* multiplies these columns by a few later vectors, its
//! rows, one value at a time. Every product thus has a lane of its own, and is summed in the order of
//! k on every backend.
//!
//! A row needs only the columns before it, so the tiles take more panels as they go down the
//! triangle. With panels of 8 columns, their rows × panels are:
//!
//! ```text
//!         column 0     8     16    24    32
//! rows  1 to  8  | 8×1 |
//! rows  9 to 16  |    4×2    |
//! rows 17 to 24  |       4×3       |
//! later rows     |          2×4          |
//! ```
//!
//! Each has at least eight registers of sums, which hides the latency of a multiply-add on x86.

use super::job::Request;
use crate::enter::enter;
use crate::simd::{LANES, ShortOps, Simd, opaque};
use abft_core::interaction::pairs;
use std::hint::cold_path;

/// The vectors that are transposed at a time.
pub(super) const COLUMNS: usize = 32;

/// Writes the products of `request`. With `CONFIRM` it computes them on [mirrored](Simd::mirror)
/// lanes instead, and returns whether `products` has the same bits. `panels` is scratch memory for
/// [`COLUMNS`] vectors.
#[inline(always)]
pub(super) fn multiply<S: Simd, const CONFIRM: bool>(
    s: S,
    request: &Request<'_>,
    panels: &mut [f32],
    products: &mut [f32],
) -> bool {
    enter!(s, move || {
        let (request, mut same) = (*request, true);
        let (count, dim) = (request.shape.count, request.shape.dim);
        let products = &mut products[..pairs(count)];
        // A row is stored in whole vectors where there is room. What spills over lands on
        // later rows, in these columns or in the first. So the first columns go last.
        for block in (0..(count - 1).div_ceil(COLUMNS)).rev() {
            let (left, mut top) = (block * COLUMNS, block * COLUMNS + 1);
            for column in (0..COLUMNS.min(count - top)).step_by(S::SHORT) {
                let panel = &mut panels[column * dim..][..S::SHORT * dim];
                transpose::<S, CONFIRM>(s, &request, left + column, panel);
            }
            macro_rules! tiles {
                ($($rows:literal x $panels:literal),*) => {{$(
                    let width = $panels * S::SHORT;
                    while top < count && (top <= left + width || width == COLUMNS) {
                        let (request, panels, products) = (&request, &*panels, &mut *products);
                        let place = (top, left);
                        same &= enter!(s, move || {
                            let sums = tile::<S, $rows, $panels>(s, request, top, panels);
                            // SAFETY: narrower tiles took the rows that end before the last panel.
                            unsafe {
                                put::<S, $rows, $panels, CONFIRM>(s, sums, place, (products, count))
                            }
                        });
                        top += $rows;
                    }
                )*}};
            }
            // Each height but the last divides a panel's width, so that no tile runs on into rows
            // that need another panel.
            if const { S::SHORT < LANES } {
                tiles!(8 x 1, 4 x 2, 4 x 3, 2 x 4);
            } else if const { S::RESIDENT > 0 } {
                tiles!(8 x 1, 5 x 2);
            } else {
                tiles!(1 x 1, 1 x 2);
            }
        }
        same
    })
}

/// Fills `panel` from the vectors from `left` on. The last vector stands in for those beyond it.
#[inline(always)]
fn transpose<S: Simd, const MIRROR: bool>(
    s: S,
    request: &Request<'_>,
    left: usize,
    panel: &mut [f32],
) {
    let (dim, mut vectors) = (request.shape.dim, request.starts::<LANES>(left));
    if MIRROR {
        vectors.as_chunks_mut::<4>().0.iter_mut().for_each(|four| four.reverse());
    }
    let panel = panel[..S::SHORT * dim].as_mut_ptr();
    // SAFETY: each vector has `dim` values, and the panel as many entries.
    unsafe {
        for step in 0..dim / 4 {
            let mut rows = [[0.0; 4]; LANES];
            for lane in 0..S::SHORT {
                rows[lane] = vectors[lane].cast::<[f32; 4]>().add(step).read();
            }
            let columns = s.columns(rows);
            for k in 0..4 {
                s.short_store(panel.add((4 * step + k) * S::SHORT), s.shorten(columns[k]));
            }
        }
        for k in dim / 4 * 4..dim {
            // Keeps the compiler from vectorizing a loop of at most three rounds.
            let k = opaque(k);
            for lane in 0..S::SHORT {
                *panel.add(k * S::SHORT + lane) = *vectors[lane].add(k);
            }
        }
    }
}

/// The products of the first `PANELS` panels with each of the vectors from `top` on. The last vector
/// stands in for those beyond it.
#[inline(always)]
fn tile<S: Simd, const ROWS: usize, const PANELS: usize>(
    s: S,
    request: &Request<'_>,
    top: usize,
    panels: &[f32],
) -> [[S::Short; PANELS]; ROWS] {
    let (dim, vectors) = (request.shape.dim, request.starts::<ROWS>(top));
    let (panels, zero) = (panels[..PANELS * S::SHORT * dim].as_ptr(), s.short_splat(0.0));
    let mut sums = [[zero; PANELS]; ROWS];
    for k in 0..dim {
        let mut columns = [zero; PANELS];
        // SAFETY: each vector has `dim` values, and each of these panels as many entries.
        unsafe {
            for p in 0..PANELS {
                columns[p] = s.short_load(panels.add((p * dim + k) * S::SHORT));
            }
            for r in 0..ROWS {
                let value = s.short_splat(*vectors[r].add(k));
                for p in 0..PANELS {
                    sums[r][p] = s.short_fma_in_order(value, columns[p], sums[r][p]);
                }
            }
        }
    }
    sums
}

/// Stores the `sums` of a tile whose rows start at `top`, and whose columns at `left`. With `CONFIRM`
/// it returns whether they are there instead.
///
/// # Safety
/// `products` must be those of `count` vectors, and row `top` must reach into the last panel.
#[inline(always)]
unsafe fn put<S: Simd, const ROWS: usize, const PANELS: usize, const CONFIRM: bool>(
    s: S,
    sums: [[S::Short; PANELS]; ROWS],
    (top, left): (usize, usize),
    (products, count): (&mut [f32], usize),
) -> bool {
    let (mut start, mut difference) = (pairs(top) + left, s.splat(0));
    for r in 0..ROWS {
        let row = top + r;
        for p in 0..if row < count { PANELS } else { 0 } {
            let sum = s.plain_nans(s.lengthen(sums[r][p]));
            let len =
                if p + 1 < PANELS { S::SHORT } else { S::SHORT.min(row - left - p * S::SHORT) };
            // SAFETY: the row exists, and reaches into this panel.
            let rest = unsafe { products.get_unchecked_mut(start + p * S::SHORT..) };
            if CONFIRM {
                let stored = s.bits(s.lengthen(s.short_prefix(rest, len)));
                let bits = s.xor(s.mirror(s.bits(sum)), stored);
                difference = s.or(difference, s.and(bits, s.first_lanes(len)));
            } else if p + 1 < PANELS || rest.len() >= S::SHORT {
                // SAFETY: the row goes on into the next panel, or else there is room.
                unsafe { s.short_store(rest.as_mut_ptr(), s.shorten(sum)) };
            } else {
                cold_path();
                store_last(s, rest, len, s.shorten(sum));
            }
        }
        start += row;
    }
    s.is_zero(difference)
}

/// Stores the first `len` lanes of `sum`. It is apart, so that the rows of a tile stay short enough to
/// be unrolled.
#[inline(always)]
fn store_last<S: Simd>(s: S, products: &mut [f32], len: usize, sum: S::Short) {
    enter!(s, move || {
        s.store_prefix(bytemuck::cast_slice_mut(&mut products[..len]), s.bits(s.lengthen(sum)));
    });
}
