//! The memory of packed weights, and of their checksums.
//!
//! Most columns lie in panels, as [`layout`](crate::tile::layout) draws them. Where the last panel
//! would have only a few, they are *thin* columns instead: each follows the panels as plain i8 in the
//! order of k, padded to 32.
//!
//! The checksum `s[p] = Σ key(j)·B[p][j]` of each row of B is cut into signed 16-bit digits, so that
//! the activations can be multiplied by it with vector instructions. One digit of all rows is a
//! *plane*. The planes have a buffer of their own, as `[k / 32][digit][32]`.

use super::keys;
use super::source::Source;
use crate::buffer::Buffer;
use crate::error::Error;
use crate::scratch::zeros;
use crate::simd::LANES;
use crate::tile::layout::Layout;
use abft_core::paper::Modulus;

/// The k that one vector of 16-bit values covers.
pub(super) const WORD_STEP: usize = 2 * LANES;

/// The most thin columns.
pub(super) const THIN: usize = 4;

/// XORed into each lowest digit. Without it, zeroed planes would be the checksums of zeroed weights.
pub(super) const PLANE_MASK: i16 = 0x5a5a;

/// Marks narrow weights, where others have 0. With a `bool`, one flipped bit would let the tiles
/// saturate on intact weights, in which no scrub could find a fault.
const NARROW: u64 = 0x5a5a_5a5a_5a5a_5a5a;

#[derive(Debug)]
pub(super) struct Weights {
    pub(super) n: usize,
    pub(super) k: usize,
    /// The panels, and then the thin columns.
    pub(super) bytes: Buffer,
    pub(super) panels: usize,
    pub(super) thin: usize,
    pub(super) planes: Buffer,
    pub(super) digits: usize,
    /// Whether column n holds the paper's row sums modulo 127.
    pub(super) paper_column: bool,
    layout: Layout,
    /// [`NARROW`] if the panels were so at packing. A weight that is corrupted later may saturate,
    /// but only in its own column, whose accumulator is checked like any other.
    mark: u64,
}

impl Weights {
    /// Packs and encodes a source whose bytes fit its shape.
    pub(super) fn new(
        layout: Layout,
        source: &Source<'_>,
        paper_column: bool,
    ) -> Result<Self, Error> {
        let &Source { n, k, .. } = source;
        // |s[p]| < n·2^7·2^27·(257/256), and signed digits reach a little less than half their range.
        let digits = (35 + (n + n / 64).max(1).ilog2() as usize + 1).div_ceil(16);
        let columns = n + usize::from(paper_column);
        let thin = if columns % LANES <= THIN { columns % LANES } else { 0 };
        let (panels, padded) = ((columns - thin).div_ceil(LANES), k.next_multiple_of(WORD_STEP));
        let len =
            (panels * LANES).saturating_mul(k.next_multiple_of(4)).saturating_add(thin * padded);
        let (bytes, planes) = (Buffer::zeroed(len)?, Buffer::zeroed(2 * digits * padded)?);
        let mut weights =
            Self { n, k, bytes, panels, thin, planes, digits, paper_column, layout, mark: 0 };
        weights.fill(source)?;
        weights.mark = if weights.panels_are_narrow() { NARROW } else { 0 };
        Ok(weights)
    }

    /// Goes panel by panel, which stays in cache for either order of the source.
    fn fill(&mut self, source: &Source<'_>) -> Result<(), Error> {
        let mut sums = zeros::<(i64, i64)>(self.k.next_multiple_of(WORD_STEP))?;
        for first in (0..self.n).step_by(LANES) {
            let (keys, lanes) = (keys::panel(first), LANES.min(self.n - first));
            for (p, (keyed, plain)) in sums[..self.k].iter_mut().enumerate() {
                let Place { offset, step, flip } = self.place(p, first);
                let bytes: &mut [u8] = &mut self.bytes;
                for lane in 0..lanes {
                    let weight = source.at(p, first + lane);
                    bytes[offset + lane * step] = weight.cast_unsigned() ^ flip;
                    *keyed += i64::from(keys[lane]) * i64::from(weight);
                    *plain += i64::from(weight);
                }
            }
        }
        for (p, &(keyed, plain)) in sums.iter().enumerate() {
            self.set_checksum(p, keyed);
            if self.paper_column && p < self.k {
                let Place { offset, flip, .. } = self.place(p, self.n);
                self.bytes[offset] = Modulus::PAPER.residue(plain).cast_unsigned() ^ flip;
            }
        }
        Ok(())
    }

    /// Tests the bytes that the tiles read, which include the paper's column unless it is thin.
    fn panels_are_narrow(&self) -> bool {
        let weight = |byte: u8| i16::from((byte ^ self.layout.flip).cast_signed());
        let size = |&[first, second]: &[u8; 2]| (weight(first) + weight(second)).abs();
        let lines = self.bytes[..self.panels * LANES * self.depth()].as_chunks::<64>().0;
        // 255·128 fits an i16, and 255·129 does not. Two weights of opposite signs always pass.
        lines.iter().all(|line| line.as_chunks().0.iter().map(size).fold(0, i16::max) <= 128)
    }

