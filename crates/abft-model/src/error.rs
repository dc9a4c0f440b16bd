//! Everything that can make a call fail.

use crate::{Fault, InputError, InputErrorKind};
use abft_ops::plumbing::input_error;
use std::fmt::Display;

/// Why a call gave no result, or none for some requests.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller's arguments or a saved file are wrong, or memory is short. The machine is fine.
    #[error(transparent)]
    Input(#[from] InputError),
    /// A check failed: the hardware or the memory gave wrong numbers.
    #[error(transparent)]
    Fault(Box<Fault>),
    /// A file could not be read or written. The message names it.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Error {
    #[cold]
    pub(crate) fn input(kind: InputErrorKind, message: std::fmt::Arguments<'_>) -> Self {
        Self::Input(input_error(kind, message.to_string()))
    }

    /// Puts `context` before the message, unless it is a fault.
    #[cold]
    pub(crate) fn within(self, context: impl Display) -> Self {
        match self {
            Self::Input(error) => Self::input(error.kind(), format_args!("{context}: {error}")),
            Self::Io(error) => {
                std::io::Error::new(error.kind(), format!("{context}: {error}")).into()
            }
            fault => fault,
        }
    }

    /// The error of the operator that a model knows by `name`.
    #[cold]
    pub(crate) fn of_part(name: &str, error: abft_ops::Error) -> Self {
        match error {
            abft_ops::Error::Fault(fault) => Fault::of_operator(name, fault).into(),
            other => Self::from(other).within(name),
        }
    }
}

impl From<Fault> for Error {
    #[cold]
    fn from(fault: Fault) -> Self {
        Self::Fault(Box::new(fault))
    }
}

/// So that `?` works on the operators while a graph is built.
impl From<abft_ops::Error> for Error {
    #[cold]
    fn from(error: abft_ops::Error) -> Self {
        match error {
            abft_ops::Error::Input(error) => Self::Input(error),
            abft_ops::Error::Io(error) => Self::Io(error),
            abft_ops::Error::Fault(fault) => {
                Fault::of_operator(&fault.operator.to_string(), fault).into()
            }
            other => {
                unreachable!("the operators are pinned to this version, and have no {other:?}")
            }
        }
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

/// Makes `buffer` at least `len` long, or says that there is no memory for it.
#[inline]
pub(crate) fn grow<T: Default>(buffer: &mut Vec<T>, len: usize) -> Result<(), Error> {
    if buffer.len() < len {
        std::hint::cold_path();
        let reserved = buffer.try_reserve_exact(len - buffer.len());
        ensure!(
            reserved.is_ok(),
            Limit,
            "cannot allocate {len} values of {} bytes",
            size_of::<T>()
        );
        buffer.resize_with(len, T::default);
    }
    Ok(())
}

/// `len` zero bytes that start on a cache line.
pub(crate) fn zeroed(len: usize) -> Result<abft_kernels::Buffer, Error> {
    abft_kernels::Buffer::zeroed(len).map_err(|error| abft_ops::Error::from(error).into())
}
