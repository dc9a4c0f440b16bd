//! Copies, reductions and small products, which are cheap enough to compute twice.
//!
//! All share one loop over the outputs of a request: up to three outer axes, and rows of `width`
//! values. An operand has a stride for each axis, which is 0 where it is broadcast.

use super::{Sink, math};
use crate::backend::dispatch_base;
use crate::digest;
use crate::enter::enter;
use crate::kernels::Kernels;
use crate::simd::{DotOps, LANES, Simd};

/// Defines [`Op`], and `with_op!`, which makes a constant of the number of one.
macro_rules! ops {
    ($d:tt $($(#[$doc:meta])* $name:ident,)*) => {
        /// What a [`Map`] computes from its operands a and b. A *fold* takes `terms` values of each
        /// operand for one output.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Op {
            $($(#[$doc])* $name,)*
        }

        impl Op {
            /// Each at the place of its number.
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }

        macro_rules! with_op {
            ($d op:expr, $d constant:ident => $d body:expr) => {
                match $d op {
                    $(Op::$name => {
                        const $d constant: usize = Op::$name as usize;
                        $d body
                    })*
                }
            };
        }
    };
}

ops! { $
    /// a.
    Copy,
    /// The values of a at the `places` of each row.
    Take,
    /// A fold: `Σ a`, from +0.
    Sum,
    /// A fold: that, divided by the number of terms.
    Mean,
    /// A fold: `sum = fma(a, b, sum)`, from +0.
    Dot,
    /// A fold: the greatest a.
    Max,
}

/// Floats, and how the loop walks them. All distances are in values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Operand<'a> {
    /// From the first value of the first request on.
    pub values: &'a [f32],
    /// From one request to the next.
    pub pitch: usize,
    /// The strides of the outer axes.
    pub outer: [usize; 3],
    /// From one output of a row to the next.
    pub inner: usize,
    /// From one term of a fold to the next.
    pub term: usize,
}

/// One such step, on some requests.
#[derive(Clone, Copy, Debug)]
pub struct Map<'a> {
    /// See [`Op`].
    pub op: Op,
    /// The number of requests.
    pub requests: usize,
    /// The sizes of the outer axes.
    pub outer: [usize; 3],
    /// The outputs of a row.
    pub width: usize,
    /// The terms of a fold.
    pub terms: usize,
    /// Whether a fold gives term i to lane `i % 16`, and then joins the lanes in halves. Otherwise
    /// each output has one lane, which takes its terms in order.
    pub across_lanes: bool,
    /// a and b.
    pub operands: [Operand<'a>; 2],
    /// For [`Op::Take`], the distance of each output's value from the start of its row of a.
    pub places: &'a [u32],
}

impl Map<'_> {
    /// Computes the outputs into `sink`.
    ///
    /// # Panics
    /// If an operand or the sink is too short.
    pub fn run(&self, kernels: Kernels, sink: Sink<'_>) {
        dispatch_base!(kernels, s => match sink {
            Sink::Store { .. } => pick::<_, false>(s, self, sink),
            Sink::Digest(_) => pick::<_, true>(s, self, sink),
        });
    }
}

fn pick<S: DotOps, const SECOND: bool>(s: S, map: &Map<'_>, sink: Sink<'_>) {
    if const { S::RESIDENT == 0 } {
        // Without vectors, a loop for each operation gains too little to be worth compiling.
        return Pass::<S, SECOND, ANY_OP> { s, map }.run(sink);
    }
    with_op!(map.op, OP => enter!(s, move || Pass::<S, SECOND, OP> { s, map }.run(sink)));
}

/// In place of the number of an operation, for a loop that serves all of them.
const ANY_OP: usize = usize::MAX;

/// One of the two computations, for the operation with the number `OP`.
struct Pass<'a, S, const SECOND: bool, const OP: usize> {
    s: S,
    map: &'a Map<'a>,
}

