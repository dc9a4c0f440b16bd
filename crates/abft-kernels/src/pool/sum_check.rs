//! The check of sums that are computed once: they must add up to what their rows' check words say.
//!
//! The loop that adds the rows also keeps each bag's *expected sum*, and an *index checksum* of the
//! indices, offsets and weights that it has read. Most bags pass a quick comparison with the expected
//! sum in f32. Only [`BagCheck`], in f64, can fail a bag.

use super::chunk::Chunk;
use super::lookups::{Ints, typed, wide};
use super::plan::CHUNK;
use super::word::{FloatSum, halving_sum, payload, seed};
use crate::enter::enter;
use crate::simd::{LANES, RowOps};
use abft_core::pool::BagCheck;
use abft_core::{Verdict, paper};

/// The longest row whose sums are added up in f32. Round-off grows with the length.
const LONGEST: usize = 512;

/// The index checksum that a loop computes if it reads the indices, weights and ends of `chunk`.
#[inline(always)]
pub(super) fn index_checksum(chunk: &Chunk<'_>) -> u32 {
    let mut ends = 0_usize;
    for &end in chunk.ends() {
        ends = ends.wrapping_add(end);
    }
    let origins = chunk.address(0).addr().wrapping_mul(chunk.bags.count);
    let mut index_checksum = origins.wrapping_add(ends.wrapping_mul(chunk.step)) as u32;
    if let Some(weights) = chunk.feature.lookups.weights {
        for weight in &weights[chunk.bags.positions()] {
            index_checksum = index_checksum.wrapping_add(weight.to_bits());
        }
    }
    // A skipped index has the seed of `PRUNED`, which is 0.
    typed!(chunk.indices(), indices => for &index in indices {
        index_checksum = index_checksum.wrapping_add(seed(wide(index) as u32));
    });
    index_checksum
}

/// One bit for each bag whose sums are not close to its expected sum.
///
/// This is all in f32, and allows `(L + 6)·u` times a magnitude that is never too large and is right
/// unless signs differ. That is less than round-off could explain at worst, but more than it nearly
/// ever takes. So a bit is no verdict: it sends the bag to [`verify`].
#[inline(always)]
pub(super) fn doubtful<S: RowOps>(
    s: S,
    chunk: &Chunk<'_>,
    totals: &mut [[f32; 4]; CHUNK / 4],
) -> u64 {
    const U: f32 = f32::EPSILON / 2.0;
    let (plan, count) = (chunk.feature.plan, chunk.bags.count);
    if plan.dim() > LONGEST {
        return u64::MAX >> (CHUNK - count);
    }
    for group in 0..count.div_ceil(4) {
        totals[group] = four_totals(s, chunk, 4 * group);
    }
    // How the two numbers of an entry make the expected total, and its magnitude.
    let dim = plan.dim as f32;
    let (second, sizes) = if plan.is_float() { (0.0, [0.0, U]) } else { (dim, [U, U * dim]) };
    let (totals, expected) = (&totals.as_flattened()[..count], &chunk.expected()[..count]);
    let ends = &chunk.ends()[..count];
    let is_doubtful = |bag: usize, start: usize| {
        let ([a, b], len) = (expected[bag], ends[bag].wrapping_sub(start) as i32);
        let allowed = (a.abs() * sizes[0] + b.abs() * sizes[1]) * len.wrapping_add(6) as f32;
        !(((totals[bag] - (a + b * second)).abs() <= allowed) & (allowed <= f32::MAX))
    };
    let mut any = is_doubtful(0, chunk.bags.start);
    for bag in 1..count {
        any |= is_doubtful(bag, ends[bag - 1]);
    }
    let mut bits = 0;
    for bag in 0..if any { count } else { 0 } {
        std::hint::cold_path();
        bits |= u64::from(is_doubtful(bag, chunk.positions(bag).start)) << bag;
    }
    bits
}

/// The totals of the sums of four bags from `first` on. The last bag stands in for those beyond it.
#[inline(always)]
fn four_totals<S: RowOps>(s: S, chunk: &Chunk<'_>, first: usize) -> [f32; 4] {
    let (mut totals, mut vectors) = ([s.fsplat(0.0); 4], [&[][..]; 4]);
    let whole = chunk.feature.plan.dim() / LANES;
    for i in 0..4 {
        let rest;
        (vectors[i], rest) = chunk.sums((first + i).min(chunk.bags.count - 1)).as_chunks();
        if !rest.is_empty() {
            totals[i] = s.padded_floats(rest);
        }
    }
    for v in 0..whole {
        for i in 0..4 {
            totals[i] = s.fadd(totals[i], s.fload(&vectors[i][v]));
        }
    }
    s.ftotals(totals)
}

/// Calls `each` with the weight, the scale and bias, and the summary of every row of a bag. The scale
/// of a row of floats is its step.
#[inline(always)]
fn each_row<S: RowOps>(
    s: S,
    chunk: &Chunk<'_>,
    bag: usize,
    mut each: impl FnMut(f32, [f32; 2], u32),
) {
    for position in chunk.positions(bag) {
        let Some((_, ([_, params], word))) = chunk.row(position) else { continue };
        let params = match *params {
            [] => [FloatSum(payload(word)).step(), 0.0],
            [a, b, c, d] => s.pair_lanes(s.half_pair(u32::from_le_bytes([a, b, c, d]))),
            _ => [0, 1].map(|i| f32::from_le_bytes(params.as_chunks().0[i])),
        };
        let weights = chunk.feature.lookups.weights;
        each(weights.map_or(1.0, |weights| weights[position]), params, payload(word));
    }
}

/// Holds the sums of a bag to [`BagCheck`], from its rows again.
pub(super) fn verify<S: RowOps>(s: S, chunk: &Chunk<'_>, bag: usize) -> Verdict {
    enter!(s, || {
        let (sums, floats) = (chunk.sums(bag), chunk.feature.plan.is_float());
        let mut check = BagCheck::new(sums.len());
        each_row(s, chunk, bag, |weight, [scale, bias], summary| {
            if floats {
                let (step, count) =
                    (f64::from(weight) * f64::from(scale), FloatSum(summary).count());
                check.add_rows(1, step * f64::from(count), step.abs() * f64::from(FloatSum::STEPS));
            } else {
                check.add_row(weight, scale, bias, summary);
            }
        });
        let (mut lanes, (whole, rest)) = ([0.0; LANES], sums.as_chunks::<LANES>());
        for vector in whole {
            for lane in 0..LANES {
                lanes[lane] += f64::from(vector[lane]);
            }
        }
        check.verify_sum(rest.iter().fold(halving_sum(lanes), |sum, &x| sum + f64::from(x)))
    })
}

/// One bit for each bag that fails the paper's check, which is there for comparison. The loop that
/// added the rows has kept the expected totals. That of a single comes from its one row.
pub(super) fn fail_the_paper<S: RowOps>(s: S, chunk: &Chunk<'_>, bound: f32) -> u64 {
    enter!(s, || {
        let (plan, mut wrong) = (chunk.feature.plan, 0);
        for bag in 0..chunk.bags.count {
            let mut check = paper::BagCheck::new(plan.dim());
            if chunk.feature.singles {
                each_row(s, chunk, bag, |weight, [scale, bias], summary| {
                    let count =
                        if plan.is_float() { FloatSum(summary).count() } else { summary as i32 };
                    check.add_row(weight, scale, bias, count);
                });
            } else {
                check = chunk.paper()[bag];
            }
            wrong |= u64::from(check.verify(chunk.sums(bag), bound) == Verdict::Fault) << bag;
        }
        wrong
    })
}