    /// Whether packing proved the panels [narrow](crate::tile::stage::Factor::narrow).
    #[inline(always)]
    pub(super) fn are_narrow(&self) -> bool {
        self.mark == NARROW
    }

    /// Reads the `n` weights of input `p` into `row`. Returns their stored checksum, and whether
    /// they match it.
    pub(super) fn read_row(&self, p: usize, row: &mut [i8]) -> (i64, bool) {
        let (bytes, mut keyed, mut plain): (&[u8], _, _) = (&self.bytes, 0, 0);
        for (panel, weights) in row.chunks_mut(LANES).enumerate() {
            let (Place { offset, step, flip }, keys) =
                (self.place(p, panel * LANES), keys::panel(panel * LANES));
            for (lane, weight) in weights.iter_mut().enumerate() {
                *weight = (bytes[offset + lane * step] ^ flip).cast_signed();
                keyed += i64::from(keys[lane]) * i64::from(*weight);
                plain += i64::from(*weight);
            }
        }
        let paper_matches = !self.paper_column || {
            let Place { offset, flip, .. } = self.place(p, self.n);
            (bytes[offset] ^ flip).cast_signed() == Modulus::PAPER.residue(plain)
        };
        let checksum = self.checksum(p);
        (checksum, checksum == keyed && paper_matches)
    }

    /// k, as the panels pad it.
    #[inline(always)]
    pub(super) fn depth(&self) -> usize {
        self.k.next_multiple_of(4)
    }

    /// The weights of a thin column, counted from the first of them.
    #[inline(always)]
    pub(super) fn thin_column(&self, column: usize) -> &[[u8; WORD_STEP]] {
        let steps = self.k.div_ceil(WORD_STEP);
        &self.bytes[self.panels * LANES * self.depth()..].as_chunks().0[column * steps..][..steps]
    }

    /// Where the weight from input `p` to output `j` lies.
    #[inline]
    pub(super) fn place(&self, p: usize, j: usize) -> Place {
        let (panel, flip) = (j / LANES, self.layout.flip);
        let ((first, step), flip) = if panel < self.panels {
            (self.layout.row(p, self.depth()), flip)
        } else {
            ((p, self.k.next_multiple_of(WORD_STEP)), 0)
        };
        Place { offset: panel * LANES * self.depth() + first + j % LANES * step, step, flip }
    }

    fn checksum(&self, p: usize) -> i64 {
        (0..self.digits).fold(0, |sum, d| {
            let (at, mask) = self.digit(p, d);
            let digit = bytemuck::cast_slice::<_, i16>(&self.planes)[at] ^ mask;
            sum.wrapping_add(i64::from(digit) << (16 * d))
        })
    }

    fn set_checksum(&mut self, p: usize, mut rest: i64) {
        for d in 0..self.digits {
            let (at, mask) = self.digit(p, d);
            bytemuck::cast_slice_mut(&mut self.planes)[at] = rest as i16 ^ mask;
            rest = (rest - i64::from(rest as i16)) >> 16;
        }
        debug_assert_eq!(rest, 0, "the digits hold any checksum of n columns");
    }

    /// Where digit `d` of checksum `p` is in the planes, and what is XORed into it.
    fn digit(&self, p: usize, d: usize) -> (usize, i16) {
        let at = (p / WORD_STEP * self.digits + d) * WORD_STEP + p % WORD_STEP;
        (at, if d == 0 { PLANE_MASK } else { 0 })
    }
}

/// Where a weight is in [`Weights::bytes`].
pub(super) struct Place {
    pub(super) offset: usize,
    /// The distance to the weight of the next column, within a group of 16.
    step: usize,
    /// XORed into the stored byte.
    flip: u8,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One panel of zeros, but for the last two inputs of its last column.
    fn ending_in(pair: [i8; 2]) -> Weights {
        let mut bytes = [0; LANES * 6];
        *bytes.last_chunk_mut().unwrap() = pair.map(i8::cast_unsigned);
        Weights::new(Layout::QUADS, &Source::new(&bytes, LANES, 6), false).unwrap()
    }

    #[test]
    fn weights_are_narrow_exactly_if_no_activations_can_saturate() {
        for pair in (0..=u16::MAX).map(|bits| bits.to_le_bytes().map(u8::cast_signed)) {
            let [first, second] = pair.map(|weight| 255 * i32::from(weight));
            let fits = [first, second, first + second].iter().all(|&x| i16::try_from(x).is_ok());
            assert_eq!(ending_in(pair).are_narrow(), fits, "{pair:?}");
        }
    }

    #[test]
    fn no_flipped_bit_of_the_mark_makes_weights_narrow() {
        for (pair, bit) in (0..64).flat_map(|bit| [([64, 64], bit), ([64, 65], bit)]) {
            let mut weights = ending_in(pair);
            weights.mark ^= 1 << bit;
            assert!(!weights.are_narrow(), "{pair:?} with bit {bit}");
        }
    }
}
