//! One step of every loop: a row is found, added to some sums, and checked on the way.

use super::chunk::{Chunk, Entry};
use super::decode::{Decoder, read};
use super::prefetch::Addresses;
use super::word::{self, FloatSum, PRUNED};
use crate::simd::{LANES, RowOps, hidden};
use abft_core::paper;
use std::hint::cold_path;
use std::marker::PhantomData;
use std::slice::from_raw_parts;

/// What a loop does with the rows.
pub(super) type Pass = u8;
/// Writes the sums.
pub(super) const WRITE: Pass = 0;
/// Writes the sums, and computes the rows' CRCs, the expected sums and the index checksum.
pub(super) const EXPECT: Pass = 1;
/// Computes the rows' CRCs, computes the sums again in other lanes, and compares them with those written.
pub(super) const CONFIRM: Pass = 2;
/// As [`CONFIRM`], but after [`EXPECT`], which has taken the CRCs.
pub(super) const REPEAT: Pass = 3;
/// Writes the sums, and keeps the paper's expected total of each bag.
pub(super) const PAPER: Pass = 4;

/// Whether `pass` is a second computation.
pub(super) const fn is_second(pass: Pass) -> bool {
    pass == CONFIRM || pass == REPEAT
}

const fn takes_crcs(pass: Pass) -> bool {
    pass == EXPECT || pass == CONFIRM
}

const fn reads_words(pass: Pass) -> bool {
    takes_crcs(pass) || pass == PAPER
}

/// The bytes of values from which rows have [bursts](Reader::prefetch_pages). Shorter rows lose by them.
const BURSTS_FROM: usize = 128;

/// What a loop has seen.
#[derive(Clone, Copy, Default)]
pub(super) struct Evidence {
    /// For [`EXPECT`], the index checksum: the sum of each row's CRC seed, the bits of each weight, and the
    /// address at which each bag ended. For a second computation, 0 unless an index was outside the
    /// table.
    pub(super) index_checksum: u32,
    /// Whether a row did not match its check word.
    pub(super) bad_row: bool,
    /// Whether a second computation gave other bits.
    pub(super) differs: bool,
    /// How many joined features the loop has left out. It stops after the first feature that fails a check.
    pub(super) left: u16,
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
    // SAFETY: `at` is readable as a `T`, and the wrapper needs no alignment.
    unsafe { at.cast::<Unaligned<T>>().read_volatile().0 }
}

/// A row of the table that is being added.
#[derive(Clone, Copy)]
pub(super) struct Row<S: RowOps> {
    values: *const u8,
    params: *const u8,
    word: *const u8,
    /// Its scale and its bias times its weight, in every lane.
    factors: [S::F; 2],
    crc: u64,
}

/// Walks the indices of a chunk, for one kind of row and one pass. The rows are `WIDTH` whole vectors,
/// or of any length if that is 0.
pub(super) struct Reader<S: RowOps, D, const PASS: Pass, const WIDTH: usize> {
    s: S,
    table: Addresses,
    /// The number of rows, and the end of their memory.
    count: u32,
    limit: *const u8,
    /// The values in a row, where they start, and where its scale and bias do.
    pub(super) dim: usize,
    values: usize,
    params: usize,
    /// The next index, and the bytes from one to the next.
    pub(super) at: *const u8,
    step: usize,
    /// The indices below `far` have one that is `ahead` bytes further on, whose row is prefetched.
    far: *const u8,
    ahead: usize,
    /// The index at which the next burst is due, if these rows have bursts.
    burst: Option<*const u8>,
    /// The weight of the index at address a is at `weights + (a >> shift)`, if there are any. So rows
    /// without weights spend no register on them.
    weighted: bool,
    weights: *const u8,
    shift: u32,
    /// The expected sum of the bag so far.
    entry: S::Pair,
    /// The paper's expected total of the bag so far, in a [`PAPER`] pass.
    paper: paper::BagCheck,
    /// See [`Decoder::pattern`].
    pattern: S::I,
    syndrome: u64,
    index_checksum: u32,
    kind: PhantomData<D>,
}

