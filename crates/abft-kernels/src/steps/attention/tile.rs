//! The two products of attention. Both multiply a matrix, whose values are broadcast, by a *panel*: for
//! each of the matrix's columns, `W` vectors with a lane for each query.

use super::{Matrix, Vector};
use crate::enter::enter;
use crate::simd::Simd;

/// Writes `out[r] = Σ matrix[r][p]·panel[p]`.
#[inline(always)]
pub(super) fn multiply<S: Simd, const W: usize>(
    s: S,
    matrix: Matrix<'_>,
    panel: &[[Vector; W]],
    out: &mut [[Vector; W]],
) {
    enter!(s, move || {
        let Matrix { values, row, column } = matrix;
        let last = (out.len() - 1) * row + (panel.len() - 1) * column;
        let (mut first, mut out) = (values[..=last].as_ptr(), out);
        // Thirty-two registers hold 24 vectors of sums, and sixteen hold 6.
        let tallest = if const { S::RESIDENT >= 16 && W < 4 } { 8 } else { 6 };
        macro_rules! tiles {
            ($rows:literal if $wanted:expr) => {
                while out.len() >= $rows && $wanted {
                    let own;
                    (own, out) = out.split_first_chunk_mut::<$rows>().expect("it has these rows");
                    // SAFETY: `values` was sliced up to the last column of the last row of `out`.
                    unsafe { tile(s, (first, row, column), panel, own) };
                    first = first.wrapping_add($rows * row);
                }
            };
        }
        if const { S::RESIDENT > 0 } {
            tiles!(8 if tallest == 8);
            // A tile of two rows waits for its own multiply-adds, so 8 rows are 4 and 4.
            tiles!(6 if out.len() != 8);
            tiles!(4 if true);
            tiles!(2 if true);
        }
        tiles!(1 if true);
    });
}

/// # Safety
/// `first + r·row + p·column` must be readable for each row r of `out` and each p of `panel`.
#[inline(always)]
unsafe fn tile<S: Simd, const W: usize, const ROWS: usize>(
    s: S,
    (mut first, row, column): (*const f32, usize, usize),
    panel: &[[Vector; W]],
    out: &mut [[Vector; W]; ROWS],
) {
    let mut sums = [[s.fsplat(0.0); W]; ROWS];
    for vectors in panel {
        let mut lanes = [s.fsplat(0.0); W];
        for w in 0..W {
            lanes[w] = s.fload(&vectors[w]);
        }
        for r in 0..ROWS {
            // SAFETY: `first` is at this vector's column of row 0, and r is a row of `out`.
            let x = s.fsplat(unsafe { *first.add(r * row) });
            for w in 0..W {
                sums[r][w] = s.fma(x, lanes[w], sums[r][w]);
            }
        }
        first = first.wrapping_add(column);
    }
    for r in 0..ROWS {
        for w in 0..W {
            out[r][w] = s.flanes(sums[r][w]);
        }
    }
}
