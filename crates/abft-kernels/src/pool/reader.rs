//! One step of the inner loops: a few rows are added to the sums, and checked on the way.

use super::address::Rows;
use super::decode::{Decoder, read};
use super::format::CHECK_BYTES;
use super::prefetch::Scout;
use super::word::{self, FloatSum};
use super::work::{Entry, Evidence, Level, Walk};
use crate::simd::{LANES, RowOps, opaque};
use abft_core::paper;
use std::hint::cold_path;
use std::marker::PhantomData;
use std::slice::from_raw_parts;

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

/// The most rows that are added at a time. That gives the CRC unit independent chains.
pub(super) const GROUP: usize = 4;

/// Which vector of which sums.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    /// Whether they are the mirrored sums of the second computation.
    pub(super) twin: bool,
    /// Where each row is a bag of its own, which of them.
    pub(super) row: usize,
    pub(super) v: usize,
}

/// A row that is about to be added.
#[derive(Clone, Copy)]
pub(super) struct Row {
    index: u32,
    /// Its distance from row 0.
    offset: usize,
}

/// Walks the indices of a valid [`Walk`], for one kind of row and one level of checking. The rows
/// are `VECTORS` whole vectors, or any length if that is 0.
pub(super) struct Reader<S: RowOps, D, L, const VECTORS: usize> {
    s: S,
    rows: Rows,
    /// The next index, and the bytes from one to the next.
    pub(super) at: *const u8,
    pub(super) step: usize,
    /// The weight of the next row to be added, or null.
    weight: *const f32,
    scout: Scout,
    /// The entry of the bag so far.
    totals: S::Pair,
    paper: paper::BagCheck,
    /// See [`Decoder::pattern`].
    pattern: S::I,
    syndrome: u64,
    trail: u32,
    kinds: PhantomData<(D, L)>,
}

impl<S: RowOps, D: Decoder, L: Level, const VECTORS: usize> Reader<S, D, L, VECTORS> {
    const PARAM_BYTES: usize = D::KIND.param_bytes();
    const FLOATS: bool = Self::PARAM_BYTES == 0;

    /// With `dense`, the table [is dense](Rows::is_dense), and its distances become constants.
    #[inline(always)]
    pub(super) fn new(s: S, walk: &Walk, dense: bool) -> Self {
        let dim = if VECTORS == 0 { walk.rows.dim } else { VECTORS * LANES };
        let mut rows = Rows { dim, ..walk.rows };
        if dense {
            let values = (dim * D::KIND.bits()).div_ceil(8);
            let len = values + Self::PARAM_BYTES;
            (rows.values, rows.params) = (rows.start, rows.start.wrapping_add(values));
            (rows.stride, rows.beside) = (len + CHECK_BYTES, false);
            (rows.checks, rows.check_stride) = (rows.start.wrapping_add(len), rows.stride);
            rows.last = if L::READS_CHECKS { rows.stride } else { len } - 1;
        }
        Self {
            s,
            rows,
            at: walk.first,
            step: walk.step,
            weight: walk.weights,
            scout: Scout::new(walk),
            totals: s.pair([0.0; 2]),
            paper: paper::BagCheck::new(dim),
            pattern: D::pattern(s),
            syndrome: 0,
            trail: 0,
            kinds: PhantomData,
        }
    }

    #[inline(always)]
    fn value_bytes(&self) -> usize {
        (self.rows.dim * D::KIND.bits()).div_ceil(8)
    }

    /// Moves past the next `R` indices and returns their rows, unless one is to be skipped. It also
    /// requests the rows of later indices.
    ///
    /// # Safety
    /// There must be `R` more indices.
    #[inline(always)]
    pub(super) unsafe fn take<const R: usize>(&mut self) -> Option<[Row; R]> {
        let mut rows = [Row { index: 0, offset: 0 }; R];
        // SAFETY: the caller's contract.
        unsafe {
            for r in 0..R {
                let index = u32::from_ne_bytes(read(self.at.add(r * self.step)));
                if index >= self.rows.count {
                    cold_path();
                    return None;
                }
                rows[r] = Row { index, offset: index as usize * self.rows.stride };
            }
            self.advance::<R>();
        }
        Some(rows)
    }

    /// Moves past an index that names no row, and past its weight.
    ///
    /// # Safety
    /// There must be a next index.
    #[inline(always)]
    pub(super) unsafe fn skip(&mut self) {
        // SAFETY: the caller's contract; each index has a weight if any has.
        unsafe {
            self.advance::<1>();
            if !self.weight.is_null() {
                self.pass_weight();
            }
        }
    }

    /// # Safety
    /// There must be `R` more indices.
    #[inline(always)]
    unsafe fn advance<const R: usize>(&mut self) {
        // The scalar backend has no way to prefetch.
        if const { S::RESIDENT > 0 } {
            let rows = (&self.rows, self.value_bytes() + Self::PARAM_BYTES);
            // SAFETY: the caller's contract.
            unsafe { self.scout.request::<S, L, VECTORS, R>(self.s, rows, (self.at, self.step)) };
        }
        self.at = self.at.wrapping_add(R * self.step);
    }