impl<S: RowOps, D: Decoder, const PASS: Pass, const WIDTH: usize> Reader<S, D, PASS, WIDTH> {
    /// `DENSE` is as in [`SHAPES`](super::plan::SHAPES).
    #[inline(always)]
    pub(super) fn new<const DENSE: bool>(s: S, chunk: &Chunk<'_>) -> Self {
        let (feature, plan) = (chunk.feature, chunk.feature.plan);
        let far = if chunk.ahead == 0 { 0 } else { chunk.rest.stop.saturating_sub(chunk.ahead) };
        let dim = if WIDTH == 0 { plan.dim() } else { WIDTH * LANES };
        let [values, params] = match D::PARAMS_FIRST {
            None if !DENSE => [plan.values as usize, plan.params as usize],
            Some(true) => [D::PARAM_BYTES, 0],
            _ => [0, D::bytes(dim)],
        };
        let (first, shift) = (
            feature.lookups.weights.unwrap_or_default().as_ptr().cast::<u8>(),
            (chunk.step / 8) as u32,
        );
        Self {
            s,
            table: if DENSE {
                Addresses::dense(feature, D::bytes(dim) + D::PARAM_BYTES)
            } else {
                Addresses::new(feature)
            },
            count: plan.rows,
            limit: feature.rows.as_ptr_range().end,
            dim,
            values,
            params,
            at: chunk.address(chunk.bags.start),
            step: chunk.step,
            far: chunk.address(far.max(chunk.bags.start)),
            ahead: chunk.ahead * chunk.step,
            burst: (D::bytes(dim) >= BURSTS_FROM).then(|| chunk.address(chunk.bags.start)),
            weighted: feature.lookups.weights.is_some(),
            weights: first.wrapping_sub(chunk.origin.addr() >> shift),
            shift,
            entry: s.pair([0.0; 2]),
            paper: paper::BagCheck::new(dim),
            pattern: D::pattern(s),
            syndrome: 0,
            index_checksum: 0,
            kind: PhantomData,
        }
    }

    /// The next `N` indices, if they all lie below `end`, and name rows.
    ///
    /// # Safety
    /// `end` must not lie past the indices of the chunk and of the bags that follow it.
    #[inline(always)]
    pub(super) unsafe fn peek<const N: usize>(&self, end: *const u8) -> Option<[u32; N]> {
        if self.at.wrapping_add((N - 1) * self.step) >= end {
            return None;
        }
        let mut indices = [0; N];
        for later in 0..N {
            // SAFETY: this index lies below `end`.
            indices[later] = u32::from_ne_bytes(unsafe { read(self.at.add(later * self.step)) });
            if indices[later] >= self.count {
                cold_path();
                return None;
            }
        }
        Some(indices)
    }

    /// Moves past the next `N` indices, and returns the address of the first. It also prefetches the
    /// rows of as many later ones.
    #[inline(always)]
    fn advance<const N: usize>(&mut self) -> *const u8 {
        let (at, size) =
            (self.at, (D::bytes(self.dim) + D::PARAM_BYTES, const { reads_words(PASS) }));
        // Otherwise the compiler keeps a pointer of its own for each use, and runs out of registers.
        self.at = hidden(at.wrapping_add(N * self.step));
        if self.at <= self.far {
            if let Some(due) = self.burst
                && const { WIDTH == 0 || WIDTH * D::STEP >= BURSTS_FROM }
                && at >= due
            {
                cold_path();
                self.burst = Some(self.prefetch_pages(at));
            }
            let mut later = at.wrapping_add(self.ahead);
            for _ in 0..N {
                // SAFETY: each index below `far` has one that is `ahead` of it.
                let index = u32::from_ne_bytes(unsafe { read(later) });
                self.table.prefetch::<S, WIDTH>(self.s, index, size);
                later = later.wrapping_add(self.step);
            }
        }
        at
    }

