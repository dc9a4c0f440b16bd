//! Inputs and outputs that a model cannot use where they lie: booleans, codes, memory that is not
//! aligned, and jagged ids that count from the end.

use super::Given;
use crate::failure::Failure;
use crate::onnx::{Array, Size, Type};
use abft_model::Tensor;
use bytemuck::{Pod, try_cast_slice};
use std::hint::black_box;

#[derive(Debug)]
pub enum Staged<'a> {
    InPlace(Tensor<'a>),
    Floats(Vec<f32>),
    Ids(Vec<i64>),
}

fn collected<T>(len: usize, value: impl FnMut(usize) -> T) -> Result<Vec<T>, Failure> {
    let mut all = Vec::new();
    all.try_reserve_exact(len)
        .map_err(|_| Failure::Other(format!("abft cannot allocate {len} values")))?;
    all.extend((0..len).map(value));
    Ok(all)
}

pub fn zeros(len: usize) -> Result<Vec<f32>, Failure> {
    collected(len, |_| 0.0)
}

fn aligned<T: Pod>(bytes: &[u8]) -> Option<&[T]> {
    if bytes.is_empty() { Some(&[]) } else { try_cast_slice(bytes).ok() }
}

pub fn floats_in(bytes: &mut [u8]) -> Result<&mut [f32], Failure> {
    if bytes.is_empty() {
        return Ok(&mut []);
    }
    bytemuck::try_cast_slice_mut(bytes)
        .map_err(|_| Failure::Argument("an output is not aligned to 4 bytes".into()))
}

impl<'a> Staged<'a> {
    /// With `rows` above 0, an id from `-rows` to −1 counts from there.
    pub fn of(given: &Given<'a>, rows: usize) -> Result<Self, Failure> {
        let (&Given { element, bytes, .. }, rows) = (black_box(given), rows as i64);
        let in_place = match element {
            Type::F32 => aligned::<f32>(bytes).map(Tensor::from),
            Type::I32 if rows == 0 => aligned::<i32>(bytes).map(Tensor::from),
            Type::I64 if rows == 0 => aligned::<i64>(bytes).map(Tensor::from),
            _ => None,
        };
        if let Some(tensor) = in_place {
            return Ok(Self::InPlace(tensor));
        }
        let array = Array::lent("", element, vec![bytes.len() / element.bytes()], bytes);
        let id = |at| match array.size(at).and_then(Size::known).unwrap_or(i64::MIN) {
            id if element == Type::Bool => (id != 0).into(),
            id if (-rows..0).contains(&id) => id + rows,
            id => id,
        };
        Ok(match element {
            Type::F32 => Self::Floats(collected(array.len(), |at| array.float(at))?),
            _ => Self::Ids(collected(array.len(), id)?),
        })
    }

    pub fn is_copy(&self) -> bool {
        !matches!(self, Self::InPlace(_))
    }

    /// Whether both are copies with the same bytes.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Floats(a), Self::Floats(b)) => {
                a.iter().map(|it| it.to_bits()).eq(b.iter().map(|it| it.to_bits()))
            }
            (Self::Ids(a), Self::Ids(b)) => a == b,
            _ => false,
        }
    }
}

impl<'s> From<&'s Staged<'_>> for Tensor<'s> {
    fn from(staged: &'s Staged<'_>) -> Self {
        match staged {
            Staged::InPlace(tensor) => *tensor,
            Staged::Floats(values) => values.into(),
            Staged::Ids(values) => values.into(),
        }
    }
}

/// Writes whole numbers as bytes of the type `element`, and returns whether those read back the same.
pub fn narrow(floats: &[f32], element: Type, bytes: &mut [u8]) -> bool {
    bytes.iter_mut().zip(floats).for_each(|(byte, &value)| *byte = value as i32 as u8);
    let value =
        |byte: u8| if element == Type::I8 { f32::from(byte.cast_signed()) } else { byte.into() };
    black_box(bytes).iter().map(|&byte| value(byte)).eq(black_box(floats).iter().copied())
}
