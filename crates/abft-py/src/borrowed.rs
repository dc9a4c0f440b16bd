//! The bytes of a NumPy array, kept for as long as a table reads them.

use crate::errors::Result;
use crate::shared::Flat;
use pyo3::prelude::*;

pub struct Borrowed {
    _array: Py<PyAny>,
    bytes: *const [u8],
}

impl Borrowed {
    pub fn new(array: &Flat<'_, u8>) -> Result<Self> {
        Ok(Self { _array: array.as_any().clone().unbind(), bytes: array.as_slice()? })
    }
}

impl AsRef<[u8]> for Borrowed {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the array is kept alive. As for any NumPy view, its owner must not move, resize or
        // unmap the memory, nor write it during a call: `EmbeddingBag(borrow=True)` says so.
        unsafe { &*self.bytes }
    }
}

// SAFETY: the bytes are only read, and a `Py` may be held and dropped on any thread.
unsafe impl Send for Borrowed {}
// SAFETY: as for `Send`.
unsafe impl Sync for Borrowed {}
