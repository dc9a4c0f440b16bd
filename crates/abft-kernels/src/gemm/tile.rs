//! One tile of the product: multiplied by a backend, then summed for the check and stored, while
//! it is still in registers.

use super::stage::Form;
use crate::buffer::Line;
use crate::simd::{LANES, Simd};
use std::marker::PhantomData;

/// The operands of a tile. It is *valid* for `rows` × `panels` if:
///
/// - `a` starts `rows` staged rows, `a_stride` bytes apart, each padded to `depth` values;
/// - `b` starts `panels` consecutive packed panels of this `depth`, a multiple of 4;
/// - `c` starts `rows` rows of `16·panels` values, `c_stride` apart, that nothing else touches;
/// - `keys` is null, or starts `panels` vectors, and `keyed` then starts `rows` lines of its own.
pub(crate) struct Tile<'a> {
    pub(super) a: *const u8,
    pub(super) a_stride: usize,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(crate) form: Form,
    pub(super) b: *const u8,
    pub(crate) depth: usize,
    pub(super) c: *mut i32,
    pub(super) c_stride: usize,
    pub(super) keys: *const [i32; LANES],
    /// For each row, the running `Σ key·c` as a [`Simd::Wide`].
    pub(super) keyed: *mut Line,
    /// The hook, the row and column of the tile's first element, and n.
    #[cfg(feature = "inject")]
    pub(super) hook: Option<(&'a crate::inject::Hook, [usize; 3])>,
    pub(super) operands: PhantomData<&'a [u8]>,
}

impl Tile<'_> {
    #[inline(always)]
    pub(crate) fn row(&self, r: usize) -> *const u8 {
        self.a.wrapping_add(r * self.a_stride)
    }

    #[inline(always)]
    pub(crate) fn panel(&self, v: usize) -> *const u8 {
        self.b.wrapping_add(v * LANES * self.depth)
    }

    #[inline(always)]
    fn output<S: Simd>(&self, r: usize, v: usize) -> *mut S::I {
        self.c.wrapping_add(r * self.c_stride + v * LANES).cast()
    }
}

/// An inner loop.
pub(crate) trait Microkernel<S: Simd> {
    /// The exact product of the tile's activations and weights.
    ///
    /// # Safety
    /// `tile` must be valid for `ROWS` × `PANELS`, in the form and layout of this microkernel.
    unsafe fn multiply<const ROWS: usize, const PANELS: usize>(
        s: S,
        tile: &Tile<'_>,
    ) -> [[S::I; PANELS]; ROWS];
}

/// Multiplies, sums and stores one tile.
///
/// # Safety
/// As for [`Microkernel::multiply`].
#[inline(always)]
pub(crate) unsafe fn run<S: Simd, K: Microkernel<S>, const ROWS: usize, const PANELS: usize>(
    s: S,
    tile: &Tile<'_>,
) {
    s.enter(
        #[inline(always)]
        // SAFETY: the tile is valid for this shape, which covers every access: the outputs, and
        // the keys and keyed sums if `keys` is not null. A `Line` holds and aligns a `Wide`.
        || unsafe {
            #[cfg_attr(not(feature = "inject"), expect(unused_mut))]
            let mut sums = K::multiply::<ROWS, PANELS>(s, tile);
            #[cfg(feature = "inject")]
            if let Some((hook, [row, column, n])) = tile.hook {
                let mut copy = sums;
                for (r, vectors) in copy.iter_mut().enumerate() {
                    let len = n.saturating_sub(column).min(PANELS * LANES);
                    let values = std::slice::from_raw_parts_mut(vectors.as_mut_ptr().cast(), len);
                    if len > 0 {
                        hook.call(crate::inject::Site::Accumulators {
                            row: row + r,
                            column,
                            values,
                        });
                    }
                }
                sums = copy;
            }
            // A copy, so that the stores below do not force its fields to be read again.
            let tile = Tile { ..*tile };
            if tile.keys.is_null() {
                for r in 0..ROWS {
                    for v in 0..PANELS {
                        tile.output::<S>(r, v).write_unaligned(sums[r][v]);
                    }
                }
                return;
            }
            let mut keys = [s.splat(0); PANELS];
            for v in 0..PANELS {
                keys[v] = s.load(&*tile.keys.add(v));
            }
            for r in 0..ROWS {
                let slot = tile.keyed.add(r).cast::<S::Wide>();
                let mut keyed = slot.read();
                for v in 0..PANELS {
                    tile.output::<S>(r, v).write_unaligned(sums[r][v]);
                    keyed = s.wide_dot(keyed, sums[r][v], keys[v]);
                }
                slot.write(keyed);
            }
        },
    );
}

/// Calls [`run`] with the listed height that equals `$rows`, and evaluates to `$panels`. It has the
/// contract of `run`.
macro_rules! run_shape {
    ($s:expr, $kernel:ty, $tile:expr, $rows:ident in [$($height:literal),*] x $panels:literal) => {{
        match $rows {
            $($height => $crate::gemm::tile::run::<_, $kernel, $height, $panels>($s, $tile),)*
            _ => unreachable!("`tile_rows` gives only the listed heights"),
        }
        $panels
    }};
}
pub(crate) use run_shape;
