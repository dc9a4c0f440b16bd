//! The inner loop: the rows of one bag are added up, and their CRCs are taken on the way.
//!
//! Where a dense table's rows are a power of two of vectors that fit the registers, the sums stay
//! there. Otherwise they are in memory, and are loaded and stored once for four rows. Taking several
//! rows at a time also gives the CRC unit independent chains.

use super::table::{CHECK_BYTES, Checks};
use super::{Bits, Check, Pool, RowLayout};
use crate::simd::{LANES, Simd};
use abft_core::paper;
use std::ops::Range;

/// The sums of 16 dimensions.
pub(super) type Sums = [f32; LANES];

/// A validated [`Pool`], as addresses.
#[derive(Clone, Copy)]
pub(super) struct Rows {
    indices: *const u32,
    weights: *const f32,
    /// The parts of row 0.
    start: *const u8,
    codes: *const u8,
    params: *const u8,
    check: *const u8,
    stride: usize,
    check_stride: usize,
    /// Whether each check follows its row.
    inline: bool,
    end: *const u8,
    dim: usize,
    /// How many positions ahead rows are prefetched, and the positions that have a row there.
    pub(super) ahead: usize,
    prefetching: usize,
}

/// What the rows of a bag add to its checks.
pub(super) struct Ledger {
    /// `Σ w·scale·Σq` and `Σ w·bias`.
    pub(super) totals: [f64; 2],
    pub(super) paper: paper::BagCheck,
    pub(super) rows_match: bool,
}

/// Overwrites the sums with those of the rows at some positions, in the order of
/// [`Simd::nibbles`] for 4-bit codes.
///
/// # Safety
/// The function and the [`Rows`] must come from [`prepare`], on a pool that is still borrowed and
/// has these positions. There must be sums for every value of a row.
pub(super) type Accumulate<S> = unsafe fn(S, &Rows, Range<usize>, &mut [Sums]) -> Ledger;

/// Rows longer than `NEAR_FROM` bytes are also moved to the first-level cache, `NEAR` rows ahead.
/// Missing it line after line would set the hardware prefetching the rows behind them.
const NEAR: usize = 12;
const NEAR_FROM: usize = 64;

const OFF: u8 = 0;
const PAPER: u8 = 1;
const FULL: u8 = 2;

/// The addresses in a validated pool, and the loop that suits it.
pub(super) fn prepare<S: Simd>(pool: &Pool<'_>) -> (Rows, Accumulate<S>) {
    let (table, format) = (&pool.table, pool.table.format);
    let Range { start, end } = table.bytes.as_ptr_range();
    let (check, check_stride) = match table.checks {
        Checks::Inline => (start.wrapping_add(format.row_bytes()), table.stride),
        Checks::Beside(checks) => (checks.as_ptr().cast(), CHECK_BYTES),
    };
    // About two hundred lines on their way keep the memory system busy.
    let ahead = if pool.prefetch { (12_000 / (format.row_bytes() + 64)).max(NEAR) } else { 0 };
    let rows = Rows {
        indices: pool.indices.as_ptr(),
        weights: pool.weights.unwrap_or_default().as_ptr(),
        start,
        codes: start.wrapping_add(format.codes().start),
        params: start.wrapping_add(format.params().start),
        check,
        stride: table.stride,
        check_stride,
        inline: matches!(table.checks, Checks::Inline),
        end,
        dim: format.dim,
        ahead,
        prefetching: if pool.prefetch { pool.indices.len().saturating_sub(ahead) } else { 0 },
    };

    macro_rules! choose {
        ($bits:literal, $half:literal) => {
            match (pool.check, pool.weights.is_some()) {
                (Check::Off, false) => choose!($bits, $half, OFF, false),
                (Check::Off, true) => choose!($bits, $half, OFF, true),
                (Check::Paper(_), false) => choose!($bits, $half, PAPER, false),
                (Check::Paper(_), true) => choose!($bits, $half, PAPER, true),
                (Check::Full, false) => choose!($bits, $half, FULL, false),
                (Check::Full, true) => choose!($bits, $half, FULL, true),
            }
        };
        ($($constant:tt),*) => {
            Loop::<S, $($constant),*>::suited_to(&rows)
        };
    }
    let accumulate = match (format.bits, format.layout) {
        (Bits::Eight, RowLayout::Fused) => choose!(8, false),
        (Bits::Eight, RowLayout::Tbe) => choose!(8, true),
        (Bits::Four, _) => choose!(4, true),
        (Bits::Two, _) => choose!(2, true),
    };
    (rows, accumulate)
}

