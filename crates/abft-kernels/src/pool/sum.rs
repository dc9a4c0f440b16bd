//! The inner loops over the bags of a chunk, and the choice among them.
//!
//! Where a row is a few whole vectors, the sums stay in registers. Otherwise they are in memory, and
//! are loaded and stored once for four rows.

use super::address::Rows;
use super::decode::{Decoder, with_decoder};
use super::feature::Check;
use super::format::RowKind;
use super::reader::{GROUP, Reader, Slot};
use super::work::{Evidence, Full, Level, Off, Paper, Strict, Work};
use crate::enter::enter;
use crate::simd::{LANES, RowOps};
use std::slice::from_raw_parts_mut;

/// The bytes of values from which the CRC of one row is too long a chain to run alone.
const LONG: usize = 64;

/// # Safety
/// The function must come from [`select`] for the rows of the [`Work`], which must
/// be valid.
pub(super) type Sum<S> = unsafe fn(S, &Work) -> Evidence;

/// The loop that suits these rows.
#[inline(always)]
pub(super) fn select<S: RowOps>(kind: RowKind, rows: &Rows, check: Check) -> Sum<S> {
    with_decoder!(kind, D => match check {
        Check::Off => suited::<S, D, Off>(rows),
        Check::Paper(_) => suited::<S, D, Paper>(rows),
        Check::Full => suited::<S, D, Full>(rows),
        Check::Strict => suited::<S, D, Strict>(rows),
    })
}

/// Whether these rows have a loop at [`Check::Full`] that keeps their sums in registers.
#[inline(always)]
pub(super) fn has_registers<S: RowOps>(kind: RowKind, rows: &Rows) -> bool {
    with_decoder!(kind, D => specialized::<S, D, Full>(rows).is_some())
}

/// Whether it is one of the two kinds of row that most tables have.
pub(super) const fn is_common<D: Decoder>() -> bool {
    matches!(D::KIND, RowKind::BytesWithSingles | RowKind::Nibbles)
}

/// Whether these rows get any loop but the plainest. Those of 2 bits are too rare for that.
pub(super) const fn is_tuned<S: RowOps, D: Decoder>() -> bool {
    S::RESIDENT > 0 && !matches!(D::KIND, RowKind::Crumbs)
}

/// Whether it is one of the two levels that most calls have.
const fn is_usual<L: Level>() -> bool {
    !L::TWICE && !L::PAPER
}

/// Each loop takes time to compile, so only dense tables of the common kinds have many. The others
/// wait for memory more, and have loops for short rows alone.
#[inline(always)]
fn specialized<S: RowOps, D: Decoder, L: Level>(rows: &Rows) -> Option<Sum<S>> {
    let (vectors, dense) =
        (if rows.dim.is_multiple_of(LANES) { rows.dim / LANES } else { 0 }, rows.is_dense());
    macro_rules! offer {
        ($($count:literal)*, $dense:literal, $wanted:expr) => {$(
            if const { $wanted && $count * (1 + L::TWICE as usize) <= S::RESIDENT && ($dense || $count * D::STEP <= LONG) }
                && vectors == $count
                && (dense || !$dense)
            {
                return Some(in_registers::<S, D, L, $count, $dense>);
            }
        )*};
    }
    offer!(1 2 4 8 16, true, is_common::<D>());
    offer!(3 6 10, true, is_common::<D>() && is_usual::<L>());
    offer!(2 4, true, matches!(D::KIND, RowKind::Singles | RowKind::Halves) && is_usual::<L>());
    offer!(8, true, matches!(D::KIND, RowKind::Halves) && is_usual::<L>());
    offer!(1 2 4 8, false, is_tuned::<S, D>() && is_usual::<L>());
    None
}

#[inline(always)]
fn suited<S: RowOps, D: Decoder, L: Level>(rows: &Rows) -> Sum<S> {
    specialized::<S, D, L>(rows).unwrap_or(in_memory::<S, D, L>)
}

