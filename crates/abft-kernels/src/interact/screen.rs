//! The identity of [`abft_core::interaction`] in vectors of f32.
//!
//! It can only pass a request. One that it does not pass goes to the f64 check, so that no alarm
//! depends on the round-off or the range of this one. `docs/reference/interaction.md` derives how large an
//! error can pass here.
//!
//! The bound on round-off grows with `M = Σ |x[k]·y[k]|` over a row, which would more than double
//! the work. So the tolerance uses a lower bound of M that is at hand: the mean of the absolute
//! sums of the terms on both sides of the identity. It equals M where no signs differ. Where they
//! do, the real round-off is far below its bound too, so right products still pass.

use super::job::Request;
use crate::enter::enter;
use crate::simd::{LANES, ShortOps, Simd, opaque};
use abft_core::interaction::pairs;
use std::slice::from_raw_parts;

/// For one row, the product of its vector with the sum of its partners, spread over a short vector.
pub(super) type Expected = [f32; LANES];

/// The rows whose lanes are added up together. It divides the lanes of a short vector.
const GROUP: usize = 4;

/// Whether each row of `products` adds up to the product of its vector with the sum of its partners.
/// The rows are in the lower order of pairs, or else in the upper. `expected` is scratch memory, with
/// an entry for each vector.
#[inline(always)]
pub(super) fn passes<S: Simd, const LOWER: bool>(
    s: S,
    request: &Request<'_>,
    products: &[f32],
    expected: &mut [Expected],
) -> bool {
    enter!(s, move || {
        let request = *request;
        let (dim, expected) = (request.shape.dim, &mut expected[..request.shape.count]);
        let mut start = 0;
        macro_rules! take {
            ($($vectors:literal)*) => {$(
                while const { $vectors == 1 || S::RESIDENT > 0 } && dim - start >= $vectors * S::SHORT {
                    expect::<S, LOWER, $vectors>(s, &request, (start, $vectors * S::SHORT), expected);
                    start += $vectors * S::SHORT;
                }
            )*};
        }
        take!(8 4 2 1);
        if start < dim || dim == 0 {
            expect::<S, LOWER, 1>(s, &request, (start, dim - start), expected);
        }
        // (d + 4)·u for the mean of the two sides, and so half of that for their sum.
        rows_match::<S, LOWER>(s, products, expected, (dim + 4) as f32 * (f32::EPSILON / 4.0))
    })
}

/// Adds to `expected` what the `len` values from `start` on contribute, or sets it if `start` is 0.
/// They fill `VECTORS` short vectors, or part of one. The sums of the partners stay in registers.
#[inline(always)]
fn expect<S: Simd, const LOWER: bool, const VECTORS: usize>(
    s: S,
    request: &Request<'_>,
    (start, len): (usize, usize),
    expected: &mut [Expected],
) {
    let (count, dim, zero) = (expected.len(), request.shape.dim, s.short_splat(0.0));
    let (first, others) = (request.first[start..start + len].as_ptr(), request.others.as_ptr());
    let vector = |row: usize| match if LOWER { row } else { count - 1 - row } {
        0 => first,
        index => others.wrapping_add((index - 1) * dim + start),
    };
    let mut partners = [zero; VECTORS];
    // SAFETY: the request has `count` vectors, each of which has these values as the first one does.
    // An entry of `expected` holds a short vector.
    unsafe {
        macro_rules! load {
            ($from:expr, $v:expr) => {
                if len == VECTORS * S::SHORT {
                    s.short_load($from.add($v * S::SHORT))
                } else {
                    s.shorten(s.padded_floats(from_raw_parts($from, len)))
                }
            };
        }
        for v in 0..VECTORS {
            partners[v] = load!(vector(0), v);
        }
        for row in 1..count {
            let entry = expected[row].as_mut_ptr();
            // Two sums halve the chain of multiply-adds that wait for each other.
            let mut sums = [if start == 0 { zero } else { s.short_load(entry) }, zero];
            for v in 0..VECTORS {
                let x = load!(vector(row), v);
                sums[v / 4] = s.short_fma(x, partners[v], sums[v / 4]);
                partners[v] = s.short_add(partners[v], x);
            }
            s.short_store(entry, if VECTORS > 4 { s.short_add(sums[0], sums[1]) } else { sums[0] });
        }
    }
}

