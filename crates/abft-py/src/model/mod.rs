//! `abft_model::Model`.

mod call;
mod parts;

use crate::errors::{Result, model_soft_error};
use crate::options::Options;
use crate::shared::{Counts, Flat, Recovered, Shared, methods};
use abft_model::{Error, Verdict, inject, plumbing};
use call::{Call, Signature};
use numpy::PyArray1;
use parts::Part;
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The name, kind and shape of each input, the name and shape of each output, and the greatest length.
type Shape = (Vec<(String, String, Vec<usize>)>, Vec<(String, Vec<usize>)>, Option<(usize, usize)>);

/// The name, operation, seconds and multiply-adds of each step, the seconds of the call, and all that as a table.
type Profile = (Vec<(String, String, f64, usize)>, f64, String);

/// It is boxed because a model is aligned to a cache line, and a Python object is not.
#[pyclass(frozen)]
pub struct Model(Box<Shared<abft_model::Model, Error>>, Signature);

methods!(abft_model::Model, impl Model {
    fn shape(&self, py: Python<'_>) -> Result<Shape> {
        self.0.read(py, |model| {
            let inputs = model.inputs().iter();
            let inputs = inputs.map(|it| (it.name.clone(), it.kind.to_string(), it.shape.clone()));
            let outputs = model.outputs().iter().map(|it| (it.name.clone(), it.shape.clone()));
            Ok((inputs.collect(), outputs.collect(), model.min_length().zip(model.max_length())))
        })
    }

    fn text(&self, py: Python<'_>) -> Result<String> {
        self.0.read(py, |model| Ok(model.to_string()))
    }

    /// Puts new arrays into `outputs`, where the caller also finds them after a fault.
    fn run<'py>(
        &self,
        py: Python<'py>,
        counts: &Counts,
        threads: usize,
        inputs: &Bound<'py, PyAny>,
        outputs: &Bound<'py, PyDict>,
    ) -> Result<Recovered<'py>> {
        let mut call = Call::new(&self.1, inputs, outputs)?;
        let work = (threads, call.requests);
        let (inputs, mut outputs) = call.lists()?;
        let result = self.0.run(py, work, |model| model.run(&inputs, &mut outputs));
        record(py, counts, result)
    }

    /// The same for PyTorch's tensors, in the order of the model's inputs. If one of them has to be
    /// converted first, it leaves `outputs` empty.
    fn run_tensors<'py>(
        &self,
        py: Python<'py>,
        counts: &Counts,
        threads: usize,
        inputs: Vec<Bound<'py, PyAny>>,
        outputs: &Bound<'py, PyDict>,
    ) -> Result<Recovered<'py>> {
        let sizes = &mut Vec::with_capacity(2 * inputs.len());
        let Some((inputs, size)) = self.1.tensors(&inputs, sizes) else { return Ok(None) };
        let mut arrays = self.1.outputs(size, outputs)?;
        let mut outputs = arrays.list()?;
        let result = self.0.run(py, (threads, size.requests()), |model| model.run(&inputs, &mut outputs));
        record(py, counts, result)
    }

    /// The model of a graph as JSON. It takes over the tables among `parts`, and copies the rest.
    #[staticmethod]
    fn assemble(py: Python<'_>, graph: &str, parts: Vec<Part<'_>>, options: &Options) -> Result<Self> {
        let weights = parts.iter().map(|part| part.weights(py)).collect::<Result<_>>()?;
        Ok(Self::wrap(py.detach(|| plumbing::assemble(graph, weights, options.0))?))
    }

    fn note(&self, py: Python<'_>) -> Result<String> {
        self.0.read(py, plumbing::note)
    }

    /// Those of each step, for one request.
    fn recomputed_rows(&self, py: Python<'_>) -> Result<u64> {
        self.0.read(py, |model| Ok(model.stats().recomputed_rows))
    }

    fn profile(&self, py: Python<'_>, inputs: &Bound<'_, PyAny>) -> Result<Profile> {
        let mut call = Call::new(&self.1, inputs, &PyDict::new(inputs.py()))?;
        let (inputs, mut outputs) = call.lists()?;
        let profile = self.0.read(py, |model| model.profile(&inputs, &mut outputs))?;
        let (text, steps) = (profile.to_string(), profile.steps.into_iter());
        let steps = steps.map(|(step, time)| (step.name, step.operation, time.as_secs_f64(), step.multiply_adds));
        Ok((steps.collect(), profile.total.as_secs_f64(), text))
    }

    fn repair(&self, py: Python<'_>) -> Result<Vec<(String, Vec<usize>)>> {
        let repairs = self.0.write(py, abft_model::Model::repair)?;
        Ok(repairs.into_iter().map(|it| (it.name, it.stored_rows)).collect())
    }

    fn row<'py>(
        &self,
        py: Python<'py>,
        table: &str,
        row: usize,
    ) -> Result<Bound<'py, PyArray1<u8>>> {
        let bytes = self.0.read(py, |model| model.row(table, row).map(<[u8]>::to_vec))?;
        Ok(PyArray1::from_vec(py, bytes))
    }

    fn set_row(&self, py: Python<'_>, table: &str, row: usize, bytes: Flat<'_, u8>) -> Result<()> {
        let bytes = bytes.as_slice()?;
        self.0.write(py, |model| model.set_row(table, row, bytes))
    }

    fn set_row_f32(
        &self,
        py: Python<'_>,
        table: &str,
        row: usize,
        values: Flat<'_, f32>,
    ) -> Result<()> {
        let values = values.as_slice()?;
        self.0.write(py, |model| model.set_row_f32(table, row, values))
    }

    fn flip_weight(
        &self,
        py: Python<'_>,
        layer: &str,
        output: usize,
        input: usize,
        mask: u32,
    ) -> Result<()> {
        self.0.write(py, |model| inject::flip_weight(model, layer, output, input, mask))
    }

    fn flip_row(
        &self,
        py: Python<'_>,
        table: &str,
        row: usize,
        byte: usize,
        mask: u8,
    ) -> Result<()> {
        self.0.write(py, |model| inject::flip_row(model, table, row, byte, mask))
    }
});

/// Counts a call, and gives the fault that it has recovered from.
fn record<'py>(
    py: Python<'py>,
    counts: &Counts,
    result: std::result::Result<Verdict, Error>,
) -> Result<Recovered<'py>> {
    match &result {
        Ok(Verdict::Clean) => counts.add(None),
        Ok(Verdict::Recovered(_)) | Err(Error::Fault(_)) => {
            counts.add(None);
            counts.add_fault(result.is_ok());
        }
        _ => {}
    }
    match result? {
        Verdict::Recovered(fault) => Ok(Some(model_soft_error(py, &fault)?)),
        _ => Ok(None),
    }
}

impl Model {
    fn corrupt(model: &mut abft_model::Model, calls: u64) -> std::result::Result<(), Error> {
        let (last, times) = (model.steps().len().saturating_sub(1), calls as usize);
        inject::flip_output(model, last, (0, 0), 1, times)
    }

    fn wrap(model: abft_model::Model) -> Self {
        let signature = Signature::of(&model);
        Self(Box::new(Shared::new(model.nanoseconds() as f32, model)), signature)
    }
}
