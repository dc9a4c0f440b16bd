//! The verdicts on a chunk of bags.

use super::feature::{Cause, Check};
use super::finish::{self, Matrix, Precision};
use super::format::RowKind;
use super::job::{Hit, Outcome, Part};
use super::work::{CHUNK, Evidence, Work};
use super::{exact, quick, sum};
use crate::simd::{LANES, RowOps};
use abft_core::Verdict;

/// What the checks derive for themselves, from the caller's arrays.
#[repr(C)]
pub(super) struct Own {
    factors: [[f32; LANES]; CHUNK / LANES],
    sums: [[f32; 4]; CHUNK / 4],
    /// It puts the ends of the bags on a cache line.
    _gap: [usize; 7],
    /// The start of the chunk's first bag, and then the end of each.
    pub(super) bounds: [usize; CHUNK + 1],
}

impl Default for Own {
    fn default() -> Self {
        Self { factors: [[1.0; _]; _], sums: [[0.0; _]; _], _gap: [0; _], bounds: [0; _] }
    }
}

/// A chunk of bags after it is pooled.
pub(super) struct Pooled<'a> {
    pub(super) first: usize,
    pub(super) work: &'a Work,
    /// The address that position 0 has, among the indices that the loop read.
    pub(super) origin: *const u8,
    /// Room for one row of sums.
    pub(super) spare: *mut f32,
    pub(super) evidence: Evidence,
    pub(super) kind: RowKind,
}

/// Checks a chunk. It finds the bags, their factors and their outputs again, from the job. `own` has
/// the start of the first bag, and is left with that of the next chunk.
///
/// # Safety
/// The chunk must just have been pooled with [`Check::Full`] or more.
#[inline(always)]
pub(super) unsafe fn chunk<S: RowOps>(
    s: S,
    part: &Part<'_>,
    pooled: &Pooled<'_>,
    own: &mut Own,
    outcome: &mut Outcome,
) {
    let (job, feature, work) = (part.job, part.feature, pooled.work);
    let (first, count, format, lookups) =
        (pooled.first, work.count, feature.table.format, &feature.lookups);
    lookups.fill_ends((first, own.bounds[0]), &mut own.bounds[1..=count], |end| end);
    let bounds = &own.bounds[..=count];
    let positions = |bag: usize| lookups.positions(bounds[bag], bounds[bag + 1]);
    let factors =
        finish::factors::<S, true>(s, lookups, (first, count), positions, &mut own.factors);
    let out = job.output(part.origin, first);
    outcome.receipt = outcome.receipt.wrapping_add(job.receipt(out, count));
    let place = if job.precision == Precision::F32 { (out.cast(), job.stride) } else { work.out };
    // SAFETY: the loop has written these sums and entries, and nothing else touches them.
    let (sums, ledger) = unsafe { (Matrix::new(place, count, format.dim), &(*work.bags).ledger) };

    // One bit for each bag. The rounding goes first, so that the sums are checked after their last use.
    let (mut wrong, mut undecided) = (0_u64, false);
    if job.precision != Precision::F32 {
        // SAFETY: these outputs are this task's, and have been written.
        let out = unsafe { Matrix::new((out.cast(), job.stride), count, format.dim) };
        for bag in 0..count {
            wrong |= u64::from(!finish::is_narrowed(s, sums.row(bag), out.row(bag), job.precision))
                << bag;
        }
    }
    let mut doubtful =
        quick::doubtful(s, &sums, (ledger, format.is_float()), (bounds, factors), &mut own.sums);
    while doubtful != 0 {
        let bag = doubtful.trailing_zeros() as usize;
        doubtful &= doubtful - 1;
        let factor = factors.map_or(1.0, |factors| factors[bag]);
        let verdict = exact::verify_sum(s, feature, (positions(bag), factor), sums.row(bag));
        undecided |= verdict == Verdict::Inconclusive;
        wrong |= u64::from(verdict == Verdict::Fault) << bag;
    }
    if feature.check == Check::Strict || undecided {
        // SAFETY: the work is valid, and stays so with every first computation going to one spare row.
        let mut twin = unsafe {
            if feature.check != Check::Strict {
                let twice = sum::select::<S>(pooled.kind, &work.walk.rows, Check::Strict);
                twice(s, &Work { out: (pooled.spare, 0), ..*work });
            }
            Matrix::new(work.twin, count, format.dim)
        };
        if let Some(factors) = factors {
            finish::scale::<S, true>(s, &mut twin, factors);
        }
        if !finish::are_equal(s, &sums, &twin) {
            for bag in 0..count {
                wrong |= u64::from(!finish::agree(sums.row(bag), twin.row(bag))) << bag;
            }
        }
    }
    let (len, address) = (
        work.walk.limit.addr().wrapping_sub(pooled.origin.addr()) / 4,
        pooled.origin.cast::<u32>(),
    );
    let staged = feature.is_staged().then(|| {
        let start = work.walk.first.addr().wrapping_sub(pooled.origin.addr()) / 4;
        // SAFETY: the loop has read a copy of the indices as u32, from its first up to its limit.
        unsafe { std::slice::from_raw_parts(address.wrapping_add(start), len - start) }
    });
    let trail = quick::trail(s, feature, bounds, (pooled.origin, work.walk.step), staged);
    if wrong != 0 || pooled.evidence.syndrome != 0 || trail != Some(pooled.evidence.trail) {
        blame(s, part, (first, pooled.evidence), bounds, (wrong, trail), &mut outcome.hits);
    }
    own.bounds[0] = own.bounds[count];
}

/// Lists the bags of a chunk that failed. The syndrome and the trail stand for all its bags, so all
/// are listed unless corrupted stored data explains the failure.
#[cold]
#[inline(never)]
fn blame<S: RowOps>(
    s: S,
    part: &Part<'_>,
    (first, evidence): (usize, Evidence),
    bounds: &[usize],
    (wrong, trail): (u64, Option<u32>),
    hits: &mut Vec<Hit>,
) {
    let corruption = |bag: &[usize]| {
        exact::corruption(s, part.feature, part.feature.lookups.positions(bag[0], bag[1]))
    };
    let stored = Vec::from_iter(bounds.windows(2).map(corruption));
    let explained = |cause| stored.contains(&Some(cause));
    let of_all = if trail != Some(evidence.trail) && !explained(Cause::Map) {
        Some(Cause::Bookkeeping)
    } else if evidence.syndrome != 0 && !explained(Cause::Row) && !explained(Cause::Map) {
        Some(Cause::Row)
    } else {
        None
    };
    for (at, own) in stored.iter().enumerate() {
        if let Some(cause) = own.or(of_all).or((wrong >> at & 1 != 0).then_some(Cause::Sum)) {
            hits.push(Hit { feature: part.number, bag: first + at, cause });
        }
    }
}
