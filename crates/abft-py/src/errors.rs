//! From `abft_ops::Error` to Python's exceptions.

use abft_ops::{Error, Fault, InputErrorKind};
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;

/// Lets `?` take the errors of both sides.
pub enum Failure {
    Ops(Error),
    Python(PyErr),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Ops(error)
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<numpy::AsSliceError> for Failure {
    fn from(error: numpy::AsSliceError) -> Self {
        Self::Python(error.into())
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Python(error) => error,
            Failure::Ops(Error::Fault(fault)) => Python::attach(|py| {
                soft_error(py, &fault).map_or_else(|error| error, PyErr::from_value)
            }),
            Failure::Ops(Error::Io(error)) => error.into(),
            Failure::Ops(Error::Input(error)) if error.kind() == InputErrorKind::Index => {
                PyIndexError::new_err(error.to_string())
            }
            Failure::Ops(other) => PyValueError::new_err(other.to_string()),
        }
    }
}

pub fn value_error(message: String) -> Failure {
    PyValueError::new_err(message).into()
}

/// The error of verifying a product that PyTorch has just computed on so many `threads`. If that is
/// one, it was this one.
pub fn of_product(error: Error, threads: usize) -> Error {
    match error {
        Error::Fault(fault) if threads == 1 && fault.stored_rows.is_empty() => {
            fault.on_this_cpu().into()
        }
        other => other,
    }
}

/// `fault` as an `abft.SoftError`.
pub fn soft_error<'py>(py: Python<'py>, fault: &Fault) -> PyResult<Bound<'py, PyAny>> {
    let error = py.import("abft._faults")?.getattr("SoftError")?.call1((fault.to_string(),))?;
    error.setattr("operator", fault.operator.to_string())?;
    error.setattr("cause", fault.cause.to_string())?;
    error.setattr("persistence", fault.persistence.to_string())?;
    error.setattr("rows", &fault.rows)?;
    error.setattr("stored_rows", &fault.stored_rows)?;
    error.setattr("cpus", &fault.cpus)?;
    error.setattr("table", fault.table)?;
    let others = fault.others.iter().map(|other| soft_error(py, other));
    error.setattr("others", others.collect::<PyResult<Vec<_>>>()?)?;
    Ok(error)
}
