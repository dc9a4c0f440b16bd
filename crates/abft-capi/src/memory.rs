//! The caller's memory: single values, arrays, strings, and structs that can grow.

use crate::boundary::{Failure, refuse, require};
use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_void};
use std::fmt::Display;

/// Refuses a pointer to one value that is null or misaligned.
#[inline]
pub(crate) fn present<T>(name: impl Display, pointer: *const T) -> Result<(), Failure> {
    require!(!pointer.is_null(), "{name} is null");
    let align = align_of::<T>();
    require!(pointer.is_aligned(), "{name} is {pointer:p}, not aligned to {align} bytes");
    Ok(())
}

/// The addresses of an array.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    start: usize,
    end: usize,
}

impl Span {
    /// Refuses all that can be seen to be wrong with an array. An empty one may be anywhere.
    #[inline]
    pub(crate) fn of<T>(name: &str, data: *const T, len: usize) -> Result<Self, Failure> {
        Self::untyped(name, data.cast(), len, (size_of::<T>(), align_of::<T>()))
    }

    /// The same for values of this size and alignment.
    #[inline]
    pub(crate) fn untyped(
        name: &str,
        data: *const c_void,
        len: usize,
        (size, align): (usize, usize),
    ) -> Result<Self, Failure> {
        if len == 0 {
            return Ok(Self::default());
        }
        require!(!data.is_null(), "{name} is null, but its length is {len}");
        let (start, bytes) = (data.addr(), len.saturating_mul(size));
        require!(start & (align - 1) == 0, "{name} is {data:p}, not aligned to {align} bytes");
        let fits = bytes <= isize::MAX as usize && start.checked_add(bytes).is_some();
        require!(fits, "{name} has the length {len}, which no memory can hold");
        Ok(Self { start, end: start + bytes })
    }

    #[inline]
    pub(crate) fn overlaps(self, other: Self) -> bool {
        other.start < self.end && self.start < other.end
    }

    /// Refuses an input that shares memory with the output.
    #[inline]
    pub(crate) fn apart_from(self, output: Self, name: &str) -> Result<(), Failure> {
        require!(!self.overlaps(output), "the output overlaps {name}");
        Ok(())
    }
}

/// # Safety
/// [`Span`] must have accepted the array as values of `T`, and they must not change during `'a`.
#[inline]
pub(crate) unsafe fn slice<'a, T>(data: *const T, len: usize) -> &'a [T] {
    // SAFETY: `Span` found a non-empty array to be aligned, not null and of a possible size.
    if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(data, len) } }
}

/// # Safety
/// As for [`slice`], and nothing else may use the values during `'a`.
#[inline]
pub(crate) unsafe fn slice_mut<'a, T>(data: *mut T, len: usize) -> &'a mut [T] {
    // SAFETY: `Span` found a non-empty array to be aligned, not null and of a possible size.
    if len == 0 { &mut [] } else { unsafe { std::slice::from_raw_parts_mut(data, len) } }
}

/// [`Span::of`] and [`slice`] in one step.
///
/// # Safety
/// If the array looks right, it must hold `len` values that do not change during `'a`.
pub(crate) unsafe fn array<'a, T>(
    name: &str,
    data: *const T,
    len: usize,
) -> Result<&'a [T], Failure> {
    Span::of(name, data, len)?;
    // SAFETY: `Span` has just accepted it.
    Ok(unsafe { slice(data, len) })
}

/// As [`array`], for one that is left out by a null pointer and a length of 0.
///
/// # Safety
/// As for [`array`].
pub(crate) unsafe fn optional<'a, T>(
    name: &str,
    data: *const T,
    len: usize,
) -> Result<Option<&'a [T]>, Failure> {
    // SAFETY: both functions ask the same of the array.
    Ok(Some(unsafe { array(name, data, len) }?).filter(|_| !data.is_null()))
}

/// # Safety
/// Unless it is null, `text` must end with a zero byte, and not change during `'a`.
pub(crate) unsafe fn string<'a>(name: &str, text: *const c_char) -> Result<&'a CStr, Failure> {
    present(name, text)?;
    // SAFETY: it is not null, so it ends with a zero byte.
    Ok(unsafe { CStr::from_ptr(text) })
}

/// As [`string`], for one that must be UTF-8.
///
/// # Safety
/// As for [`string`].
#[inline]
pub(crate) unsafe fn utf8<'a>(name: &str, text: *const c_char) -> Result<&'a str, Failure> {
    // SAFETY: both functions ask the same of `text`.
    let text = unsafe { string(name, text) }?;
    text.to_str().or_else(|_| refuse!("{name} is {text:?}, which is not UTF-8"))
}

