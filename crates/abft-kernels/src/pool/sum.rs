//! The inner loops: the rows of some bags are added up, and checked on the way.
//!
//! Where a row is a few whole vectors, the sums stay in registers. Otherwise they are in memory, and
//! are loaded and stored once for four rows. Taking several rows at a time also gives the CRC unit
//! independent chains.

use super::address::Rows;
use super::decode::{Decoder, read, with_decoder};
use super::feature::Check;
use super::format::RowKind;
use super::word::{self, FloatSum};
use crate::simd::{LANES, Simd};
use abft_core::paper;
use std::hint::black_box;
use std::marker::PhantomData;
use std::slice::{from_raw_parts, from_raw_parts_mut};

/// Some bags to add up. It is *valid* if:
///
/// - `first + n·step` starts a u32 for every n that keeps it below `limit`. That is a row of the
///   table, or is skipped;
/// - each of `ends` is such an address or `limit`, and `weights` is null or has one f32 for each;
/// - `out` and `twin` are writable for one row of outputs for each end, at their strides;
/// - `ledger` has one entry for each end, and `sums` room for two rows in whole vectors.
pub(super) struct Work<'a> {
    pub(super) rows: Rows,
    pub(super) first: *const u8,
    pub(super) step: usize,
    pub(super) limit: *const u8,
    pub(super) ends: &'a [*const u8],
    pub(super) weights: *const f32,
    /// How many bytes further on the index to prefetch is, or 0.
    pub(super) ahead: usize,
    /// What the sums start at: +0, or −0 to keep the sign of a zero in a row of floats.
    pub(super) zero: f32,
    pub(super) out: (*mut f32, usize),
    /// Where [`Check::Strict`] puts its second computation.
    pub(super) twin: (*mut f32, usize),
    pub(super) ledger: *mut Entry,
    pub(super) sums: *mut [f32; LANES],
}

/// The *ledger* has an entry for each bag: what its rows say that its outputs add up to.
#[derive(Clone, Copy)]
pub(super) union Entry {
    /// For codes, `Σ w·scale·Σq` and `Σ w·bias`. For floats, `Σ w·sum` and `Σ w·size`.
    pub(super) totals: [f32; 2],
    pub(super) paper: paper::BagCheck,
}

/// What a loop has really read.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    /// Zero if every row matched its check word.
    pub(super) syndrome: u32,
    /// The *trail*: the sum of each row's [`word::seed`], the bits of each weight, and the address
    /// at which each bag ended.
    pub(super) trail: u32,
}

