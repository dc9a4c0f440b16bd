//! The x86 tiles, each written once for both widths of vector. All are exact, on one packing.
//!
//! With VNNI, `vpdpbusd` does all the work. Without it, [`stage`](super::stage) picks [`Short`] or
//! [`Words`] from the data of each block, and from whether the weights are narrow.

use super::cursor::Cursor;
use super::stage::shortest;
use super::vectors::X86;
use super::ymm::Ymm;
use super::zmm::Zmm;
use crate::enter::enter;
use crate::simd::Simd;
use crate::tile::layout::Layout;
use crate::tile::stage::{self, Activations, Factor, Form, Held, Staged, Staging};
use crate::tile::{Isa, Microkernel, Tile, run_shape};
use std::marker::PhantomData;

/// The four activations of row `r` for a step, in every lane.
///
/// # Safety
/// The tile must have the row, staged as bytes, and the step.
#[inline(always)]
unsafe fn quad<S: Simd>(s: S, tile: &Tile, r: usize, step: usize) -> S::I {
    // SAFETY: the staged row has four bytes for this step.
    s.splat(unsafe { tile.row(r).add(4 * step).cast::<i32>().read_unaligned() })
}

/// The weights of panel `v` for a step.
///
/// # Safety
/// The tile must have the panel and the step.
#[inline(always)]
unsafe fn weights<S: Simd>(s: S, tile: &Tile, v: usize, step: usize) -> S::I {
    // SAFETY: the panel has 64 bytes for this step.
    s.load_bytes(unsafe { &*tile.panel(v).add(64 * step).cast() })
}

/// A way to multiply u8 activations by i8 weights, `STEPS` steps of four at a time.
trait Sequence<S: Simd> {
    const STEPS: usize;

    /// Adds to `sum` the first `steps` products of `a` and `b`, where `steps` is 1 or `STEPS`.
    ///
    /// # Safety
    /// The CPU must have the instructions.
    unsafe fn add(s: S, sum: S::I, a: [S::I; 2], b: [S::I; 2], steps: usize) -> S::I;
}

/// `vpdpbusd`. On 256 bits, `VEX` is its encoding.
struct Dot<const VEX: bool>;

impl Sequence<Zmm<true>> for Dot<false> {
    const STEPS: usize = 1;

    #[inline(always)]
    unsafe fn add(s: Zmm<true>, sum: Zi, a: [Zi; 2], b: [Zi; 2], _: usize) -> Zi {
        s.dot_bytes(sum, a[0], b[0])
    }
}

impl<const VEX: bool> Sequence<Ymm<true>> for Dot<VEX> {
    const STEPS: usize = 1;

    #[inline(always)]
    unsafe fn add(s: Ymm<true>, sum: Yi, a: [Yi; 2], b: [Yi; 2], _: usize) -> Yi {
        // SAFETY: this sequence is only chosen on a CPU that has this encoding.
        unsafe { s.dot_bytes::<VEX>(sum, a[0], b[0]) }
    }
}

type Zi = <Zmm<true> as Simd>::I;
type Yi = <Ymm<true> as Simd>::I;

/// `vpmaddubsw` for each of `STEPS` steps, added up in 16 bits, and then `vpmaddwd` by one and
/// `vpaddd`. One step needs [`Form::SmallPairs`] or [narrow](Factor::narrow) weights, and two need
/// [`Form::SmallQuads`].
struct Short<const STEPS: usize>;

impl<S: X86, const STEPS: usize> Sequence<S> for Short<STEPS> {
    const STEPS: usize = STEPS;

    #[inline(always)]
    unsafe fn add(s: S, sum: S::I, a: [S::I; 2], b: [S::I; 2], steps: usize) -> S::I {
        s.dot_words(sum, short_products(s, a, b, steps), s.splat_words(1))
    }
}

/// [`Short<2>`] with its factor of one in memory. That costs loads, but leaves AVX2 the registers
/// for a fourth row.
struct Crowded;

impl Sequence<Ymm<false>> for Crowded {
    const STEPS: usize = 2;

    #[inline(always)]
    unsafe fn add(s: Ymm<false>, sum: Yi, a: [Yi; 2], b: [Yi; 2], steps: usize) -> Yi {
        s.add_word_pairs(sum, short_products(s, a, b, steps))
    }
}

