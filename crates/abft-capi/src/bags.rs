//! The bags of a lookup.

use crate::boundary::{Failure, refuse, require};
use crate::memory::{Growable, Span, known_flags, slice};
use crate::types::{type_changed, typed};
use crate::{ABFT_I32, ABFT_I64, abft_flags, abft_type};
use abft_ops::{Bags, Index};
use std::ffi::c_void;

/// How `abft_bags.bounds` divides the indices into bags.
pub type abft_division = u32;

/// The start of each bag, from 0, and then the end of the last: FBGEMM's `use_offsets`.
pub const ABFT_BY_OFFSETS: abft_division = 1;
/// The start of each bag, from 0. The last runs to the end.
pub const ABFT_BY_STARTS: abft_division = 2;
/// The length of each bag.
pub const ABFT_BY_LENGTHS: abft_division = 4;
/// There are no bounds, and each index gives one row of the output: FBGEMM's `no_bag`.
pub const ABFT_BY_INDEX: abft_division = 7;

/// In `abft_bags.flags`: each sum is multiplied by one over the length of its bag.
pub const ABFT_MEAN: abft_flags = 1 << 6;
/// In `abft_bags.flags`: the index -1 is a pruned row, whatever the format of the table.
pub const ABFT_PRUNED: abft_flags = 1 << 7;
/// In `abft_bags.flags`: `padding_index` is left out wherever it occurs.
pub const ABFT_PADDED: abft_flags = 1 << 8;

/// A batch of bags of row indices. The bags take all indices, in order. An empty bag gives zeros.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_bags {
    /// `sizeof(abft_bags)`.
    pub size: usize,
    /// The indices of all bags.
    pub indices: *const c_void,
    /// Their number.
    pub indices_len: usize,
    /// Offsets, starts or lengths.
    pub bounds: *const c_void,
    /// Their number.
    pub bounds_len: usize,
    /// A factor for the row of each index, or null.
    pub weights: *const f32,
    /// `indices_len`, or 0.
    pub weights_len: usize,
    /// With `ABFT_PADDED`, the index to leave out. Otherwise 0.
    pub padding_index: usize,
    /// `ABFT_I32` or `ABFT_I64`.
    pub index_type: abft_type,
    /// With bounds: `ABFT_I32` or `ABFT_I64`.
    pub bound_type: abft_type,
    /// What the bounds are.
    pub division: abft_division,
    /// Any of `ABFT_MEAN`, `ABFT_PRUNED` and `ABFT_PADDED`.
    pub flags: abft_flags,
}

// SAFETY: it is `repr(C)`, starts with its size, and is eight words and four numbers of 4 bytes.
unsafe impl Growable for abft_bags {
    const FIRST_SIZE: usize = size_of::<[usize; 8]>() + 4 * 4;
}

impl abft_bags {
    /// Inspects bags that are to be pooled into `output`.
    #[inline(always)]
    pub(crate) fn inspect(&self, output: Span) -> Result<(), Failure> {
        const INTEGERS: [abft_type; 2] = [ABFT_I32, ABFT_I64];
        known_flags("bags.flags", self.flags, ABFT_MEAN | ABFT_PRUNED | ABFT_PADDED)?;
        let (padding, bounds) = (self.padding_index, self.bounds_len);
        let meant = padding == 0 || self.flags & ABFT_PADDED != 0;
        require!(meant, "bags.padding_index is {padding}, but bags.flags lacks ABFT_PADDED");
        typed("bags.indices", (self.indices, self.indices_len, self.index_type), &INTEGERS)?
            .apart_from(output, "bags.indices")?;
        match self.division {
            ABFT_BY_INDEX => {
                require!(bounds == 0, "bags has {bounds} bounds, but ABFT_BY_INDEX takes none");
                if self.bound_type != 0 {
                    typed("bags.bounds", (self.bounds, 0, self.bound_type), &INTEGERS)?;
                }
            }
            ABFT_BY_OFFSETS | ABFT_BY_STARTS | ABFT_BY_LENGTHS => {
                typed("bags.bounds", (self.bounds, bounds, self.bound_type), &INTEGERS)?
                    .apart_from(output, "bags.bounds")?;
            }
            other => refuse!("bags.division is {other}, which is no abft_division"),
        }
        Span::of("bags.weights", self.weights, self.weights_len)?.apart_from(output, "bags.weights")
    }

    /// # Safety
    /// [`Self::inspect`] must have accepted the bags, and their arrays must not change in the call.
    #[inline(always)]
    pub(crate) unsafe fn view(&self) -> Result<Bags<'_>, Failure> {
        // SAFETY: each array is viewed as the type that it was inspected as.
        let (bags, weights) = unsafe {
            let bags = match (self.index_type, self.bound_type) {
                (ABFT_I32, ABFT_I32 | 0) => self.divided::<i32, i32>(),
                (ABFT_I32, ABFT_I64) => self.divided::<i32, i64>(),
                (ABFT_I64, ABFT_I32 | 0) => self.divided::<i64, i32>(),
                (ABFT_I64, ABFT_I64) => self.divided::<i64, i64>(),
                _ => None,
            };
            (bags, slice(self.weights, self.weights_len))
        };
        let Some(bags) = bags else { return Err(type_changed()) };
        let bags = bags.mean(self.flags & ABFT_MEAN != 0).pruned(self.flags & ABFT_PRUNED != 0);
        let bags = if self.weights.is_null() { bags } else { bags.weights(weights) };
        Ok(if self.flags & ABFT_PADDED == 0 { bags } else { bags.padding_idx(self.padding_index) })
    }

    /// # Safety
    /// As for [`Self::view`], with indices of `I` and any bounds of `B`.
    #[inline(always)]
    unsafe fn divided<I: Index + 'static, B: Index + 'static>(&self) -> Option<Bags<'_>> {
        // SAFETY: the inspection had `Span` accept both, or found that there are no bounds.
        let (indices, bounds): (&[I], &[B]) = unsafe {
            let indices = slice(self.indices.cast(), self.indices_len);
            (indices, slice(self.bounds.cast(), self.bounds_len))
        };
        Some(match self.division {
            ABFT_BY_OFFSETS => Bags::with_offsets(indices, bounds),
            ABFT_BY_STARTS => Bags::with_starts(indices, bounds),
            ABFT_BY_LENGTHS => Bags::with_lengths(indices, bounds),
            ABFT_BY_INDEX => Bags::lookup(indices),
            _ => return None,
        })
    }
}
