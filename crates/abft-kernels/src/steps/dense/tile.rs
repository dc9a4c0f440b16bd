//! The tiles of a float layer, written once for all backends.

use super::packing::Vector;
use crate::enter::enter;
use crate::simd::Simd;

/// The panels that a block is multiplied by before the next ones.
pub(super) const STRIP: usize = 4;

/// The sums of one row of a strip.
pub(super) type StripRow = [Vector; STRIP];

/// The operands of some tiles.
#[derive(Clone, Copy)]
pub(super) struct Operands<'a> {
    /// Rows of `k` inputs, `stride` apart.
    pub(super) input: &'a [f32],
    pub(super) stride: usize,
    pub(super) k: usize,
    /// The packed panels, from the first one of the strip on.
    pub(super) panels: &'a [Vector],
}

/// Writes the sums of the first `count` panels for each row of `sums`. With `MIRROR` it computes
/// them on mirrored lanes, and leaves them so.
#[inline(always)]
pub(super) fn cover<S: Simd, const MIRROR: bool>(
    s: S,
    operands: &Operands<'_>,
    count: usize,
    sums: &mut [StripRow],
) {
    let (height, mut first) = (sums.len(), 0);
    // Thirty-two registers hold six rows of a whole strip. Sixteen hold six vectors of sums in all.
    let widest = match height {
        _ if S::RESIDENT == 0 => 1,
        _ if S::RESIDENT >= 16 => STRIP,
        1 => STRIP,
        2 | 3 => 2,
        _ => 1,
    };
    while first < count {
        let (most, mut row) = (widest.min(count - first), 0);
        let width = if const { S::RESIDENT >= 16 } { most } else { 1 << most.ilog2() };
        let tallest = if const { S::RESIDENT >= 16 } && width == 1 { 8 } else { 6 };
        // Each tile prefetches a quarter of the panels that come next.
        let mut ahead = operands.panels.as_ptr().wrapping_add((first + width) * (operands.k + 1));
        let end = ahead.wrapping_add(width * (operands.k + 1));
        while row < height {
            // Tiles of even height, since a low one waits for its own multiply-adds.
            let rows = (height - row).div_ceil((height - row).div_ceil(tallest));
            let place = (row, first, if ahead < end { ahead } else { operands.panels.as_ptr() });
            macro_rules! shapes {
                ($($rows:literal x $panels:literal if $fits:expr;)*) => {
                    match (rows, width) {
                        $(($rows, $panels) if const { $fits } => {
                            tile::<S, MIRROR, $rows, $panels>(s, operands, place, sums)
                        })*
                        _ => unreachable!("no tile is {rows} × {width}"),
                    }
                };
            }
            shapes! {
                1 x 1 if true; 1 x 2 if S::RESIDENT > 0; 1 x 4 if S::RESIDENT > 0;
                2 x 1 if true; 2 x 2 if S::RESIDENT > 0; 2 x 4 if S::RESIDENT >= 16;
                3 x 1 if true; 3 x 2 if S::RESIDENT > 0; 3 x 4 if S::RESIDENT >= 16;
                4 x 1 if true; 4 x 2 if S::RESIDENT >= 16; 4 x 4 if S::RESIDENT >= 16;
                5 x 1 if true; 5 x 2 if S::RESIDENT >= 16; 5 x 4 if S::RESIDENT >= 16;
                6 x 1 if true; 6 x 2 if S::RESIDENT >= 16; 6 x 4 if S::RESIDENT >= 16;
                1 x 3 if S::RESIDENT >= 16; 2 x 3 if S::RESIDENT >= 16; 3 x 3 if S::RESIDENT >= 16;
                4 x 3 if S::RESIDENT >= 16; 5 x 3 if S::RESIDENT >= 16; 6 x 3 if S::RESIDENT >= 16;
                7 x 1 if S::RESIDENT >= 16; 8 x 1 if S::RESIDENT >= 16;
            }
            (row, ahead) = (row + rows, ahead.wrapping_add(operands.k / 4 * width));
        }
        first += width;
    }
}

/// The tile whose corner is `row` and panel `first`. It prefetches from `ahead`, which may be any
/// address.
fn tile<S: Simd, const MIRROR: bool, const ROWS: usize, const PANELS: usize>(
    s: S,
    &Operands { input, stride, k, panels }: &Operands<'_>,
    (row, first, ahead): (usize, usize, *const Vector),
    sums: &mut [StripRow],
) {
    enter!(s, move || {
        let (mut rows, mut columns) = ([input.as_ptr(); ROWS], [panels.as_ptr(); PANELS]);
        for r in 0..ROWS {
            rows[r] = input[(row + r) * stride..][..k].as_ptr();
        }
        for v in 0..PANELS {
            columns[v] = panels[(first + v) * (k + 1)..][..=k].as_ptr();
        }
        macro_rules! weights {
            ($at:expr) => {{
                let mut weights = [s.fsplat(0.0); PANELS];
                for v in 0..PANELS {
                    // SAFETY: each panel was sliced to k + 1 vectors above, and `$at` is at most k.
                    let vector = s.fload(unsafe { &*columns[v].add($at) });
                    weights[v] = if MIRROR { s.fmirror(vector) } else { vector };
                }
                weights
            }};
        }
        let mut tile = [weights!(0); ROWS];
        macro_rules! step {
            ($($p:expr),*) => {$(
                let weights = weights!($p + 1);
                for r in 0..ROWS {
                    // SAFETY: each row was sliced to k values above, and `$p` is below k.
                    let x = s.fsplat(unsafe { *rows[r].add($p) });
                    for v in 0..PANELS {
                        tile[r][v] = s.fma(x, weights[v], tile[r][v]);
                    }
                }
            )*};
        }
        for round in 0..k / 4 {
            for line in 0..if ROWS > 3 { PANELS } else { 0 } {
                s.prefetch::<true>(ahead.wrapping_add(round * PANELS + line).cast());
            }
            step!(4 * round, 4 * round + 1, 4 * round + 2, 4 * round + 3);
        }
        for p in k / 4 * 4..k {
            step!(p);
        }
        let sums = &mut sums[row..][..ROWS];
        for r in 0..ROWS {
            for v in 0..PANELS {
                sums[r][(first + v) % STRIP] = s.flanes(tile[r][v]);
            }
        }
    });
}
