//! Bags of one row each, which most features of a recommender have.
//!
//! There is nothing to add up, so there is no ledger. One loop writes the outputs. Another starts
//! from the caller's arguments again, takes the CRC of each row, computes its outputs in other
//! lanes, and compares them with those in memory.

use super::address::Rows;
use super::chunk::{self, Scratch};
use super::decode::{Decoder, read, with_decoder};
use super::feature::{Cause, Check, Feature};
use super::finish::{self, Precision};
use super::format::RowKind;
use super::job::{Hit, Outcome, Part};
use super::lookups::{Lookups, Scaling};
use super::pruning::PRUNED;
use super::reader::{Reader, Slot};
use super::sum::{self, is_common, is_tuned};
use super::work::{Confirm, Level, Off, Walk};
use super::{quick, staging};
use crate::enter::enter;
use crate::simd::{LANES, RowOps};
use std::cell::Cell;
use std::hint::{black_box, cold_path};
use std::ops::Range;
use std::slice::{from_raw_parts, from_raw_parts_mut};

/// Up to this many bags, setting up the general loops takes longer than any of them could save.
const FEW: usize = 8;

/// Some bags of a part. Bag b has the index at `origin + b·step`, which is readable up to `limit`.
struct Stretch {
    bags: Range<usize>,
    origin: *const u8,
    step: usize,
    /// The end of the task's bags, and how many bags ahead rows are requested.
    limit: usize,
    ahead: usize,
}