/// Whether each row of `products` adds up to what is `expected`, within `tolerance` times the absolute
/// sum of the terms on both sides.
#[inline(always)]
fn rows_match<S: Simd, const LOWER: bool>(
    s: S,
    products: &[f32],
    expected: &[Expected],
    tolerance: f32,
) -> bool {
    let (count, zero, mut failed) = (expected.len(), s.short_splat(0.0), [0_u32; GROUP]);
    let products = &products[..pairs(count)];
    // Row 0 is empty. Each later one has one more product, and lies next to the one before.
    let (mut top, mut place) = (1, if LOWER { 0 } else { products.len() });
    while top < count {
        let (mut excesses, mut sizes) = ([zero; GROUP], [zero; GROUP]);
        // Every row of the group has this many products before its last vector.
        let whole = (top - 1) / S::SHORT * S::SHORT;
        for i in 0..GROUP {
            let row = top + i;
            if row >= count {
                break;
            }
            let start = if LOWER { place } else { place - row };
            place = if LOWER { place + row } else { start };
            // SAFETY: `products` has all `count` rows, and this one has more than `whole` products.
            // An entry of `expected` holds a short vector.
            unsafe {
                let sum = s.short_load(expected[row].as_ptr());
                let last = s.short_prefix(
                    products.get_unchecked(start + whole..),
                    (top - 1) % S::SHORT + i + 1,
                );
                excesses[i] = s.short_sub(sum, last);
                sizes[i] = s.short_add(s.short_abs(sum), s.short_abs(last));
                let mut done = 0;
                while done < whole {
                    let vector = s.short_load(products.as_ptr().add(start + done));
                    excesses[i] = s.short_sub(excesses[i], vector);
                    sizes[i] = s.short_add(sizes[i], s.short_abs(vector));
                    // Rows are too short to gain from unrolling.
                    done = opaque(done + S::SHORT);
                }
            }
        }
        let (excesses, sizes) = (totals(s, excesses), totals(s, sizes));
        for i in 0..GROUP {
            let passes = (excesses[i].abs() <= tolerance * sizes[i]) & (sizes[i] <= f32::MAX);
            failed[i] |= u32::from(!passes).wrapping_neg();
        }
        top += GROUP;
    }
    failed == [0; GROUP]
}

/// The sum of the lanes of each vector.
#[inline(always)]
fn totals<S: Simd>(s: S, [a, b, c, d]: [S::Short; GROUP]) -> [f32; GROUP] {
    s.ftotals([s.lengthen(a), s.lengthen(b), s.lengthen(c), s.lengthen(d)])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::dispatch;
    use crate::interact::{Check, Interact, Rows, Shape};
    use crate::{Backend, Kernels};
    use rand::{Rng, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    /// A tolerance that is too tight raises no alarm, so only this test would show it. It would send
    /// ordinary requests to the f64 check, which is many times slower.
    #[test]
    fn right_products_of_ordinary_vectors_pass() {
        let kinds: [fn(f32) -> f32; 5] = [|x| x, f32::abs, |x| x.max(0.0), |x| x.powi(5), |_| 0.1];
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
        for kernels in Backend::available().map(|backend| Kernels::new(backend).unwrap()) {
            for (count, dim) in [(2, 8), (9, 36), (27, 16), (27, 128), (70, 64)] {
                for kind in kinds.repeat(4) {
                    let values =
                        Vec::from_iter((0..count * dim).map(|_| kind(rng.random_range(-1.0..1.0))));
                    let [first, others] = [0, dim]
                        .map(|start| Rows { values: &values[start..], stride: count * dim });
                    let shape = Shape { count, dim, copy: false };
                    let job = Interact {
                        kernels,
                        shape,
                        requests: 1,
                        first,
                        others,
                        check: Check::Off,
                        hook: None,
                    };
                    let (mut out, mut expected) =
                        (vec![0.0; pairs(count)], vec![[0.0; LANES]; count]);
                    let _ = job.run(&mut out, pairs(count)).unwrap();
                    let passed = dispatch!(kernels, isa => passes::<_, true>(isa.base(), &job.request(0), &out, &mut expected));
                    assert!(passed, "{count} vectors of {dim} on {kernels:?}");
                }
            }
        }
    }
}
