//! What a backend brings to the product: a way to stage activations, and its tiles.

pub(crate) mod layout;
pub(crate) mod stage;

use crate::enter::enter;
use crate::simd::{DotOps, LANES, Simd};
use layout::Layout;
use stage::{Activations, Factor, Form, Staged, Staging};
use std::ops::Range;

/// The operands of a tile. It is *valid* for `rows` × `panels` if:
///
/// - `a` starts `rows` staged rows, `a_stride` bytes apart, each padded to `depth` values;
/// - `b` starts `panels` consecutive packed panels of this `depth`, a multiple of 4;
/// - `c` starts `rows` rows of `16·panels` values, `c_stride` apart, that nothing else touches.
#[derive(Clone, Copy)]
pub(crate) struct Tile {
    pub(crate) a: *const u8,
    pub(crate) a_stride: usize,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) form: Form,
    pub(crate) b: *const u8,
    pub(crate) depth: usize,
    pub(crate) c: *mut i32,
    pub(crate) c_stride: usize,
    /// Weights that a later tile will read, and how many bytes of them to prefetch for each 64
    /// that this one reads. The address may be anything.
    pub(crate) ahead: (*const u8, usize),
    /// Where the weights end. Nothing beyond is worth prefetching.
    end: *const u8,
}

impl Tile {
    /// Prefetches in proportion to having read `lines` times 64 bytes of weights.
    #[inline(always)]
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) fn fetch_ahead<S: Simd>(&self, s: S, lines: usize) {
        s.prefetch::<true>(self.ahead.0.wrapping_add(lines * self.ahead.1));
    }

    /// The tile that starts this many panels further on.
    #[inline(always)]
    fn after(&self, panels: usize) -> Self {
        let (ahead, pace) = self.ahead;
        let ahead = (ahead.wrapping_add(panels * pace * self.depth / 4), pace);
        Self { b: self.panel(panels), c: self.output(0, panels), ahead, ..*self }
    }

    #[inline(always)]
    pub(crate) fn row(&self, r: usize) -> *const u8 {
        self.a.wrapping_add(r * self.a_stride)
    }

    #[inline(always)]
    pub(crate) fn panel(&self, v: usize) -> *const u8 {
        self.b.wrapping_add(v * LANES * self.depth)
    }

    #[inline(always)]
    pub(crate) fn output(&self, r: usize, v: usize) -> *mut i32 {
        self.c.wrapping_add(r * self.c_stride + v * LANES)
    }
}

/// What a backend adds to its vectors.
pub(crate) trait Isa: DotOps<Base: DotOps> {
    /// How its tiles want the weights packed.
    const LAYOUT: Layout;

    /// The most panels that a tile of several rows has.
    const WIDEST: usize = 1;

    /// Whether its [`DotOps::dot_words`] is quicker than that of its base. If not, the loops over
    /// words are compiled only for the base.
    const QUICKER_WORDS: bool = false;

    /// Makes a block of activations readable by the tiles, in place if it can. They are going to
    /// be multiplied by `b`.
    fn stage<'a>(self, a: &Activations<'a>, b: Factor, scratch: &'a mut Staging) -> Staged<'a>;

    /// The height of the next tile, when `left` rows of the block remain and a tile has at most
    /// `most`. Even heights keep every tile clear of the limit on loads.
    #[inline(always)]
    fn tile_rows(left: usize, most: usize) -> usize {
        match left {
            _ if left <= most => left,
            _ if left < 2 * most => left.div_ceil(2),
            _ => most,
        }
    }

    /// Computes `rows` rows of at least one and at most `panels` panels, and returns how many.
    ///
    /// # Safety
    /// `tile` must be valid for `rows` × `panels`, as [`Tile`] defines it, with activations from
    /// this backend's `stage` and a height from its `tile_rows`.
    unsafe fn tile(self, tile: &Tile, rows: usize, panels: usize) -> usize;

