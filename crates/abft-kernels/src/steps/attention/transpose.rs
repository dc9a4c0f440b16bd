//! From rows of queries to lanes, and back.

use super::{Matrix, Vector};
use crate::digest;
use crate::enter::enter;
use crate::simd::{DotOps, LANES, Simd};

/// The queries of a block, and their lanes.
#[derive(Clone, Copy)]
pub(super) struct Lanes {
    pub(super) first: usize,
    /// The number of queries of the request.
    pub(super) end: usize,
    /// 3 in the second computation, which so reverses each four lanes, and 0 in the first.
    pub(super) mirror: usize,
}

impl Lanes {
    /// The query in a lane of vector `w`. It may be past the end.
    #[inline(always)]
    pub(super) fn query(self, w: usize, lane: usize) -> usize {
        self.first + w * LANES + (lane ^ self.mirror)
    }

    /// Fills `panel` with the first columns of the block's rows. Spare lanes repeat the last row.
    pub(super) fn gather<S: Simd, const W: usize>(
        self,
        s: S,
        matrix: Matrix<'_>,
        panel: &mut [[Vector; W]],
    ) {
        enter!(s, move || {
            let (Matrix { values, row, column }, len) = (matrix, panel.len());
            let values = &values[..=(self.end - 1) * row + (len - 1) * column];
            let whole = if column == 1 { len / 4 * 4 } else { 0 };
            for w in 0..W {
                let mut starts = [0; LANES];
                for lane in 0..LANES {
                    starts[lane] = self.query(w, lane).min(self.end - 1) * row;
                }
                for (p, four) in panel[..whole].as_chunks_mut::<4>().0.iter_mut().enumerate() {
                    let mut rows = [[0.0; 4]; LANES];
                    for lane in 0..LANES {
                        // SAFETY: `values` was sliced up to column `len` of the last row, no start is
                        // after that row's, and these four columns are adjacent and below `whole`.
                        rows[lane] = unsafe { *values.as_ptr().add(starts[lane] + 4 * p).cast() };
                    }
                    let columns = s.columns(rows);
                    for at in 0..4 {
                        four[at][w] = s.flanes(columns[at]);
                    }
                }
                for p in whole..len {
                    for lane in 0..LANES {
                        panel[p][w][lane] = values[starts[lane] + p * column];
                    }
                }
            }
        });
    }

    /// Turns the first `channels` of `panel` into a row for each query. It stores those among the
    /// request's outputs, or without any returns what they add to its digest.
    pub(super) fn scatter<S: DotOps, const W: usize>(
        self,
        s: S,
        (panel, channels): (&[[Vector; W]], usize),
        mut out: Option<&mut [u8]>,
    ) -> i32 {
        enter!(s, move || {
            let (mut sums, fours) = ([s.splat(0); 4], (self.end - self.first).div_ceil(4));
            for (at, square) in panel.as_chunks::<LANES>().0.iter().enumerate() {
                let len = LANES.min(channels - at * LANES);
                for four in 0..fours.min(4 * W) {
                    let (w, lane, mut rows) = (four / 4, four % 4 * 4, [[0.0; 4]; LANES]);
                    for channel in 0..LANES {
                        rows[channel] = square[channel][w].as_chunks().0[four % 4];
                    }
                    let columns = s.columns(rows);
                    for own in 0..4 {
                        let (query, bits) = (self.query(w, lane + own), s.bits(columns[own]));
                        let position = 4 * (query * channels + at * LANES);
                        match &mut out {
                            _ if query >= self.end => {}
                            Some(out) if len == LANES => {
                                out[position..][..64].copy_from_slice(&s.bytes(bits));
                            }
                            Some(out) => s.store_prefix(&mut out[position..][..4 * len], bits),
                            None => {
                                let used = s.and(bits, s.first_lanes(len));
                                sums[own] = digest::add(s, sums[own], position, used);
                            }
                        }
                    }
                }
            }
            digest::total(s, s.add(s.add(sums[0], sums[1]), s.add(sums[2], sums[3])))
        })
    }
}