    /// # Safety
    /// There must be a next weight.
    #[inline(always)]
    unsafe fn pass_weight(&mut self) {
        // SAFETY: the caller's contract.
        unsafe {
            if L::FULL {
                self.trail = self.trail.wrapping_add(reread(self.weight.cast()));
            }
            self.weight = self.weight.add(1);
        }
    }

    /// Adds `rows` in order to the sums that `get` and `put` reach: `sum = fma(w·scale, q, sum +
    /// w·bias)` for codes, and `fma(w, x, sum)` for floats. With `APART`, each row is a bag of its own,
    /// with no weight.
    ///
    /// # Safety
    /// `rows` must just have come from [`Self::take`].
    #[inline(always)]
    pub(super) unsafe fn add<const R: usize, const APART: bool>(
        &mut self,
        rows: [Row; R],
        get: impl Fn(Slot) -> S::F,
        put: impl Fn(Slot, S::F),
    ) {
        let (s, mut factors) = (self.s, [[self.s.fsplat(0.0); 2]; R]);
        // SAFETY: the caller's contract.
        unsafe {
            if L::TWICE || L::SECOND {
                let (mut rows, weight) = (rows, self.weight.with_addr(opaque(self.weight.addr())));
                for r in 0..R {
                    if L::TWICE {
                        rows[r].offset = opaque(rows[r].offset);
                    }
                    factors[r] = self.params::<true>(rows[r]);
                    if !APART && !weight.is_null() {
                        cold_path();
                        let weight = s.fmirror(s.fsplat(*weight.add(r)));
                        factors[r] = [s.fmul(weight, factors[r][0]), s.fmul(weight, factors[r][1])];
                    }
                }
                self.add_values::<R, APART, true>(rows, factors, &get, &put);
                if L::SECOND {
                    return;
                }
            }
            let mut accounts = [[s.pair([0.0; 2]); 2]; R];
            for r in 0..R {
                factors[r] = self.params::<false>(rows[r]);
                if L::READS_CHECKS {
                    accounts[r] = self.account(rows[r]);
                }
            }
            let mut weights = [1.0; R];
            if !APART && !self.weight.is_null() {
                cold_path();
                for r in 0..R {
                    weights[r] = *self.weight;
                    let weight = s.fsplat(weights[r]);
                    factors[r] = [s.fmul(weight, factors[r][0]), s.fmul(weight, factors[r][1])];
                    if L::FULL {
                        accounts[r][1] =
                            s.pair_mul(accounts[r][1], s.pair([reread(self.weight.cast()); 2]));
                    }
                    self.pass_weight();
                }
            }
            for r in 0..R {
                let [params, counts] = accounts[r];
                if L::FULL {
                    self.totals = s.pair_mul_add(params, counts, self.totals);
                } else if L::PAPER {
                    let ([scale, bias], [count, _]) = (s.pair_lanes(params), s.pair_lanes(counts));
                    self.paper.add_row(
                        weights[r],
                        scale,
                        if Self::FLOATS { 0.0 } else { bias },
                        count as i32,
                    );
                }
            }
            self.add_values::<R, APART, false>(rows, factors, &get, &put);
        }
    }

