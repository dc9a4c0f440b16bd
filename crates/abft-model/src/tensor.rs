//! An input of a call.

use abft_kernels::pool::plumbing::Ints;

/// The row-major values of one input, for all requests of a batch.
///
/// A slice, an array or a `Vec` of `f32`, `i64` or `i32` converts into one.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Tensor<'a> {
    pub(crate) values: Values<'a>,
    pub(crate) shape: Option<&'a [usize]>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Values<'a> {
    Floats(&'a [f32]),
    Ints(Ints<'a>),
}

impl<'a> Tensor<'a> {
    /// States its shape, with the batch first, so that the call checks that too. Otherwise the call
    /// can check only the number of values.
    pub fn shape(self, shape: &'a [usize]) -> Self {
        Self { shape: Some(shape), ..self }
    }

    /// Whether both point at the same values and the same shape, and have the same type.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub fn is_same(&self, other: &Tensor<'_>) -> bool {
        let shape = |it: &Tensor<'_>| it.shape.map(|shape| (shape.as_ptr(), shape.len()));
        self.place() == other.place() && shape(self) == shape(other)
    }

    /// The address of its values, and their number with their type.
    #[inline]
    pub(crate) fn place(&self) -> (usize, usize) {
        let kind = match self.values {
            Values::Floats(_) => 0,
            Values::Ints(Ints::I32(_)) => 1,
            Values::Ints(Ints::I64(_)) => 2,
        };
        (self.bytes().as_ptr().addr(), self.len().rotate_left(2) ^ kind)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self.values {
            Values::Floats(values) => values.len(),
            Values::Ints(values) => values.len(),
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &'a [u8] {
        match self.values {
            Values::Floats(values) => bytemuck::cast_slice(values),
            Values::Ints(Ints::I32(values)) => bytemuck::cast_slice(values),
            Values::Ints(Ints::I64(values)) => bytemuck::cast_slice(values),
        }
    }

    /// Its values if they are floats, or else none.
    #[inline]
    pub(crate) fn floats(&self) -> &'a [f32] {
        if let Values::Floats(values) = self.values { values } else { &[] }
    }

    /// Its values if they are integers, or else none.
    #[inline]
    pub(crate) fn ints(&self) -> Ints<'a> {
        if let Values::Ints(values) = self.values { values } else { Ints::I64(&[]) }
    }

    /// One value as an id. It is `i64::MIN` if there is none, or no `i64` holds it.
    #[inline(always)]
    pub(crate) fn id(&self, at: usize) -> i64 {
        const END: f32 = i64::MAX as f32;
        let found = match self.values {
            Values::Ints(values) => values.get(at),
            Values::Floats(values) => {
                values.get(at).filter(|it| it.abs() < END).map(|&it| it as i64)
            }
        };
        found.unwrap_or(i64::MIN)
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self.values {
            Values::Floats(_) => "f32",
            Values::Ints(Ints::I32(_)) => "i32",
            Values::Ints(Ints::I64(_)) => "i64",
        }
    }
}

macro_rules! conversions {
    ($($type:ty => |$values:ident| $wrapped:expr;)*) => {$(
        impl<'a> From<&'a [$type]> for Tensor<'a> {
            fn from($values: &'a [$type]) -> Self {
                Self { values: $wrapped, shape: None }
            }
        }

        impl<'a, const N: usize> From<&'a [$type; N]> for Tensor<'a> {
            fn from(values: &'a [$type; N]) -> Self {
                values.as_slice().into()
            }
        }

        impl<'a> From<&'a Vec<$type>> for Tensor<'a> {
            fn from(values: &'a Vec<$type>) -> Self {
                values.as_slice().into()
            }
        }
    )*};
}
conversions! {
    f32 => |values| Values::Floats(values);
    i64 => |values| Values::Ints(Ints::I64(values));
    i32 => |values| Values::Ints(Ints::I32(values));
}
