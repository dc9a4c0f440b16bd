//! The sums and the spreads of a layer's weights, in one pass over them.

use super::layer::{Matrix, Row, Shape, Tail, Vector, keys};
use crate::backend::dispatch;
use crate::buffer::Buffer;
use crate::enter::enter;
use crate::error::{Error, within};
use crate::kernels::{Kernels, vectorized};
use crate::simd::{LANES, Simd};

impl Shape {
    /// Fills `encoded` with the sums and then the spreads of `weights`, which have a row for each
    /// input if they are `k_major`, and else for each output. It must be zeroed and aligned for f32.
    /// Returns whether all sums are finite, which they are not if a weight is not.
    ///
    /// # Errors
    /// If a slice does not fit the shape, or there is no memory.
    pub fn encode(
        self,
        kernels: Kernels,
        (weights, k_major): (Matrix<'_>, bool),
        encoded: &mut [u8],
    ) -> Result<bool, Error> {
        let stored = if k_major { (self.k, self.n) } else { (self.n, self.k) };
        weights.holds("the number of weights", self.format, stored)?;
        let len = self.encoded_len();
        within("the length of the sums", encoded.len(), len, len)?;
        let (sums, spreads) = encoded.split_at_mut(self.sum_bytes());
        let sums: &mut [Vector] = bytemuck::cast_slice_mut(sums);
        let mut scratch = Buffer::zeroed(2 * self.input_vectors() * size_of::<Vector>())?;
        let (squares, spare) =
            bytemuck::cast_slice_mut(&mut scratch).split_at_mut(self.input_vectors());
        if k_major {
            dispatch!(kernels, isa => by_input(isa.base(), self, weights, sums, squares));
        } else {
            dispatch!(kernels, isa => by_output(isa.base(), self, weights, sums, [squares, spare]));
        }
        let spreads: &mut [u16] = bytemuck::cast_slice_mut(spreads);
        for (spread, square) in spreads.iter_mut().zip(squares.as_flattened()) {
            // Squares that underflow may have been rounded up, which would widen the tolerance.
            *spread = ((square - f32::MIN_POSITIVE).max(0.0).sqrt().to_bits() >> 16) as u16;
        }
        Ok(sums.as_flattened().iter().fold(true, |all, sum| all & sum.is_finite()))
    }
}

/// The sum modulo 2^32 of the words that [`Shape::encode`] wrote. One flipped bit always changes it,
/// and it is quick enough for every call.
#[must_use]
pub fn total(kernels: Kernels, encoded: &[u8]) -> u32 {
    let words = encoded.as_chunks().0;
    vectorized!(kernels, _s => {
        let mut total = !0_u32;
        for &word in words {
            total = total.wrapping_add(u32::from_ne_bytes(word));
        }
        total
    })
}

/// For weights with a row for each output. `largest` gets the squares of the spreads.
fn by_output<S: Simd>(
    s: S,
    shape: Shape,
    weights: Matrix<'_>,
    sums: &mut [Vector],
    [largest, squares]: [&mut [Vector]; 2],
) {
    enter!(s, || {
        let (vectors, mut tail) = (shape.input_vectors(), Tail([0; 64]));
        for group in 0..shape.groups() {
            let (sums, squares) =
                (&mut sums[group * vectors..][..vectors], &mut squares[..vectors]);
            for column in shape.columns(group) {
                let bytes = weights.row(shape.format, column, shape.k);
                let row = Row::new(shape.format, bytes, &mut tail);
                let key = s.fsplat(keys(column / LANES)[column % LANES]);
                for v in 0..vectors {
                    let w = row.load(s, shape.format, v);
                    sums[v] = s.flanes(s.fma(w, key, s.fload(&sums[v])));
                    squares[v] = s.flanes(s.fma(w, w, s.fload(&squares[v])));
                }
            }
            for v in 0..vectors {
                largest[v] = s.flanes(s.fmax(s.fload(&squares[v]), s.fload(&largest[v])));
                squares[v] = [0.0; LANES];
            }
        }
    });
}

/// As [`by_output`], for weights with a row for each input.
fn by_input<S: Simd>(
    s: S,
    shape: Shape,
    weights: Matrix<'_>,
    sums: &mut [Vector],
    largest: &mut [Vector],
) {
    enter!(s, || {
        let mut tail = Tail([0; 64]);
        for input in 0..shape.k {
            let bytes = weights.row(shape.format, input, shape.n);
            let (row, v, lane) =
                (Row::new(shape.format, bytes, &mut tail), input / LANES, input % LANES);
            for group in 0..shape.groups() {
                let [mut sum, mut square] = [s.fsplat(0.0); 2];
                for columns in shape.output_vectors(group) {
                    let w = row.load(s, shape.format, columns);
                    (sum, square) = (s.fma(w, s.fload(keys(columns)), sum), s.fma(w, w, square));
                }
                let [sum, square, ..] = s.ftotals([sum, square, sum, square]);
                sums[group * shape.input_vectors() + v][lane] = sum;
                largest[v][lane] = largest[v][lane].max(square);
            }
        }
    });
}
