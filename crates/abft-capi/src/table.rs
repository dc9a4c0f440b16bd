//! Making a table.

use crate::boundary::{DONE, Failure, enter, refuse};
use crate::handle::{answer, create, exclusive, free, shared};
use crate::memory::{Growable, Span, array, growable, known_flags, slice};
use crate::types::wrong_type;
use crate::{
    ABFT_I32, ABFT_I64, abft_flags, abft_options, abft_report, abft_status, abft_type, options,
};
use abft_ops::{Bits, EmbeddingBag, Error, Options, RowFormat};
use std::ffi::c_void;

/// An embedding table, with a check word for each row.
#[derive(Debug)]
pub struct abft_table {
    // cbindgen would publish the fields of a struct that is `repr(C)`, so the layout has its own.
    pub(crate) inner: Table,
}

/// The operator comes first, so that an array of handles is one of references to operators.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Table {
    pub(crate) bag: EmbeddingBag<'static>,
    /// The caller's memory that it reads.
    pub(crate) borrowed: Span,
}

const _: () = assert!(std::mem::offset_of!(abft_table, inner.bag) == 0);

impl AsRef<EmbeddingBag<'static>> for abft_table {
    fn as_ref(&self) -> &EmbeddingBag<'static> {
        &self.inner.bag
    }
}

impl AsMut<EmbeddingBag<'static>> for abft_table {
    fn as_mut(&mut self) -> &mut EmbeddingBag<'static> {
        &mut self.inner.bag
    }
}

/// The bytes of a row, which are little-endian. A code q stands for `scale * q + bias`, and narrow
/// codes fill a byte from its low bits.
pub type abft_row_format = u32;

/// 8-bit codes, then the scale and the bias as floats: FBGEMM's fused rows.
pub const ABFT_ROWS_FUSED_8: abft_row_format = 1;
/// 4-bit codes, then the scale and the bias as halves.
pub const ABFT_ROWS_FUSED_4: abft_row_format = 2;
/// 2-bit codes, then the scale and the bias as halves.
pub const ABFT_ROWS_FUSED_2: abft_row_format = 3;
/// The scale and the bias as halves, then 8-bit codes: FBGEMM's table-batched rows. In all three
/// such formats, the index -1 is a pruned row.
pub const ABFT_ROWS_TBE_8: abft_row_format = 4;
/// The scale and the bias as halves, then 4-bit codes.
pub const ABFT_ROWS_TBE_4: abft_row_format = 5;
/// The scale and the bias as halves, then 2-bit codes.
pub const ABFT_ROWS_TBE_2: abft_row_format = 6;
/// Floats.
pub const ABFT_ROWS_F32: abft_row_format = 7;
/// Halves.
pub const ABFT_ROWS_F16: abft_row_format = 8;
/// Values of bfloat16.
pub const ABFT_ROWS_BF16: abft_row_format = 9;

/// In `abft_table_config.flags`, or for `abft_table_from_bytes`: the table reads the caller's bytes
/// where they lie, and makes no copy.
pub const ABFT_BORROW: abft_flags = 1 << 5;

/// The parts of a table.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_table_config {
    /// `sizeof(abft_table_config)`.
    pub size: usize,
    /// The values in a row: from 1 to 65,536.
    pub dim: usize,
    /// The rows, at any alignment. There are fewer than 2^32.
    pub bytes: *const c_void,
    /// Their length in bytes.
    pub bytes_len: usize,
    /// The bytes from the start of one row to the next, or 0 for contiguous rows.
    pub stride: usize,
    /// Sends index i to the row `pruning_map[i]`, or skips it if that is -1. Null for no map.
    pub pruning_map: *const c_void,
    /// The number of its entries.
    pub pruning_map_len: usize,
    /// With a map: `ABFT_I32` or `ABFT_I64`.
    pub pruning_map_type: abft_type,
    /// The format of every row.
    pub format: abft_row_format,
    /// `ABFT_BORROW`, or 0.
    pub flags: abft_flags,
    /// 0.
    pub reserved: u32,
}

// SAFETY: it is `repr(C)`, starts with its size, and is seven words and four numbers of 4 bytes.
unsafe impl Growable for abft_table_config {
    const FIRST_SIZE: usize = size_of::<[usize; 7]>() + 4 * 4;
}

/// Bytes of the caller's. They are a slice only while a call reads them, so between calls their
/// owner may write them.
pub(crate) struct Lent(*const u8, usize);

// SAFETY: the bytes are only read, and the header forbids writing them while any thread is in a call.
unsafe impl Send for Lent {}
// SAFETY: as for `Send`.
unsafe impl Sync for Lent {}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: only `abft_table::of_bytes` makes one, from an accepted array that outlives it.
        unsafe { slice(self.0, self.1) }
    }
}

