//! The keys of [`abft_core::gemm::key`] as vectors, and keyed sums over them.

use crate::simd::{DotOps, LANES};
use abft_core::gemm::key;

/// The columns whose keys are looked up. Further ones are computed.
const TABULATED: usize = 8192;

#[repr(align(64))]
struct Table([[i32; LANES]; TABULATED / LANES]);

static TABLE: Table = {
    let mut table = [[0; LANES]; TABULATED / LANES];
    let mut column = 0;
    while column < TABULATED {
        table[column / LANES][column % LANES] = key(column);
        column += 1;
    }
    Table(table)
};

#[repr(align(64))]
struct Digits([[i16; TABULATED]; 2]);

/// The same keys as `low + 2^16·high`. Bytes are multiplied by these in a third of the instructions.
static DIGITS: Digits = {
    let (mut digits, mut column) = ([[0; TABULATED]; 2], 0);
    while column < TABULATED {
        let low = key(column) as i16;
        (digits[0][column], digits[1][column]) = (low, ((key(column) - low as i32) >> 16) as i16);
        column += 1;
    }
    Digits(digits)
};

/// The keys of the 16 columns from `first`, a multiple of 16.
#[inline(always)]
pub(super) fn panel(first: usize) -> [i32; LANES] {
    if first < TABULATED {
        return TABLE.0[first / LANES];
    }
    let mut keys = [0; LANES];
    for lane in 0..LANES {
        keys[lane] = key(first + lane);
    }
    keys
}

/// The keys of `PANELS` panels from column `first`, with 0 for columns from `n` on. With `plain`,
/// every key is 1, which gives the paper's row sums.
#[inline(always)]
pub(super) fn strip<const PANELS: usize>(
    (first, n): (usize, usize),
    plain: bool,
    spare: &mut [[i32; LANES]; PANELS],
) -> &[[i32; LANES]; PANELS] {
    if !plain
        && first + PANELS * LANES <= n.min(TABULATED)
        && let Some(keys) = TABLE.0[first / LANES..].first_chunk()
    {
        return keys;
    }
    for v in 0..PANELS {
        let keys = if plain { [1; LANES] } else { panel(first + v * LANES) };
        let used = n.saturating_sub(first + v * LANES).min(LANES) as i32;
        for lane in 0..LANES {
            spare[v][lane] = if (lane as i32) < used { keys[lane] } else { 0 };
        }
    }
    spare
}

/// What `bytes`, from column `first` on, add to the [`abft_core::gemm::keyed_sum`] of their row.
/// `first` is a multiple of 16.
#[inline(always)]
pub(super) fn sum_bytes<S: DotOps>(s: S, first: usize, bytes: &[u8]) -> i64 {
    s.wide_total(add_bytes(s, s.wide_zero(), first, bytes))
}

/// As [`sum_bytes`], but added to `sum`.
#[inline(always)]
pub(super) fn add_bytes<S: DotOps>(
    s: S,
    mut sum: S::Wide,
    mut first: usize,
    mut bytes: &[u8],
) -> S::Wide {
    /// A lane gains at most 2·255·2^15 from 32 bytes, so this many cannot overflow it.
    const RUN: usize = 4096;
    while let len @ 32.. = bytes.len().min(RUN).min(TABULATED.saturating_sub(first)) / 32 * 32 {
        let (steps, mut sums) = (bytes[..len].as_chunks::<32>().0, [s.splat(0); 2]);
        let low = DIGITS.0[0][first..][..len].as_chunks::<32>().0;
        let high = DIGITS.0[1][first..][..len].as_chunks::<32>().0;
        for ((&step, low), high) in steps.iter().zip(low).zip(high) {
            let words = s.widen_words(step);
            sums[0] = s.dot_words(sums[0], words, s.load_bytes(bytemuck::cast_ref(low)));
            sums[1] = s.dot_words(sums[1], words, s.load_bytes(bytemuck::cast_ref(high)));
        }
        sum = s.wide_dot(s.wide_dot(sum, sums[0], s.splat(1)), sums[1], s.splat(1 << 16));
        (first, bytes) = (first + len, &bytes[len..]);
    }
    let (whole, rest) = bytes.as_chunks::<LANES>();
    for (v, &chunk) in whole.iter().enumerate() {
        sum = s.wide_dot(sum, s.widen(chunk), s.load(&panel(first + v * LANES)));
    }
    if !rest.is_empty() {
        sum = s.wide_dot(sum, s.widen(s.padded(rest)), s.load(&panel(first + whole.len() * LANES)));
    }
    sum
}

/// [`abft_core::gemm::keyed_sum`] of per-column values.
#[inline(always)]
pub(super) fn sum_words<S: DotOps>(s: S, words: &[[i32; LANES]]) -> i64 {
    let mut sum = s.wide_zero();
    for (chunk, keys) in words.iter().zip(&TABLE.0) {
        sum = s.wide_dot(sum, s.load(chunk), s.load(keys));
    }
    for v in TABLE.0.len()..words.len() {
        sum = s.wide_dot(sum, s.load(&words[v]), s.load(&panel(v * LANES)));
    }
    s.wide_total(sum)
}