/// The products of one or two `steps`, added up in 16 bits.
#[inline(always)]
fn short_products<S: X86>(s: S, a: [S::I; 2], b: [S::I; 2], steps: usize) -> S::I {
    let words = s.multiply_bytes(a[0], b[0]);
    if steps == 2 { s.add_words(words, s.multiply_bytes(a[1], b[1])) } else { words }
}

/// The tile of a [`Sequence`]: it loads each vector of weights once for all its rows.
///
/// Where four or more tiles share the same weights, it takes four steps in a round, with one set of
/// prefetches and of updates to its pointers. Intel's cores issue too few instructions in a cycle to
/// hide those of every step behind the multiplications. Fewer tiles wait for the weights instead, which
/// come sooner when each step prefetches its own share.
struct Bytes<Q>(PhantomData<Q>);

impl<S: X86, Q: Sequence<S>> Microkernel<S> for Bytes<Q> {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: S,
        tile: &Tile,
    ) -> [[S::I; PANELS]; ROWS] {
        let (mut sums, mut at) = ([[s.splat(0); PANELS]; ROWS], Cursor::<ROWS, PANELS>::new(tile));
        macro_rules! multiply {
            ($first:expr, $count:expr) => {
                // SAFETY: the tile is valid for this shape and has these steps. Each `Isa` names
                // only sequences that its CPU has.
                unsafe {
                    let last = $first + $count - 1;
                    let mut b = [[s.splat(0); 2]; PANELS];
                    for r in 0..ROWS {
                        let a = [at.quad(s, r, $first), at.quad(s, r, last)];
                        for v in 0..PANELS {
                            if r == 0 {
                                b[v] = [at.weights(s, v, $first), at.weights(s, v, last)];
                            }
                            sums[r][v] = s.in_order(Q::add(s, sums[r][v], a, b[v], $count));
                        }
                    }
                }
            };
        }
        // `pace` is the lines to prefetch for each 64 that are read, so a round owes `PANELS·pace / 16`.
        let (pace, mut left) = (tile.ahead.1, tile.depth / 4);
        while const { ROWS > 1 } && pace <= 16 && left >= 4 {
            at.fetch_ahead(s, 0..PANELS.div_ceil(2));
            if pace > 8 {
                at.fetch_ahead(s, PANELS.div_ceil(2)..PANELS);
            }
            multiply!(0, Q::STEPS);
            if const { Q::STEPS == 1 } {
                multiply!(1, 1);
            }
            multiply!(2, Q::STEPS);
            if const { Q::STEPS == 1 } {
                multiply!(3, 1);
            }
            at.advance(4);
            left -= 4;
        }
        for _ in 0..left / Q::STEPS {
            at.fetch_ahead(s, 0..if ROWS > 1 { Q::STEPS * PANELS } else { 0 });
            multiply!(0, Q::STEPS);
            at.advance(Q::STEPS);
        }
        if left % Q::STEPS != 0 {
            multiply!(0, 1);
        }
        sums
    }
}

/// One row, which is bound by reading the weights. It takes the panels one after the other, since
/// the hardware prefetches one long stream better than several short ones.
struct Streaming<Q>(PhantomData<Q>);

impl<S: Simd, Q: Sequence<S>> Microkernel<S> for Streaming<Q> {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: S,
        tile: &Tile,
    ) -> [[S::I; PANELS]; ROWS] {
        const { assert!(ROWS == 1) };
        let chains = S::RESIDENT.min(8) / Q::STEPS;
        let (mut sums, steps) = ([s.splat(0); PANELS], tile.depth / 4);
        for v in 0..PANELS {
            let mut partial = [s.splat(0); 8];
            macro_rules! advance {
                ($chain:expr, $first:expr, $count:expr) => {
                    // SAFETY: the tile is valid for this shape and has these steps. Each `Isa`
                    // names only sequences that its CPU has.
                    unsafe {
                        let (first, last) = ($first, $first + $count - 1);
                        let a = [quad(s, tile, 0, first), quad(s, tile, 0, last)];
                        let b = [weights(s, tile, v, first), weights(s, tile, v, last)];
                        partial[$chain] = Q::add(s, partial[$chain], a, b, $count);
                    }
                };
            }
            let stretch = chains * Q::STEPS;
            for round in 0..steps / stretch {
                for chain in 0..chains {
                    advance!(chain, stretch * round + Q::STEPS * chain, Q::STEPS);
                }
            }
            for step in steps / stretch * stretch..steps {
                advance!(0, step, 1);
            }
            // Nothing is read meanwhile, so the chains meet in as few steps as they can.
            for half in [4, 2, 1] {
                for chain in 0..half {
                    partial[chain] = s.add(partial[chain], partial[chain + half]);
                }
            }
            sums[v] = partial[0];
        }
        [sums; ROWS]
    }
}

