//! The product with the thin columns. A tile would leave most of its lanes idle on them, so each
//! output is a dot product along k instead, straight from the caller's activations.

use super::weights::{THIN, WORD_STEP, Weights};
use crate::enter::enter;
use crate::simd::{DotOps, flipped};
use crate::tile::stage::{Activations, Tail};

/// Writes the accumulators of the thin columns for the rows of `a` to `c`, with rows `c_stride` apart.
///
/// # Safety
/// `c` must be writable for [`THIN`] values in each row.
pub(super) unsafe fn multiply<S: DotOps>(
    s: S,
    weights: &Weights,
    a: &Activations<'_>,
    (c, c_stride): (*mut i32, usize),
) {
    enter!(s, move || {
        let (a, mut r) = (*a, 0);
        macro_rules! take {
            ($rows:literal x $columns:tt) => {{
                let columns = columns::<$columns>(weights);
                while a.m - r >= const { $rows } {
                    let sums = dots::<S, $rows, $columns>(s, &a, r, &columns);
                    for (i, &sums) in sums.as_chunks::<$columns>().0[..$rows].iter().enumerate() {
                        // SAFETY: `r + i` is a row of the block, in which `c` has room for all thin columns.
                        unsafe { c.add((r + i) * c_stride).cast::<[i32; $columns]>().write(sums) };
                    }
                    r += $rows;
                }
            }};
        }
        match weights.thin {
            1 => {
                take!(4 x 1);
                take!(1 x 1);
            }
            2 => {
                take!(2 x 2);
                take!(1 x 2);
            }
            _ => {}
        }
        if r < a.m {
            take!(1 x THIN);
        }
    });
}

/// The first thin columns. The last one repeats if there are too few.
#[inline(always)]
fn columns<const COLUMNS: usize>(weights: &Weights) -> [&[[u8; WORD_STEP]]; COLUMNS] {
    let mut columns = [&[][..]; COLUMNS];
    for j in 0..COLUMNS {
        columns[j] = weights.thin_column(j.min(weights.thin - 1));
    }
    columns
}

/// The products of `ROWS` rows from `first` on with each column, row by row. There are at most four.
#[inline(always)]
fn dots<S: DotOps, const ROWS: usize, const COLUMNS: usize>(
    s: S,
    a: &Activations<'_>,
    first: usize,
    columns: &[&[[u8; WORD_STEP]]; COLUMNS],
) -> [i32; 4] {
    let (mut sums, whole) = ([s.splat(0); 4], a.k / WORD_STEP);
    let mut rows = [&[][..]; ROWS];
    for r in 0..ROWS {
        rows[r] = a.row(first + r).as_chunks::<WORD_STEP>().0;
    }
    macro_rules! step {
        ($step:expr, |$r:ident| $bytes:expr) => {
            for $r in 0..ROWS {
                let words = s.widen_words($bytes);
                for j in 0..COLUMNS {
                    let sum = &mut sums[$r * COLUMNS + j];
                    *sum = s.dense_dot_words(*sum, words, s.widen_signed_words(columns[j][$step]));
                }
            }
        };
    }
    if const { ROWS > 1 && S::RESIDENT > 0 } && !a.signed {
        for step in 0..whole {
            step!(step, |r| rows[r][step]);
        }
    } else {
        for step in 0..whole {
            step!(step, |r| flipped(rows[r][step], a.flip()));
        }
    }
    if !a.k.is_multiple_of(WORD_STEP) {
        let tail = Tail::<S, WORD_STEP>::of(s, a);
        step!(whole, |r| tail.load(s, first + r));
    }
    s.totals(sums)
}