    /// Prefetches one line of each of the next few rows that are yet to be prefetched, and returns where
    /// the next such *burst* is due.
    ///
    /// Page walks overlap only if their prefetches are issued close together, and with long rows too
    /// much work lies between the ordinary prefetches.
    #[inline(always)]
    fn prefetch_pages(&self, mut at: *const u8) -> *const u8 {
        let end = at.wrapping_add(self.ahead / 2).min(self.far);
        while at < end {
            // SAFETY: each index below `far` has one that is `ahead` of it.
            let index = u32::from_ne_bytes(unsafe { read(at.add(self.ahead)) });
            self.s.prefetch::<false>(self.table.row(index));
            if const { reads_words(PASS) } && !self.table.dense {
                self.s.prefetch::<false>(self.table.word(index));
            }
            at = hidden(at.wrapping_add(self.step));
        }
        at
    }

    /// Moves past an index that names no row.
    ///
    /// # Safety
    /// There must be a next index.
    #[inline(always)]
    pub(super) unsafe fn skip(&mut self) {
        let at = self.advance::<1>();
        // SAFETY: there is this index, with its weight if any has one.
        unsafe {
            if const { is_second(PASS) } {
                self.index_checksum |= u32::from_ne_bytes(read(at)) ^ PRUNED;
            } else if const { PASS == EXPECT } && self.weighted {
                self.index_checksum = self.index_checksum.wrapping_add(reread(self.weight(at)));
            }
        }
    }

    /// Moves past the next `N` indices, and returns their rows. Without `WEIGHTS` they have no weights.
    ///
    /// # Safety
    /// `indices` must be what [`Self::peek`] has just found.
    #[inline(always)]
    pub(super) unsafe fn take<const N: usize, const WEIGHTS: bool>(
        &mut self,
        indices: [u32; N],
    ) -> [Row<S>; N] {
        let (s, at, nowhere) = (self.s, self.advance::<N>(), std::ptr::null());
        let blank = Row {
            values: nowhere,
            params: nowhere,
            word: nowhere,
            factors: [s.fsplat(0.0); 2],
            crc: 0,
        };
        let (mut rows, mut accounts) = ([blank; N], [[self.entry; 2]; N]);
        // SAFETY: each of these rows exists, with its parameters and its check word. Each index has
        // a weight if any has.
        unsafe {
            for r in 0..N {
                let (start, word) = (self.table.row(indices[r]), self.table.word(indices[r]));
                let (values, params) = (start.add(self.values), start.add(self.params));
                let crc = word::seed(indices[r]).into();
                rows[r] = Row { values, params, word, factors: self.factors(params), crc };
                if const { PASS == EXPECT } {
                    accounts[r] = self.account(params, word);
                }
            }
            if const { WEIGHTS } && self.weighted {
                cold_path();
                for r in 0..N {
                    let weight = self.weight(at).add(4 * r);
                    let by = s.fsplat(f32::from_ne_bytes(read(weight)));
                    // Hide that the lanes are equal. Otherwise both passes would multiply in lane 0.
                    let by = if const { is_second(PASS) } { s.fmirror(by) } else { by };
                    rows[r].factors =
                        [s.fmul(by, rows[r].factors[0]), s.fmul(by, rows[r].factors[1])];
                    if const { PASS == EXPECT } {
                        accounts[r][1] = s.pair_mul(accounts[r][1], s.pair([reread(weight); 2]));
                        self.index_checksum = self.index_checksum.wrapping_add(reread(weight));
                    } else if const { PASS == PAPER } {
                        self.add_to_paper(&rows[r], reread(weight));
                    }
                }
            } else if const { PASS == PAPER } {
                for r in 0..N {
                    self.add_to_paper(&rows[r], 1.0);
                }
            }
        }
        if const { PASS == EXPECT } {
            for r in 0..N {
                self.entry = s.pair_mul_add(accounts[r][0], accounts[r][1], self.entry);
                self.index_checksum = self.index_checksum.wrapping_add(rows[r].crc as u32);
            }
        }
        rows
    }

