//! The inner loop: a few rows are added to a bag, and their CRCs are taken from the same bytes.
//!
//! Rows go four at a time. That gives the CRC unit four independent chains, and loads and stores
//! each accumulator once for four rows, so one loop serves every dimension.

use super::table::{CHECK_BYTES, Checks, Table};
use crate::simd::{LANES, Simd};

/// The rows that are added together.
pub(super) const GROUP: usize = 4;

/// The addresses in a validated [`Table`].
#[derive(Clone, Copy)]
pub(super) struct Rows {
    start: *const u8,
    end: *const u8,
    stride: usize,
    codes_at: usize,
    params_at: usize,
    checks: *const u8,
    checks_stride: usize,
    /// The vectors that a row fills, and the bytes of codes that are left over.
    whole: usize,
    rest: usize,
    /// The bytes of a row to prefetch, and whether its check lies elsewhere and is needed.
    span: usize,
    checks_apart: bool,
}

impl Rows {
    #[inline(always)]
    pub(super) fn new(table: &Table<'_>, checked: bool) -> Self {
        let (format, bytes) = (table.format, table.bytes.as_ptr_range());
        let (checks, checks_stride, inline) = match table.checks {
            Checks::Inline => (bytes.start.wrapping_add(format.row_bytes()), table.stride, true),
            Checks::Beside(checks) => (checks.as_ptr().cast(), CHECK_BYTES, false),
        };
        let whole = format.dim / LANES;
        Self {
            start: bytes.start,
            end: bytes.end,
            stride: table.stride,
            codes_at: format.codes().start,
            params_at: format.params().start,
            checks,
            checks_stride,
            whole,
            rest: format.codes().len() - whole * 2 * format.bits as usize,
            span: format.row_bytes() + if checked && inline { CHECK_BYTES } else { 0 },
            checks_apart: checked && !inline,
        }
    }

    /// How many rows ahead to prefetch, so that enough lines are on their way to hide a miss.
    #[inline(always)]
    pub(super) fn distance(&self) -> usize {
        (4096 / (self.span + 64)).clamp(GROUP, 32)
    }

    #[inline(always)]
    fn row(&self, index: u32) -> *const u8 {
        self.start.wrapping_add(index as usize * self.stride)
    }

    #[inline(always)]
    fn check(&self, index: u32) -> *const u8 {
        self.checks.wrapping_add(index as usize * self.checks_stride)
    }

    #[inline(always)]
    pub(super) fn prefetch<S: Simd, const R: usize>(&self, s: S, indices: &[u32; R]) {
        let mut at = 0;
        while at < self.span - 1 {
            for &index in indices {
                s.prefetch(self.row(index).wrapping_add(at));
            }
            at += 64;
        }
        for &index in indices {
            s.prefetch(self.row(index).wrapping_add(self.span - 1));
        }
        if self.checks_apart {
            for &index in indices {
                s.prefetch(self.check(index));
            }
        }
    }
}

/// What the checks need to know of the rows that were added.
pub(super) struct Added<const R: usize> {
    pub(super) scales: [f32; R],
    pub(super) biases: [f32; R],
    pub(super) code_sums: [i32; R],
    /// Zero if every row matched its check.
    pub(super) syndrome: u32,
}

/// The variant of the loop. Once inlined, its fields are constants.
#[derive(Clone, Copy)]
pub(super) struct Variant {
    pub(super) bits: usize,
    pub(super) half_params: bool,
    pub(super) crc: bool,
}

/// # Safety
/// `at` must be readable for `N` bytes.
#[inline(always)]
unsafe fn read<const N: usize>(at: *const u8) -> [u8; N] {
    // SAFETY: the caller's contract; bytes need no alignment.
    unsafe { at.cast::<[u8; N]>().read() }
}

impl Variant {
    /// The 16 codes at `at`.
    ///
    /// # Safety
    /// `at` must be readable for `2·bits` bytes.
    #[inline(always)]
    unsafe fn decode<S: Simd>(self, s: S, at: *const u8) -> S::F {
        // SAFETY: the caller's contract.
        unsafe {
            match self.bits {
                8 => s.to_f32(s.widen(read(at))),
                4 => s.nibbles(u64::from_le_bytes(read(at))),
                _ => s.crumbs(u32::from_le_bytes(read(at))),
            }
        }
    }

