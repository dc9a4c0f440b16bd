//! The arguments and the output of a lookup.

use crate::errors::Result;
use crate::shared::{Flat, FlatMut};
use abft_ops::{Index, f16};
use numpy::{PyArrayDescrMethods, PyUntypedArray, PyUntypedArrayMethods};
use pyo3::prelude::*;

pub enum Ints<'py> {
    Wide(Flat<'py, i64>),
    Narrow(Flat<'py, i32>),
}

// A derived conversion would build an exception for each variant that it passes over.
impl<'py> FromPyObject<'_, 'py> for Ints<'py> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(match item_size(array)? {
            8 => Self::Wide(array.extract()?),
            _ => Self::Narrow(array.extract()?),
        })
    }
}

fn item_size(array: Borrowed<'_, '_, PyAny>) -> PyResult<usize> {
    Ok(array.cast::<PyUntypedArray>()?.dtype().itemsize())
}

/// How the indices are divided into bags.
#[pyclass(frozen, eq, from_py_object, module = "abft._native")]
#[derive(Clone, Copy, PartialEq)]
pub enum Division {
    /// By offsets, with the last one.
    Offsets,
    /// By offsets, without it.
    Starts,
    Lengths,
    /// Not at all: there is no pooling.
    Singles,
}

/// The indices, how they are divided and by what, the weights, whether to take the mean, the
/// padding index, and whether -1 is a pruned row.
#[derive(FromPyObject)]
pub struct Bags<'py>(
    Ints<'py>,
    Division,
    Ints<'py>,
    Option<Flat<'py, f32>>,
    bool,
    Option<usize>,
    bool,
);

impl Bags<'_> {
    pub fn view(&self) -> Result<abft_ops::Bags<'_>> {
        fn divided<'a, I: Index, O: Index>(
            indices: &'a [I],
            how: Division,
            by: &'a [O],
        ) -> abft_ops::Bags<'a> {
            match how {
                Division::Offsets => abft_ops::Bags::with_offsets(indices, by),
                Division::Starts => abft_ops::Bags::with_starts(indices, by),
                Division::Lengths => abft_ops::Bags::with_lengths(indices, by),
                Division::Singles => abft_ops::Bags::lookup(indices),
            }
        }
        let &Self(ref indices, how, ref by, ref weights, mean, padding, pruned) = self;
        let mut bags = match (indices, by) {
            (Ints::Wide(i), Ints::Wide(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Wide(i), Ints::Narrow(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Narrow(i), Ints::Wide(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Narrow(i), Ints::Narrow(by)) => divided(i.as_slice()?, how, by.as_slice()?),
        };
        if let Some(weights) = weights {
            bags = bags.weights(weights.as_slice()?);
        }
        Ok(padding.map_or(bags, |index| bags.padding_idx(index)).mean(mean).pruned(pruned))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Ints::Wide(indices) => indices.as_slice().map_or(0, <[_]>::len),
            Ints::Narrow(indices) => indices.as_slice().map_or(0, <[_]>::len),
        }
    }
}

pub enum Floats<'py> {
    Single(FlatMut<'py, f32>),
    Half(FlatMut<'py, f16>),
    /// NumPy has no bf16, so its bits go in a u16.
    Brain(FlatMut<'py, u16>),
}

impl<'py> FromPyObject<'_, 'py> for Floats<'py> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(match item_size(array)? {
            4 => Self::Single(array.extract()?),
            _ => array.extract().map(Self::Half).or_else(|_| array.extract().map(Self::Brain))?,
        })
    }
}

/// Evaluates `$body` with `$values` bound to the slice of `$out`.
macro_rules! with_floats {
    ($out:expr, $values:ident => $body:expr) => {
        match &mut $out {
            Floats::Single(out) => {
                let $values = out.as_slice_mut()?;
                $body
            }
            Floats::Half(out) => {
                let $values = out.as_slice_mut()?;
                $body
            }
            Floats::Brain(out) => {
                let $values = bytemuck::cast_slice_mut::<_, abft_ops::bf16>(out.as_slice_mut()?);
                $body
            }
        }
    };
}
pub(crate) use with_floats;
