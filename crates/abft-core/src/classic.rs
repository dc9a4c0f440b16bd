//! The row and column checksums of Huang and Abraham, which locate and correct one wrong element
//! of a product.
//!
//! ```
//! use abft_core::classic::{Checksums, Outcome};
//!
//! let (a, b): ([u8; 4], [i8; 4]) = ([1, 2, 3, 4], [5, 6, 7, 8]);
//! let (mut rows, mut columns) = ([0; 2], [0; 2]);
//! let checksums = Checksums::encode(&a, &b, 2, &mut rows, &mut columns)?;
//!
//! let mut c = [19, 22, 43 ^ 64, 50];
//! assert_eq!(checksums.correct(&mut c)?, Outcome::Corrected { row: 1, column: 0 });
//! assert_eq!(c, [19, 22, 43, 50]);
//! # Ok::<(), abft_core::Error>(())
//! ```

use crate::gemm::MAX_K;
use crate::{Error, expect_at_most, expect_len, rows, sum};

/// The sums that the rows and the columns of a product must have.
#[derive(Clone, Copy, Debug)]
pub struct Checksums<'a> {
    rows: &'a [i64],
    columns: &'a [i64],
}

/// What [`Checksums::correct`] found.
#[must_use = "the product may still be wrong"]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// Every sum matches.
    Clean,
    /// One element was wrong, and has been put right.
    Corrected {
        /// Its row.
        row: usize,
        /// Its column.
        column: usize,
    },
    /// No single element explains the sums. The product is unchanged.
    Uncorrectable,
}

impl<'a> Checksums<'a> {
    /// Derives the sums from row-major `a` `[m, k]` and `b` `[k, n]`, without their product.
    /// They are kept in `row_sums` and `column_sums`, whose lengths give m and n.
    ///
    /// # Errors
    /// If `a` or `b` has another length, or `k` is above [`MAX_K`].
    pub fn encode(
        a: &[u8],
        b: &[i8],
        k: usize,
        row_sums: &'a mut [i64],
        column_sums: &'a mut [i64],
    ) -> Result<Self, Error> {
        expect_at_most("k", k, MAX_K)?;
        expect_len("a", a.len(), row_sums.len().saturating_mul(k))?;
        expect_len("b", b.len(), column_sums.len().saturating_mul(k))?;
        row_sums.fill(0);
        column_sums.fill(0);
        for (p, b_row) in rows(b, column_sums.len()).take(k).enumerate() {
            let (b_sum, mut a_sum) = (sum(b_row), 0);
            for (total, a) in row_sums.iter_mut().zip(column(a, k, p)) {
                *total = total.wrapping_add(a * b_sum);
                a_sum += a;
            }
            for (total, &b) in column_sums.iter_mut().zip(b_row) {
                *total = total.wrapping_add(a_sum * i64::from(b));
            }
        }
        Ok(Self { rows: row_sums, columns: column_sums })
    }

    /// Checks the row-major product `c`, and corrects it if exactly one element is wrong.
    ///
    /// # Errors
    /// If `c` is not `[m, n]`.
    pub fn correct(&self, c: &mut [i32]) -> Result<Outcome, Error> {
        let n = self.columns.len();
        expect_len("c", c.len(), self.rows.len().saturating_mul(n))?;
        let bad_rows = first_two_excesses(rows(c, n).map(sum), self.rows);
        let bad_columns = first_two_excesses((0..n).map(|j| column(c, n, j).sum()), self.columns);
        Ok(match (bad_rows, bad_columns) {
            ([None, _], [None, _]) => Outcome::Clean,
            ([Some((row, excess)), None], [Some((column, same)), None]) if excess == same => c
                .get_mut(row * n + column)
                .and_then(|element| {
                    *element = i64::from(*element).checked_sub(excess)?.try_into().ok()?;
                    Some(Outcome::Corrected { row, column })
                })
                .unwrap_or(Outcome::Uncorrectable),
            _ => Outcome::Uncorrectable,
        })
    }
}

fn column<T: Copy + Into<i64>>(matrix: &[T], width: usize, j: usize) -> impl Iterator<Item = i64> {
    rows(matrix, width).filter_map(move |row| row.get(j)).map(|&value| value.into())
}

/// The position and the excess of the first two sums that do not match.
fn first_two_excesses(
    actual: impl Iterator<Item = i64>,
    expected: &[i64],
) -> [Option<(usize, i64)>; 2] {
    let excesses = actual.zip(expected).map(|(actual, &expected)| actual.wrapping_sub(expected));
    let mut bad = excesses.enumerate().filter(|&(_, excess)| excess != 0);
    [bad.next(), bad.next()]
}