/// `vpmaddwd` and `vpaddd` on [`Form::Words`], with the weights sign-extended as they are loaded.
/// A vector holds two partial sums for each of eight columns.
struct Words;

impl Words {
    /// The partial sums of `PANELS` panels, or of the half of each that `HALVES` marks.
    ///
    /// # Safety
    /// As for [`Microkernel::multiply`].
    #[inline(always)]
    unsafe fn add<S: X86, const ROWS: usize, const PANELS: usize, const HALVES: u8>(
        s: S,
        tile: &Tile,
        sums: &mut [[[S::I; 2]; PANELS]; ROWS],
    ) {
        for step in 0..tile.depth / 4 {
            for v in 0..if ROWS > 1 && HALVES & 0b10 != 0 { PANELS } else { 0 } {
                tile.fetch_ahead(s, step * PANELS + v);
            }
            // SAFETY: for every step, each panel has 64 bytes, and each row has four words.
            unsafe {
                let mut b = [[s.splat(0); 2]; PANELS];
                for v in 0..PANELS {
                    let [low, high] = tile.panel(v).add(64 * step).cast::<[[u8; 32]; 2]>().read();
                    b[v] = [s.widen_signed_words(low), s.widen_signed_words(high)];
                }
                for r in 0..ROWS {
                    let a = tile.row(r).add(8 * step).cast::<i64>().read_unaligned();
                    for v in 0..PANELS {
                        for half in 0..2 {
                            if HALVES >> half & 1 != 0 {
                                let sum = &mut sums[r][v][half];
                                *sum = s.dot_words(*sum, s.splat_four_words(a), b[v][half]);
                            }
                        }
                    }
                }
            }
        }
    }
}

impl<S: X86> Microkernel<S> for Words {
    #[inline(always)]
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: S,
        tile: &Tile,
    ) -> [[S::I; PANELS]; ROWS] {
        let mut partial = [[[s.splat(0); 2]; PANELS]; ROWS];
        // SAFETY: the tile is valid for `ROWS` × `PANELS`, and staged as words.
        unsafe {
            if const { 2 * ROWS * PANELS <= S::RESIDENT } || S::RESIDENT > 4 {
                Self::add::<S, ROWS, PANELS, 0b11>(s, tile, &mut partial);
            } else {
                Self::add::<S, ROWS, PANELS, 0b01>(s, tile, &mut partial);
                Self::add::<S, ROWS, PANELS, 0b10>(s, tile, &mut partial);
            }
        }
        let mut sums = [[s.splat(0); PANELS]; ROWS];
        for r in 0..ROWS {
            for v in 0..PANELS {
                sums[r][v] = s.add_neighbours(partial[r][v][0], partial[r][v][1]);
            }
        }
        sums
    }
}

/// # Safety
/// As for [`Isa::add_held`].
#[inline(always)]
unsafe fn add_held<S: X86>(s: S, corner: &Tile, held: &[Held], panels: usize) {
    if held.is_empty() {
        return;
    }
    enter!(s, move || {
        let tile = *corner;
        for one in held {
            // Alone among its four, an activation cannot saturate.
            let a = s.splat((u32::from(one.value) << (8 * (one.p % 4))).cast_signed());
            for v in 0..panels {
                // SAFETY: staging took the row and the place from inside the block.
                unsafe {
                    let b = weights(s, &tile, v, one.p as usize / 4);
                    let sum = tile.output(one.row.into(), v).cast::<S::I>();
                    sum.write_unaligned(Short::<1>::add(
                        s,
                        sum.read_unaligned(),
                        [a; 2],
                        [b; 2],
                        1,
                    ));
                }
            }
        }
    });
}