impl abft_table {
    /// The table that `copy` or, if the flags say so, `borrow` makes of some bytes.
    ///
    /// # Safety
    /// If the array looks right it must hold `len` bytes, and borrowed ones must outlive the table.
    pub(crate) unsafe fn of_bytes(
        (name, bytes, len): (&str, *const c_void, usize),
        flags: abft_flags,
        copy: impl FnOnce(&[u8]) -> Result<EmbeddingBag<'static>, Error>,
        borrow: impl FnOnce(Lent) -> Result<EmbeddingBag<'static>, Error>,
    ) -> Result<Self, Failure> {
        known_flags("flags", flags, ABFT_BORROW)?;
        let (borrowed, lent) = (Span::of::<u8>(name, bytes.cast(), len)?, Lent(bytes.cast(), len));
        Ok(match flags & ABFT_BORROW {
            0 => Self::owned(copy(lent.as_ref())?),
            _ => Self { inner: Table { bag: borrow(lent)?, borrowed } },
        })
    }

    pub(crate) fn owned(bag: EmbeddingBag<'static>) -> Self {
        Self { inner: Table { bag, borrowed: Span::default() } }
    }
}

impl abft_table_config {
    fn row_format(&self) -> Result<RowFormat, Failure> {
        Ok(match self.format {
            ABFT_ROWS_FUSED_8 => RowFormat::fused(Bits::Eight, self.dim),
            ABFT_ROWS_FUSED_4 => RowFormat::fused(Bits::Four, self.dim),
            ABFT_ROWS_FUSED_2 => RowFormat::fused(Bits::Two, self.dim),
            ABFT_ROWS_TBE_8 => RowFormat::tbe(Bits::Eight, self.dim),
            ABFT_ROWS_TBE_4 => RowFormat::tbe(Bits::Four, self.dim),
            ABFT_ROWS_TBE_2 => RowFormat::tbe(Bits::Two, self.dim),
            ABFT_ROWS_F32 => RowFormat::f32(self.dim),
            ABFT_ROWS_F16 => RowFormat::f16(self.dim),
            ABFT_ROWS_BF16 => RowFormat::bf16(self.dim),
            other => refuse!("config.format is {other}, which is no abft_row_format"),
        })
    }

    /// # Safety
    /// Each array must be as it claims, and borrowed rows must outlive the table.
    unsafe fn build(&self, options: Options) -> Result<abft_table, Failure> {
        known_flags("config.reserved", self.reserved, 0)?;
        let builder = EmbeddingBag::builder(self.row_format()?).options(options);
        let builder = if self.stride == 0 { builder } else { builder.stride(self.stride) };
        let (name, map, len) = ("config.pruning_map", self.pruning_map, self.pruning_map_len);
        // SAFETY: each array is read with its own length, and as the type that the caller names.
        unsafe {
            let builder = match self.pruning_map_type {
                0 | ABFT_I32 | ABFT_I64 if map.is_null() && len == 0 => builder,
                ABFT_I32 => builder.pruning_map(array::<i32>(name, map.cast(), len)?),
                ABFT_I64 => builder.pruning_map(array::<i64>(name, map.cast(), len)?),
                other => return Err(wrong_type(name, other, &[ABFT_I32, ABFT_I64])),
            };
            let rows = ("config.bytes", self.bytes, self.bytes_len);
            abft_table::of_bytes(rows, self.flags, |it| builder.copy(it), |it| builder.borrow(it))
        }
    }
}

/// Makes a table, and takes the check word of each row. One that owns a copy of its rows is faster,
/// and can replace them. One that borrows them saves the memory.
///
/// # Safety
/// The caller owns `*table`, and frees it with `abft_table_free`. Borrowed rows must live until
/// then, and must not be written during a call. A change to them is a fault, until it is undone.
/// All else is copied. Any thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_new(
    config: *const abft_table_config,
    options: *const abft_options,
    table: *mut *mut abft_table,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the structs and their arrays are as long as they claim, the
    // last two pointers are writable, and borrowed rows outlive the table.
    unsafe {
        create(("table", table), report, || {
            growable("config", config)?.build(options::read(options)?)
        })
    }
}

/// Frees a table, but not bytes that it borrows. Null is allowed.
///
/// # Safety
/// Any thread may free it, once no other uses it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_free(table: *mut abft_table) {
    // SAFETY: only `create` makes tables, and the caller gives this one up.
    unsafe { free(table) }
}

/// Gives the number of stored rows, and the values and the bytes in each.
///
/// # Safety
/// Threads may share the table.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_shape(
    table: *const abft_table,
    rows: *mut usize,
    dim: *mut usize,
    row_bytes: *mut usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the table is live and the other pointers are writable.
    unsafe {
        enter(report, || {
            let bag = &shared("table", table)?.inner.bag;
            answer([
                ("rows", rows, bag.rows()),
                ("dim", dim, bag.format().dim),
                ("row_bytes", row_bytes, bag.format().row_bytes()),
            ])
        })
    }
}

/// Replaces all settings. After a failure, the table is unchanged.
///
/// # Safety
/// No other thread may use the table meanwhile. It keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_set_options(
    table: *mut abft_table,
    options: *const abft_options,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the table is live and this thread's alone, and `options` is as long as it claims.
    unsafe {
        enter(report, || {
            exclusive("table", table)?.inner.bag.set_options(options::read(options)?)?;
            DONE
        })
    }
}