/// A [`Sum`] for rows of `VECTORS` whole vectors, which with `DENSE` [are dense](Rows::is_dense).
///
/// # Safety
/// As for [`Sum`].
unsafe fn in_registers<S: RowOps, D: Decoder, L: Level, const VECTORS: usize, const DENSE: bool>(
    s: S,
    work: &Work,
) -> Evidence {
    enter!(
        s,
        // SAFETY: the caller's contract. Rows are taken only from below the end of their bag.
        move || unsafe {
            let (mut reader, bags) =
                (Reader::<S, D, L, VECTORS>::new(s, &work.walk, DENSE), &mut *work.bags);
            let (floats, Work { mut out, mut twin, count, .. }) =
                (D::KIND.param_bytes() == 0, *work);
            let zero = if floats { work.zero } else { 0.0 };
            for (&end, entry) in bags.ends.get_unchecked(..count).iter().zip(&mut bags.ledger) {
                let mut sums = [[s.fsplat(zero); VECTORS]; 2];
                let all = sums.as_mut_ptr();
                let (get, put) = (
                    #[inline(always)]
                    |slot: Slot| (*all.add(slot.twin.into()))[slot.v],
                    #[inline(always)]
                    |slot: Slot, sum: S::F| (*all.add(slot.twin.into()))[slot.v] = sum,
                );
                while reader.at < end {
                    if const { L::FULL && !L::TWICE && DENSE && VECTORS * D::STEP >= LONG }
                        && reader.at.wrapping_add((GROUP - 1) * reader.step) < end
                        && let Some(rows) = reader.take::<GROUP>()
                    {
                        reader.add::<GROUP, false>(rows, get, put);
                    } else if let Some(row) = reader.take::<1>() {
                        reader.add::<1, false>(row, get, put);
                    } else {
                        reader.skip();
                        for v in 0..if floats { VECTORS } else { 0 } {
                            // A pruned lookup gives +0.
                            let slot = Slot { twin: false, row: 0, v };
                            put(slot, s.fadd(get(slot), s.fsplat(-zero)));
                        }
                    }
                }
                for v in 0..VECTORS {
                    let slot = Slot { twin: false, row: 0, v };
                    store::<S, D>(s, (out.0, VECTORS * LANES), slot, get(slot));
                    if L::TWICE {
                        let slot = Slot { twin: true, ..slot };
                        store::<S, D>(s, (twin.0, VECTORS * LANES), slot, get(slot));
                    }
                }
                (out.0, twin.0) = (out.0.wrapping_add(out.1), twin.0.wrapping_add(twin.1));
                reader.close(entry);
            }
            reader.evidence()
        },
    )
}

/// A [`Sum`] for rows of any length. The last row of a bag goes straight to the output.
///
/// # Safety
/// As for [`Sum`].
unsafe fn in_memory<S: RowOps, D: Decoder, L: Level>(s: S, work: &Work) -> Evidence {
    enter!(
        s,
        // SAFETY: the caller's contract. Rows are taken only from below the end of their bag.
        move || unsafe {
            let (dim, zero, bags) = (work.walk.rows.dim, [work.zero; LANES], &mut *work.bags);
            let (mut reader, vectors) =
                (Reader::<S, D, L, 0>::new(s, &work.walk, false), dim.div_ceil(LANES));
            let sums = [work.sums, work.sums.add(vectors)];
            for (bag, (&end, entry)) in
                bags.ends[..work.count].iter().zip(&mut bags.ledger).enumerate()
            {
                let outs =
                    [work.out, work.twin].map(|(first, stride)| first.wrapping_add(bag * stride));
                // Until the first row is added, every vector of sums is read from `zero`.
                let (mut from, mut mask, mut stored) = ([&raw const zero; 2], 0, false);
                while reader.at < end {
                    let left = end.addr() - reader.at.addr();
                    let (get, keep, finish) = (
                        #[inline(always)]
                        move |slot: Slot| {
                            s.fload(&*from[usize::from(slot.twin)].add(slot.v & mask))
                        },
                        #[inline(always)]
                        |slot: Slot, sum: S::F| {
                            sums[usize::from(slot.twin)].add(slot.v).write(s.flanes(sum))
                        },
                        #[inline(always)]
                        |slot: Slot, sum: S::F| {
                            store::<S, D>(s, (outs[usize::from(slot.twin)], dim), slot, sum)
                        },
                    );
                    if const { is_tuned::<S, D>() && (is_common::<D>() || is_usual::<L>()) }
                        && left > GROUP * reader.step
                        && let Some(rows) = reader.take::<GROUP>()
                    {
                        reader.add::<GROUP, false>(rows, get, keep);
                    } else if let Some(row) = reader.take::<1>() {
                        if const { is_tuned::<S, D>() && is_usual::<L>() } && left == reader.step {
                            stored = true;
                            reader.add::<1, false>(row, get, finish)
                        } else {
                            reader.add::<1, false>(row, get, keep)
                        }
                    } else {
                        reader.skip();
                        continue;
                    }
                    (from, mask) = (sums.map(<*mut _>::cast_const), usize::MAX);
                }
                for copy in 0..if stored { 0 } else { 1 + usize::from(L::TWICE) } {
                    for v in 0..vectors {
                        let sum =
                            if mask == 0 { s.fsplat(0.0) } else { s.fload(&*from[copy].add(v)) };
                        store::<S, D>(
                            s,
                            (outs[copy], dim),
                            Slot { twin: copy == 1, row: 0, v },
                            sum,
                        );
                    }
                }
                reader.close(entry);
            }
            reader.evidence()
        },
    )
}

/// Stores a vector of the sums in a row of `dim` outputs.
///
/// # Safety
/// `out` must be writable for `dim` values, which reach into that vector.
#[inline(always)]
unsafe fn store<S: RowOps, D: Decoder>(
    s: S,
    (out, dim): (*mut f32, usize),
    Slot { twin, v, .. }: Slot,
    sum: S::F,
) {
    let sum = if twin { s.fmirror(D::twin_order(s, sum)) } else { D::order(s, sum) };
    // SAFETY: the caller's contract.
    unsafe {
        let at = out.add(v * LANES);
        if v < dim / LANES {
            at.cast::<S::F>().write_unaligned(sum);
        } else {
            s.store_prefix(from_raw_parts_mut(at.cast(), 4 * (dim % LANES)), s.bits(sum));
        }
    }
}
