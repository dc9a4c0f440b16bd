//! Flags, and the types of the values in an array.

use crate::boundary::{Failure, refusal, struck};
use crate::memory::Span;
use std::ffi::c_void;

/// A set of flags. No two share a bit, so one that is meant for another place is refused.
pub type abft_flags = u32;

/// The type of the values in an array.
// Each has an odd number of set bits, so that no one flip turns it into another.
pub type abft_type = u32;

/// `uint8_t`.
pub const ABFT_U8: abft_type = 1;
/// `int8_t`.
pub const ABFT_I8: abft_type = 2;
/// `int32_t`.
pub const ABFT_I32: abft_type = 4;
/// `int64_t`.
pub const ABFT_I64: abft_type = 7;
/// `float`.
pub const ABFT_F32: abft_type = 8;
/// The bits of an IEEE 754 half, as `uint16_t`.
pub const ABFT_F16: abft_type = 11;
/// The bits of a bfloat16, as `uint16_t`.
pub const ABFT_BF16: abft_type = 13;

pub(crate) const FLOATS: [abft_type; 3] = [ABFT_F32, ABFT_F16, ABFT_BF16];

/// The name of a type and its size.
#[inline]
fn describe(r#type: abft_type) -> Option<(&'static str, usize)> {
    Some(match r#type {
        ABFT_U8 => ("ABFT_U8", 1),
        ABFT_I8 => ("ABFT_I8", 1),
        ABFT_I32 => ("ABFT_I32", 4),
        ABFT_I64 => ("ABFT_I64", 8),
        ABFT_F32 => ("ABFT_F32", 4),
        ABFT_F16 => ("ABFT_F16", 2),
        ABFT_BF16 => ("ABFT_BF16", 2),
        _ => return None,
    })
}

/// The refusal of an array whose type is not one of those `allowed`.
#[cold]
pub(crate) fn wrong_type(name: &str, found: abft_type, allowed: &[abft_type]) -> Failure {
    let show = |&it: &abft_type| describe(it).map_or(it.to_string(), |(name, _)| name.into());
    let allowed = Vec::from_iter(allowed.iter().map(show)).join(" or ");
    refusal(|| format!("the type of {name} is {}, expected {allowed}", show(&found)))
}

/// For a type that was accepted a moment ago, and is now another.
#[cold]
pub(crate) fn type_changed() -> Failure {
    struck("the type of an array has changed")
}

/// Inspects an array whose type must be one of those `allowed`.
#[inline(always)]
pub(crate) fn typed(
    name: &str,
    (data, len, r#type): (*const c_void, usize, abft_type),
    allowed: &[abft_type],
) -> Result<Span, Failure> {
    match describe(r#type) {
        Some((_, size)) if allowed.contains(&r#type) => {
            Span::untyped(name, data, len, (size, size))
        }
        _ => Err(wrong_type(name, r#type, allowed)),
    }
}
