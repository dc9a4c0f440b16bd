//! A chain of elementwise operations, fused into one loop that is computed twice.
//!
//! A few vectors start as those of the first operand. Each [`Instruction`] changes them, in registers,
//! and only the last result is stored. The loop over the outputs is that of [`map`](super::map).

use super::map::{advance, strided};
use super::{Coding, Sink, math};
use crate::backend::dispatch_base;
use crate::digest;
use crate::enter::enter;
use crate::kernels::Kernels;
use crate::simd::{DotOps, LANES, Simd};
use bytemuck::{Pod, Zeroable};

/// Defines [`Function`].
macro_rules! functions {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What an instruction makes of the value a so far, and perhaps of another value b.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Function {
            $($(#[$doc])* $name,)*
        }

        impl Function {
            /// Each at the place of its number.
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

functions! {
    /// `a + b`.
    Add,
    /// `a − b`.
    Sub,
    /// `a·b`.
    Mul,
    /// `a / b`.
    Div,
    /// The greater.
    Maximum,
    /// The lesser.
    Minimum,
    /// a, times b where it is negative.
    Prelu,
    /// 1 where `a < b`, and else 0.
    Less,
    /// 1 where `a = b`, and else 0.
    Equal,
    /// a where b is positive, and else 0.
    Mask,
    /// a, or 0 where it is negative.
    Relu,
    /// `|a|`.
    Abs,
    /// `√a`.
    Sqrt,
    /// `e^a`.
    Exp,
    /// `1 / (1 + e^−a)`.
    Sigmoid,
    /// `tanh a`.
    Tanh,
    /// `ln a`.
    Log,
    /// `erf a`.
    Erf,
    /// The nearest whole number, and of two the even one.
    Round,
    /// The nearest f16, in the same way.
    Half,
    /// `clamp(rne(a))`, between the two integers of the instruction. A NaN gives the lower one.
    Steps,
}

/// Where the b of an instruction is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Other {
    /// It is a itself, or there is none.
    Same,
    /// It is one number.
    Scalar(f32),
    /// It is the operand at this position.
    Operand(usize),
}

/// One operation of a chain.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Instruction {
    function: u8,
    /// The position of an operand, [`SAME`] or [`SCALAR`].
    other: u8,
    /// 1 if a and b change places.
    swaps: u16,
    /// The bits of a scalar, or two limits.
    word: u32,
}

const SAME: u8 = u8::MAX;
const SCALAR: u8 = u8::MAX - 1;

impl Instruction {
    /// With `swaps`, the value so far is the b of the function.
    #[must_use]
    pub fn new(function: Function, other: Other, swaps: bool) -> Self {
        let (other, word) = match other {
            Other::Same => (SAME, 0),
            Other::Scalar(value) => (SCALAR, value.to_bits()),
            Other::Operand(at) => (at as u8, 0),
        };
        Self { function: function as u8, other, swaps: swaps.into(), word }
    }

    /// The two that give the steps from 0 to the code of a, as a quantizer rounds them.
    #[must_use]
    pub fn steps(to: &Coding) -> [Self; 2] {
        let (function, factor) = if to.divides != 0 {
            (Function::Div, to.scale)
        } else {
            (Function::Mul, 1.0 / to.scale)
        };
        let word = bytemuck::cast(to.limits.map(|limit| (limit - to.zero_point) as i16));
        [
            Self::new(function, Other::Scalar(factor), false),
            Self { word, ..Self::new(Function::Steps, Other::Same, false) },
        ]
    }

    /// What it computes.
    #[inline(always)]
    #[must_use]
    pub fn function(self) -> Function {
        Function::ALL[usize::from(self.function)]
    }
}

/// How the loop walks an operand, in values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Walk {
    /// The strides of the outer axes.
    pub outer: [u32; 3],
    /// From one output of a row to the next.
    pub inner: u32,
    /// If it is not 0, the operand has u8 codes of this scale, with the `zero_point`.
    pub scale: f32,
    /// See `scale`.
    pub zero_point: i32,
}

/// The most operands of a chain.
pub const MAX_OPERANDS: usize = 4;

/// A chain, on some requests.
#[derive(Clone, Copy, Debug)]
pub struct Elementwise<'a> {
    /// The number of requests.
    pub requests: usize,
    /// The sizes of the outer axes.
    pub outer: [usize; 3],
    /// The outputs of a row.
    pub width: usize,
    /// Each from its first value on, with the bytes from one request to the next.
    pub operands: [(&'a [u8], usize); MAX_OPERANDS],
    /// One for each operand that it has.
    pub walks: &'a [Walk],
    /// In order.
    pub instructions: &'a [Instruction],
    /// With this zero point, the results are [steps](Instruction::steps), and are stored as u8 codes.
    pub codes: Option<i16>,
}

impl Elementwise<'_> {
    /// Computes the outputs into `sink`.
    ///
    /// # Panics
    /// If an operand or the sink is too short.
    pub fn run(&self, kernels: Kernels, sink: Sink<'_>) {
        dispatch_base!(kernels, s => match sink {
            Sink::Store { .. } => pass::<_, false>(s, self, sink),
            Sink::Digest(_) => pass::<_, true>(s, self, sink),
        });
    }
}

fn pass<S: DotOps, const SECOND: bool>(s: S, chain: &Elementwise<'_>, sink: Sink<'_>) {
    enter!(s, move || Pass::<S, SECOND> { s, chain }.run(sink));
}

/// One of the two computations.
struct Pass<'a, S, const SECOND: bool> {
    s: S,
    chain: &'a Elementwise<'a>,
}