    /// The address of the weight of the index at `at`.
    #[inline(always)]
    fn weight(&self, at: *const u8) -> *const u8 {
        self.weights.wrapping_add(at.addr() >> self.shift)
    }

    /// The scale and the bias at `at`, in every lane.
    ///
    /// # Safety
    /// `at` must be the parameters of a row.
    #[inline(always)]
    unsafe fn factors(&self, at: *const u8) -> [S::F; 2] {
        let s = self.s;
        // SAFETY: a row has `PARAM_BYTES` of parameters.
        let [scale, bias] = unsafe {
            if const { D::PARAM_BYTES == 0 } {
                [1.0, 0.0]
            } else if const { D::PARAM_BYTES == 8 } {
                [f32::from_le_bytes(read(at)), f32::from_le_bytes(read(at.add(4)))]
            } else if const { is_second(PASS) } {
                s.pair_lanes(s.half_pair(u32::from_le_bytes(read(at))))
            } else {
                // Swapped, so that the checks convert each of the two in another lane.
                let swapped = u32::from_le_bytes(read(at)).rotate_left(16);
                let [bias, scale] = s.pair_lanes(s.half_pair(swapped));
                [scale, bias]
            }
        };
        [s.fsplat(scale), s.fsplat(bias)]
    }

    /// Two pairs whose product a row adds to its bag's expected sum, at a weight of 1. They are loaded
    /// separately from the values for the sums, and are multiplied by the weight in another order.
    ///
    /// # Safety
    /// These must be the parameters and the check word of a row.
    #[inline(always)]
    unsafe fn account(&self, params: *const u8, word: *const u8) -> [S::Pair; 2] {
        let s = self.s;
        // SAFETY: a row has `PARAM_BYTES` of parameters, and its word starts with four of summary.
        unsafe {
            let summary = u32::from_le(reread(word));
            if const { D::PARAM_BYTES == 0 } {
                let sum = FloatSum(summary);
                [s.pair([sum.step(); 2]), s.pair([sum.count() as f32, FloatSum::STEPS])]
            } else if const { D::PARAM_BYTES == 4 } {
                [s.half_pair(u32::from_le(reread(params))), s.count_pair(summary.cast_signed())]
            } else {
                [s.single_pair(reread(params)), s.count_pair(summary.cast_signed())]
            }
        }
    }

    /// Adds a row to the paper's expected total. The scale of a row of floats is its step.
    #[inline(always)]
    fn add_to_paper(&mut self, &Row { params, word, .. }: &Row<S>, weight: f32) {
        let s = self.s;
        // SAFETY: only `take` makes a row, from one that has its parameters and its check word.
        unsafe {
            let summary = u32::from_le_bytes(read(word));
            if const { D::PARAM_BYTES == 0 } {
                let sum = FloatSum(summary);
                return self.paper.add_row(weight, sum.step(), 0.0, sum.count());
            }
            let [scale, bias] = if const { D::PARAM_BYTES == 4 } {
                s.pair_lanes(s.half_pair(u32::from_le(reread(params))))
            } else {
                [f32::from_le_bytes(read(params)), f32::from_le_bytes(read(params.add(4)))]
            };
            self.paper.add_row(weight, scale, bias, summary.cast_signed());
        }
    }

    /// `sum` with whole vector `v` of `row` added. The vectors of a row must come in order.
    ///
    /// # Safety
    /// The row must have that vector.
    #[inline(always)]
    pub(super) unsafe fn add(&self, row: &mut Row<S>, v: usize, sum: S::F) -> S::F {
        // SAFETY: the vector has `STEP` bytes.
        unsafe {
            let at = row.values.add(v * D::STEP);
            if const { takes_crcs(PASS) } {
                row.crc = self.hash(row.crc, at, D::STEP);
            }
            self.decoded(row, at, sum)
        }
    }

