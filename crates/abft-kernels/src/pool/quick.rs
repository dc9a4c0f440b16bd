//! The quick checks of a chunk of bags, against the caller's own arrays and the outputs in memory.

use super::feature::Feature;
use super::finish::Matrix;
use super::lookups::{Ints, typed, wide};
use super::pruning::{self, PRUNED};
use super::word::seed;
use super::work::{CHUNK, Entry};
use crate::enter::enter;
use crate::simd::{LANES, RowOps, padded_floats};
use std::ops::Range;

/// The longest row whose outputs are added up in f32. Round-off grows with the length.
const LONGEST: usize = 512;

/// The trail that a loop leaves if it reads the indices and weights of the bags that `bounds`
/// delimits, from the address `origin` on at `step`. It is `None` if the pruning map is corrupted,
/// or if the loop read a `staged` copy of the indices that differs from the caller's in any place.
#[inline(always)]
pub(super) fn trail<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    bounds: &[usize],
    (origin, step): (*const u8, usize),
    staged: Option<&[u32]>,
) -> Option<u32> {
    let (lookups, count) = (&feature.lookups, bounds.len() - 1);
    let positions = lookups.positions(bounds[0], bounds[count]);
    let mut ends = 0_usize;
    for &end in &bounds[1..] {
        ends = ends.wrapping_add(end);
    }
    let mut trail = (origin.addr() as u32)
        .wrapping_mul(count as u32)
        .wrapping_add(ends.wrapping_mul(step) as u32);
    if let Some(weights) = lookups.weights {
        for weight in &weights[positions.clone()] {
            trail = trail.wrapping_add(weight.to_bits());
        }
    }
    // What is skipped has the seed of `PRUNED`, which is 0.
    let Some(staged) = staged else {
        typed!(lookups.indices, indices => for &index in &indices[positions] {
            trail = trail.wrapping_add(seed(wide(index) as u32));
        });
        return Some(trail);
    };
    Some(trail.wrapping_add(trail_of_copy(s, feature, positions, staged)?))
}

/// What the indices at `positions` add to the [`trail`], if `staged` starts with a true copy of them.
pub(super) fn trail_of_copy<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
    staged: &[u32],
) -> Option<u32> {
    let (lookups, skipped) = (&feature.lookups, feature.lookups.skipped());
    let (staged, mut trail, mut difference) = (staged.get(..positions.len())?, 0_u32, 0);
    enter!(s, move || {
        typed!(lookups.indices, indices => match feature.map {
            None => for (&index, &copy) in indices[positions].iter().zip(staged) {
                let row = if wide(index) as u32 == skipped { PRUNED } else { wide(index) as u32 };
                (trail, difference) = (trail.wrapping_add(seed(row)), difference | row ^ copy);
            },
            Some(map) => for (&index, &copy) in indices[positions].iter().zip(staged) {
                let index = wide(index) as u32;
                let row = match map.get(index as usize) {
                    Some(&entry) if index != skipped => {
                        difference |= pruning::syndrome(s, index, entry);
                        pruning::unchecked_row(entry)
                    }
                    _ => PRUNED,
                };
                (trail, difference) = (trail.wrapping_add(seed(row)), difference | row ^ copy);
            },
        });
        (difference == 0).then_some(trail)
    })
}

/// One bit for each bag whose outputs do not plainly add up to its entry in the ledger.
///
/// This is all in f32, and allows `(L + 6)·u` times a magnitude that is never too large and is right
/// unless signs differ. That is less than round-off could explain at worst, but more than it nearly
/// ever takes. So a bit is no verdict: it sends the bag to the exact check.
#[inline(always)]
pub(super) fn doubtful<S: RowOps>(
    s: S,
    outputs: &Matrix<f32>,
    (ledger, floats): (&[Entry], bool),
    (bounds, factors): (&[usize], Option<&[f32]>),
    sums: &mut [[f32; 4]; CHUNK / 4],
) -> u64 {
    const U: f32 = f32::EPSILON / 2.0;
    let count = outputs.count;
    if outputs.dim > LONGEST {
        return u64::MAX >> (CHUNK - count);
    }
    // How the two totals of an entry make the expected sum, and its magnitude.
    let dim = outputs.dim as f32;
    let (second, sizes) = if floats { (0.0, [0.0, U]) } else { (dim, [U, U * dim]) };
    let (ledger, bounds) = (&ledger[..count], &bounds[..=count]);
    for group in 0..count / 4 {
        sums[group] = row_sums::<S, 4>(s, outputs, 4 * group);
    }
    for bag in count / 4 * 4..count {
        sums.as_flattened_mut()[bag] = row_sums::<S, 1>(s, outputs, bag)[0];
    }
    let sums = &sums.as_flattened()[..count];
    macro_rules! is_doubtful {
        ($bag:expr, $factor:expr) => {{
            // SAFETY: the loop has written the totals of each of these bags.
            let ([a, b], factor): (_, f32) = (unsafe { ledger[$bag].totals }, $factor);
            let roundings =
                (bounds[$bag + 1].wrapping_sub(bounds[$bag]) as i32).wrapping_add(6) as f32;
            let allowed = (a.abs() * sizes[0] + b.abs() * sizes[1]) * (roundings * factor.abs());
            let error = (sums[$bag] - (a + b * second) * factor).abs();
            !((error <= allowed) & (allowed <= f32::MAX))
        }};
    }
    let mut any = false;
    match factors {
        None => {
            for bag in 0..count {
                any |= is_doubtful!(bag, 1.0)
            }
        }
        Some(factors) => {
            for (bag, &factor) in factors[..count].iter().enumerate() {
                any |= is_doubtful!(bag, factor)
            }
        }
    }
    let mut bits = 0;
    if any {
        std::hint::cold_path();
        for bag in 0..count {
            bits |=
                u64::from(is_doubtful!(bag, factors.map_or(1.0, |factors| factors[bag]))) << bag;
        }
    }
    bits
}

/// The sums of the outputs of `BAGS` bags from `first` on, which exist.
#[inline(always)]
fn row_sums<S: RowOps, const BAGS: usize>(s: S, outputs: &Matrix<f32>, first: usize) -> [f32; 4] {
    debug_assert!(first + BAGS <= outputs.count);
    let (mut sums, whole) = ([s.fsplat(0.0); 4], outputs.dim / LANES);
    // SAFETY: `doubtful` asks only for rows that the matrix has, and each has `dim` values.
    unsafe {
        for i in 0..BAGS {
            let row = outputs.address(first + i);
            sums[i] = match outputs.dim % LANES {
                0 => row.cast::<S::F>().add(whole - 1).read_unaligned(),
                rest => padded_floats(s, std::slice::from_raw_parts(row.add(whole * LANES), rest)),
            };
        }
        for v in 0..outputs.dim.div_ceil(LANES) - 1 {
            for i in 0..BAGS {
                sums[i] = s.fadd(
                    sums[i],
                    outputs.address(first + i).cast::<S::F>().add(v).read_unaligned(),
                );
            }
        }
    }
    s.ftotals(sums)
}
