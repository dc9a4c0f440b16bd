//! Running one table, or many.

use crate::boundary::{Failure, Outcome, enter_running, outcome, refuse};
use crate::handle::shared;
use crate::memory::{Growable, Span, growable, known_flags, present, slice};
use crate::types::{FLOATS, type_changed};
use crate::{
    ABFT_BF16, ABFT_F16, ABFT_F32, abft_bags, abft_flags, abft_output, abft_report, abft_status,
    abft_table, abft_threads, threads,
};
use abft_ops::{EmbeddingBag, Features, bf16, f16};
use std::hint::black_box;

/// In `abft_features.flags`: the bags only say which feature each index belongs to, and the output
/// has one row for each index. All tables that are read must then have one dimension.
pub const ABFT_UNPOOLED: abft_flags = 1 << 9;

/// The tables of a call on many, and the features that read them.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_features {
    /// `sizeof(abft_features)`.
    pub size: usize,
    /// The tables. They may differ in format, width and options.
    pub tables: *const *const abft_table,
    /// Their number.
    pub tables_len: usize,
    /// The position in `tables` of the one that each feature reads. Null gives each table one feature.
    pub feature_tables: *const usize,
    /// The number of features, or 0.
    pub feature_tables_len: usize,
    /// `ABFT_UNPOOLED`, or 0.
    pub flags: abft_flags,
    /// 0.
    pub reserved: u32,
}

// SAFETY: it is `repr(C)`, starts with its size, and is five words and two numbers of 4 bytes.
unsafe impl Growable for abft_features {
    const FIRST_SIZE: usize = size_of::<[usize; 5]>() + 2 * 4;
}

impl abft_features {
    /// # Safety
    /// `tables` must hold as many pointers as it claims, and each that looks right must be live.
    #[inline]
    unsafe fn inspect(&self, output: Span) -> Result<(), Failure> {
        known_flags("features.flags", self.flags, ABFT_UNPOOLED)?;
        known_flags("features.reserved", self.reserved, 0)?;
        let name = "features.feature_tables";
        Span::of(name, self.feature_tables, self.feature_tables_len)?.apart_from(output, name)?;
        let name = "features.tables";
        Span::of(name, self.tables, self.tables_len)?.apart_from(output, name)?;
        // SAFETY: `Span` has just accepted the array.
        let tables = unsafe { slice(self.tables, self.tables_len) };
        let is_absent = |table: *const abft_table| table.is_null() || !table.is_aligned();
        // SAFETY: a table that is aligned and not null is live.
        let is_bad =
            |&table| is_absent(table) || unsafe { (*table).inner.borrowed }.overlaps(output);
        // The names are made only after the loop, which they would slow.
        let Some(at) = tables.iter().position(is_bad) else { return Ok(()) };
        present(format_args!("{name}[{at}]"), tables[at])?;
        refuse!("the output overlaps the rows of {name}[{at}]")
    }

    /// # Safety
    /// All three must have been inspected, and no other thread may write their arrays.
    #[inline]
    unsafe fn run(&self, bags: &abft_bags, output: &abft_output) -> Outcome {
        // SAFETY: each array is viewed as the type that it was inspected as. Each handle is live and
        // starts with its operator, so the caller's array serves as it lies.
        unsafe {
            let tables: &[&EmbeddingBag<'_>] = slice(self.tables.cast(), self.tables_len);
            let mut features = Features::new(bags.view()?).pooled(self.flags & ABFT_UNPOOLED == 0);
            if !self.feature_tables.is_null() {
                features = features.tables(slice(self.feature_tables, self.feature_tables_len));
            }
            outcome(match output.r#type {
                ABFT_F32 => EmbeddingBag::run_batched(tables, features, output.view::<f32>()),
                ABFT_F16 => EmbeddingBag::run_batched(tables, features, output.view::<f16>()),
                ABFT_BF16 => EmbeddingBag::run_batched(tables, features, output.view::<bf16>()),
                _ => return Err(type_changed()),
            })
        }
    }
}

/// Writes the sum of each bag's rows as one row of `ABFT_F32`, `ABFT_F16` or `ABFT_BF16`. NaN and
/// infinities propagate, and are not faults. An index that names no row is `ABFT_BAD_INPUT`.
///
/// # Safety
/// Threads may share the table and the bags. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_run(
    table: *const abft_table,
    bags: *const abft_bags,
    output: *const abft_output,
    threads: *const abft_threads,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the table is live, the structs and arrays are as long as they
    // claim, and no other thread writes them. Each is viewed as the type that it was inspected as.
    unsafe {
        enter_running(report, || {
            let table = &shared("table", table)?.inner;
            let (bags, output) = (growable("bags", bags)?, growable("output", output)?);
            let written = output.inspect(&FLOATS)?;
            bags.inspect(written)?;
            table.borrowed.apart_from(written, "the rows of the table")?;
            threads::on(threads, || {
                let (bags, output) = (black_box(&*bags).view()?, black_box(&*output));
                outcome(match output.r#type {
                    ABFT_F32 => table.bag.run(bags, output.view::<f32>()),
                    ABFT_F16 => table.bag.run(bags, output.view::<f16>()),
                    ABFT_BF16 => table.bag.run(bags, output.view::<bf16>()),
                    _ => return Err(type_changed()),
                })
            })
        })
    }
}

/// Looks up F features for B requests, as FBGEMM's table-batched embeddings do. There are F * B
/// bags: those of the first feature for all requests, then those of the second, and so on. Row b of
/// the output has the sums of request b side by side. A fault does not stop the other features.
///
/// # Safety
/// Threads may share the tables and the bags. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_table_run_batched(
    features: *const abft_features,
    bags: *const abft_bags,
    output: *const abft_output,
    threads: *const abft_threads,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the tables are live, the structs and arrays are as long as they
    // claim, and no other thread writes them. `run` comes after every `inspect`.
    unsafe {
        enter_running(report, || {
            let features = growable("features", features)?;
            let (bags, output) = (growable("bags", bags)?, growable("output", output)?);
            let written = output.inspect(&FLOATS)?;
            bags.inspect(written)?;
            features.inspect(written)?;
            threads::on(threads, || {
                black_box(&*features).run(black_box(&*bags), black_box(&*output))
            })
        })
    }
}
