//! A chain of elementwise operations, fused into one loop that is computed twice.
//!
//! A few vectors start as those of the first operand. Each [`Instruction`] changes them, in registers,
//! and only the last result is stored. Those vectors lie along a row, or where rows are narrow, each in
//! a row of its own. Either way they share the cost of reading the instructions.

mod pass;

use super::{Coding, Sink};
use crate::backend::dispatch_base;
use crate::kernels::Kernels;
use crate::simd::Simd;
use bytemuck::{Pod, Zeroable};
use pass::pass;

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
    /// `a·(1 + erf(a/√2)) / 2`.
    Gelu,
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
pub const MAX_OPERANDS: usize = 5;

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
    /// Computes the outputs into `sink`, as one row for each request. Several rows of codes must have
    /// an even width, since a digest is over pairs of bytes.
    ///
    /// # Panics
    /// If an operand or the sink is too short.
    pub fn run(&self, kernels: Kernels, sink: Sink<'_>) {
        // The loops slice a block of vectors, and then trust that the end of that slice has not wrapped.
        let strides = self.walks.iter().map(|it| it.inner.max(it.outer[2]) as usize);
        let longest = strides.fold(self.width, usize::max);
        assert!(longest <= usize::MAX / 2048, "a row is longer than memory");
        dispatch_base!(kernels, s => match sink {
            Sink::Store { .. } => pass::<_, false>(s, self, sink),
            Sink::Digest(_) => pass::<_, true>(s, self, sink),
        });
    }
}
