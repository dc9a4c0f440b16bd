//! Staging for the CPUs that have no VNNI, which picks the shortest exact sequence for each block.
//!
//! `vpmaddubsw` saturates at 16 bits. No weight is beyond ±128, so a 16-bit lane is exact while the
//! activations that it has gathered add up to at most 256. Activations behind a ReLU mostly meet
//! that for groups of four, and 7-bit ones always do for pairs. The few that break it are *held
//! back*: staged as 0, and multiplied on their own after the tiles. A block with too many of them
//! is widened to 16 bits instead.
//!
//! [Narrow](Factor::narrow) weights keep any pair of activations exact, so no block is widened for them.

use super::vectors::X86;
use crate::scratch::scratch;
use crate::simd::flipped;
use crate::tile::stage::{self, Activations, Factor, Form, Held, Staged, Staging, Tail};

const LIMIT: u16 = 256;

/// Stages `a` for a product with `b`. `tile_rows` gives the tallest tile of a form.
#[inline(always)]
pub(super) fn shortest<'a, S: X86>(
    s: S,
    a: &Activations<'a>,
    b: Factor,
    Staging { lines, held }: &'a mut Staging,
    tile_rows: fn(Form) -> usize,
) -> Staged<'a> {
    // A held activation costs about 8 instructions for each panel and 100 to find. On 64
    // activations and one panel, quads save 8 over pairs, and pairs about 20 over words.
    let share = |saved: usize| 256 * saved * b.panels / (8 * b.panels + 100);
    let stride = stage::stride_for(2 * a.k) / 2;
    held.clear();
    debug_assert!(worthwhile(a, share(20)) + 64 <= held.capacity());
    let form = if hold_back::<S, true>(s, a, share(8), held) {
        Form::SmallQuads
    } else if b.narrow {
        Form::Bytes
    } else if has_seven_bits(s, a) || hold_back::<S, false>(s, a, share(20), held) {
        Form::SmallPairs
    } else {
        let words = scratch::<u16>(lines, a.m * stride);
        widen(s, a, words, stride);
        let rows = (bytemuck::cast_slice(words), 2 * stride);
        return Staged::new(rows, Form::Words, tile_rows(Form::Words));
    };
    if held.is_empty() {
        return Staged { form, ..stage::bytes(s, a, lines, tile_rows(form)) };
    }
    let (data, stride) = stage::copy(s, a, lines);
    for one in &*held {
        data[usize::from(one.row) * stride + one.p as usize] = 0;
    }
    Staged { held, ..Staged::new((data, stride), form, tile_rows(form)) }
}

/// How many activations of `a` it pays to hold back, at `share`/256 for each 64.
#[inline(always)]
fn worthwhile(a: &Activations<'_>, share: usize) -> usize {
    a.m * a.k / 64 * share / 256
}

/// Whether every activation is below 128, which is quicker to see than that all pairs are small.
#[inline(always)]
fn has_seven_bits<S: X86>(s: S, a: &Activations<'_>) -> bool {
    let a = if a.stride == a.k { Activations { m: 1, k: a.m * a.k, ..*a } } else { *a };
    let (tail, top, mut any) = (Tail::<S, 64>::of(s, &a), s.load_bytes(&[128; 64]), s.splat(0));
    for row in 0..a.m {
        for (chunk, &bytes) in a.row(row).as_chunks::<64>().0.iter().enumerate() {
            any = s.or(any, s.load_bytes(&flipped(bytes, a.flip())));
            if chunk % 16 == 0 && !s.is_zero(s.and(any, top)) {
                return false;
            }
        }
        if !a.k.is_multiple_of(64) {
            any = s.or(any, s.load_bytes(&tail.load(s, row)));
        }
    }
    s.is_zero(s.and(any, top))
}