    /// Adds the products of what `stage` held back from the tiles.
    ///
    /// # Safety
    /// `corner` must be valid for all rows of `staged`, which it points at, and for `panels`.
    #[inline(always)]
    unsafe fn add_held(self, _corner: &Tile, _staged: &Staged<'_>, _panels: usize) {}
}

/// An inner loop.
pub(crate) trait Microkernel<S: Simd> {
    /// The exact product of the tile's activations and weights.
    ///
    /// # Safety
    /// `tile` must be valid for `ROWS` × `PANELS`, in the form and layout of this microkernel.
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: S,
        tile: &Tile,
    ) -> [[S::I; PANELS]; ROWS];
}

/// Multiplies and stores a tile, and returns the panels that it covered. A small tile of vectors
/// repeats as often as it fits into `panels`: where k is short, a call for each would show.
///
/// # Safety
/// As for [`Microkernel::multiply`], and `first` must be valid for `panels` too.
#[inline(always)]
pub(crate) unsafe fn run<S: Simd, K: Microkernel<S>, const ROWS: usize, const PANELS: usize>(
    s: S,
    first: &Tile,
    panels: usize,
) -> usize {
    enter!(s, move || {
        let (mut next, mut done) = (*first, 0);
        loop {
            let ahead = if next.ahead.0 < next.end { next.ahead } else { (next.b, 0) };
            let tile = Tile { ahead, ..next };
            // SAFETY: the tile is valid for this shape, which covers its outputs.
            unsafe {
                let sums = K::multiply::<ROWS, PANELS>(s, &tile);
                for r in 0..ROWS {
                    for v in 0..PANELS {
                        tile.output(r, v).cast::<S::I>().write_unaligned(sums[r][v]);
                    }
                }
            }
            (next, done) = (next.after(PANELS), done + PANELS);
            if const { ROWS * PANELS > 6 || S::RESIDENT == 0 } || done + PANELS > panels {
                return done;
            }
        }
    },)
}

/// Calls [`run`] with the listed height that equals `$rows`. It has the contract of `run`.
macro_rules! run_shape {
    ($s:expr, $kernel:ty, $tile:expr, $rows:ident in [$($height:literal),*] x $width:literal of $panels:expr) => {
        match $rows {
            $($height => $crate::tile::run::<_, $kernel, $height, $width>($s, $tile, $panels),)*
            _ => unreachable!("`tile_rows` gives only the listed heights"),
        }
    };
}
pub(crate) use run_shape;

/// Covers `height` × `panels` with tiles. Their weights are at the start of `b`, and they prefetch
/// those that follow.
///
/// # Safety
/// `staged` must have `height` rows of this `depth`, and `b` these panels. `c` must be as [`Tile`]
/// requires for that shape.
#[inline(always)]
pub(crate) unsafe fn cover<S: Isa>(
    s: S,
    staged: &Staged<'_>,
    (b, depth): (&[u8], usize),
    (height, panels): (usize, usize),
    (c, c_stride): (*mut i32, usize),
) {
    // The tiles share the prefetching of the next `panels`. If each panel has only one tile, that
    // fetches for the next tile instead.
    let (lead, pace) = if height <= staged.tile_rows {
        (S::WIDEST, 64)
    } else {
        (panels, 64_usize.div_ceil(height.div_ceil(staged.tile_rows)))
    };
    let (a, Range { start: b, end }) = (staged.data.as_ptr(), b.as_ptr_range());
    let corner = &Tile {
        a,
        a_stride: staged.stride,
        form: staged.form,
        b,
        depth,
        c,
        c_stride,
        ahead: (b, 0),
        end,
    };
    let (mut r, mut ahead) = (0, corner.panel(lead));
    while r < height {
        let rows = S::tile_rows(height - r, staged.tile_rows);
        let (a, c) = (corner.row(r), corner.output(r, 0));
        let (mut tile, mut left) = (Tile { a, c, ahead: (ahead, pace), ..*corner }, panels);
        while left > 0 {
            // SAFETY: this is the part of `corner` from row `r` on, and its last `left` panels.
            let done = unsafe { s.tile(&tile, rows, left) };
            (tile, left) = (tile.after(done), left - done);
        }
        ahead = tile.ahead.0;
        r += rows;
    }
    // SAFETY: `corner` is valid for all staged rows, and for `panels`.
    unsafe { s.add_held(corner, staged, panels) };
}
