//! Everything that can make a call fail.

use crate::Fault;
use crate::{Cause, Operator};

/// Why a call gave no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller's arguments are wrong. The machine is fine.
    #[error(transparent)]
    Input(#[from] InputError),
    /// A check failed: the hardware or the memory gave wrong numbers.
    #[error(transparent)]
    Fault(#[from] Fault),
    /// A file could not be read or written. The message names it.
    #[error(transparent)]
    Io(std::io::Error),
}

/// An argument that was refused. Its message names the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct InputError {
    pub(crate) kind: InputErrorKind,
    pub(crate) message: String,
}

impl InputError {
    /// What sort of mistake it is.
    #[must_use]
    pub fn kind(&self) -> InputErrorKind {
        self.kind
    }
}

/// The sorts of [`InputError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InputErrorKind {
    /// A length or a stride does not fit the shape.
    Shape,
    /// An index names no row.
    Index,
    /// Offsets or lengths do not divide the indices into bags.
    Offsets,
    /// A scale, a zero point or another number is not usable.
    Value,
    /// A size is above a stated limit, or there is no memory for it.
    Limit,
    /// The backend is unknown, or this CPU cannot run it.
    Backend,
    /// A borrowed table cannot be changed.
    ReadOnly,
    /// Saved bytes are truncated, altered, or not what was asked for.
    Format,
}

impl Error {
    #[cold]
    pub(crate) fn input(kind: InputErrorKind, message: std::fmt::Arguments<'_>) -> Self {
        Self::Input(InputError { kind, message: message.to_string() })
    }

    /// Puts `context` before the message of an input error.
    #[cold]
    pub(crate) fn within(self, context: impl std::fmt::Display) -> Self {
        match self {
            Self::Input(error) => Self::input(error.kind, format_args!("{context}: {error}")),
            other => other,
        }
    }
}

impl From<abft_kernels::Error> for Error {
    #[cold]
    fn from(error: abft_kernels::Error) -> Self {
        use abft_kernels::Error::{
            Memory, Overflow, Range, RowFormat, Unavailable, UnknownBackend, Unlisted,
        };
        let kind = match error {
            // The other operators turn it into a failure of all their rows first.
            Unlisted => return Fault::unlisted(Operator::EmbeddingBag, Cause::Pooling).into(),
            UnknownBackend(_) | Unavailable(_) => InputErrorKind::Backend,
            Memory(_) | Overflow { .. } => InputErrorKind::Limit,
            Range { .. } => InputErrorKind::Shape,
            RowFormat { .. } => InputErrorKind::Value,
            ref other => {
                unreachable!("the kernels are pinned to this version, and have no {other:?}")
            }
        };
        Self::input(kind, format_args!("{error}"))
    }
}

/// An [`InputError`] of the given kind, with a formatted message.
macro_rules! invalid {
    ($kind:ident, $($message:tt)*) => {
        $crate::Error::input($crate::InputErrorKind::$kind, format_args!($($message)*))
    };
}

/// Returns an [`InputError`] unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($error:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::invalid!($($error)*));
        }
    };
}
pub(crate) use {ensure, invalid};

/// Makes `buffer` `len` long, or says that there is no memory for it.
#[inline]
pub(crate) fn resize<T: Clone>(buffer: &mut Vec<T>, len: usize, fill: T) -> Result<(), Error> {
    let reserved = buffer.try_reserve(len.saturating_sub(buffer.len()));
    ensure!(reserved.is_ok(), Limit, "cannot allocate {len} values of {} bytes", size_of::<T>());
    buffer.resize(len, fill);
    Ok(())
}

/// `len` copies of `fill`, unless there is no memory for them.
pub fn filled<T: Clone>(len: usize, fill: T) -> Result<Vec<T>, Error> {
    let mut buffer = Vec::new();
    resize(&mut buffer, len, fill).map(|()| buffer)
}

/// All of `values`, unless there is no memory for them.
pub fn collected<T>(values: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>, Error> {
    let (mut buffer, len) = (Vec::new(), values.len());
    let reserved = buffer.try_reserve_exact(len);
    ensure!(reserved.is_ok(), Limit, "cannot allocate {len} values of {} bytes", size_of::<T>());
    buffer.extend(values);
    Ok(buffer)
}