/// Writes or confirms the outputs of some bags. It returns the check that failed, if any, and the sum
/// of the addresses of their rows of outputs.
///
/// # Safety
/// The function must come from [`select`] for this part, whose job must be as
/// [`Job`](super::job::Job) requires. The bags must be this task's, and lie below the limit.
type Pass<S> = unsafe fn(S, &Part<'_>, &Stretch) -> (Option<Cause>, usize);

/// Whether `bags` are each a copy of the row that the index at its own position names.
#[inline(always)]
fn are_copies<S: RowOps>(s: S, lookups: &Lookups<'_>, bags: &Range<usize>) -> bool {
    lookups.count == lookups.indices.len()
        && lookups.weights.is_none()
        && !matches!(lookups.scaling, Scaling::Each(_))
        && (bags.start == 0 || lookups.start(bags.start) == bags.start)
        && lookups.are_singles(s, bags)
}

/// Whether this is the better way for so many bags of one row each.
#[inline(always)]
fn suits<S: RowOps>(part: &Part<'_>, count: usize) -> bool {
    let feature = part.feature;
    #[cfg(feature = "inject")]
    if feature.hook.is_some()
        && (feature.check == Check::Off || part.job.precision != Precision::F32)
    {
        return false;
    }
    !matches!(feature.check, Check::Paper(_)) && (count <= FEW || !prefers_ledger::<S>(part))
}

/// Whether the rows are so long that adding up their outputs costs less than computing them again,
/// and have a loop that keeps them in registers.
#[inline(always)]
fn prefers_ledger<S: RowOps>(part: &Part<'_>) -> bool {
    let Feature { table, check, .. } = part.feature;
    table.format.dim > 2 * LANES
        && !table.format.is_float()
        && *check != Check::Strict
        && part.job.precision == Precision::F32
        && table
            .format
            .kind()
            .is_some_and(|kind| sum::has_registers::<S>(kind, &Rows::new(table, kind, true)))
}

/// Gathers and judges `bags` of a feature and returns true, unless they need the general loops.
///
/// # Safety
/// As for [`chunk::run`].
#[inline(always)]
pub(super) unsafe fn run<S: RowOps>(
    s: S,
    part: &Part<'_>,
    bags: Range<usize>,
    memory: &mut Scratch,
    outcome: &mut Outcome,
) -> bool {
    let (job, feature) = (part.job, part.feature);
    if const { S::RESIDENT == 0 }
        || !suits::<S>(part, bags.len())
        || !are_copies(s, &feature.lookups, &bags)
    {
        return false;
    }
    // Each pass is chosen on its own, or one fault could make both take f16 for bf16.
    let (Some([write, _]), Some([_, confirm])) = (select::<S>(part), select::<S>(black_box(part)))
    else {
        return false;
    };
    let Some((origin, step)) =
        staging::indices(s, feature, bags.clone(), &mut memory.rows, outcome)
    else {
        return true;
    };
    let ahead = job.rows_ahead(feature);
    let mut stretch = Stretch { bags: bags.clone(), origin, step, limit: bags.end, ahead };
    if feature.check == Check::Off {
        // SAFETY: the caller's contract. Each of these bags has the index at its own position.
        outcome.receipt = outcome.receipt.wrapping_add(unsafe { write(s, part, &stretch) }.1);
        return true;
    }
    // The longer pass does the prefetching, and so must not fall far behind.
    let most = chunk::most_bags(feature.table.format.dim.div_ceil(LANES));
    let most = if ahead == 0 { most } else { most.min(ahead / 2) };
    let (mut first, mut doubts) = (bags.start, Vec::new());
    while first < bags.end {
        let own = first..bags.end.min(first + most);
        (stretch.bags, stretch.ahead, first) = (own.clone(), 0, own.end);
        // SAFETY: as above.
        unsafe { write(s, part, &stretch) };
        #[cfg(feature = "inject")]
        if let Some((hook, number)) = feature.hook {
            for bag in own.clone() {
                // SAFETY: these are the outputs of the bag, which `suits` found to be f32.
                let values = unsafe {
                    from_raw_parts_mut(
                        job.output(part.origin, bag).cast(),
                        feature.table.format.dim,
                    )
                };
                hook.call(crate::inject::Site::Pooling { bag: number + bag, values });
            }
        }

        let part = black_box(part);
        let staged = part.feature.is_staged().then(|| &memory.rows[own.start - bags.start..]);
        let (origin, step) = match staged {
            Some(rows) => (rows.as_ptr().wrapping_sub(own.start).cast(), 4),
            None => part.feature.lookups.indices.low_halves(),
        };
        // SAFETY: as above.
        let confirm =
            |bags| unsafe { confirm(s, part, &Stretch { bags, origin, step, ahead, ..stretch }) };
        let (failed, receipt) = confirm(own.clone());
        outcome.receipt = outcome.receipt.wrapping_add(receipt);
        if staged
            .is_some_and(|rows| quick::trail_of_copy(s, part.feature, own.clone(), rows).is_none())
        {
            doubts.push((own, Cause::Bookkeeping));
        } else if let Some(cause) = failed {
            cold_path();
            let before = doubts.len();
            for bag in own.clone() {
                doubts.extend(confirm(bag..bag + 1).0.map(|cause| (bag..bag + 1, cause)));
            }
            if doubts.len() == before {
                doubts.push((own, cause));
            }
        }
    }
    if !are_copies(s, &black_box(feature).lookups, &bags) {
        doubts = vec![(bags, Cause::Bookkeeping)];
    }
    if !doubts.is_empty() {
        // SAFETY: the caller's contract; these are some of its bags.
        unsafe { blame(s, part, doubts, memory, outcome) };
    }
    true
}

/// Lists the bags that failed, of some runs of bags that did not pass. The general loops pool them
/// again, and name those that read corrupted data. If that finds nothing, the whole run is listed.
///
/// # Safety
/// As for [`chunk::run`], for the bags of each run.
#[cold]
#[inline(never)]
unsafe fn blame<S: RowOps>(
    s: S,
    part: &Part<'_>,
    doubts: Vec<(Range<usize>, Cause)>,
    memory: &mut Scratch,
    outcome: &mut Outcome,
) {
    let (job, feature) = (part.job, &Feature { check: Check::Strict, ..*part.feature });
    for (bags, cause) in doubts {
        let mut again = Outcome::default();
        // SAFETY: the caller's contract.
        unsafe { chunk::run(s, &Part { feature, ..*part }, bags.clone(), memory, &mut again) };
        // Two right computations can differ in which NaN they give.
        let excused = cause == Cause::Sum
            && bags.clone().any(|bag| {
                let len = feature.table.format.dim * job.precision.size();
                // SAFETY: the caller's contract; these are the outputs of the bag.
                job.precision.has_nan(unsafe { from_raw_parts(job.output(part.origin, bag), len) })
            });
        if again.hits.is_empty() && !excused {
            again.hits.extend(bags.map(|bag| Hit { feature: part.number, bag, cause }));
        }
        outcome.hits.append(&mut again.hits);
        outcome.lacking = outcome.lacking.or(again.lacking);
    }
}

/// The pass that writes the outputs of a part and the one that confirms them, if there are any.
#[inline(always)]
fn select<S: RowOps>(part: &Part<'_>) -> Option<[Pass<S>; 2]> {
    let (table, narrow) = (&part.feature.table, part.job.precision != Precision::F32);
    with_decoder!(table.format.kind()?, D => if const { !is_tuned::<S, D>() } { None } else {
        macro_rules! passes {
            ($vectors:literal, $narrow:literal) => {
                Some([pass::<S, D, Off, $vectors, $narrow>, pass::<S, D, Confirm, $vectors, $narrow>])
            };
        }
        if narrow {
            return if const { D::KIND.param_bytes() > 0 } { passes!(0, true) } else { None };
        }
        if const { is_common::<D>() } && Rows::new(table, D::KIND, true).is_dense() {
            match table.format.dim {
                16 => return passes!(1, false),
                32 => return passes!(2, false),
                _ => {}
            }
        }
        passes!(0, false)
    })
}

/// A [`Pass`] for dense rows of `VECTORS` whole vectors, or for any rows if that is 0. With `NARROW`,
/// the outputs have 16 bits.
///
/// # Safety
/// As for [`Pass`].
unsafe fn pass<S: RowOps, D: Decoder, L: Level, const VECTORS: usize, const NARROW: bool>(
    s: S,
    part: &Part<'_>,
    stretch: &Stretch,
) -> (Option<Cause>, usize) {
    enter!(
        s,
        // SAFETY: the caller's contract. One index is taken for each row of outputs.
        move || unsafe {
            let (job, feature, step) = (part.job, part.feature, stretch.step);
            let address = |bag: usize| stretch.origin.wrapping_add(bag.wrapping_mul(step));
            let walk = Walk {
                rows: Rows::new(&feature.table, D::KIND, L::FULL),
                first: address(stretch.bags.start),
                step,
                limit: address(stretch.limit),
                weights: std::ptr::null(),
                ahead: stretch.ahead * step,
            };
            let mut reader = Reader::<S, D, L, VECTORS>::new(s, &walk, VECTORS != 0);
            let dim = if VECTORS == 0 { walk.rows.dim } else { VECTORS * LANES };
            let (precision, size) = if NARROW { (job.precision, 2) } else { (Precision::F32, 4) };
            let (mut out, stride) =
                (job.output(part.origin, stretch.bags.start), job.stride.wrapping_mul(size));
            let zero = s.fsplat(if D::KIND.param_bytes() == 0 { feature.zero() } else { 0.0 });
            // If the compiler knew that its lanes are equal, both passes would add it in lane 0 alone.
            let zero = if L::FULL { s.fmirror(zero) } else { zero };
            let (end, difference, mut receipt) =
                (address(stretch.bags.end), &Cell::new(s.splat(0)), 0_usize);
            let mut strays = false;
            while reader.at < end {
                let (get, put) = (
                    #[inline(always)]
                    |_| zero,
                    #[inline(always)]
                    move |Slot { row, v, .. }, sum: S::F| {
                        let at = out.add(row * stride + v * LANES * size);
                        let len = size * if v < dim / LANES { LANES } else { dim % LANES };
                        if L::FULL {
                            let (again, stored) = (D::twin_order(s, sum), from_raw_parts(at, len));
                            let bits =
                                finish::differences::<S, NARROW>(s, again, stored, precision);
                            difference.set(s.or(difference.get(), bits));
                        } else {
                            let to = from_raw_parts_mut(at, len);
                            finish::store::<S, NARROW>(s, D::order(s, sum), to, precision);
                        }
                    },
                );
                if const { VECTORS == 0 && L::FULL && !NARROW && D::STEP > 16 }
                    && reader.at.wrapping_add(3 * step) < end
                    && let Some(rows) = reader.take::<4>()
                {
                    reader.add::<4, true>(rows, get, put);
                    receipt = receipt.wrapping_add(job.receipt(out, 4));
                    out = out.wrapping_add(stride.wrapping_mul(4));
                    continue;
                }
                if let Some(row) = reader.take::<1>() {
                    reader.add::<1, true>(row, get, put);
                } else {
                    strays |= L::FULL && u32::from_ne_bytes(read(reader.at)) != PRUNED;
                    reader.skip();
                    if !L::FULL {
                        from_raw_parts_mut(out, dim * size).fill(0);
                    } else if !finish::is_zero(s, from_raw_parts(out, dim * size)) {
                        difference.set(s.splat(-1));
                    }
                }
                (receipt, out) = (receipt.wrapping_add(out.addr()), out.wrapping_add(stride));
            }
            let differs = !s.is_zero(difference.get());
            let row = (reader.evidence().syndrome != 0).then_some(Cause::Row);
            (
                row.or(strays.then_some(Cause::Bookkeeping)).or(differs.then_some(Cause::Sum)),
                receipt,
            )
        },
    )
}