/// Lists in `held` what must go for every group of two, or of four with `QUADS`, to be small. It
/// empties the list and returns false once that is clearly more than `share`/256 for each 64
/// activations.
#[inline(always)]
fn hold_back<S: X86, const QUADS: bool>(
    s: S,
    a: &Activations<'_>,
    share: usize,
    held: &mut Vec<Held>,
) -> bool {
    /// How many more there may be, so that a few at the start do not decide.
    const SLACK: usize = 6;
    let (ones, limit) = (s.splat(0x0101_0101), s.splat_words(LIMIT.cast_signed()));
    let (tail, mut seen) = (Tail::<S, 64>::of(s, a), 0);
    for row in 0..a.m {
        macro_rules! scan {
            ($first:expr, $bytes:expr) => {{
                let bytes = $bytes;
                let pairs = s.multiply_bytes(bytes, ones);
                let over = if QUADS {
                    s.greater_words(s.add_words(pairs, s.odd_lanes(pairs)), limit) & 0x3333_3333
                } else {
                    s.greater_words(pairs, limit)
                };
                seen += 1;
                if over != 0 {
                    let most = worthwhile(a, share).min(seen * share / 256 + SLACK);
                    if held.len() + over.count_ones() as usize > most {
                        held.clear();
                        return false;
                    }
                    trim::<QUADS>(&s.bytes(bytes), over, (row, $first), held);
                }
            }};
        }
        let (whole, rest) = a.row(row).as_chunks::<64>();
        for (chunk, &bytes) in whole.iter().enumerate() {
            scan!(64 * chunk, s.load_bytes(&flipped(bytes, a.flip())));
        }
        if !rest.is_empty() {
            scan!(64 * whole.len(), s.load_bytes(&tail.load(s, row)));
        }
    }
    true
}

/// Holds back the largest activations of each group whose first pair is marked in `over`.
#[inline(always)]
fn trim<const QUADS: bool>(
    bytes: &[u8; 64],
    mut over: u32,
    (row, first): (usize, usize),
    held: &mut Vec<Held>,
) {
    while over != 0 {
        let start = 2 * over.trailing_zeros() as usize;
        over &= over - 1;
        // Each member's value and place, as one number that orders by value.
        let (mut members, mut sum) = ([0_u16; 4], 0);
        for i in 0..if QUADS { 4 } else { 2 } {
            let place = (start + [0, 1, 4, 5][i]) % 64;
            members[i] = u16::from(bytes[place]) << 8 | place as u16;
            sum += u16::from(bytes[place]);
        }
        while sum > LIMIT {
            let largest = members[0].max(members[1]).max(members[2].max(members[3]));
            members = members.map(|member| if member == largest { 0 } else { member });
            let [value, place] = largest.to_be_bytes();
            sum -= u16::from(value);
            held.push(Held { row: row as u16, value, p: (first + usize::from(place)) as u32 });
        }
    }
}

/// Writes the rows as [`Form::Words`], `stride` values apart.
#[inline(always)]
fn widen<S: X86>(s: S, a: &Activations<'_>, words: &mut [u16], stride: usize) {
    let tail = Tail::<S, 64>::of(s, a);
    for r in 0..a.m {
        let (whole, rest) = a.row(r).as_chunks::<64>();
        let to = words[r * stride..].as_chunks_mut::<32>().0;
        let last = tail.load(s, r);
        for (half, &bytes) in whole.as_flattened().as_chunks().0.iter().enumerate() {
            to[half] = bytemuck::cast(s.bytes(s.widen_words(flipped(bytes, a.flip()))));
        }
        for (half, &bytes) in last.as_chunks().0[..rest.len().div_ceil(32)].iter().enumerate() {
            to[2 * whole.len() + half] = bytemuck::cast(s.bytes(s.widen_words(bytes)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::isa::x86::Avx2;

    /// The products of each form are tested with the operators. This shows that each form is taken.
    #[test]
    fn each_block_gets_the_shortest_form_that_is_exact() {
        let Some(s) = Avx2::detect() else { return };
        for (narrow, common, rare, form, held) in [
            (false, 64, 64, Form::SmallQuads, 0),
            (false, 64, 65, Form::SmallQuads, 1),
            (false, 127, 127, Form::SmallPairs, 0),
            (false, 127, 130, Form::SmallPairs, 1),
            (false, 128, 128, Form::SmallPairs, 0),
            (false, 128, 129, Form::SmallPairs, 1),
            (false, 129, 129, Form::Words, 0),
            (true, 64, 65, Form::SmallQuads, 1),
            (true, 128, 129, Form::Bytes, 0),
            (true, 255, 255, Form::Bytes, 0),
        ] {
            let (mut bytes, mut scratch) = ([common; 512], Staging::default());
            bytes[300] = rare;
            scratch.reserve(2, 256).unwrap();
            let b = Factor { panels: 16, narrow };
            let staged = shortest(s, &Activations::new(&bytes, 2, 256), b, &mut scratch, |_| 1);
            assert_eq!((staged.form, staged.held.len()), (form, held));
            for one in staged.held {
                assert_eq!((one.row, one.p, one.value), (1, 44, rare));
                assert_eq!(staged.data[staged.stride + 44], 0);
            }
        }
    }
}