impl Rows {
    /// Requests the `len` bytes of a row, and its check if that is needed.
    #[inline(always)]
    pub(super) fn prefetch<S: Simd, const FAR: bool>(
        &self,
        s: S,
        index: u32,
        len: usize,
        checked: bool,
    ) {
        let row = self.start.wrapping_add(index as usize * self.stride);
        let len = if checked && self.inline { len + CHECK_BYTES } else { len };
        // Contiguous rows are as aligned as their length, so no line starts behind `last`.
        let (mut at, last) = (0, len - (1 << len.trailing_zeros().min(6)));
        while at < last {
            s.prefetch::<FAR>(row.wrapping_add(at));
            at += 64;
        }
        s.prefetch::<FAR>(row.wrapping_add(last));
        if checked && !self.inline {
            s.prefetch::<FAR>(self.check.wrapping_add(index as usize * self.check_stride));
        }
    }
}

/// # Safety
/// `at` must be readable for `N` bytes.
#[inline(always)]
unsafe fn read<const N: usize>(at: *const u8) -> [u8; N] {
    // SAFETY: the caller's contract; bytes need no alignment.
    unsafe { at.cast::<[u8; N]>().read() }
}

/// A read for a check. Being volatile, it is not merged with the other load of the same bytes,
/// which would cost slow moves between registers.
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

/// The state of the loop for codes of `BITS`, f16 or f32 parameters, and one check.
struct Loop<S: Simd, const BITS: usize, const HALF: bool, const CHECK: u8, const WEIGHTED: bool> {
    s: S,
    rows: Rows,
    totals: S::Pair,
    paper: paper::BagCheck,
    /// Zero while every row has matched its check.
    syndrome: u64,
}

