//! From the errors of operators and models to Python's exceptions.

use abft_ops::{Cause, Error, Fault, InputErrorKind, Persistence};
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

/// It may take the GIL, so it must not be used inside `fork::guarded`.
impl From<abft_model::Error> for Failure {
    fn from(error: abft_model::Error) -> Self {
        match error {
            abft_model::Error::Fault(fault) => Self::Python(Python::attach(|py| {
                model_soft_error(py, &fault).map_or_else(|error| error, PyErr::from_value)
            })),
            abft_model::Error::Input(error) => Self::Ops(Error::Input(error)),
            abft_model::Error::Io(error) => Self::Ops(Error::Io(error)),
            other => value_error(other.to_string()),
        }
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

/// An `abft.SoftError` with what the faults of operators and of models both have.
fn new_soft_error<'py>(
    py: Python<'py>,
    (message, operator): (String, &str),
    (cause, persistence): (Cause, Persistence),
    [rows, stored_rows, cpus]: [&[usize]; 3],
) -> PyResult<Bound<'py, PyAny>> {
    let error = py.import("abft._faults")?.getattr("SoftError")?.call1((message,))?;
    error.setattr("operator", operator)?;
    error.setattr("cause", cause.to_string())?;
    error.setattr("persistence", persistence.to_string())?;
    error.setattr("rows", rows)?;
    error.setattr("stored_rows", stored_rows)?;
    error.setattr("cpus", cpus)?;
    Ok(error)
}

/// A model's `fault` as an `abft.SoftError`.
pub fn model_soft_error<'py>(
    py: Python<'py>,
    fault: &abft_model::Fault,
) -> PyResult<Bound<'py, PyAny>> {
    let lists = [&fault.requests[..], &fault.stored_rows, &fault.cpus];
    let error =
        new_soft_error(py, (fault.to_string(), "Model"), (fault.cause, fault.persistence), lists)?;
    error.setattr("step", &fault.step)?;
    error.setattr("requests", &fault.requests)?;
    let others = fault.others.iter().map(|other| model_soft_error(py, other));
    error.setattr("others", others.collect::<PyResult<Vec<_>>>()?)?;
    Ok(error)
}

/// An operator's `fault` as an `abft.SoftError`.
pub fn soft_error<'py>(py: Python<'py>, fault: &Fault) -> PyResult<Bound<'py, PyAny>> {
    let texts = (fault.to_string(), &*fault.operator.to_string());
    let lists = [&fault.rows[..], &fault.stored_rows, &fault.cpus];
    let error = new_soft_error(py, texts, (fault.cause, fault.persistence), lists)?;
    error.setattr("table", fault.table)?;
    let others = fault.others.iter().map(|other| soft_error(py, other));
    error.setattr("others", others.collect::<PyResult<Vec<_>>>()?)?;
    Ok(error)
}
