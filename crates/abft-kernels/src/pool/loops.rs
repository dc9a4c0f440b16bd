//! The inner loops over a chunk, and the table from which a plan picks them.
//!
//! There are two: [`bags`] adds up bags of any length, and [`singles`] is its short form for bags of
//! one row. Each is compiled for a kind of row, a [`Pass`] and a shape. The second computation is
//! thus the same loop as the first, on mirrored lanes, and compares where the first stores.

use super::chunk::Chunk;
use super::decode::{Decoder, with_decoder};
use super::format::RowKind;
use super::plan::{Plan, SHAPES};
use super::reader::{CONFIRM, EXPECT, Evidence, PAPER, Pass, REPEAT, Reader, WRITE, is_second};
use crate::enter::enter;
use crate::simd::{LANES, RowOps, opaque};
use std::marker::PhantomData;
use std::slice::from_raw_parts_mut;

/// # Safety
/// The loop must be one of those for the plan of the chunk, and for singles only if it has them.
/// Only a loop for singles takes joined features.
pub(super) type Loop<S> = unsafe fn(S, &Chunk<'_>) -> Evidence;

/// The loops for one kind and shape of row.
#[derive(Clone, Copy)]
pub(super) struct Loops<S> {
    /// These two each have a loop for bags of any length, and then one for singles.
    pub(super) write: [Loop<S>; 2],
    pub(super) confirm: [Loop<S>; 2],
    /// These two are for bags of any length.
    pub(super) expected: Loop<S>,
    pub(super) paper: Loop<S>,
}

impl<S: RowOps> Loops<S> {
    /// The loops for the rows of `plan`.
    #[inline(always)]
    pub(super) fn of<'a>(plan: &Plan) -> &'a Self {
        &(const { &Self::table() })[usize::from(plan.kind)][usize::from(plan.shape)]
    }

    /// The second computation of bags of any width. Unlike the others, it takes any NaN for any
    /// other, since IEEE 754 leaves open which one an operation gives.
    pub(super) fn lenient(plan: &Plan) -> Loop<S> {
        Self::of(&Plan { shape: 0, ..*plan }).confirm[0]
    }

    const fn table() -> [[Self; SHAPES.len()]; RowKind::ALL.len()] {
        macro_rules! shapes {
            ($($at:literal)*) => { [$(Self::new::<D, { SHAPES[$at].0 }, { SHAPES[$at].1 }>()),*] };
        }
        let mut table = [[Self::all::<super::decode::F32, 0, false>(); _]; _];
        let mut kind = 0;
        while kind < table.len() {
            table[kind] =
                with_decoder!(RowKind::ALL[kind], D => shapes!(0 1 2 3 4 5 6 7 8 9 10 11));
            kind += 1;
        }
        table
    }

    /// Each loop takes time to compile, so only the usual rows have them for their own shape.
    const fn new<D: Decoder, const WIDTH: usize, const DENSE: bool>() -> Self {
        let usual = match D::KIND {
            RowKind::FusedBytes | RowKind::Nibbles => true,
            RowKind::TbeBytes => !DENSE,
            RowKind::Crumbs | RowKind::F32 | RowKind::F16 | RowKind::Bf16 => false,
        };
        let any = Self::all::<D, 0, false>();
        if !usual || S::RESIDENT == 0 {
            return any;
        }
        let mut own = Self::all::<D, WIDTH, DENSE>();
        if !DENSE {
            own.confirm[0] = any.confirm[0];
        }
        own
    }

    const fn all<D: Decoder, const WIDTH: usize, const DENSE: bool>() -> Self {
        Self {
            write: [bags::<S, D, WRITE, WIDTH, DENSE>, singles::<S, D, WRITE, WIDTH, DENSE>],
            confirm: [bags::<S, D, REPEAT, WIDTH, DENSE>, singles::<S, D, CONFIRM, WIDTH, DENSE>],
            expected: bags::<S, D, EXPECT, WIDTH, DENSE>,
            paper: bags::<S, D, PAPER, WIDTH, DENSE>,
        }
    }
}

/// Evaluates `$body` for each vector `$v` below the constant `$width`, or below `$count` if that is 0.
/// The compiler would not unroll the longest rows, and would then keep their sums in memory. It would
/// unroll rows of any length, which are too short to gain from that.
macro_rules! vectors {
    ($v:ident < $width:ident, $count:expr => $body:expr) => {
        if const { $width == 0 } {
            let mut $v = 0;
            while $v < $count {
                $body;
                $v = opaque($v + 1);
            }
        }
        vectors!($v < $width => $body, 0 1 2 3 4 5 6 7 8 9)
    };
    ($v:ident < $width:ident => $body:expr, $($each:literal)*) => {$(
        if const { $each < $width } {
            let $v: usize = $each;
            $body;
        }
    )*};
}

/// How many rows are added at a time. With more, sums in memory are loaded and stored less often,
/// long CRCs run side by side, and so do the misses of rows that were not prefetched. But each row
/// takes two registers for its scale and bias.
const fn group<S: RowOps, D: Decoder>(pass: Pass, width: usize) -> usize {
    match width {
        _ if S::RESIDENT == 0 || matches!(D::KIND, RowKind::Crumbs) => 1,
        0 if pass == EXPECT || pass == PAPER || pass == CONFIRM && D::PARAM_BYTES == 0 => 4,
        _ if width == 0 || width > S::RESIDENT => 2,
        _ if pass == EXPECT && D::STEP == LANES && width >= 4 && width < S::RESIDENT => 4,
        _ => 1,
    }
}

/// A [`Loop`] for rows of `WIDTH` whole vectors, or of any length if that is 0. The sums of a bag
/// stay in registers if the width is known and they fit.
unsafe fn bags<S: RowOps, D: Decoder, const PASS: Pass, const WIDTH: usize, const DENSE: bool>(
    s: S,
    chunk: &Chunk<'_>,
) -> Evidence {
    // SAFETY: no end lies past the indices. Each vector that is named is one that a row has, and
    // that `spare` and a row of sums therefore have too. There is an entry for each bag.
    enter!(s, move || unsafe {
        let mut reader = Reader::<S, D, PASS, WIDTH>::new::<DENSE>(s, chunk);
        let mut out = Sums::<S, D, PASS, WIDTH>::new(s, chunk, true);
        let (dim, spare, zero) = (reader.dim, chunk.spare.cast::<S::F>(), out.zero);
        let (whole, ragged) = (dim / LANES, dim % LANES);
        for (bag, &end) in chunk.ends().iter().enumerate() {
            let (end, mut registers) = (chunk.address(end), [zero; 10]);
            macro_rules! sum {
                ($v:ident) => {
                    *if $v < WIDTH.min(S::RESIDENT) {
                        &raw mut registers[$v]
                    } else {
                        spare.add($v)
                    }
                };
            }
            macro_rules! add {
                ($($row:ident)*) => {{
                    let [$(mut $row),*] = reader.take::<_, true>([$($row),*]);
                    vectors!(v < WIDTH, whole => {
                        let mut sum = sum!(v);
                        $(sum = reader.add(&mut $row, v, sum);)*
                        sum!(v) = sum;
                    });
                    if const { WIDTH == 0 } && ragged > 0 {
                        $(*spare.add(whole) = reader.add_rest(&mut $row, *spare.add(whole));)*
                    }
                    $(reader.end_row($row);)*
                }};
            }
            vectors!(v < WIDTH, dim.div_ceil(LANES) => sum!(v) = zero);
            while reader.at < end {
                if const { group::<S, D>(PASS, WIDTH) == 4 }
                    && let Some([a, b, c, d]) = reader.peek(end)
                {
                    add!(a b c d);
                } else if const { group::<S, D>(PASS, WIDTH) == 2 }
                    && let Some([a, b]) = reader.peek(end)
                {
                    add!(a b);
                } else if let Some([a]) = reader.peek(end) {
                    add!(a);
                } else {
                    reader.skip();
                }
            }
            vectors!(v < WIDTH, whole => out.put(0, v, sum!(v)));
            if const { WIDTH == 0 } && ragged > 0 {
                out.put_rest(0, dim, *spare.add(whole));
            }
            if const { PASS == EXPECT } {
                chunk.expected.add(bag).write(reader.end_bag());
            } else if const { PASS == PAPER } {
                chunk.paper.add(bag).write(reader.end_paper_bag());
            }
            out.next();
        }
        reader.evidence(out.differ())
    })
}

/// As [`bags`], where each has one index and no weight. It goes on through the joined features.
unsafe fn singles<
    S: RowOps,
    D: Decoder,
    const PASS: Pass,
    const WIDTH: usize,
    const DENSE: bool,
>(
    s: S,
    chunk: &Chunk<'_>,
) -> Evidence {
    // SAFETY: each part of the chunk has rows of this kind and shape, and a row of sums for each of
    // its indices. Each vector that is named is one that a row has.
    enter!(s, move || unsafe {
        let mut chunk = *chunk;
        loop {
            let mut reader = Reader::<S, D, PASS, WIDTH>::new::<DENSE>(s, &chunk);
            let mut out = Sums::<S, D, PASS, WIDTH>::new(s, &chunk, false);
            let (dim, zero, end) = (reader.dim, out.zero, chunk.address(chunk.bags.stop));
            let (whole, ragged) = (dim / LANES, dim % LANES);
            macro_rules! copy {
                ($($row:ident $bag:literal)*) => {{
                    let [$(mut $row),*] = reader.take::<_, false>([$($row),*]);
                    vectors!(v < WIDTH, whole => { $(out.put($bag, v, reader.add(&mut $row, v, zero));)* });
                    if const { WIDTH == 0 } && ragged > 0 {
                        $(out.put_rest($bag, dim, reader.add_rest(&mut $row, zero));)*
                    }
                    $(reader.end_row($row); out.next();)*
                }};
            }
            while opaque(reader.at.addr()) < end.addr() {
                if const { group::<S, D>(PASS, WIDTH) == 4 } {
                    while let Some([a, b, c, d]) = reader.peek(end) {
                        copy!(a 0 b 1 c 2 d 3);
                    }
                }
                while let Some([a]) = reader.peek(end) {
                    copy!(a 0);
                }
                if reader.at < end {
                    reader.skip();
                    vectors!(v < WIDTH, whole => out.put(0, v, s.fsplat(0.0)));
                    if const { WIDTH == 0 } && ragged > 0 {
                        out.put_rest(0, dim, s.fsplat(0.0));
                    }
                    out.next();
                }
            }
            let (evidence, left) = (reader.evidence(out.differ()), chunk.joined.len() as u16);
            if evidence.differs | evidence.bad_row | (evidence.index_checksum != 0)
                || !chunk.next_feature()
            {
                return Evidence { left, ..evidence };
            }
        }
    })
}

/// The rows of sums of a chunk, which a pass either stores or compares with its own.
struct Sums<S: RowOps, D, const PASS: Pass, const WIDTH: usize> {
    s: S,
    row: *mut f32,
    stride: usize,
    /// What each sum starts at.
    zero: S::F,
    /// Whether all NaNs count as equal, which only the loops for any width heed; and the bits in which
    /// the two computations have differed.
    lenient: bool,
    difference: S::I,
    kind: PhantomData<D>,
}

impl<S: RowOps, D: Decoder, const PASS: Pass, const WIDTH: usize> Sums<S, D, PASS, WIDTH> {
    #[inline(always)]
    fn new(s: S, chunk: &Chunk<'_>, lenient: bool) -> Self {
        let zero = s.fsplat(if D::PARAM_BYTES == 0 { chunk.feature.zero() } else { 0.0 });
        // Hide that the lanes are equal. Otherwise both passes would add in lane 0 alone.
        let zero = if const { is_second(PASS) } { s.fmirror(zero) } else { zero };
        let (row, stride) = (chunk.sums, chunk.stride);
        Self { s, row, stride, zero, lenient, difference: s.splat(0), kind: PhantomData }
    }

    /// Stores or compares whole vector `v` of the row that is `later` rows after the current one.
    ///
    /// # Safety
    /// That row must exist, and have that vector.
    #[inline(always)]
    unsafe fn put(&mut self, later: usize, v: usize, sum: S::F) {
        // SAFETY: the row has these values, and nothing else touches them.
        let place = unsafe { &mut *self.row.add(later * self.stride + v * LANES).cast() };
        if const { is_second(PASS) } {
            self.difference =
                self.s.collect(self.difference, self.compare(sum, self.s.fload(place)));
        } else {
            *place = self.s.flanes(D::order(self.s, sum));
        }
    }

    /// As [`Self::put`], for the values that follow the last whole vector of `dim`. It is a separate function
    /// because each copy of it is slow to compile.
    ///
    /// # Safety
    /// That row must exist, and have `dim` values.
    #[inline(always)]
    unsafe fn put_rest(&mut self, later: usize, dim: usize, sum: S::F) {
        let (s, len) = (self.s, dim % LANES);
        // SAFETY: the row has these values, and nothing else touches them.
        let place =
            unsafe { from_raw_parts_mut(self.row.add(later * self.stride + dim - len), len) };
        if const { is_second(PASS) } {
            let bits = self.compare(sum, s.padded_floats(place));
            self.difference = s.collect(self.difference, s.and(bits, s.mirror(s.first_lanes(len))));
        } else {
            s.store_prefix(bytemuck::cast_slice_mut(place), s.bits(D::order(s, sum)));
        }
    }

    /// The bits in which a second computation differs from what is `stored`, mirrored.
    #[inline(always)]
    fn compare(&self, sum: S::F, mut stored: S::F) -> S::I {
        let (s, mut again) = (self.s, D::twin_order(self.s, sum));
        if const { WIDTH == 0 } && self.lenient {
            (again, stored) = (s.plain_nans(again), s.plain_nans(stored));
        }
        s.xor(s.bits(again), s.mirror(s.bits(stored)))
    }

    #[inline(always)]
    fn next(&mut self) {
        self.row = self.row.wrapping_add(self.stride);
    }

    #[inline(always)]
    fn differ(&self) -> bool {
        (const { is_second(PASS) }) && !self.s.is_zero(self.difference)
    }
}
