//! The named inputs and outputs of a call on a model.

use crate::boundary::{Failure, Incident, require};
use crate::memory::{Growable, Span, growable, known_flags, slice, slice_mut, utf8};
use crate::types::{type_changed, typed};
use crate::{ABFT_F32, ABFT_I32, ABFT_I64, abft_type};
use abft_model::Tensor;
use std::borrow::Cow;
use std::ffi::{c_char, c_void};

/// The row-major values of one input of a model, for all requests of a batch.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_model_input {
    /// `sizeof(abft_model_input)`, in every element of an array.
    pub size: usize,
    /// Its name in the model.
    pub name: *const c_char,
    /// The values.
    pub data: *const c_void,
    /// Their number.
    pub len: usize,
    /// Its shape with the batch first, for the call to check. With null, the call can check only `len`.
    /// All kinds but floats and ids have one dimension.
    pub shape: *const usize,
    /// The number of its sizes, or 0.
    pub shape_len: usize,
    /// `ABFT_F32`, `ABFT_I64` or `ABFT_I32`.
    pub r#type: abft_type,
    /// 0.
    pub reserved: u32,
}

/// Room for one output of a model. It must overlap neither another output nor anything that the call
/// reads, and no other thread may use it meanwhile. After `ABFT_BAD_INPUT` it is unchanged.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_model_output {
    /// `sizeof(abft_model_output)`, in every element of an array.
    pub size: usize,
    /// Its name in the model.
    pub name: *const c_char,
    /// The values, request by request.
    pub data: *mut f32,
    /// Their number: exactly the requests times the values of one.
    pub len: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and is six words and two numbers of 4 bytes.
unsafe impl Growable for abft_model_input {
    const FIRST_SIZE: usize = size_of::<[usize; 6]>() + 2 * 4;
}
// SAFETY: it is `repr(C)`, starts with its size, and is four words.
unsafe impl Growable for abft_model_output {
    const FIRST_SIZE: usize = size_of::<[usize; 4]>();
}

impl abft_model_input {
    /// # Safety
    /// The input must have been inspected, and its name and arrays must not change during `'a`.
    #[inline]
    pub(super) unsafe fn view<'a>(&self) -> Result<(&'a str, Tensor<'a>), Failure> {
        // SAFETY: the name is a C string, and each array is viewed as the type that it was inspected as.
        unsafe {
            let values: Tensor<'a> = match self.r#type {
                ABFT_F32 => slice::<f32>(self.data.cast(), self.len).into(),
                ABFT_I64 => slice::<i64>(self.data.cast(), self.len).into(),
                ABFT_I32 => slice::<i32>(self.data.cast(), self.len).into(),
                _ => return Err(type_changed()),
            };
            let shaped = || values.shape(slice(self.shape, self.shape_len));
            Ok((utf8("name", self.name)?, if self.shape.is_null() { values } else { shaped() }))
        }
    }
}

impl abft_model_output {
    /// # Safety
    /// The output must have been inspected, and nothing else may use its values during `'a`.
    #[inline]
    pub(super) unsafe fn view<'a>(&self) -> Result<(&'a str, &'a mut [f32]), Failure> {
        // SAFETY: the name is a C string, and the inspection found the values apart from all others.
        unsafe { Ok((utf8("name", self.name)?, slice_mut(self.data, self.len))) }
    }
}

/// The caller's array of growable structs, whose stride is the size of the first.
#[derive(Clone, Copy)]
pub(super) struct List<T> {
    name: &'static str,
    start: *const T,
    len: usize,
    stride: usize,
    span: Span,
}

impl<T: Growable> List<T> {
    /// # Safety
    /// If the array looks right it must hold `len` structs, which do not change while the list is used.
    #[inline]
    pub(super) unsafe fn new(
        name: &'static str,
        start: *const T,
        len: usize,
    ) -> Result<Self, Failure> {
        let mut stride = size_of::<T>();
        if len > 0 {
            // SAFETY: the array has a first struct. `growable` accepts it, and it starts with its size.
            stride = unsafe { growable(name, start).map(|_| start.cast::<usize>().read()) }?;
        }
        let span = Span::untyped(name, start.cast(), len, (stride, align_of::<T>()))?;
        Ok(Self { name, start, len, stride, span })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Reads each struct anew, and gives it to `visit` with its position. A refusal gets that position.
    #[inline]
    pub(super) fn each(
        &self,
        mut visit: impl FnMut(usize, &T) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        (0..self.len).try_for_each(|at| {
            let visited = self.get(at).and_then(|item| visit(at, &item));
            visited.map_err(|failure| placed(failure, self.name, at))
        })
    }

    #[inline]
    fn get(&self, at: usize) -> Result<Cow<'_, T>, Failure> {
        let (item, stride) = (self.start.wrapping_byte_add(at * self.stride), self.stride);
        // SAFETY: `new` accepted `len` aligned structs of this stride, and every caller stays below `len`.
        let size = unsafe { item.cast::<usize>().read() };
        require!(size == stride, "size is {size}, but that of the first is {stride}");
        // SAFETY: it has the bytes that it claims, since those are the stride.
        unsafe { growable(self.name, item) }
    }
}

/// Puts `list[at]` before the message of a refusal.
#[cold]
fn placed(mut failure: Failure, list: &str, at: usize) -> Failure {
    if let Incident::Refused(message) = &mut *failure {
        *message = format!("{list}[{at}]: {message}");
    }
    failure
}

/// Both lists of a call.
#[derive(Clone, Copy)]
pub(super) struct Arguments {
    pub(super) inputs: List<abft_model_input>,
    pub(super) outputs: List<abft_model_output>,
}

impl Arguments {
    /// Refuses all that can be seen to be wrong with the pointers and the types. The model checks the rest.
    ///
    /// # Safety
    /// Each name must be null or a C string.
    #[inline]
    pub(super) unsafe fn inspect(&self) -> Result<(), Failure> {
        let name_of = |name| {
            // SAFETY: it is the name of an input or an output, and so null or a C string.
            let name = unsafe { utf8("name", name) }?;
            Span::of("name", name.as_ptr(), name.len() + 1)
        };
        self.outputs.each(|_, output| {
            let written = Span::of("data", output.data, output.len)?;
            self.inputs.span.apart_from(written, "the array of inputs")?;
            self.outputs.span.apart_from(written, "the array of outputs")
        })?;
        self.outputs.each(|at, output| {
            self.unwritten("name", name_of(output.name)?, self.outputs.len)?;
            self.unwritten("data", Span::of("data", output.data, output.len)?, at)
        })?;
        self.inputs.each(|_, input| {
            known_flags("reserved", input.reserved, 0)?;
            let types = [ABFT_F32, ABFT_I64, ABFT_I32];
            let spans = [
                ("name", name_of(input.name)?),
                ("data", typed("data", (input.data, input.len, input.r#type), &types)?),
                ("shape", Span::of("shape", input.shape, input.shape_len)?),
            ];
            spans.iter().try_for_each(|&(what, span)| self.unwritten(what, span, self.outputs.len))
        })
    }

    /// Refuses memory that overlaps one of the first `count` outputs.
    #[inline]
    fn unwritten(&self, what: &str, span: Span, count: usize) -> Result<(), Failure> {
        (0..count).try_for_each(|at| {
            let output = self.outputs.get(at)?;
            let written = Span::of("data", output.data, output.len)?;
            require!(!span.overlaps(written), "{what} overlaps the data of outputs[{at}]");
            Ok(())
        })
    }
}