/// # Safety
/// The function must come from [`select`] for the table of `Work`, which must be valid.
pub(super) type Sum<S> = unsafe fn(S, &Work<'_>) -> Evidence;

/// What a loop does besides adding.
trait Level {
    /// Whether it takes CRCs, totals and the trail.
    const FULL: bool = false;
    const PAPER: bool = false;
    const TWICE: bool = false;
    const READS_CHECKS: bool = Self::FULL || Self::PAPER;
}

struct Off;
struct Paper;
struct Full;
struct Strict;

impl Level for Off {}
impl Level for Paper {
    const PAPER: bool = true;
}
impl Level for Full {
    const FULL: bool = true;
}
impl Level for Strict {
    const FULL: bool = true;
    const TWICE: bool = true;
}

/// The loop that suits rows of this kind and dimension.
#[inline(always)]
pub(super) fn select<S: Simd>(kind: RowKind, dim: usize, check: Check) -> Sum<S> {
    with_decoder!(kind, D => match check {
        Check::Off => Loop::<S, D, Off>::suited_to(dim),
        Check::Full => Loop::<S, D, Full>::suited_to(dim),
        Check::Paper(_) => Loop::<S, D, Paper>::in_memory,
        Check::Strict => Loop::<S, D, Strict>::in_memory,
    })
}

/// A read for a check. Being volatile, it is not merged with the other load of the same bytes, so
/// the check shares no register with the sums.
///
/// # Safety
/// `at` must be readable as a `T`, which is valid for any bits.
#[inline(always)]
unsafe fn reread<T: Copy>(at: *const u8) -> T {
    #[repr(C, packed)]
    struct Unaligned<T>(T);
    // SAFETY: the caller's contract; the wrapper needs no alignment.
    unsafe { at.cast::<Unaligned<T>>().read_volatile().0 }
}

/// A row that is about to be added.
#[derive(Clone, Copy)]
struct Row {
    index: u32,
    /// Its distance from row 0.
    offset: usize,
    /// Null without weights.
    weight: *const f32,
}

/// The state of the loop for one kind of row and one level of checking.
struct Loop<S: Simd, D, L> {
    s: S,
    rows: Rows,
    /// The next index, and its weight.
    at: *const u8,
    weight: *const f32,
    weighted: bool,
    step: usize,
    ahead: usize,
    /// The indices below this have a row to prefetch.
    prefetching: *const u8,
    totals: S::Pair,
    paper: paper::BagCheck,
    syndrome: u64,
    trail: u32,
    kinds: PhantomData<(D, L)>,
}

impl<S: Simd, D: Decoder, L: Level> Loop<S, D, L> {
    const PARAM_BYTES: usize = D::KIND.param_bytes();
    const FLOATS: bool = Self::PARAM_BYTES == 0;

    #[inline(always)]
    fn suited_to(dim: usize) -> Sum<S> {
        /// Float rows wait for memory, so fewer of their sizes gain from a loop of their own.
        macro_rules! by_vectors {
            ($($any:literal)*; $($codes:literal)*) => {
                match (dim / LANES, dim % LANES) {
                    $(($any, 0) if const { $any <= S::RESIDENT } => Self::in_registers::<$any>,)*
                    $(($codes, 0) if const { $codes <= S::RESIDENT && !Self::FLOATS } => {
                        Self::in_registers::<$codes>
                    })*
                    _ => Self::in_memory,
                }
            };
        }
        by_vectors!(1 2 4 8; 3 6 10 16)
    }

    #[inline(always)]
    fn new(s: S, work: &Work<'_>, dim: usize) -> Self {
        let prefetching = match work.ahead {
            0 => 0,
            ahead => work.limit.addr().saturating_sub(ahead),
        };
        Self {
            s,
            rows: Rows { dim, ..work.rows },
            at: work.first,
            weight: work.weights,
            weighted: !work.weights.is_null(),
            step: work.step,
            ahead: work.ahead,
            prefetching: work.limit.with_addr(prefetching),
            totals: s.pair([0.0; 2]),
            paper: paper::BagCheck::new(dim),
            syndrome: 0,
            trail: 0,
            kinds: PhantomData,
        }
    }

    /// A [`Sum`] for rows of `VECTORS` whole vectors.
    ///
    /// # Safety
    /// As for [`Sum`].
    unsafe fn in_registers<const VECTORS: usize>(s: S, work: &Work<'_>) -> Evidence {
        s.enter(
            #[inline(always)]
            // SAFETY: the caller's contract. Rows are taken only from below the end of their bag.
            move || unsafe {
                let (mut this, (mut out, stride)) = (Self::new(s, work, VECTORS * LANES), work.out);
                let (zero, ledger) = (if Self::FLOATS { work.zero } else { 0.0 }, work.ledger);
                for (bag, &end) in work.ends.iter().enumerate() {
                    let mut sums = [s.fsplat(zero); VECTORS];
                    let all = sums.as_mut_ptr();
                    let (get, put) = (
                        #[inline(always)]
                        |v| all.add(v).read(),
                        #[inline(always)]
                        |v, sum| all.add(v).write(sum),
                    );
                    while this.at < end {
                        if const { L::FULL && VECTORS * D::STEP >= 64 }
                            && this.at.add(this.step) < end
                            && let Some(rows) = this.take::<2>()
                        {
                            this.add::<2, false>(rows, get, put);
                        } else if let Some(row) = this.take::<1>() {
                            this.add::<1, false>(row, get, put);
                        } else {
                            this.skip();
                            for v in 0..if Self::FLOATS { VECTORS } else { 0 } {
                                // A pruned lookup gives +0.
                                put(v, s.fadd(get(v), s.fsplat(-zero)));
                            }
                        }
                    }
                    for v in 0..VECTORS {
                        out.cast::<S::F>().add(v).write_unaligned(D::order(s, get(v)));
                    }
                    out = out.wrapping_add(stride);
                    this.close(ledger.add(bag));
                }
                this.evidence()
            },
        )
    }

    /// A [`Sum`] for rows of any length. The last row of a bag goes straight to the output.
    ///
    /// # Safety
    /// As for [`Sum`].
    unsafe fn in_memory(s: S, work: &Work<'_>) -> Evidence {
        s.enter(
            #[inline(always)]
            // SAFETY: the caller's contract. Rows are taken only from below the end of their bag.
            move || unsafe {
                let (dim, zero) = (work.rows.dim, [work.zero; LANES]);
                let (mut this, vectors) = (Self::new(s, work, dim), dim.div_ceil(LANES));
                let sums = [work.sums, work.sums.add(vectors)];
                for (bag, &end) in work.ends.iter().enumerate() {
                    let outs = [work.out, work.twin].map(|(first, stride)| first.wrapping_add(bag * stride));
                    // Until the first row is added, every vector of sums is read from `zero`.
                    let (mut from, mut mask) = ([&raw const zero; 2], 0);
                    macro_rules! add {
                        ($rows:ident: $count:literal, |$copy:ident, $v:ident, $sum:ident| $put:expr) => {{
                            add!($rows: $count, 0, false, |$copy, $v, $sum| $put);
                            if L::TWICE {
                                let $rows = black_box($rows);
                                add!($rows: $count, 1, true, |$copy, $v, $sum| $put);
                            }
                            (from, mask) = (sums.map(<*mut _>::cast_const), usize::MAX);
                        }};
                        ($rows:ident: $count:literal, $which:literal, $mirror:literal, |$copy:ident, $v:ident, $sum:ident| $put:expr) => {{
                            let $copy = $which;
                            this.add::<$count, $mirror>(
                                $rows,
                                #[inline(always)] |v| s.fload(&*from[$which].add(v & mask)),
                                #[inline(always)] |$v, $sum| $put,
                            );
                        }};
                    }
                    let mut stored = false;
                    while this.at < end {
                        let left = end.addr() - this.at.addr();
                        if left > 4 * this.step
                            && let Some(rows) = this.take::<4>()
                        {
                            add!(rows: 4, |copy, v, sum| sums[copy].add(v).write(s.flanes(sum)));
                        } else if let Some(row) = this.take::<1>() {
                            stored = left == this.step;
                            if stored {
                                add!(row: 1, |copy, v, sum| Self::store(s, (outs[copy], dim), v, sum, copy == 1));
                            } else {
                                add!(row: 1, |copy, v, sum| sums[copy].add(v).write(s.flanes(sum)));
                            }
                        } else {
                            this.skip();
                        }
                    }
                    for copy in 0..if stored { 0 } else { 1 + usize::from(L::TWICE) } {
                        for v in 0..vectors {
                            let sum = if mask == 0 { s.fsplat(0.0) } else { s.fload(&*from[copy].add(v)) };
                            Self::store(s, (outs[copy], dim), v, sum, copy == 1);
                        }
                    }
                    this.close(work.ledger.add(bag));
                }
                this.evidence()
            },
        )
    }

    /// Stores vector `v` of the sums in a row of `dim` outputs.
    ///
    /// # Safety
    /// `out` must be writable for `dim` values, which reach into that vector.
    #[inline(always)]
    unsafe fn store(s: S, (out, dim): (*mut f32, usize), v: usize, sum: S::F, mirrored: bool) {
        let sum = D::order(s, if mirrored { s.fmirror(sum) } else { sum });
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

    #[inline(always)]
    fn value_bytes(&self) -> usize {
        (self.rows.dim * D::KIND.bits()).div_ceil(8)
    }

    /// Moves past the next `R` indices and returns their rows, unless one is to be skipped.
    ///
    /// # Safety
    /// There must be `R` more indices.
    #[inline(always)]
    unsafe fn take<const R: usize>(&mut self) -> Option<[Row; R]> {
        let mut rows = [Row { index: 0, offset: 0, weight: self.weight }; R];
        for r in 0..R {
            // SAFETY: the caller's contract.
            let index = u32::from_ne_bytes(unsafe { read(self.at.add(r * self.step)) });
            if index >= self.rows.count {
                std::hint::cold_path();
                return None;
            }
            let weight = self.weight.wrapping_add(r);
            rows[r] = Row { index, offset: index as usize * self.rows.stride, weight };
        }
        for _ in 0..R {
            // SAFETY: the caller's contract.
            unsafe { self.skip() };
        }
        Some(rows)
    }

    /// Moves past the next index, and requests the row of a later one.
    ///
    /// # Safety
    /// There must be a next index.
    #[inline(always)]
    unsafe fn skip(&mut self) {
        // SAFETY: the index `ahead` of one below `prefetching` exists, and so does this weight.
        unsafe {
            if self.at < self.prefetching {
                let later = u32::from_ne_bytes(read(self.at.add(self.ahead)));
                let len = self.value_bytes() + Self::PARAM_BYTES;
                self.rows.prefetch::<S, true>(self.s, later, len, L::READS_CHECKS);
            }
            if self.weighted {
                if L::FULL {
                    self.trail = self.trail.wrapping_add(reread(self.weight.cast()));
                }
                self.weight = self.weight.add(1);
            }
        }
        self.at = self.at.wrapping_add(self.step);
    }

    /// Adds `rows` in order to the sums that `get` and `put` reach: `sum = fma(w·scale, q, sum +
    /// w·bias)` for codes, and `fma(w, x, sum)` for floats. With `MIRROR` this is the second
    /// computation, in other lanes and without the checks.
    ///
    /// # Safety
    /// `rows` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn add<const R: usize, const MIRROR: bool>(
        &mut self,
        rows: [Row; R],
        get: impl Fn(usize) -> S::F,
        put: impl Fn(usize, S::F),
    ) {
        let (s, table, checks) = (self.s, self.rows, L::FULL && !MIRROR);
        let (whole, len) = (table.dim / LANES, self.value_bytes());
        let (mut factors, mut crcs) = ([[s.fsplat(0.0); 2]; R], [0; R]);
        macro_rules! term {
            ($r:expr, $values:expr, $sum:expr) => {{
                let [scale, bias] = factors[$r];
                s.fma(scale, $values, if Self::FLOATS { $sum } else { s.fadd($sum, bias) })
            }};
        }
        // SAFETY: the table has these rows, so their values, parameters and check words can be read.
        // The last, partial vector of a row is decoded in place only if the table goes on that far.
        unsafe {
            for r in 0..R {
                factors[r] = self.factors::<MIRROR>(rows[r]);
                crcs[r] = word::seed(rows[r].index).into();
                if checks {
                    self.trail = self.trail.wrapping_add(crcs[r] as u32);
                }
                if L::READS_CHECKS && !MIRROR {
                    self.account(rows[r]);
                }
            }
            for v in 0..whole {
                let mut sum = get(v);
                for r in 0..R {
                    let at = table.values.add(rows[r].offset).add(v * D::STEP);
                    sum = term!(r, D::values::<S, MIRROR>(s, at), sum);
                    if checks {
                        crcs[r] = self.hash(crcs[r], at, D::STEP);
                    }
                }
                put(v, sum);
            }
            if !table.dim.is_multiple_of(LANES) {
                let mut sum = get(whole);
                for r in 0..R {
                    let at = table.values.add(rows[r].offset).add(whole * D::STEP);
                    let rest = from_raw_parts(at, len - whole * D::STEP);
                    // What follows the values lands in lanes that are never stored.
                    let values = if table.end.offset_from_unsigned(at) >= D::STEP {
                        D::values::<S, MIRROR>(s, at)
                    } else {
                        std::hint::cold_path();
                        D::values::<S, MIRROR>(s, s.padded::<64>(rest).as_ptr())
                    };
                    sum = term!(r, values, sum);
                    if checks {
                        crcs[r] = s.crc_bytes(crcs[r] as u32, rest).into();
                    }
                }
                put(whole, sum);
            }
            for r in 0..if checks { R } else { 0 } {
                let Row { index, offset, .. } = rows[r];
                let crc = self.hash(crcs[r], table.params.add(offset), Self::PARAM_BYTES);
                let check = table.check(index, offset, len + Self::PARAM_BYTES);
                self.syndrome |= word::syndrome(s, crc, reread::<u64>(check).to_ne_bytes());
            }
        }
    }

    /// `w·scale` and `w·bias` of a row, in every lane.
    ///
    /// # Safety
    /// `row` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn factors<const MIRROR: bool>(&self, row: Row) -> [S::F; 2] {
        let s = self.s;
        // SAFETY: the caller's contract.
        unsafe {
            let at = self.rows.params.add(row.offset);
            let [scale, bias] = match Self::PARAM_BYTES {
                0 => [1.0, 0.0],
                4 if MIRROR => s.pair_lanes(s.half_pair(u32::from_le_bytes(read(at)))),
                4 => {
                    // Swapped, so that the checks convert each of the two in another lane.
                    let swapped = u32::from_le_bytes(read(at)).rotate_left(16);
                    let [bias, scale] = s.pair_lanes(s.half_pair(swapped));
                    [scale, bias]
                }
                _ => [f32::from_le_bytes(read(at)), f32::from_le_bytes(read(at.add(4)))],
            };
            if !self.weighted {
                return [s.fsplat(scale), s.fsplat(bias)];
            }
            let weight =
                if MIRROR { s.fmirror(s.fsplat(*row.weight)) } else { s.fsplat(*row.weight) };
            [s.fmul(weight, s.fsplat(scale)), s.fmul(weight, s.fsplat(bias))]
        }
    }

    /// Advances a CRC over `len` bytes: 4, or a multiple of 8.
    ///
    /// # Safety
    /// `at` must be readable for that many.
    #[inline(always)]
    unsafe fn hash(&self, mut crc: u64, at: *const u8, len: usize) -> u64 {
        // SAFETY: the caller's contract.
        unsafe {
            if len == 4 {
                return self.s.crc32(crc as u32, u32::from_le(reread(at))).into();
            }
            for word in 0..len / 8 {
                crc = self.s.crc64(crc, u64::from_le(reread(at.add(8 * word))));
            }
        }
        crc
    }

    /// Adds a row to its bag's entry. It reads all that it needs again, and multiplies in another
    /// order, so it shares no value with the sums.
    ///
    /// # Safety
    /// `row` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn account(&mut self, row: Row) {
        let (s, len) = (self.s, self.value_bytes() + Self::PARAM_BYTES);
        // SAFETY: the caller's contract.
        unsafe {
            let at = self.rows.params.add(row.offset);
            let summary = u32::from_le(reread(self.rows.check(row.index, row.offset, len)));
            let (params, count) = match Self::PARAM_BYTES {
                0 => (s.pair([FloatSum(summary).step(); 2]), FloatSum(summary).count()),
                4 => (s.half_pair(u32::from_le(reread(at))), summary.cast_signed()),
                _ => {
                    let both = bytemuck::cast::<f64, [[u8; 4]; 2]>(reread(at));
                    (
                        s.pair([f32::from_le_bytes(both[0]), f32::from_le_bytes(both[1])]),
                        summary.cast_signed(),
                    )
                }
            };
            if L::PAPER {
                let ([scale, bias], weight) =
                    (s.pair_lanes(params), if self.weighted { *row.weight } else { 1.0 });
                return self.paper.add_row(
                    weight,
                    scale,
                    if Self::FLOATS { 0.0 } else { bias },
                    count,
                );
            }
            let mut counts = if Self::FLOATS {
                s.pair([count as f32, FloatSum::STEPS])
            } else {
                s.count_pair(count)
            };
            if self.weighted {
                counts = s.pair_mul(counts, s.pair([reread::<f32>(row.weight.cast()); 2]));
            }
            self.totals = s.pair_mul_add(params, counts, self.totals);
        }
    }

    /// Ends a bag, and starts the next.
    ///
    /// # Safety
    /// `entry` must be writable.
    #[inline(always)]
    unsafe fn close(&mut self, entry: *mut Entry) {
        let s = self.s;
        // SAFETY: the caller's contract.
        unsafe {
            if L::FULL {
                (*entry).totals =
                    s.pair_lanes(std::mem::replace(&mut self.totals, s.pair([0.0; 2])));
                self.trail = self.trail.wrapping_add(self.at.addr() as u32);
            } else if L::PAPER {
                (*entry).paper =
                    std::mem::replace(&mut self.paper, paper::BagCheck::new(self.rows.dim));
            }
        }
    }

    #[inline(always)]
    fn evidence(&self) -> Evidence {
        Evidence { syndrome: self.syndrome as u32, trail: self.trail }
    }
}