    /// The scale and the bias of a row, in every lane.
    ///
    /// # Safety
    /// `row` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn params<const MIRROR: bool>(&self, row: Row) -> [S::F; 2] {
        let (s, at) = (self.s, self.rows.params.wrapping_add(row.offset));
        // SAFETY: the table has this row.
        let [scale, bias] = unsafe {
            match Self::PARAM_BYTES {
                0 => [1.0, 0.0],
                4 if MIRROR => s.pair_lanes(s.half_pair(u32::from_le_bytes(read(at)))),
                4 => {
                    // Swapped, so that the checks convert each of the two in another lane.
                    let swapped = u32::from_le_bytes(read(at)).rotate_left(16);
                    let [bias, scale] = s.pair_lanes(s.half_pair(swapped));
                    [scale, bias]
                }
                _ => [f32::from_le_bytes(read(at)), f32::from_le_bytes(read(at.add(4)))],
            }
        };
        [s.fsplat(scale), s.fsplat(bias)]
    }

    /// Two pairs whose product a row adds to its bag's entry, at a weight of 1. They are read apart
    /// from what the sums use, and the weight meets them in another order.
    ///
    /// # Safety
    /// `row` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn account(&self, row: Row) -> [S::Pair; 2] {
        let (s, at) = (self.s, self.rows.params.wrapping_add(row.offset));
        // SAFETY: the table has this row, and its check word.
        unsafe {
            let summary = u32::from_le(reread(self.rows.check(row.index)));
            let (floats, codes) = (FloatSum(summary), s.count_pair(summary.cast_signed()));
            match Self::PARAM_BYTES {
                0 => [s.pair([floats.step(); 2]), s.pair([floats.count() as f32, FloatSum::STEPS])],
                4 => [s.half_pair(u32::from_le(reread(at))), codes],
                _ => [s.single_pair(reread(at)), codes],
            }
        }
    }

    /// The part of [`Self::add`] that goes along the rows. It takes their CRCs once.
    ///
    /// # Safety
    /// `rows` must come from [`Self::take`].
    #[inline(always)]
    unsafe fn add_values<const R: usize, const APART: bool, const MIRROR: bool>(
        &mut self,
        rows: [Row; R],
        factors: [[S::F; 2]; R],
        get: &impl Fn(Slot) -> S::F,
        put: &impl Fn(Slot, S::F),
    ) {
        let (s, table, checks) = (self.s, self.rows, L::FULL && MIRROR == L::SECOND);
        let (whole, len, mut crcs) = (table.dim / LANES, self.value_bytes(), [0; R]);
        let pattern = self.pattern;
        /// Adds vector `$v` of each row, whose values `$values` gives from their address.
        macro_rules! vector {
            ($v:expr, |$r:ident, $at:ident| $values:expr) => {{
                let slot = |row| Slot { twin: MIRROR, row, v: $v };
                let mut sum = (*get)(slot(0));
                for $r in 0..R {
                    let ($at, [scale, bias]) =
                        (table.values.add(rows[$r].offset).add($v * D::STEP), factors[$r]);
                    let total =
                        s.fma(scale, $values, if Self::FLOATS { sum } else { s.fadd(sum, bias) });
                    if APART || $r == R - 1 {
                        (*put)(slot($r), total);
                    }
                    if !APART {
                        sum = total;
                    }
                }
            }};
        }
        macro_rules! whole_vector {
            ($v:expr) => {
                vector!($v, |r, at| {
                    if checks {
                        crcs[r] = self.hash(crcs[r], at, D::STEP);
                    }
                    D::decode::<S, MIRROR>(s, at, pattern)
                })
            };
            // The compiler would not unroll the longest loops, and would then keep the sums in memory.
            (each of $($v:literal)*) => {$(
                if const { $v < VECTORS } {
                    whole_vector!($v);
                }
            )*};
        }
        for r in 0..if checks { R } else { 0 } {
            crcs[r] = word::seed(rows[r].index).into();
            self.trail = self.trail.wrapping_add(crcs[r] as u32);
        }
        // SAFETY: the table has these rows, so their values, parameters and check words can be read.
        // The last, partial vector of a row is decoded in place only if the table goes on that far.
        unsafe {
            if const { VECTORS == 0 } {
                for v in 0..whole {
                    whole_vector!(v);
                }
                if !table.dim.is_multiple_of(LANES) {
                    let mut spare = std::mem::MaybeUninit::<[u8; 64]>::uninit();
                    vector!(whole, |r, at| {
                        let rest = from_raw_parts(at, len - whole * D::STEP);
                        if checks {
                            crcs[r] = s.crc_bytes(crcs[r] as u32, rest).into();
                        }
                        // What follows the values lands in lanes that are never stored.
                        let fits = table.end.offset_from_unsigned(at) >= D::STEP;
                        D::decode::<S, MIRROR>(
                            s,
                            if fits { at } else { spare.write(padded(rest)).as_ptr() },
                            pattern,
                        )
                    });
                }
            }
            whole_vector!(each of 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
            for r in 0..if checks { R } else { 0 } {
                let crc = self.hash(crcs[r], table.params.add(rows[r].offset), Self::PARAM_BYTES);
                let check = reread::<u64>(table.check(rows[r].index));
                self.syndrome |= word::syndrome(s, crc, check.to_ne_bytes());
            }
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

    /// Ends a bag, and starts the next.
    #[inline(always)]
    pub(super) fn close(&mut self, entry: &mut Entry) {
        let (s, empty) = (self.s, paper::BagCheck::new(self.rows.dim));
        if L::FULL {
            entry.totals = s.pair_lanes(std::mem::replace(&mut self.totals, s.pair([0.0; 2])));
            self.trail = self.trail.wrapping_add(self.at.addr() as u32);
        } else if L::PAPER {
            entry.paper = std::mem::replace(&mut self.paper, empty);
        }
    }

    #[inline(always)]
    pub(super) fn evidence(&self) -> Evidence {
        Evidence { syndrome: self.syndrome as u32, trail: self.trail }
    }
}

/// The last bytes of a table, continued with zeros.
#[cold]
#[inline(never)]
fn padded(rest: &[u8]) -> [u8; 64] {
    let mut all = [0; 64];
    all[..rest.len()].copy_from_slice(rest);
    all
}