    /// As [`Self::add`], for the values that follow the last whole vector.
    #[inline(always)]
    pub(super) fn add_rest(&self, row: &mut Row<S>, sum: S::F) -> S::F {
        let whole = self.dim / LANES * D::STEP;
        // SAFETY: the row has these bytes. A vector is decoded in place only if the table goes on
        // that far, and what follows the values lands in lanes that are never stored.
        unsafe {
            let rest = from_raw_parts(row.values.add(whole), D::bytes(self.dim) - whole);
            if const { takes_crcs(PASS) } {
                row.crc = self.s.crc_bytes(row.crc as u32, rest).into();
            }
            let (mut at, mut padded) =
                (row.values.add(whole), std::mem::MaybeUninit::<[u8; 64]>::uninit());
            if self.limit.offset_from_unsigned(at) < D::STEP {
                cold_path();
                let padded = padded.write([0; 64]);
                // Volatile reads keep this from becoming a call, which would spill the sums.
                for (to, from) in padded.iter_mut().zip(rest) {
                    *to = reread(from);
                }
                at = padded.as_ptr();
            }
            self.decoded(row, at, sum)
        }
    }

    /// `fma(w·scale, q, sum + w·bias)` for codes, and `fma(w, x, sum)` for floats.
    ///
    /// # Safety
    /// `at` must be readable for `STEP` bytes.
    #[inline(always)]
    unsafe fn decoded(&self, row: &Row<S>, at: *const u8, sum: S::F) -> S::F {
        let s = self.s;
        // SAFETY: `at` is readable for `STEP` bytes.
        let values = unsafe {
            if const { is_second(PASS) } {
                D::decode::<S, true>(s, at, self.pattern)
            } else {
                D::decode::<S, false>(s, at, self.pattern)
            }
        };
        s.fma(
            row.factors[0],
            values,
            if const { D::PARAM_BYTES == 0 } { sum } else { s.fadd(sum, row.factors[1]) },
        )
    }

    /// Compares a row's CRC with its check word, once all its values have been added.
    #[inline(always)]
    pub(super) fn end_row(&mut self, row: Row<S>) {
        if const { takes_crcs(PASS) } {
            // SAFETY: only `take` makes a row, from one that has its parameters and its check word.
            let (crc, word) = unsafe {
                (self.hash(row.crc, row.params, D::PARAM_BYTES), reread::<u64>(row.word))
            };
            self.syndrome |= word::syndrome(self.s, crc, word.to_ne_bytes());
        }
    }

    /// Advances a CRC over `len` bytes: 4, or a multiple of 8.
    ///
    /// # Safety
    /// `at` must be readable for that many.
    #[inline(always)]
    unsafe fn hash(&self, mut crc: u64, at: *const u8, len: usize) -> u64 {
        // SAFETY: no read goes past `len` bytes.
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

    /// Ends a bag in a [`EXPECT`] pass, and returns its expected sum.
    #[inline(always)]
    pub(super) fn end_bag(&mut self) -> Entry {
        self.index_checksum = self.index_checksum.wrapping_add(self.at.addr() as u32);
        self.s.pair_lanes(std::mem::replace(&mut self.entry, self.s.pair([0.0; 2])))
    }

    /// Ends a bag in a [`PAPER`] pass, and returns its expected total.
    #[inline(always)]
    pub(super) fn end_paper_bag(&mut self) -> paper::BagCheck {
        std::mem::replace(&mut self.paper, paper::BagCheck::new(self.dim))
    }

    #[inline(always)]
    pub(super) fn evidence(&self, differs: bool) -> Evidence {
        Evidence {
            index_checksum: self.index_checksum,
            bad_row: self.syndrome != 0,
            differs,
            left: 0,
        }
    }
}
