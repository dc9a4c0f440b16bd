//! Working memory that each thread keeps from call to call.

use crate::error::Error;
use crate::simd::{DotOps, Simd};
use bytemuck::{Pod, Zeroable};
use std::cell::Cell;
use std::thread::LocalKey;

/// One cache line.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Line([u8; 64]);

impl Line {
    /// The line as a vector.
    #[inline(always)]
    pub(crate) fn get<S: Simd>(&self, s: S) -> S::I {
        s.load_bytes(&self.0)
    }

    #[inline(always)]
    pub(crate) fn set<S: Simd>(&mut self, s: S, vector: S::I) {
        self.0 = s.bytes(vector);
    }

    /// The line as a 64-bit sum.
    #[inline(always)]
    pub(crate) fn wide<S: DotOps>(&mut self) -> &mut S::Wide {
        const { assert!(size_of::<S::Wide>() <= 64 && align_of::<S::Wide>() <= 64) };
        // SAFETY: a `Wide` is plain data, and a line holds and aligns one.
        unsafe { &mut *std::ptr::from_mut(self).cast() }
    }
}

/// The most bytes of one buffer that a thread keeps after a call, where the batch sets its size.
#[doc(hidden)]
pub const KEPT_BYTES: usize = 8 << 20;

/// Frees a buffer that is above [`KEPT_BYTES`], so that one large batch does not cost memory for good.
#[doc(hidden)]
#[inline]
pub fn trim<T>(buffer: &mut Vec<T>) {
    if buffer.capacity() * size_of::<T>() > KEPT_BYTES {
        *buffer = Vec::new();
    }
}

/// Gives `buffer` the capacity for `len` values, or says that there is no memory for them.
#[inline]
pub(crate) fn reserve<T>(buffer: &mut Vec<T>, len: usize) -> Result<(), Error> {
    if buffer.capacity() >= len {
        return Ok(());
    }
    std::hint::cold_path();
    let lacking = |_| Error::Memory(len.saturating_mul(size_of::<T>()));
    buffer.try_reserve_exact(len - buffer.len()).map_err(lacking)
}

/// `len` zeros.
pub(crate) fn zeros<T: Zeroable>(len: usize) -> Result<Vec<T>, Error> {
    bytemuck::try_zeroed_vec(len).map_err(|()| Error::Memory(len.saturating_mul(size_of::<T>())))
}

/// Grows `lines` to hold `len` values, and views it as that many. Their contents are arbitrary.
/// Call [`reserve`] first, or a lack of memory ends the process.
#[inline]
pub(crate) fn scratch<T: Pod>(lines: &mut Vec<Line>, len: usize) -> &mut [T] {
    let needed = (len * size_of::<T>()).div_ceil(size_of::<Line>());
    if lines.len() < needed {
        lines.resize(needed, Line::zeroed());
    }
    &mut bytemuck::cast_slice_mut(lines)[..len]
}

/// Lends out a thread's reusable value. A nested call, or one during thread exit, gets a new one.
#[doc(hidden)]
#[inline]
pub fn with_local<T: Default, R>(
    key: &'static LocalKey<Cell<Option<Box<T>>>>,
    f: impl FnOnce(&mut T) -> R,
) -> R {
    let mut value = key.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let result = f(&mut value);
    let _ = key.try_with(|slot| slot.set(Some(value)));
    result
}