    /// Advances a CRC over the 16 codes at `at`.
    ///
    /// # Safety
    /// As for [`Self::decode`].
    #[inline(always)]
    unsafe fn hash<S: Simd>(self, s: S, crc: u32, at: *const u8) -> u32 {
        // SAFETY: the caller's contract.
        unsafe {
            match self.bits {
                8 => {
                    let crc = s.crc64(crc, u64::from_le_bytes(read(at)));
                    s.crc64(crc, u64::from_le_bytes(read(at.add(8))))
                }
                4 => s.crc64(crc, u64::from_le_bytes(read(at))),
                _ => s.crc32(crc, u32::from_le_bytes(read(at))),
            }
        }
    }

    /// Adds `R` rows to `sums` in order: `sum = fma(w·scale, q, sum + w·bias)`.
    ///
    /// # Safety
    /// `rows` must come from a validated table of this variant's format, which has all `indices`.
    /// `sums` must have a vector for every 16 values of a row, rounded up.
    #[inline(always)]
    pub(super) unsafe fn add<S: Simd, const R: usize>(
        self,
        s: S,
        rows: &Rows,
        (indices, weights): (&[u32; R], Option<&[f32; R]>),
        sums: *mut [f32; LANES],
    ) -> Added<R> {
        let mut added =
            Added { scales: [0.0; R], biases: [0.0; R], code_sums: [0; R], syndrome: 0 };
        let (mut codes, mut crcs) = ([rows.start; R], [0; R]);
        let (mut scales, mut biases) = ([s.fsplat(0.0); R], [s.fsplat(0.0); R]);
        let step = 2 * self.bits;
        // SAFETY: the table has these rows, so their codes, parameters and checks can be read. The
        // last, partial vector of a row is decoded in place only if the table goes on that far.
        unsafe {
            for r in 0..R {
                let params = rows.row(indices[r]).add(rows.params_at);
                let [scale, bias] = if self.half_params {
                    s.halves(u32::from_le_bytes(read(params)))
                } else {
                    [f32::from_le_bytes(read(params)), f32::from_le_bytes(read(params.add(4)))]
                };
                (added.scales[r], added.biases[r]) = (scale, bias);
                (scales[r], biases[r]) = match weights {
                    Some(w) => (s.fsplat(w[r] * scale), s.fsplat(w[r] * bias)),
                    None => (s.fsplat(scale), s.fsplat(bias)),
                };
                (codes[r], crcs[r]) = (rows.row(indices[r]).add(rows.codes_at), !indices[r]);
            }
            for v in 0..rows.whole {
                let mut sum = s.fload(&*sums.add(v));
                for r in 0..R {
                    let at = codes[r].add(v * step);
                    sum = s.fma(scales[r], self.decode(s, at), s.fadd(sum, biases[r]));
                    if self.crc {
                        crcs[r] = self.hash(s, crcs[r], at);
                    }
                }
                *sums.add(v) = s.flanes(sum);
            }
            if rows.rest != 0 {
                let mut sum = s.fload(&*sums.add(rows.whole));
                for r in 0..R {
                    let at = codes[r].add(rows.whole * step);
                    let rest = std::slice::from_raw_parts(at, rows.rest);
                    // What follows the codes lands in lanes that are never stored.
                    let values = if rows.end.offset_from_unsigned(at) >= step {
                        self.decode(s, at)
                    } else {
                        self.decode(s, s.padded::<LANES>(rest).as_ptr())
                    };
                    sum = s.fma(scales[r], values, s.fadd(sum, biases[r]));
                    if self.crc {
                        crcs[r] = s.crc_bytes(crcs[r], rest);
                    }
                }
                *sums.add(rows.whole) = s.flanes(sum);
            }
            for r in 0..R {
                let check = rows.check(indices[r]);
                added.code_sums[r] = i32::from_le_bytes(read(check));
                if self.crc {
                    let params = codes[r].sub(rows.codes_at).add(rows.params_at);
                    let crc = if self.half_params {
                        s.crc32(crcs[r], u32::from_le_bytes(read(params)))
                    } else {
                        s.crc64(crcs[r], u64::from_le_bytes(read(params)))
                    };
                    // A CRC that goes on over its own right value ends at zero.
                    added.syndrome |= s.crc64(crc, u64::from_le_bytes(read(check)));
                }
            }
        }
        added
    }
}
