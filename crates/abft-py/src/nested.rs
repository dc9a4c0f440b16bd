//! Several context managers as one, with no Python code between them.
//!
//! Python raises `KeyboardInterrupt` only between its own instructions. So if the managers are native
//! too, no interrupt can leave one of them entered.

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

/// Enters what each of its arguments returns, in order.
#[pyclass]
pub struct Nested {
    makers: Py<PyTuple>,
    entered: Vec<Py<PyAny>>,
}

#[pymethods]
impl Nested {
    #[new]
    #[pyo3(signature = (*makers))]
    fn new(makers: Py<PyTuple>) -> Self {
        Self { makers, entered: Vec::new() }
    }

    fn __enter__(&mut self, py: Python<'_>) -> PyResult<()> {
        let entered = self.makers.bind(py).iter().try_for_each(|maker| {
            let manager = maker.call0()?;
            manager.call_method0(intern!(py, "__enter__"))?;
            self.entered.push(manager.unbind());
            Ok(())
        });
        entered.or_else(|error| self.leave(py).and(Err(error)))
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&mut self, _exception: &Bound<'_, PyTuple>) -> PyResult<()> {
        self.leave(_exception.py())
    }
}

impl Nested {
    fn leave(&mut self, py: Python<'_>) -> PyResult<()> {
        while let Some(manager) = self.entered.pop() {
            manager.call_method1(py, intern!(py, "__exit__"), (py.None(), py.None(), py.None()))?;
        }
        Ok(())
    }
}
