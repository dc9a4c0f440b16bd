//! The input and the output of a call.

use crate::boundary::{Failure, require};
use crate::memory::{Growable, Span, known_flags, slice, slice_mut};
use crate::types::typed;
use crate::{ABFT_U8, abft_flags, abft_quant, abft_type, quant};
use abft_ops::{Input, Output};
use std::ffi::c_void;

/// In `abft_input.flags`, for floats that a layer quantizes: each row gets a scale and a zero point
/// of its own, so that its result does not depend on the rest of the batch.
pub const ABFT_PER_ROW: abft_flags = 1 << 1;
/// In `abft_input.flags`, for floats that a layer quantizes: only the codes 0 to 127 are used, as in
/// PyTorch's dynamic modules.
pub const ABFT_REDUCE_RANGE: abft_flags = 1 << 2;

/// A row-major matrix that a call reads. The operator knows how long a row is.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_input {
    /// `sizeof(abft_input)`.
    pub size: usize,
    /// The values.
    pub data: *const c_void,
    /// Their number. Without a stride, it is exactly that of the rows.
    pub len: usize,
    /// The number of rows.
    pub rows: usize,
    /// The values from the start of one row to the next, or 0 for contiguous rows.
    pub stride: usize,
    /// For codes, what they stand for: one quant, or one for each row. Without any, the scale is 1
    /// and the zero point 0.
    pub quants: *const abft_quant,
    /// Their number.
    pub quants_len: usize,
    /// The type of the values.
    pub r#type: abft_type,
    /// For floats: a layer takes `ABFT_PER_ROW` and `ABFT_REDUCE_RANGE`, and a verifier
    /// `ABFT_ROUNDED_TO_TF32` and `ABFT_ROUNDED_TO_BF16`.
    pub flags: abft_flags,
}

/// A row-major matrix that a call writes. Its `len` values must not overlap anything that the call
/// reads, and no other thread may use them meanwhile. After `ABFT_BAD_INPUT` they are unchanged.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_output {
    /// `sizeof(abft_output)`.
    pub size: usize,
    /// The values.
    pub data: *mut c_void,
    /// Their number. Without a stride, it is exactly that of the result.
    pub len: usize,
    /// The values from the start of one row to the next, or 0 for contiguous rows. What lies between
    /// the rows is left alone.
    pub stride: usize,
    /// For `ABFT_U8`, what the codes stand for. Otherwise null.
    pub quant: *const abft_quant,
    /// The type of the values.
    pub r#type: abft_type,
    /// 0.
    pub flags: abft_flags,
}

// SAFETY: it is `repr(C)`, starts with its size, and is seven words and two numbers of 4 bytes.
unsafe impl Growable for abft_input {
    const FIRST_SIZE: usize = size_of::<[usize; 7]>() + 2 * 4;
}
// SAFETY: it is `repr(C)`, starts with its size, and is five words and two numbers of 4 bytes.
unsafe impl Growable for abft_output {
    const FIRST_SIZE: usize = size_of::<[usize; 5]>() + 2 * 4;
}

impl abft_input {
    /// Inspects a matrix of floats of one type, whose flags must be among the `known` ones.
    #[inline(always)]
    pub(crate) fn inspect_floats(
        &self,
        name: &str,
        r#type: abft_type,
        known: abft_flags,
    ) -> Result<Span, Failure> {
        let span = typed(name, (self.data, self.len, self.r#type), &[r#type])?;
        let (count, unknown) = (self.quants_len, self.flags & !known);
        require!(count == 0, "{name} has {count} quants, but floats take none");
        require!(unknown == 0, "{name}.flags has the bits {unknown:#x}, which mean nothing here");
        Ok(span)
    }

    /// # Safety
    /// The values must have been inspected as `T`, and must not change during the call.
    #[inline]
    pub(crate) unsafe fn values<T>(&self) -> &[T] {
        // SAFETY: the inspection had `Span` accept them.
        unsafe { slice(self.data.cast(), self.len) }
    }

    /// # Safety
    /// As for [`Self::values`].
    #[inline]
    pub(crate) unsafe fn view<T>(&self) -> Input<'_, T> {
        // SAFETY: both functions ask the same.
        let input = Input::new(unsafe { self.values() }, self.rows);
        if self.stride == 0 { input } else { input.stride(self.stride) }
    }
}

impl abft_output {
    /// Inspects an output whose type must be one of those `allowed`.
    ///
    /// # Safety
    /// If `quant` looks right, it must lead to one.
    #[inline(always)]
    pub(crate) unsafe fn inspect(&self, allowed: &[abft_type]) -> Result<Span, Failure> {
        let span = typed("output.data", (self.data, self.len, self.r#type), allowed)?;
        known_flags("output.flags", self.flags, 0)?;
        if self.r#type == ABFT_U8 {
            require!(!self.quant.is_null(), "output.quant is null, but ABFT_U8 needs one");
            // SAFETY: it is not null, so it leads to one quant.
            unsafe { quant::inspect("output.quant", self.quant, 1) }?
                .apart_from(span, "output.quant")?;
        } else {
            require!(self.quant.is_null(), "output.quant is set, but only ABFT_U8 takes one");
        }
        Ok(span)
    }

    /// # Safety
    /// The values must have been inspected as `T`, and nothing else may use them during the call.
    #[inline]
    pub(crate) unsafe fn view<T>(&self) -> Output<'_, T> {
        // SAFETY: the inspection had `Span` accept them, and they are this call's alone.
        let output = Output::new(unsafe { slice_mut(self.data.cast(), self.len) });
        if self.stride == 0 { output } else { output.stride(self.stride) }
    }
}
