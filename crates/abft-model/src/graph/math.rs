//! The builder: arithmetic, activations, reductions and products. All take and give floats.

use super::spec::{Binary, Op, Reduction, Unary};
use crate::{Error, Graph, Value};

macro_rules! unary {
    ($($(#[$doc:meta])* $method:ident => $function:ident;)*) => {$(
        $(#[$doc])*
        ///
        /// # Errors
        /// Unless `x` holds floats.
        pub fn $method(&mut self, x: Value) -> Result<Value, Error> {
            self.node(stringify!($method), |it| Ok(Op::Unary { function: Unary::$function, x: it.index(x)? }))
        }
    )*};
}

macro_rules! binary {
    ($($(#[$doc:meta])* $method:ident => $function:ident;)*) => {$(
        $(#[$doc])*
        ///
        /// # Errors
        /// Unless both hold floats, and their shapes broadcast as in NumPy.
        pub fn $method(&mut self, a: Value, b: Value) -> Result<Value, Error> {
            self.node(stringify!($method), |it| {
                Ok(Op::Binary { function: Binary::$function, a: it.index(a)?, b: it.index(b)? })
            })
        }
    )*};
}

macro_rules! reductions {
    ($($(#[$doc:meta])* $method:ident => $function:ident;)*) => {$(
        $(#[$doc])*
        /// The result no longer has that axis.
        ///
        /// # Errors
        /// Unless `x` holds floats, and has the axis.
        pub fn $method(&mut self, x: Value, axis: usize) -> Result<Value, Error> {
            self.node(stringify!($method), |it| {
                Ok(Op::Reduce { function: Reduction::$function, x: it.index(x)?, axis })
            })
        }
    )*};
}

impl Graph {
    unary! {
        /// x, or 0 where it is negative. A NaN stays one.
        relu => Relu;
        /// `1 / (1 + e^−x)`.
        sigmoid => Sigmoid;
        /// `tanh x`.
        tanh => Tanh;
        /// `e^x`.
        exp => Exp;
        /// `√x`.
        sqrt => Sqrt;
        /// `|x|`.
        abs => Abs;
        /// `ln x`.
        log => Log;
        /// `erf x`.
        erf => Erf;
        /// `x·(1 + erf(x/√2)) / 2`.
        gelu => Gelu;
        /// The nearest whole number, and of two the even one.
        round => Round;
        /// The nearest f16, as a table gives it whose outputs have that type.
        round_to_f16 => RoundToF16;
    }

    binary! {
        /// `a + b`.
        add => Add;
        /// `a − b`.
        sub => Sub;
        /// `a·b`.
        mul => Mul;
        /// `a / b`.
        div => Div;
        /// The greater, or NaN if either is.
        maximum => Maximum;
        /// The lesser, or NaN if either is.
        minimum => Minimum;
        /// `a`, times the slope `b` where it is negative.
        prelu => Prelu;
        /// 1 where `a < b`, and else 0.
        less => Less;
        /// 1 where `a = b`, and else 0.
        equal => Equal;
        /// `a` where `b` is positive, and else 0. Unlike a product, it also hides a NaN.
        mask => Mask;
    }

    reductions! {
        /// The sum along an axis.
        sum => Sum;
        /// The sum along an axis, divided by its size.
        mean => Mean;
        /// The greatest value along an axis, or NaN if any is.
        max => Max;
        /// The Euclidean norm along an axis.
        norm => Norm;
    }

    /// `x·sigmoid(x)`.
    ///
    /// # Errors
    /// Unless `x` holds floats.
    pub fn silu(&mut self, x: Value) -> Result<Value, Error> {
        let name = &self.shared_name("silu");
        let gate = self.named(name).sigmoid(x)?;
        self.named(name).mul(gate, x)
    }

    /// DIN's activation `p·x + (1 − p)·alpha·x`, for `p = sigmoid(normal)`. `normal` is x after a batch
    /// norm, or after a [`Graph::layer_norm`].
    ///
    /// # Errors
    /// As for [`Graph::mul`].
    pub fn dice(&mut self, x: Value, normal: Value, alpha: Value) -> Result<Value, Error> {
        let (name, one) = (&self.shared_name("dice"), self.scalar(1.0)?);
        let (rest, p) = (self.named(name).sub(one, alpha)?, self.named(name).sigmoid(normal)?);
        let slope = self.named(name).mul(p, rest)?;
        let slope = self.named(name).add(slope, alpha)?;
        self.named(name).mul(slope, x)
    }

    /// NumPy's `where`: `yes` where `condition` is not 0, and else `no`. A −0 becomes +0.
    ///
    /// # Errors
    /// Unless all hold floats, and their shapes broadcast.
    pub fn choose(&mut self, condition: Value, yes: Value, no: Value) -> Result<Value, Error> {
        let (name, zero) = (&self.shared_name("choose"), self.scalar(0.0)?);
        let is_false = self.named(name).equal(condition, zero)?;
        let is_true = self.named(name).equal(is_false, zero)?;
        let (yes, no) =
            (self.named(name).mask(yes, is_true)?, self.named(name).mask(no, is_false)?);
        self.named(name).add(yes, no)
    }

    /// `[least, greatest]` of 0 and all values of the whole batch, for rules of dynamic quantization
    /// other than that of [`Graph::linear_dynamic`]. A request that is not all finite takes no part,
    /// and gets `[NaN, 0]`. A fault before this node fails all requests.
    ///
    /// # Errors
    /// Unless `x` holds floats.
    pub fn batch_range(&mut self, x: Value) -> Result<Value, Error> {
        self.node("batch_range", |it| Ok(Op::BatchRange { x: it.index(x)? }))
    }

    /// `x / max(norm, epsilon)`, with the Euclidean norm along an axis.
    ///
    /// # Errors
    /// As for [`Graph::norm`].
    pub fn normalize(&mut self, x: Value, axis: usize, epsilon: f32) -> Result<Value, Error> {
        let name = &self.shared_name("normalize");
        let (norm, epsilon) = (self.named(name).norm(x, axis)?, self.scalar(epsilon)?);
        let norm = self.named(name).maximum(norm, epsilon)?;
        let norm = self.named(name).unsqueeze(norm, axis)?;
        self.named(name).div(x, norm)
    }

    /// `e^(x − max) / Σ e^(x − max)` along an axis.
    ///
    /// # Errors
    /// As for [`Graph::sum`].
    pub fn softmax(&mut self, x: Value, axis: usize) -> Result<Value, Error> {
        self.node("softmax", |it| Ok(Op::Softmax { x: it.index(x)?, axis }))
    }

    /// The products of `[.., m, k]` and `[.., k, n]`, whose first axes broadcast. Each starts at +0,
    /// and is `sum = fma(a[p], b[p], sum)` for each p in order. It is for small matrices: weights
    /// belong in a [float layer](Graph::float_layer).
    ///
    /// # Errors
    /// Unless both hold floats of such shapes.
    pub fn matmul(&mut self, a: Value, b: Value) -> Result<Value, Error> {
        self.node("matmul", |it| Ok(Op::MatMul { a: it.index(a)?, b: it.index(b)? }))
    }

    /// The dot products of all pairs of `[count, dim]` vectors, with the order and the bits of
    /// [`Interaction`](abft_ops::Interaction): `v[i]·v[j]` for each i, and each j below it.
    ///
    /// # Errors
    /// Unless `vectors` holds at least two vectors of floats, within that operator's limits.
    pub fn interaction(&mut self, vectors: Value) -> Result<Value, Error> {
        self.node("interaction", |it| Ok(Op::Interaction { x: it.index(vectors)? }))
    }
}
