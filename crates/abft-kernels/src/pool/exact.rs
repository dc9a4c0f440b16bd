//! The checks of a single bag, for when a quick check has failed or cannot tell.

use super::feature::{Cause, Feature};
use super::pruning::{self, PRUNED};
use super::word::{self, FloatSum, halving_sum};
use crate::enter::enter;
use crate::simd::{LANES, RowOps};
use abft_core::Verdict;
use abft_core::pool::BagCheck;
use abft_core::row::RowCheck;
use half::f16;
use std::ops::Range;

/// The stored row that the index at `position` names, if it is not skipped.
#[inline(always)]
fn stored_row<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    position: usize,
) -> Result<Option<usize>, Cause> {
    let index = feature.lookups.indices.get(position).map_or(PRUNED, |index| index as u32);
    let row = match feature.map.map(|map| map.get(index as usize)) {
        _ if index == feature.lookups.skipped() => PRUNED,
        None => index,
        Some(None) => PRUNED,
        Some(Some(&entry)) => {
            pruning::checked_row(s, index, entry, feature.table.rows).ok_or(Cause::Map)?
        }
    };
    Ok(Some(row as usize).filter(|&row| row < feature.table.rows))
}

/// What is corrupted of the stored data that the indices at `positions` lead to.
#[cold]
pub(super) fn corruption<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    positions: Range<usize>,
) -> Option<Cause> {
    enter!(s, || {
        let (table, mut found) = (&feature.table, None);
        for position in positions {
            match stored_row(s, feature, position) {
                Err(cause) => return Some(cause),
                Ok(None) => {}
                Ok(Some(index)) => {
                    let (row, check) = table.row(index);
                    if !word::matches(s, table.format, index as u32, row, check) {
                        found = Some(Cause::Row);
                    }
                }
            }
        }
        found
    },)
}

/// Holds the outputs of the bag at `positions` to [`BagCheck`], in f64.
#[cold]
pub(super) fn verify_sum<S: RowOps>(
    s: S,
    feature: &Feature<'_>,
    (positions, factor): (Range<usize>, f32),
    outputs: &[f32],
) -> Verdict {
    enter!(s, || {
        let (format, mut check) = (feature.table.format, BagCheck::new(outputs.len()));
        check.set_factor(factor);
        for position in positions {
            let Ok(Some(index)) = stored_row(s, feature, position) else { continue };
            let weight = feature.lookups.weights.map_or(1.0, |weights| weights[position]);
            let (row, word) = feature.table.row(index);
            let summary = RowCheck::from_bytes(word).code_sum();
            let [scale, bias] = match &row[format.params()] {
                [] => {
                    let step = f64::from(weight) * f64::from(FloatSum(summary).step());
                    let (count, size) =
                        (f64::from(FloatSum(summary).count()), f64::from(FloatSum::STEPS));
                    check.add_rows(1, step * count, step.abs() * size);
                    continue;
                }
                &[a, b, c, d] => {
                    [[a, b], [c, d]].map(|half| f16::from_le_bytes(half).to_f32_const())
                }
                singles => [0, 1].map(|i| f32::from_le_bytes(singles.as_chunks().0[i])),
            };
            check.add_row(weight, scale, bias, summary);
        }
        let (mut lanes, (whole, rest)) = ([0.0; LANES], outputs.as_chunks::<LANES>());
        for vector in whole {
            for lane in 0..LANES {
                lanes[lane] += f64::from(vector[lane]);
            }
        }
        check.verify_sum(rest.iter().fold(halving_sum(lanes), |sum, &x| sum + f64::from(x)))
    },)
}
