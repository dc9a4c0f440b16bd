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
    let (whole, rest) = bytes.as_chunks::<LANES>();
    let mut sum = s.wide_zero();
    for (v, &chunk) in whole.iter().enumerate() {
        sum = s.wide_dot(sum, s.widen(chunk), s.load(&panel(first + v * LANES)));
    }
    if !rest.is_empty() {
        sum = s.wide_dot(sum, s.widen(s.padded(rest)), s.load(&panel(first + whole.len() * LANES)));
    }
    s.wide_total(sum)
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
