//! The identity of [`abft_core::interaction`] in vectors of f32.
//!
//! It can only pass a request. One that it does not pass goes to the f64 check, so that no alarm
//! depends on the round-off or the range of this one. `docs/interaction.md` derives how large an
//! error can pass here.

use super::job::Request;
use crate::enter::enter;
use crate::simd::{LANES, Simd};
use abft_core::interaction::PairOrder;

/// For sixteen dimensions, the sum of the vectors so far, and the sum of their magnitudes.
pub(super) type Partners = [[f32; LANES]; 2];

/// Whether each row of `products` adds up to the product of its vector with the sum of its partners.
#[inline(always)]
pub(super) fn passes<S: Simd>(
    s: S,
    request: &Request<'_>,
    (products, order): (&[f32], PairOrder),
    partners: &mut [Partners],
) -> bool {
    enter!(s, || {
        let (count, dim, zero) = (request.shape.count, request.shape.dim, s.fsplat(0.0));
        let (tolerance, mut passed) = ((dim + 4) as f32 * (f32::EPSILON / 2.0), true);
        let partners = &mut partners[..dim.div_ceil(LANES)];
        partners.fill([[0.0; LANES]; 2]);
        // Two rows share each horizontal sum.
        let mut two = [zero; 4];
        for row in 0..count {
            let (vector, place) = order.row(count, row);
            let mut sums = [zero; 2];
            let (whole, rest) = request.vector(vector).as_chunks::<LANES>();
            for (x, partners) in whole.iter().zip(&mut *partners) {
                take(s, s.fload(x), partners, &mut sums);
            }
            if !rest.is_empty() {
                take(s, s.padded_floats(rest), &mut partners[whole.len()], &mut sums);
            }
            let ([mut excess, magnitude], minus_one) = (sums, s.fsplat(-1.0));
            let (whole, rest) = products[place].as_chunks::<LANES>();
            for z in whole {
                excess = s.fma(s.fload(z), minus_one, excess);
            }
            excess = s.fma(s.padded_floats(rest), minus_one, excess);
            two = [two[2], two[3], excess, magnitude];
            if row % 2 == 1 || row + 1 == count {
                for [excess, magnitude] in s.ftotals(two).as_chunks().0 {
                    passed &= (excess.abs() <= tolerance * magnitude) & (*magnitude <= f32::MAX);
                }
            }
        }
        passed
    },)
}

/// Adds the product of `x` with its partners, and its magnitude, to `sums`. Then `x` joins them.
#[inline(always)]
fn take<S: Simd>(s: S, x: S::F, partners: &mut Partners, sums: &mut [S::F; 2]) {
    let values = [x, s.fabs(x)];
    for side in 0..2 {
        let before = s.fload(&partners[side]);
        sums[side] = s.fma(values[side], before, sums[side]);
        partners[side] = s.flanes(s.fadd(before, values[side]));
    }
}