impl<S: Simd, const BITS: usize, const HALF: bool, const CHECK: u8, const WEIGHTED: bool>
    Loop<S, BITS, HALF, CHECK, WEIGHTED>
{
    /// The bytes of 16 codes.
    const STEP: usize = 2 * BITS;

    const PARAM_BYTES: usize = if HALF { 4 } else { 8 };

    /// The stride of rows that are followed by their checks and nothing else.
    const fn dense_stride(dim: usize) -> usize {
        (dim * BITS).div_ceil(8) + Self::PARAM_BYTES + CHECK_BYTES
    }

    fn suited_to(rows: &Rows) -> Accumulate<S> {
        match rows.dim {
            dim if !rows.inline || rows.stride != Self::dense_stride(dim) => {
                Self::accumulate::<0, 4>
            }
            16 if const { S::RESIDENT >= 1 } => Self::accumulate::<1, 1>,
            32 if const { S::RESIDENT >= 2 } => Self::accumulate::<2, 2>,
            64 if const { S::RESIDENT >= 4 } => Self::accumulate::<4, 4>,
            128 if const { S::RESIDENT >= 8 } => Self::accumulate::<8, 4>,
            256 if const { S::RESIDENT >= 16 } => Self::accumulate::<16, 4>,
            _ => Self::accumulate::<0, 4>,
        }
    }

    /// An [`Accumulate`] that takes `GROUP` rows at a time, and keeps the sums in `VECTORS`
    /// registers, or in memory if that is 0. Registers need a dense stride and inline checks.
    ///
    /// # Safety
    /// As for [`Accumulate`].
    unsafe fn accumulate<const VECTORS: usize, const GROUP: usize>(
        s: S,
        rows: &Rows,
        positions: Range<usize>,
        sums: &mut [Sums],
    ) -> Ledger {
        s.enter(
            #[inline(always)]
            || {
                let mut rows = *rows;
                if VECTORS != 0 {
                    // The same values as constants. Multiplying by a stride that is not one would
                    // take turns with the CRC on the same unit.
                    rows.dim = VECTORS * LANES;
                    rows.stride = Self::dense_stride(rows.dim);
                    (rows.inline, rows.check_stride) = (true, rows.stride);
                    rows.check = rows.start.wrapping_add(rows.stride - CHECK_BYTES);
                }
                let paper = paper::BagCheck::new(rows.dim);
                let mut this = Self { s, rows, totals: s.pair([0.0; 2]), paper, syndrome: 0 };
                let mut resident = [s.fsplat(0.0); VECTORS];
                let target = if VECTORS == 0 {
                    sums.fill([0.0; LANES]);
                    sums.as_mut_ptr().cast()
                } else {
                    resident.as_mut_ptr()
                };
                let mut at = positions.start;
                // SAFETY: the caller's contract. `target` has a vector for every 16 values.
                unsafe {
                    while at + GROUP <= positions.end {
                        this.add::<GROUP>(at, target);
                        at += GROUP;
                    }
                    while GROUP > 1 && at < positions.end {
                        this.add::<1>(at, target);
                        at += 1;
                    }
                }
                let sums = &mut sums[..VECTORS];
                for v in 0..VECTORS {
                    sums[v] = s.flanes(resident[v]);
                }
                let totals = s.pair_lanes(this.totals);
                Ledger { totals, paper: this.paper, rows_match: this.syndrome == 0 }
            },
        )
    }

    /// The 16 codes at `at`.
    ///
    /// # Safety
    /// `at` must be readable for `STEP` bytes.
    #[inline(always)]
    unsafe fn decode(&self, at: *const u8) -> S::F {
        // SAFETY: the caller's contract.
        unsafe {
            match BITS {
                8 => self.s.to_f32(self.s.widen(read(at))),
                4 => self.s.nibbles(u64::from_le_bytes(read(at))),
                _ => self.s.crumbs(u32::from_le_bytes(read(at))),
            }
        }
    }

    /// Advances a CRC over `len` bytes: 4, 8 or 16.
    ///
    /// # Safety
    /// `at` must be readable for that many.
    #[inline(always)]
    unsafe fn hash(&self, crc: u64, at: *const u8, len: usize) -> u64 {
        let s = self.s;
        // SAFETY: the caller's contract.
        unsafe {
            match len {
                _ if CHECK != FULL => 0,
                4 => s.crc32(crc as u32, u32::from_le(reread(at))).into(),
                8 => s.crc64(crc, u64::from_le(reread(at))),
                _ => {
                    s.crc64(s.crc64(crc, u64::from_le(reread(at))), u64::from_le(reread(at.add(8))))
                }
            }
        }
    }

    /// Adds the `R` rows from position `at` to `sums` in order: `sum = fma(w·scale, q, sum + w·bias)`.
    ///
    /// # Safety
    /// As for [`Accumulate`].
    #[inline(always)]
    unsafe fn add<const R: usize>(&mut self, at: usize, sums: *mut S::F) {
        let (s, rows) = (self.s, self.rows);
        let (whole, code_bytes) = (rows.dim / LANES, (rows.dim * BITS).div_ceil(8));
        let (mut offsets, mut crcs) = ([0; R], [0; R]);
        let (mut scales, mut biases) = ([s.fsplat(0.0); R], [s.fsplat(0.0); R]);
        // SAFETY: the pool has these positions, and those `ahead` of any below `prefetching`. Its
        // table has the rows that they name, so their codes, parameters and checks can be read. The
        // last, partial vector of a row is decoded in place only if the table goes on that far.
        unsafe {
            if at + R <= rows.prefetching {
                let (len, coming) = (code_bytes + Self::PARAM_BYTES, rows.indices.add(at));
                for r in 0..R {
                    rows.prefetch::<S, true>(s, *coming.add(r + rows.ahead), len, CHECK != OFF);
                    if len > NEAR_FROM {
                        rows.prefetch::<S, false>(s, *coming.add(r + NEAR), len, CHECK != OFF);
                    }
                }
            }
            for r in 0..R {
                let index = *rows.indices.add(at + r);
                (offsets[r], crcs[r]) = (index as usize * rows.stride, u64::from(!index));
                let params = rows.params.add(offsets[r]);
                let [scale, bias] = if HALF {
                    s.halves(u32::from_le_bytes(read(params)))
                } else {
                    [f32::from_le_bytes(read(params)), f32::from_le_bytes(read(params.add(4)))]
                };
                let weight = if WEIGHTED { *rows.weights.add(at + r) } else { 1.0 };
                (scales[r], biases[r]) = (s.fsplat(weight * scale), s.fsplat(weight * bias));
                if CHECK != OFF {
                    let check = rows.check.add(index as usize * rows.check_stride);
                    // Read apart, f32 parameters are broadcast straight from memory.
                    let params = if HALF || CHECK == PAPER || cfg!(target_endian = "big") {
                        [scale, bias]
                    } else {
                        bytemuck::cast(reread::<f64>(params))
                    };
                    self.account(weight, params, i32::from_le_bytes(read(check)));
                }
            }
            for v in 0..whole {
                let mut sum = sums.add(v).read_unaligned();
                for r in 0..R {
                    let codes = rows.codes.add(offsets[r]).add(v * Self::STEP);
                    sum = s.fma(scales[r], self.decode(codes), s.fadd(sum, biases[r]));
                    crcs[r] = self.hash(crcs[r], codes, Self::STEP);
                }
                sums.add(v).write_unaligned(sum);
            }
            if !rows.dim.is_multiple_of(LANES) {
                let mut sum = sums.add(whole).read_unaligned();
                for r in 0..R {
                    let codes = rows.codes.add(offsets[r]).add(whole * Self::STEP);
                    let rest = std::slice::from_raw_parts(codes, code_bytes - whole * Self::STEP);
                    // What follows the codes lands in lanes that are never stored.
                    let values = if rows.end.offset_from_unsigned(codes) >= Self::STEP {
                        self.decode(codes)
                    } else {
                        self.decode(s.padded::<LANES>(rest).as_ptr())
                    };
                    sum = s.fma(scales[r], values, s.fadd(sum, biases[r]));
                    if CHECK == FULL {
                        crcs[r] = s.crc_bytes(crcs[r] as u32, rest).into();
                    }
                }
                sums.add(whole).write_unaligned(sum);
            }
            for r in 0..R {
                let crc = self.hash(crcs[r], rows.params.add(offsets[r]), Self::PARAM_BYTES);
                let check =
                    rows.check.wrapping_add(*rows.indices.add(at + r) as usize * rows.check_stride);
                // A CRC that goes on over its own right value ends at zero.
                self.syndrome |= self.hash(crc, check, CHECK_BYTES);
            }
        }
    }

    /// Adds a row to the expected total. It multiplies by the weight on its own, in f64, so it
    /// shares no rounded product with the sums.
    #[inline(always)]
    fn account(&mut self, weight: f32, params: [f32; 2], code_sum: i32) {
        let s = self.s;
        if CHECK == PAPER {
            return self.paper.add_row(weight, params[0], params[1], code_sum);
        }
        let mut params = s.widen_pair(params);
        if WEIGHTED {
            params = s.pair_mul(params, s.widen_pair([weight; 2]));
        }
        self.totals = s.pair_mul_add(params, s.pair([code_sum.into(), 1.0]), self.totals);
    }
}
