//! The identity of [`abft_core::interaction`] in vectors of f32.
//!
//! It can only pass a request. One that it does not pass goes to the f64 check, so that no alarm
//! depends on the round-off or the range of this one. `docs/interaction.md` derives how large an
//! error can pass here.

use super::job::Request;
use crate::enter::enter;
use crate::simd::{LANES, Simd};
use abft_core::interaction::PairOrder;
use std::ops::Range;

/// For one row, the product of its vector with the sum of its partners, and that of their magnitudes.
/// Each is spread over the lanes.
pub(super) type Sides = [[f32; LANES]; 2];

/// Whether each row of `products` adds up to the product of its vector with the sum of its partners.
#[inline(always)]
pub(super) fn passes<S: Simd>(
    s: S,
    request: &Request<'_>,
    (products, order): (&[f32], PairOrder),
    sides: &mut [Sides],
) -> bool {
    enter!(s, move || {
        let (Request { shape, first, others }, zero) = (*request, s.fsplat(0.0));
        let (count, dim, sides) = (shape.count, shape.dim, &mut sides[..shape.count]);
        if dim == 0 {
            sides.fill([[0.0; LANES]; 2]);
        }
        // The sums of the partners stay in registers, since each row waits for those of the last.
        for start in (0..dim).step_by(LANES) {
            let (mut partners, len) = ([zero; 2], LANES.min(dim - start));
            macro_rules! take {
                ($sides:expr, $vector:expr) => {
                    let values = &$vector[start..start + len];
                    let x = match values.first_chunk() {
                        Some(whole) => s.fload(whole),
                        None => s.padded_floats(values),
                    };
                    for (side, x) in [x, s.fabs(x)].into_iter().enumerate() {
                        let before = if start == 0 { zero } else { s.fload(&$sides[side]) };
                        $sides[side] = s.flanes(s.fma(x, partners[side], before));
                        partners[side] = s.fadd(partners[side], x);
                    }
                };
            }
            if order == PairOrder::Lower {
                take!(sides[0], first);
                for (row, sides) in sides[1..].iter_mut().enumerate() {
                    take!(sides, others[row * dim..]);
                }
            } else {
                for (row, sides) in sides.iter_mut().enumerate() {
                    take!(sides, request.vector(order.row(count, row).0));
                }
            }
        }
        let tolerance = (dim + 4) as f32 * (f32::EPSILON / 2.0);
        // Two rows share each horizontal sum. The first row is empty, and may be left out.
        for first in (count % 2..count).step_by(2) {
            let [a, b] = [first, first + 1];
            let totals = s.ftotals([
                excess(s, &sides[a], products, order.row(count, a).1),
                excess(s, &sides[b], products, order.row(count, b).1),
                s.fload(&sides[a][1]),
                s.fload(&sides[b][1]),
            ]);
            for i in 0..2 {
                let (excess, magnitude) = (totals[i], totals[2 + i]);
                if !(excess.abs() <= tolerance * magnitude && magnitude <= f32::MAX) {
                    return false;
                }
            }
        }
        true
    })
}

/// What the products at `place` fall short of their row's side, spread over the lanes.
#[inline(always)]
fn excess<S: Simd>(s: S, sides: &Sides, products: &[f32], place: Range<usize>) -> S::F {
    let (mut excess, minus_one) = (s.fload(&sides[0]), s.fsplat(-1.0));
    let (mut rest, mut len) = (&products[place.start..], place.end - place.start);
    while len > LANES
        && let Some((whole, later)) = rest.split_first_chunk()
    {
        (excess, rest, len) = (s.fma(s.fload(whole), minus_one, excess), later, len - LANES);
    }
    let last = match rest.first_chunk() {
        Some(whole) => s.floats(s.and(s.bits(s.fload(whole)), s.first_lanes(len))),
        None => s.padded_floats(&rest[..len]),
    };
    s.fma(last, minus_one, excess)
}