/// `text` for C, with any zero byte in it escaped.
pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// The start of a list that C reads, or null if it is empty.
pub(crate) fn start_of(list: &[usize]) -> *const usize {
    if list.is_empty() { std::ptr::null() } else { list.as_ptr() }
}

/// Refuses flags other than the `known` ones.
#[inline]
pub(crate) fn known_flags(name: &str, flags: u32, known: u32) -> Result<(), Failure> {
    let unknown = flags & !known;
    require!(unknown == 0, "{name} has the bits {unknown:#x}, which mean nothing here");
    Ok(())
}

/// A struct that the caller fills in, and that later versions may extend.
///
/// # Safety
/// It must be `repr(C)`, start with its size as a `usize`, and be valid whatever its bits. It must
/// have no padding, where an old caller could leave rubbish in the place of a new field.
pub(crate) unsafe trait Growable: Copy {
    /// Its size in its first release. It stays when a field is added.
    const FIRST_SIZE: usize;
}

/// No struct will grow beyond this, so a larger size is rubbish and nothing is read on its word.
const LARGEST_STRUCT: usize = 1024;

/// The caller's struct, in place unless it is from an older header. Fields that it lacks are 0, and
/// those that only a newer header has must be.
///
/// # Safety
/// If the pointer looks right, it must lead to as many bytes as its first word says, which do not
/// change during `'a`.
#[inline]
pub(crate) unsafe fn growable<'a, T: Growable>(
    name: &str,
    pointer: *const T,
) -> Result<Cow<'a, T>, Failure> {
    const { assert!(T::FIRST_SIZE <= size_of::<T>()) };
    present(name, pointer)?;
    // SAFETY: the pointer is aligned and not null, and every version starts with its size.
    let size = unsafe { pointer.cast::<usize>().read() };
    if size != size_of::<T>() {
        // SAFETY: the struct has `size` bytes.
        unsafe { other_version::<T>(name, pointer.cast(), size) }?;
    }
    if T::FIRST_SIZE < size_of::<T>() && size < size_of::<T>() {
        let mut whole = std::mem::MaybeUninit::<T>::zeroed();
        // SAFETY: both sides have `size` bytes, and any bits are a `T`.
        return Ok(Cow::Owned(unsafe {
            whole.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(pointer.cast(), size);
            whole.assume_init()
        }));
    }
    // SAFETY: it has at least the bytes of a `T`, and any bits are one.
    Ok(Cow::Borrowed(unsafe { &*pointer }))
}

/// Refuses a struct of another size than ours, unless another version of the header explains it.
///
/// # Safety
/// If `size` is plausible, `start` must lead to that many bytes.
#[cold]
unsafe fn other_version<T: Growable>(
    name: &str,
    start: *const u8,
    size: usize,
) -> Result<(), Failure> {
    let ours = size_of::<T>();
    let plausible =
        (T::FIRST_SIZE..=LARGEST_STRUCT).contains(&size) && size.is_multiple_of(align_of::<T>());
    require!(plausible, "{name}.size is {size}, but must be the size of the struct, {ours}");
    // SAFETY: the size is plausible.
    let bytes = unsafe { std::slice::from_raw_parts(start, size) };
    let known = bytes.iter().skip(ours).all(|&byte| byte == 0);
    require!(
        known,
        "{name}.size is {size}, and it sets a field beyond this library's {ours} bytes"
    );
    Ok(())
}

#[test]
fn a_struct_that_has_grown_still_takes_its_first_version() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    #[repr(C)]
    struct Grown([usize; 3]);
    // SAFETY: it is three words, of which the first is the size.
    unsafe impl Growable for Grown {
        const FIRST_SIZE: usize = 2 * WORD;
    }
    const WORD: usize = size_of::<usize>();
    let read = |words: [usize; 4]| {
        // SAFETY: no size below is above the four words.
        unsafe { growable("it", words.as_ptr().cast::<Grown>()) }.ok().map(|it| it.0)
    };
    assert_eq!(read([2 * WORD, 5, 6, 7]), Some([2 * WORD, 5, 0]));
    assert_eq!(read([3 * WORD, 5, 6, 7]), Some([3 * WORD, 5, 6]));
    assert_eq!(read([4 * WORD, 5, 6, 0]), Some([4 * WORD, 5, 6]));
    assert_eq!([read([4 * WORD, 5, 6, 7]), read([WORD, 5, 6, 7])], [None; 2]);
}