impl<S: DotOps, const SECOND: bool, const OP: usize> Pass<'_, S, SECOND, OP> {
    #[inline(always)]
    fn op(&self) -> Op {
        if OP == ANY_OP { self.map.op } else { Op::ALL[OP] }
    }

    #[inline(always)]
    fn run(&self, sink: Sink<'_>) {
        let (s, &Map { requests, outer, width, operands: [a, b], .. }) = (self.s, self.map);
        let (out, pitch, stride, digests): (&mut [u8], _, _, &mut [i32]) = match sink {
            Sink::Store { bytes, pitch, stride } => (bytes, pitch, stride, &mut []),
            Sink::Digest(digests) => (&mut [], 0, 0, digests),
        };
        let (whole, rest) = (width / LANES * LANES, width % LANES);
        for request in 0..requests {
            let (mut sum, mut index) = (s.splat(0), [0; 3]);
            for row in 0..outer[0] * outer[1] * outer[2] {
                let starts = [a.start(request, index), b.start(request, index)];
                let to = if SECOND { &mut [] } else { &mut out[request * pitch + row * stride..] };
                if SECOND && row > 0 {
                    sum = digest::next_row(s, sum);
                }
                let mut column = 0;
                while column < whole {
                    let bits = self.outputs(starts, column, LANES);
                    if SECOND {
                        sum = digest::add(s, sum, 4 * column, bits);
                    } else {
                        to[4 * column..][..64].copy_from_slice(&s.bytes(bits));
                    }
                    column += LANES;
                }
                if rest > 0 {
                    let bits = self.outputs(starts, whole, rest);
                    if SECOND {
                        sum = digest::add(s, sum, 4 * whole, s.and(bits, s.first_lanes(rest)));
                    } else {
                        s.store_prefix(&mut to[4 * whole..][..4 * rest], bits);
                    }
                }
                advance(&mut index, outer);
            }
            if SECOND {
                digests[request] = digest::total(s, sum);
            }
        }
    }

    /// Puts a vector into the order of lanes that this pass computes in, or back.
    #[inline(always)]
    fn own(&self, a: S::F) -> S::F {
        if SECOND { self.s.fmirror(a) } else { a }
    }

    /// `len` values from `at` on that are `step` apart, and any values after them.
    #[inline(always)]
    fn load(&self, values: &[f32], at: usize, step: usize, len: usize) -> S::F {
        let (s, values) = (self.s, &values[at..]);
        match (step, values.first_chunk()) {
            (1, Some(whole)) if len == LANES => s.fload(whole),
            (1, Some(whole)) => s.floats(s.and(s.bits(s.fload(whole)), s.first_lanes(len))),
            (1, None) => s.padded_floats(&values[..len]),
            (0, _) => s.fsplat(values[0]),
            _ => s.fload(&strided(values, step, len)),
        }
    }

    /// The bits of `len` outputs from `column` on, in the row whose operands have these `starts`.
    #[inline(always)]
    fn outputs(&self, starts: [usize; 2], column: usize, len: usize) -> S::I {
        let (s, [a, b]) = (self.s, &self.map.operands);
        let at = [starts[0] + column * a.inner, starts[1] + column * b.inner];
        // The guards keep the code of all other operations from reaching the optimizer, which would
        // take minutes to remove it from every loop.
        macro_rules! of_op {
            ($($op:pat => $value:expr,)*) => {
                match self.op() {
                    $($op if const { OP == ANY_OP || matches!(Op::ALL[OP], $op) } => $value,)*
                    $($op)|* => unreachable!("a loop runs only its own operation"),
                }
            };
        }
        let value = of_op! {
            Op::Copy => self.own(self.load(a.values, at[0], a.inner, len)),
            Op::Take => {
                let places = &self.map.places[column..][..len];
                self.own(s.fload(&taken(&a.values[starts[0]..], places)))
            },
            Op::Sum | Op::Dot | Op::Max => self.fold(at, len),
            Op::Mean => s.fdiv(self.fold(at, len), s.fsplat(self.map.terms as f32)),
        };
        s.bits(self.own(s.plain_nans(value)))
    }

    /// What a fold starts at.
    #[inline(always)]
    fn neutral(&self) -> S::F {
        self.s.fsplat(if self.op() == Op::Max { f32::NEG_INFINITY } else { 0.0 })
    }

    /// Joins two partial results of a fold.
    #[inline(always)]
    fn join(&self, a: S::F, b: S::F) -> S::F {
        if self.op() == Op::Max {
            math::extreme::<S, false>(self.s, a, b)
        } else {
            self.s.fadd(a, b)
        }
    }

    /// Folds `len` terms into the lanes of `so_far`. They start `at`, and are `steps` apart.
    #[inline(always)]
    fn take_terms(&self, so_far: S::F, at: [usize; 2], steps: [usize; 2], len: usize) -> S::F {
        let [a, b] = &self.map.operands;
        let first = self.own(self.load(a.values, at[0], steps[0], len));
        if self.op() == Op::Dot {
            self.s.fma(first, self.own(self.load(b.values, at[1], steps[1], len)), so_far)
        } else {
            self.join(so_far, first)
        }
    }

    /// The folds of `len` outputs, the first of which has its first terms `at`.
    #[inline(always)]
    fn fold(&self, at: [usize; 2], len: usize) -> S::F {
        let (s, [a, b]) = (self.s, &self.map.operands);
        if self.map.across_lanes {
            let mut outputs = [0.0; LANES];
            for (lane, output) in outputs[..len].iter_mut().enumerate() {
                *output = self.fold_across([at[0] + lane * a.inner, at[1] + lane * b.inner]);
            }
            return self.own(s.fload(&outputs));
        }
        let mut so_far = self.neutral();
        for term in 0..self.map.terms {
            let at = [at[0] + term * a.term, at[1] + term * b.term];
            so_far = self.take_terms(so_far, at, [a.inner, b.inner], len);
        }
        so_far
    }

    /// The fold of one output, with its terms spread over the lanes. The halves that it joins are
    /// the same in a mirrored vector, so both passes give the same bits.
    #[inline(always)]
    fn fold_across(&self, at: [usize; 2]) -> f32 {
        const NUMBERS: [f32; LANES] =
            [0., 1., 2., 3., 4., 5., 6., 7., 8., 9., 10., 11., 12., 13., 14., 15.];
        let (s, [a, b], terms) = (self.s, &self.map.operands, self.map.terms);
        let (mut so_far, mut term) = (self.neutral(), 0);
        while term < terms {
            let (at, len) = ([at[0] + term * a.term, at[1] + term * b.term], terms - term);
            let next = self.take_terms(so_far, at, [a.term, b.term], len.min(LANES));
            so_far = if len >= LANES {
                next
            } else {
                s.if_less(self.own(s.fload(&NUMBERS)), s.fsplat(len as f32), next, so_far)
            };
            term += LANES;
        }
        for distance in [8, 4, 2, 1] {
            so_far = self.join(so_far, s.exchange(so_far, distance));
        }
        s.flanes(self.own(so_far))[0]
    }
}

impl Operand<'_> {
    /// Where the row with this outer index starts.
    #[inline(always)]
    fn start(&self, request: usize, index: [usize; 3]) -> usize {
        let [first, second, third] = self.outer;
        request * self.pitch + index[0] * first + index[1] * second + index[2] * third
    }
}

/// Moves an index on to the next row.
#[inline(always)]
fn advance(index: &mut [usize; 3], sizes: [usize; 3]) {
    for axis in [2, 1, 0] {
        index[axis] += 1;
        if index[axis] < sizes[axis] {
            return;
        }
        index[axis] = 0;
    }
}

/// Every `step`th value, `len` times.
#[inline(never)]
pub(super) fn strided(values: &[f32], step: usize, len: usize) -> [f32; LANES] {
    let mut lanes = [0.0; LANES];
    for (at, lane) in lanes[..len].iter_mut().enumerate() {
        *lane = values[at * step];
    }
    lanes
}

/// The values at up to 16 places.
#[inline(never)]
fn taken(values: &[f32], places: &[u32]) -> [f32; LANES] {
    let mut lanes = [0.0; LANES];
    for (lane, &place) in lanes.iter_mut().zip(places) {
        *lane = values[place as usize];
    }
    lanes
}
