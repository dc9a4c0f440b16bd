//! The two forms of activations that only AArch64 uses.

use crate::scratch::{Line, scratch};
use crate::simd::{Simd, flipped};
use crate::tile::stage::{self, Activations, Form, Staged};

/// Stages `a` as [`Form::Corrected`].
#[inline(always)]
pub(super) fn corrected<'a, S: Simd>(
    s: S,
    a: &Activations<'_>,
    lines: &'a mut Vec<Line>,
    tile_rows: usize,
) -> Staged<'a> {
    let (data, stride) = stage::copy(s, a, lines);
    for row in data.chunks_exact_mut(stride) {
        let (values, rest) = row.split_at_mut(a.k.next_multiple_of(4));
        let sum: i32 = values.iter().map(|&value| i32::from(value)).sum();
        rest[..4].copy_from_slice(&sum.wrapping_mul(-128).to_ne_bytes());
    }
    Staged::new((data, stride), Form::Corrected, tile_rows)
}

/// Stages `a` as [`Form::Pairs`].
#[inline(always)]
pub(super) fn pairs<'a, S: Simd>(
    s: S,
    a: &Activations<'_>,
    lines: &'a mut Vec<Line>,
    tile_rows: usize,
) -> Staged<'a> {
    let stride = stage::stride_for(a.k);
    let data = scratch::<u8>(lines, a.m.next_multiple_of(2) * stride);
    for r in 0..a.m {
        let steps = data[r / 2 * 2 * stride..].as_chunks_mut::<8>().0.as_chunks_mut::<2>().0;
        let (whole, rest) = a.row(r).as_chunks::<8>();
        for (step, &eight) in steps.iter_mut().zip(whole) {
            step[r % 2] = flipped(eight, a.flip());
        }
        let last = &mut steps[whole.len()][r % 2];
        *last = flipped(s.padded(rest), a.flip());
        last[rest.len()..].fill(0);
    }
    Staged::new((data, stride), Form::Pairs, tile_rows)
}