/// Runs a tile of `$sequence` with one of the listed heights, on `$wide` panels if there are that
/// many and else on one. A single row takes the [`Streaming`] loop if it is long enough.
macro_rules! run_bytes {
    ($s:ident, $sequence:ty, $tile:ident, $rows:ident in $heights:tt x $panels:ident $(>= $wide:literal)?) => {
        match ($rows, $panels) {
            (1, 4..) if $tile.depth >= 64 => run_shape!($s, Streaming<$sequence>, $tile, $rows in [1] x 4 of $panels),
            (1, 4..) => run_shape!($s, Bytes<$sequence>, $tile, $rows in [1] x 4 of $panels),
            (1, _) => run_shape!($s, Streaming<$sequence>, $tile, $rows in [1] x 1 of $panels),
            $((_, $wide..) => run_shape!($s, Bytes<$sequence>, $tile, $rows in $heights x $wide of $panels),)?
            _ => run_shape!($s, Bytes<$sequence>, $tile, $rows in $heights x 1 of $panels),
        }
    };
}

impl Isa for Ymm<false> {
    const LAYOUT: Layout = Layout::QUADS;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, b: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        shortest(self, a, b, scratch, |form| match form {
            Form::Words => 6,
            _ => 4,
        })
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and each form goes to its microkernel.
        unsafe {
            match tile.form {
                Form::SmallQuads if rows == 4 => {
                    run_shape!(self, Bytes<Crowded>, tile, rows in [4] x 1 of panels)
                }
                Form::SmallQuads => run_bytes!(self, Short<2>, tile, rows in [2, 3] x panels),
                Form::Words if rows == 1 && panels >= 2 => {
                    run_shape!(self, Words, tile, rows in [1] x 2 of panels)
                }
                Form::Words => {
                    run_shape!(self, Words, tile, rows in [1, 2, 3, 4, 5, 6] x 1 of panels)
                }
                _ => run_bytes!(self, Short<1>, tile, rows in [2, 3, 4] x panels),
            }
        }
    }

    #[inline(always)]
    unsafe fn add_held(self, corner: &Tile, staged: &Staged<'_>, panels: usize) {
        // SAFETY: `corner` is valid for all staged rows, and for `panels`.
        unsafe { add_held(self, corner, staged.held, panels) }
    }
}

impl Isa for Zmm<false> {
    const LAYOUT: Layout = Layout::QUADS;
    const WIDEST: usize = 2;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, b: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        shortest(self, a, b, scratch, |_| 6)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and each form goes to its microkernel.
        unsafe {
            match tile.form {
                Form::SmallQuads => {
                    run_bytes!(self, Short<2>, tile, rows in [2, 3, 4, 5, 6] x panels >= 2)
                }
                Form::Words if panels >= 2 => {
                    run_shape!(self, Words, tile, rows in [1, 2, 3, 4, 5, 6] x 2 of panels)
                }
                Form::Words => {
                    run_shape!(self, Words, tile, rows in [1, 2, 3, 4, 5, 6] x 1 of panels)
                }
                _ => run_bytes!(self, Short<1>, tile, rows in [2, 3, 4, 5, 6] x panels >= 2),
            }
        }
    }

    #[inline(always)]
    unsafe fn add_held(self, corner: &Tile, staged: &Staged<'_>, panels: usize) {
        // SAFETY: `corner` is valid for all staged rows, and for `panels`.
        unsafe { add_held(self, corner, staged.held, panels) }
    }
}

impl Isa for Ymm<true> {
    const LAYOUT: Layout = Layout::QUADS;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::bytes(self, a, &mut scratch.lines, 6)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and the CPU has this encoding.
        unsafe {
            if self.has_vex() {
                run_bytes!(self, Dot<true>, tile, rows in [2, 3, 4, 5, 6] x panels)
            } else {
                run_bytes!(self, Dot<false>, tile, rows in [2, 3, 4, 5, 6] x panels)
            }
        }
    }
}

impl Isa for Zmm<true> {
    const LAYOUT: Layout = Layout::QUADS;
    const WIDEST: usize = 4;
    const QUICKER_WORDS: bool = true;

    #[inline(always)]
    fn stage<'a>(self, a: &Activations<'a>, _: Factor, scratch: &'a mut Staging) -> Staged<'a> {
        stage::bytes(self, a, &mut scratch.lines, 6)
    }

    #[inline(always)]
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize {
        // SAFETY: the tile is valid for `rows` × `panels`, and no shape below is larger.
        unsafe {
            match (rows, panels) {
                (2.., 2 | 3) => {
                    run_shape!(self, Bytes<Dot<false>>, tile, rows in [2, 3, 4, 5, 6] x 2 of panels)
                }
                _ => run_bytes!(self, Dot<false>, tile, rows in [2, 3, 4, 5, 6] x panels >= 4),
            }
        }
    }
}
