//! The products of one request.
//!
//! Sixteen vectors at a time are transposed into a *panel*, whose entry k holds value k of each. A
//! *tile* multiplies the panel by a few later vectors, one value at a time. Every product thus has
//! a lane of its own, and is summed in the order of k on every backend.

use super::job::Request;
use crate::enter::enter;
use crate::simd::{LANES, Simd};
use abft_core::interaction::pairs;

pub(super) type Panel = [[f32; LANES]];

/// Writes the products of `request`. With `CONFIRM` it computes them on [mirrored](Simd::mirror)
/// lanes instead, and returns whether `products` has the same bits.
#[inline(always)]
pub(super) fn multiply<S: Simd, const CONFIRM: bool>(
    s: S,
    request: &Request<'_>,
    panel: &mut Panel,
    products: &mut [f32],
) -> bool {
    enter!(s, || {
        // Ten registers of sums hide the latency of a multiply-add on x86.
        if const { S::RESIDENT >= 10 } {
            by_tiles::<S, 10, CONFIRM>(s, request, panel, products)
        } else {
            by_tiles::<S, 5, CONFIRM>(s, request, panel, products)
        }
    },)
}

#[inline(always)]
fn by_tiles<S: Simd, const HEIGHT: usize, const CONFIRM: bool>(
    s: S,
    request: &Request<'_>,
    panel: &mut Panel,
    products: &mut [f32],
) -> bool {
    let (count, panel, mut same) = (request.shape.count, &mut panel[..request.shape.dim], true);
    // A short row is stored as a whole vector where there is room. What spills over lands on later
    // rows, in this panel or in the first. So the first panel goes last.
    for left in (0..count - 1).step_by(LANES).rev() {
        transpose::<S, CONFIRM>(s, request, left, panel);
        for top in (left + 1..count).step_by(HEIGHT) {
            let sums = tile::<S, HEIGHT>(s, request, top, panel);
            for (row, &sum) in (top..count).zip(&sums) {
                let (rest, sum) = (&mut products[pairs(row) + left..], s.plain_nans(sum));
                let len = LANES.min(row - left);
                if CONFIRM {
                    same &=
                        s.starts_with(s.mirror(s.bits(sum)), bytemuck::cast_slice(&rest[..len]));
                } else if let Some(whole) = rest.first_chunk_mut() {
                    *whole = s.flanes(sum);
                } else {
                    s.store_prefix(bytemuck::cast_slice_mut(&mut rest[..len]), s.bits(sum));
                }
            }
        }
    }
    same
}

/// Fills `panel` from the vectors from `left` on. The last vector stands in for those beyond it.
#[inline(always)]
fn transpose<S: Simd, const MIRROR: bool>(
    s: S,
    request: &Request<'_>,
    left: usize,
    panel: &mut Panel,
) {
    let (dim, last) = (panel.len(), request.shape.count - 1);
    let mut vectors = [&request.first[..dim]; LANES];
    for lane in 0..LANES {
        vectors[lane] =
            &request.vector(last.min(left + if MIRROR { lane ^ 3 } else { lane }))[..dim];
    }
    let (fours, rest) = panel.as_chunks_mut::<4>();
    for (step, entries) in fours.iter_mut().enumerate() {
        let mut rows = [[0.0; 4]; LANES];
        for lane in 0..LANES {
            // SAFETY: each vector is as long as the panel, which has these four entries.
            rows[lane] = unsafe { vectors[lane].as_ptr().cast::<[f32; 4]>().add(step).read() };
        }
        let columns = s.columns(rows);
        for k in 0..4 {
            entries[k] = s.flanes(columns[k]);
        }
    }
    for (k, entry) in (dim / 4 * 4..).zip(rest) {
        for lane in 0..LANES {
            entry[lane] = vectors[lane][k];
        }
    }
}

/// The products of the panel with each of the vectors from `top` on, which is at least 1.
#[inline(always)]
fn tile<S: Simd, const HEIGHT: usize>(
    s: S,
    request: &Request<'_>,
    top: usize,
    panel: &Panel,
) -> [S::F; HEIGHT] {
    let (dim, last) = (panel.len(), request.shape.count - 1);
    let mut vectors = [&request.first[..dim]; HEIGHT];
    for row in 0..HEIGHT {
        vectors[row] = &request.others[(last.min(top + row) - 1) * dim..][..dim];
    }
    let mut sums = [s.fsplat(0.0); HEIGHT];
    for k in 0..dim {
        let entry = s.fload(&panel[k]);
        for row in 0..HEIGHT {
            sums[row] = s.fma(s.fsplat(vectors[row][k]), entry, sums[row]);
        }
    }
    sums
}
