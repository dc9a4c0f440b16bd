//! The caller's output buffer, and the rule for the length of any matrix.

use crate::Error;
use crate::error::ensure;

/// Where a result goes. A `&mut` slice, array or `Vec` converts into one with contiguous rows, and
/// must then have exactly the length of the result.
#[derive(Debug)]
#[must_use]
pub struct Output<'a, T> {
    pub(crate) values: &'a mut [T],
    pub(crate) stride: Option<usize>,
    pub(crate) checksums: Option<&'a mut [i64]>,
}

impl<'a, T> Output<'a, T> {
    /// Contiguous rows in `values`.
    pub fn new(values: &'a mut [T]) -> Self {
        Self { values, stride: None, checksums: None }
    }

    /// Puts the rows `stride` values apart. The buffer may then be longer than they need, and what
    /// lies between them is left alone.
    pub fn stride(self, stride: usize) -> Self {
        Self { stride: Some(stride), ..self }
    }

    /// A digest of where the outputs go.
    pub(crate) fn place(&self) -> u32 {
        place(self.values, self.stride.unwrap_or(0))
    }

    pub(crate) fn reborrow(&mut self) -> Output<'_, T> {
        Output {
            values: self.values,
            stride: self.stride,
            checksums: self.checksums.as_deref_mut(),
        }
    }
}

impl<'a> Output<'a, u8> {
    /// Also writes one checksum for each row, for the next layer's
    /// [`Input::checksums`](crate::Input::checksums). A second computation of the row confirms
    /// the outputs that it was taken from.
    pub fn checksums(self, checksums: &'a mut [i64]) -> Self {
        Self { checksums: Some(checksums), ..self }
    }
}

impl<'a, T> From<&'a mut [T]> for Output<'a, T> {
    fn from(values: &'a mut [T]) -> Self {
        Self::new(values)
    }
}

impl<'a, T, const N: usize> From<&'a mut [T; N]> for Output<'a, T> {
    fn from(values: &'a mut [T; N]) -> Self {
        Self::new(values)
    }
}

impl<'a, T> From<&'a mut Vec<T>> for Output<'a, T> {
    fn from(values: &'a mut Vec<T>) -> Self {
        Self::new(values)
    }
}

/// A digest of the address and the stride of some rows, which any one flipped bit changes.
#[inline]
pub(crate) fn place<T>(values: &[T], stride: usize) -> u32 {
    let both = values.as_ptr().addr() as u64 ^ (stride as u64).rotate_left(16);
    (both ^ both >> 32) as u32
}

/// Checks that `len` values are a `[rows, width]` matrix, and returns its stride.
#[inline]
pub(crate) fn stride_of(
    name: &str,
    len: usize,
    (rows, width): (usize, usize),
    stride: Option<usize>,
) -> Result<usize, Error> {
    let Some(stride) = stride else {
        let fits = rows.checked_mul(width) == Some(len);
        ensure!(fits, Shape, "{name} has {len} values, expected {rows} rows of {width}");
        return Ok(width);
    };
    ensure!(stride >= width, Shape, "{name} has stride {stride}, less than a row of {width}");
    let needed = rows.checked_sub(1).map_or(0, |r| r.saturating_mul(stride).saturating_add(width));
    ensure!(
        len >= needed,
        Shape,
        "{name} has {len} values, too few for {rows} rows of {width} at stride {stride}"
    );
    Ok(stride)
}

/// Checks that there is one of something for each of `count` others.
#[inline]
pub(crate) fn one_each(name: &str, len: usize, count: usize, of: &str) -> Result<(), Error> {
    ensure!(len == count, Shape, "there are {len} {name} for {count} {of}");
    Ok(())
}