/// The bytes of each operand, from the start of a row on.
type Rows<'a> = [&'a [u8]; MAX_OPERANDS];

impl<S: DotOps, const SECOND: bool> Pass<'_, S, SECOND> {
    #[inline(always)]
    fn run(&self, sink: Sink<'_>) {
        let (s, &Elementwise { requests, outer, width, walks, .. }) = (self.s, self.chain);
        let (out, pitch, stride, digests): (&mut [u8], _, _, &mut [i32]) = match sink {
            Sink::Store { bytes, pitch, stride } => (bytes, pitch, stride, &mut []),
            Sink::Digest(digests) => (&mut [], 0, 0, digests),
        };
        let mut rows: Rows<'_> = [&[]; _];
        for request in 0..requests {
            let (mut sum, mut index) = (s.splat(0), [0; 3]);
            for row in 0..outer[0] * outer[1] * outer[2] {
                for ((own, walk), (bytes, pitch)) in
                    rows.iter_mut().zip(walks).zip(&self.chain.operands)
                {
                    let [a, b, c] = walk.outer;
                    let start =
                        index[0] * a as usize + index[1] * b as usize + index[2] * c as usize;
                    *own = &bytes
                        [request * pitch + if walk.scale == 0.0 { 4 * start } else { start }..];
                }
                let to = if SECOND { &mut [] } else { &mut out[request * pitch + row * stride..] };
                if SECOND && row > 0 {
                    sum = digest::next_row(s, sum);
                }
                let mut column = 0;
                while const { S::RESIDENT >= 16 } && column + 8 * LANES <= width {
                    sum = self.block::<8>(&rows, (column, LANES), to, sum);
                    column += 8 * LANES;
                }
                while const { S::RESIDENT > 0 } && column + 4 * LANES <= width {
                    sum = self.block::<4>(&rows, (column, LANES), to, sum);
                    column += 4 * LANES;
                }
                while column < width {
                    sum = self.block::<1>(&rows, (column, LANES.min(width - column)), to, sum);
                    column += LANES;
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
    fn own(&self, a: S::I) -> S::I {
        if SECOND { self.s.mirror(a) } else { a }
    }

    /// `V` vectors of an operand from `column` on. Each has `len` values, and any after them.
    #[inline(always)]
    fn load<const V: usize>(
        &self,
        rows: &Rows<'_>,
        which: usize,
        (column, len): (usize, usize),
    ) -> [S::F; V] {
        let (s, walk, row) = (self.s, &self.chain.walks[which], rows[which % MAX_OPERANDS]);
        let (step, mut all) = (walk.inner as usize, [s.fsplat(0.0); V]);
        if walk.scale != 0.0 {
            let (zero_point, scale) = (s.splat(walk.zero_point), s.fsplat(walk.scale));
            let (row, spare) = (&row[column * step..], &mut [[0; LANES]; V]);
            let codes = match row.as_chunks().0.first_chunk::<V>() {
                Some(whole) if step == 1 => whole,
                _ => &*gather_codes(row, (step, V * len), spare),
            };
            for v in 0..V {
                all[v] = s.fmul(s.to_f32(s.sub(self.own(s.widen(codes[v])), zero_point)), scale);
            }
            return all;
        }
        let row = &row[4 * column * step..];
        match (step, row.as_chunks().0.first_chunk::<V>()) {
            (1, Some(whole)) => {
                for v in 0..V {
                    // Lanes past the row could hold subnormals, which slow many CPUs down.
                    let bits = s.load_bytes(&whole[v]);
                    all[v] = s.floats(self.own(if V == 1 {
                        s.and(bits, s.first_lanes(len))
                    } else {
                        bits
                    }));
                }
            }
            (0, _) => all = [s.fsplat(f32::from_ne_bytes(row.as_chunks().0[0])); V],
            (1, None) if V == 1 => {
                all[0] = s.floats(self.own(s.load_bytes(&s.padded(&row[..4 * len]))))
            }
            _ => {
                for v in 0..V {
                    let values = &bytemuck::cast_slice(row)[v * LANES * step..];
                    all[v] = s.floats(self.own(s.bits(s.fload(&strided(values, step, len)))));
                }
            }
        }
        all
    }

    /// Applies an instruction to `V` vectors.
    #[inline(always)]
    fn apply<const V: usize>(
        &self,
        it: Instruction,
        mut a: [S::F; V],
        rows: &Rows<'_>,
        place: (usize, usize),
    ) -> [S::F; V] {
        let s = self.s;
        let (zero, one) = (s.fsplat(0.0), s.fsplat(1.0));
        // On narrow vectors, the compiler would leave a loop, and the results in memory.
        macro_rules! each {
            (|$x:ident| $value:expr) => {
                each!(a, |$x, _| $value)
            };
            ($b:expr, |$x:ident, $y:pat_param| $value:expr) => {{
                let b = $b;
                each!(b, |$x, $y| $value, 0 1 2 3 4 5 6 7);
            }};
            ($b:ident, |$x:ident, $y:pat_param| $value:expr, $($v:literal)*) => {$(
                if const { $v < V } {
                    let ($x, $y) = (a[$v % V], $b[$v % V]);
                    a[$v % V] = $value;
                }
            )*};
        }
        macro_rules! other {
            () => {
                match it.other {
                    SAME => a,
                    SCALAR => [s.fsplat(f32::from_bits(it.word)); V],
                    which => self.load(rows, which.into(), place),
                }
            };
        }
        match it.function() {
            // The commonest have arms of their own, which move no vector.
            Function::Add => each!(other!(), |x, y| s.fadd(x, y)),
            Function::Mul => each!(other!(), |x, y| s.fmul(x, y)),
            Function::Div if it.other == SCALAR && it.swaps == 0 => {
                each!(|x| s.fdiv(x, s.fsplat(f32::from_bits(it.word))))
            }
            function @ (Function::Sub
            | Function::Div
            | Function::Maximum
            | Function::Minimum
            | Function::Prelu
            | Function::Less
            | Function::Equal
            | Function::Mask) => {
                let mut b = other!();
                if it.swaps != 0 {
                    (a, b) = (b, a);
                }
                match function {
                    Function::Sub => each!(b, |x, y| s.fsub(x, y)),
                    Function::Div => each!(b, |x, y| s.fdiv(x, y)),
                    Function::Maximum => each!(b, |x, y| math::extreme::<S, false>(s, x, y)),
                    Function::Minimum => each!(b, |x, y| math::extreme::<S, true>(s, x, y)),
                    Function::Prelu => each!(b, |x, y| s.if_less(x, zero, s.fmul(x, y), x)),
                    Function::Less => each!(b, |x, y| s.if_less(x, y, one, zero)),
                    Function::Equal => each!(b, |x, y| math::equal(s, x, y)),
                    _ => each!(b, |x, y| s.if_less(zero, y, x, zero)),
                }
            }
            Function::Relu => {
                each!(|x| s.floats(math::activate(s, x, math::relu_floor(s, true))))
            }
            Function::Abs => each!(|x| s.fabs(x)),
            Function::Sqrt => each!(|x| s.fsqrt(x)),
            Function::Exp => each!(|x| math::exp(s, x)),
            Function::Sigmoid => each!(|x| math::sigmoid(s, x)),
            Function::Tanh => each!(|x| math::tanh(s, x)),
            Function::Log => each!(|x| math::log(s, x)),
            Function::Erf => each!(|x| math::erf(s, x)),
            Function::Round => each!(|x| math::round(s, x)),
            Function::Half => each!(|x| math::half(s, x)),
            Function::Steps => {
                let [low, high] = bytemuck::cast::<_, [i16; 2]>(it.word);
                let (low, high) = (s.fsplat(low.into()), s.fsplat(high.into()));
                each!(|x| s.to_f32(s.round(s.fmin(s.fmax(x, low), high))));
            }
        }
        a
    }

    /// Computes `V` vectors of `len` outputs from `column` on. It stores them in the row `to`, or adds
    /// them to the digest `sum`.
    #[inline(always)]
    fn block<const V: usize>(
        &self,
        rows: &Rows<'_>,
        place @ (column, len): (usize, usize),
        to: &mut [u8],
        mut sum: S::I,
    ) -> S::I {
        let (s, mut values) = (self.s, self.load::<V>(rows, 0, place));
        for &instruction in self.chain.instructions {
            values = self.apply(instruction, values, rows, place);
        }
        if let Some(zero_point) = self.chain.codes {
            for first in (0..V).step_by(4) {
                let (mut steps, column, len) =
                    ([s.splat(0); 4], column + first * LANES, V.min(4) * len);
                for v in 0..V.min(4) {
                    steps[v] = s.round(values[first + v]);
                }
                let codes = s.to_bytes(steps, zero_point);
                if SECOND {
                    let codes = s.mirror_bytes(codes);
                    sum = digest::add(
                        s,
                        sum,
                        column,
                        if V == 1 { s.and(codes, digest::first_bytes(s, len)) } else { codes },
                    );
                } else {
                    s.store_prefix(&mut to[column..][..len], codes);
                }
            }
            return sum;
        }
        let to = if SECOND { to } else { &mut to[4 * column..][..4 * V * len] };
        for v in 0..V {
            let bits = self.own(s.bits(s.plain_nans(values[v])));
            if SECOND {
                let bits = if V == 1 { s.and(bits, s.first_lanes(len)) } else { bits };
                sum = digest::add(s, sum, 4 * column + 64 * v, bits);
            } else if len == LANES {
                to[64 * v..][..64].copy_from_slice(&s.bytes(bits));
            } else {
                s.store_prefix(to, bits);
            }
        }
        sum
    }
}

/// Every `step`th code, `len` times.
#[inline(never)]
fn gather_codes<'a, const V: usize>(
    codes: &[u8],
    (step, len): (usize, usize),
    into: &'a mut [[u8; LANES]; V],
) -> &'a mut [[u8; LANES]; V] {
    into.as_flattened_mut()[..len]
        .iter_mut()
        .enumerate()
        .for_each(|(at, code)| *code = codes[at * step]);
    into
}
