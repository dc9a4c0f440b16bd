//! Reads a PyTorch tensor through DLPack's C interface, in a thirtieth of the time that making a
//! NumPy array of it takes.

use crate::errors::{Result, value_error};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBool, PyCapsule, PyType};
use std::ffi::{c_int, c_void};

/// `DLTensor`.
#[repr(C)]
struct Description {
    data: *const u8,
    device: [i32; 2],
    rank: i32,
    /// The code, the bits, and two bytes for the number of lanes.
    dtype: [u8; 4],
    shape: *const i64,
    strides: *const i64,
    byte_offset: u64,
}

type Describe = unsafe extern "C" fn(*mut c_void, *mut Description) -> c_int;

/// The start of `DLPackExchangeAPI`, in major version 1.
#[repr(C)]
struct Exchange {
    version: [u32; 2],
    _others: [*const c_void; 4],
    describe: Option<Describe>,
}

const CPU: i32 = 1;

/// The codes of two kinds of type.
const INT: u8 = 0;
const FLOAT: u8 = 2;

static TORCH: PyOnceLock<(Py<PyType>, Describe)> = PyOnceLock::new();

fn torch(py: Python<'_>) -> Result<&(Py<PyType>, Describe)> {
    TORCH.get_or_try_init(py, || {
        let class = py.import("torch")?.getattr("Tensor")?;
        let capsule = class.getattr("__dlpack_c_exchange_api__")?;
        let capsule = capsule.cast::<PyCapsule>().map_err(PyErr::from)?;
        let table = capsule.pointer_checked(Some(c"dlpack_exchange_api"))?;
        // SAFETY: a capsule of this name points to a static table that starts with its version, and
        // the rest is read only for the version that `Exchange` describes.
        let describe = unsafe {
            (table.cast::<u32>().read() == 1).then(|| table.cast::<Exchange>().as_ref().describe)
        };
        let describe = describe.flatten();
        let describe =
            describe.ok_or_else(|| value_error("this PyTorch has no DLPack 1".into()))?;
        Ok((class.cast_into::<PyType>().map_err(PyErr::from)?.unbind(), describe))
    })
}

/// Where a tensor of up to two dimensions has its values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place {
    address: usize,
    dtype: [u8; 4],
    steps: [(i64, i64); 2],
}

/// A tensor on the CPU, as it is at the time of a call.
pub struct Tensor<'a, 'py> {
    object: &'a Bound<'py, PyAny>,
    start: *const u8,
    dtype: [u8; 4],
    /// The size and the stride of each dimension, if it has up to two.
    steps: Option<[(i64, i64); 2]>,
    /// The number of its values, if they are contiguous.
    count: Option<usize>,
}

impl<'a, 'py> Tensor<'a, 'py> {
    /// # Errors
    /// If it is no tensor, or has no values on the CPU.
    pub fn of(object: &'a Bound<'py, PyAny>) -> Result<Self> {
        Self::with_sizes(object, |_| {})
    }

    /// As [`Tensor::of`], and gives `each` the size of every dimension, from the last to the first.
    pub fn with_sizes(object: &'a Bound<'py, PyAny>, mut each: impl FnMut(usize)) -> Result<Self> {
        let (class, describe) = torch(object.py())?;
        if !object.get_type().is_subclass(class.bind(object.py()))? {
            return Err(value_error(format!("expected a tensor, not {}", object.get_type())));
        }
        let mut room = std::mem::MaybeUninit::uninit();
        // SAFETY: the object is a tensor, and the GIL is held. The function fills `room` if it
        // returns 0, and sets an exception if not.
        let Description { data, device, rank, dtype, shape, strides, byte_offset } = unsafe {
            if describe(object.as_ptr().cast(), room.as_mut_ptr()) != 0 {
                return Err(value_error(PyErr::fetch(object.py()).to_string()));
            }
            room.assume_init()
        };
        if device[0] != CPU {
            return Err(value_error("a tensor is not on the CPU".into()));
        }
        let (mut steps, mut count, mut is_contiguous) = ([(0, 0); 2], 1, true);
        for at in (0..rank as usize).rev() {
            // SAFETY: both arrays have `rank` entries. No Python code has run since they were described.
            let (size, stride) = unsafe { (*shape.add(at), *strides.add(at)) };
            each(size as usize);
            is_contiguous &= size == 1 || stride == count;
            (count, steps[at.min(1)]) = (count * size, (size, stride));
        }
        Ok(Self {
            object,
            start: data.wrapping_add(byte_offset as usize),
            dtype,
            steps: (rank <= 2).then_some(steps),
            count: (count == 0 || is_contiguous && !data.is_null()).then_some(count as usize),
        })
    }

    pub fn place(&self) -> Option<Place> {
        Some(Place { address: self.start as usize, dtype: self.dtype, steps: self.steps? })
    }

    pub fn item_size(&self) -> usize {
        usize::from(self.dtype[1] / 8)
    }

    /// Its values as a model takes them, if they can be read where they lie.
    pub fn values(&self) -> Option<abft_model::Tensor<'a>> {
        fn typed<T: bytemuck::Pod>(bytes: &[u8]) -> Option<&[T]> {
            bytemuck::try_cast_slice(bytes).ok()
        }
        let is_negated = self.object.call_method0(pyo3::intern!(self.object.py(), "is_neg"));
        let bytes = is_negated
            .is_ok_and(|it| it.is(PyBool::new(it.py(), false)))
            .then(|| self.bytes().ok())??;
        match self.dtype[..2] {
            [FLOAT, 32] => typed::<f32>(bytes).map(Into::into),
            [INT, 64] => typed::<i64>(bytes).map(Into::into),
            [INT, 32] => typed::<i32>(bytes).map(Into::into),
            _ => None,
        }
    }

    pub fn is_float(&self) -> bool {
        self.dtype[0] == FLOAT
    }

    pub fn has_type_of(&self, place: Place) -> bool {
        self.dtype == place.dtype
    }

    /// A wrapper around other tensors has no memory, yet the address of a view of it is not null.
    fn may_be_wrapper(&self) -> Result<bool> {
        let (py, own) = (self.object.py(), self.object.get_type());
        let (class, name) = (torch(py)?.0.bind(py), pyo3::intern!(py, "__torch_dispatch__"));
        Ok(!own.is(class) && !own.getattr(name)?.is(class.getattr(name)?))
    }

    /// # Errors
    /// If it is not contiguous, or may be a wrapper without memory.
    pub fn bytes(&self) -> Result<&'a [u8]> {
        match self.count {
            Some(0) => Ok(bytemuck::cast_slice::<u64, u8>(&[])),
            Some(count) if !self.may_be_wrapper()? => {
                let len = count * self.item_size();
                // SAFETY: the values are contiguous, and the borrowed object keeps them alive. As for
                // any of PyTorch's operators, no other thread may resize or write a tensor in a call.
                Ok(unsafe { std::slice::from_raw_parts(self.start, len) })
            }
            _ => Err(value_error("a tensor has no contiguous values".into())),
        }
    }
}

/// A sum of the bytes of a contiguous tensor, which any change within eight bytes alters.
#[pyfunction]
pub fn digest(tensor: &Bound<'_, PyAny>) -> Result<u64> {
    let (words, rest) = Tensor::of(tensor)?.bytes()?.as_chunks();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    let add = |sum: u64, &word| sum.wrapping_add(u64::from_ne_bytes(word));
    Ok(words.iter().fold(u64::from_ne_bytes(last), add))
}
