//! Arguments that a kernel refuses.

use crate::backend::Backend;

/// A call that a kernel refuses. Faults are not errors here: each kernel returns a list of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A name that is not a [`Backend`].
    #[error("unknown backend {0:?}; the backends are {all}", all = names(Backend::ALL.iter().copied()))]
    UnknownBackend(String),
    /// A backend whose instructions this CPU lacks.
    #[error("this CPU cannot run backend {0}; it can run {all}", all = names(Backend::available()))]
    Unavailable(Backend),
    /// An allocation of this many bytes failed.
    #[error("cannot allocate {0} bytes")]
    Memory(usize),
    /// Some rows have failed a check, and there is no memory to list them. Trust none of the output.
    #[error("a check has failed, and there is no memory to list its rows")]
    Unlisted,
    /// A size or an index is outside the range that the other arguments allow.
    #[error("{name} is {value}, outside {min}..={max}")]
    Range {
        /// What was out of range.
        name: &'static str,
        /// Its value.
        value: usize,
        /// Its least allowed value.
        min: usize,
        /// Its greatest allowed value.
        max: usize,
    },
    /// Some activations would take the product of this column out of the range of i32.
    #[error("the product of column {column} could reach {reach} in size, beyond an i32")]
    #[non_exhaustive]
    Overflow {
        /// The first such column.
        column: usize,
        /// The size that its product could have.
        reach: i64,
    },
    /// A layout of rows with a width that it cannot have.
    #[error("rows of the layout {layout} cannot have values of {bits} bits")]
    #[non_exhaustive]
    RowFormat {
        /// The name of the layout.
        layout: &'static str,
        /// The width.
        bits: u32,
    },
}

#[inline]
pub(crate) fn within(
    name: &'static str,
    value: usize,
    min: usize,
    max: usize,
) -> Result<(), Error> {
    if (min..=max).contains(&value) { Ok(()) } else { Err(Error::Range { name, value, min, max }) }
}

#[inline]
pub(crate) fn at_least(name: &'static str, value: usize, min: usize) -> Result<(), Error> {
    within(name, value, min, usize::MAX)
}

/// Checks that `len` elements hold `rows` rows of `width`, `stride` apart and not overlapping.
#[inline]
pub(crate) fn holds_rows(
    name: &'static str,
    len: usize,
    (rows, width): (usize, usize),
    stride: usize,
) -> Result<(), Error> {
    at_least("the row stride", stride, width)?;
    let needed = rows.checked_sub(1).map_or(0, |r| r.saturating_mul(stride).saturating_add(width));
    at_least(name, len, needed)
}

fn names(backends: impl Iterator<Item = Backend>) -> String {
    backends.map(Backend::name).collect::<Vec<_>>().join(", ")
}
