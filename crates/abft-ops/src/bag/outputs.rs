//! The types of a pooled output, and the one face that they show to a call.

use crate::matrix::{place, stride_of};
use crate::{Error, Output};
use abft_kernels::pool::Destination;
use half::{bf16, f16};

/// The type of a pooled output: `f32`, [`f16`](struct@f16) or [`bf16`]. Sums are made
/// in f32, and rounded once at the end.
pub trait Float: sealed::Float {}

mod sealed {
    pub trait Float: Sized {
        fn destination(values: &mut [Self]) -> super::Destination<'_>;
    }
}

macro_rules! floats {
    ($($type:ty => $variant:ident),*) => {$(
        impl Float for $type {}
        impl sealed::Float for $type {
            fn destination(values: &mut [Self]) -> Destination<'_> {
                Destination::$variant(values)
            }
        }
    )*};
}
floats!(f32 => F32, f16 => F16, bf16 => Bf16);

/// An [`Output`] of any [`Float`]. Behind it, a call is compiled once, in this crate. Otherwise each
/// caller would get a copy of its own, and how well that is inlined changes a small call by a tenth.
pub(super) trait Outputs {
    /// Their stride, if they hold so many rows of this width.
    fn stride_for(&self, shape: (usize, usize)) -> Result<usize, Error>;

    /// Those from the one at `origin` on.
    fn tail(&mut self, origin: usize) -> Destination<'_>;

    /// A digest of their address and of this stride.
    fn place_at(&self, stride: usize) -> u32;
}

impl<T: Float> Outputs for Output<'_, T> {
    fn stride_for(&self, shape: (usize, usize)) -> Result<usize, Error> {
        stride_of("the output", self.values.len(), shape, self.stride)
    }

    fn tail(&mut self, origin: usize) -> Destination<'_> {
        T::destination(self.values.get_mut(origin..).unwrap_or_default())
    }

    fn place_at(&self, stride: usize) -> u32 {
        place(self.values, stride)
    }
}
