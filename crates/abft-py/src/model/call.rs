//! From a mapping of arrays, or from tensors, to the lists that a model takes. The model itself validates them.

use crate::errors::Result;
use crate::shared::{Flat, FlatMut};
use abft_model::{Graph, InputInfo, InputKind, OutputInfo, Tensor};
use numpy::{Element, PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyMapping, PyTuple};
use std::collections::HashMap;

/// What a call must know of a model while it holds the GIL, and so cannot take the model's lock.
pub struct Signature {
    inputs: Vec<InputInfo>,
    positions: HashMap<String, usize>,
    outputs: Vec<OutputInfo>,
    /// If the length varies: the input and the axis of a request that have it, and the greatest.
    length: Option<((usize, usize), usize)>,
}

/// The size of a call, from which those of its outputs follow. Where it is wrong, the model refuses
/// the inputs before it looks at the outputs.
#[derive(Clone, Copy, Default)]
pub struct CallSize {
    requests: Option<usize>,
    length: usize,
}

impl CallSize {
    pub fn requests(self) -> usize {
        self.requests.unwrap_or(0)
    }
}

impl Signature {
    pub fn of(model: &abft_model::Model) -> Self {
        let positions = model.inputs().iter().map(|input| input.name.clone()).zip(0..).collect();
        Self {
            inputs: model.inputs().to_vec(),
            positions,
            outputs: model.outputs().to_vec(),
            length: model.length_source().zip(model.max_length()),
        }
    }

    /// Notes what the input at `position` shows of a call, if it has this `shape`.
    fn measure(&self, position: usize, shape: &[usize], size: &mut CallSize) {
        size.requests = size.requests.or_else(|| requests_in(&self.inputs[position], shape));
        if let Some(((_, axis), most)) = self.length.filter(|it| it.0.0 == position) {
            size.length = shape.get(axis + 1).map_or(0, |&length| length.min(most));
        }
    }

    /// Puts a new array for each output into `results`.
    pub fn outputs<'py>(
        &self,
        size: CallSize,
        results: &Bound<'py, PyDict>,
    ) -> PyResult<Outputs<'_, 'py>> {
        static EMPTY: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        // Unlike the constructors in Rust, `numpy.empty` raises `MemoryError` and does not panic.
        let (py, empty) = (results.py(), EMPTY.import(results.py(), "numpy", "empty")?);
        let outputs = self.outputs.iter().map(|OutputInfo { name, shape, .. }| {
            let own = shape.iter().map(|&it| Graph::size_at(it, size.length));
            let shape = PyTuple::new(py, Vec::from_iter([size.requests()].into_iter().chain(own)))?;
            let array = empty.call1((shape, numpy::dtype::<f32>(py)))?;
            results.set_item(name, &array)?;
            Ok((name.as_str(), array.extract()?))
        });
        outputs.collect::<PyResult<_>>().map(Outputs)
    }

    /// The model's inputs from PyTorch's tensors, which come in its order, and their size. It
    /// gives nothing if one has to be converted first. `sizes` gets their shapes.
    pub fn tensors<'a>(
        &'a self,
        given: &'a [Bound<'_, PyAny>],
        sizes: &'a mut Vec<usize>,
    ) -> Option<(Inputs<'a>, CallSize)> {
        let (mut found, mut size) = (Vec::with_capacity(given.len()), CallSize::default());
        for (position, (input, object)) in self.inputs.iter().zip(given).enumerate() {
            let start = sizes.len();
            let tensor = crate::tensor::Tensor::with_sizes(object, |size| sizes.push(size)).ok()?;
            sizes[start..].reverse();
            self.measure(position, &sizes[start..], &mut size);
            let values = tensor.values().filter(|_| tensor.is_float() == takes_floats(input))?;
            found.push((input.name.as_str(), values, start..sizes.len()));
        }
        let inputs =
            found.into_iter().map(|(name, values, shape)| (name, values.shape(&sizes[shape])));
        Some((inputs.collect(), size))
    }
}

pub type Inputs<'a> = Vec<(&'a str, Tensor<'a>)>;

/// The new arrays of a call, by their names.
pub struct Outputs<'s, 'py>(Vec<(&'s str, FlatMut<'py, f32>)>);

impl Outputs<'_, '_> {
    pub fn list(&mut self) -> Result<Vec<(&str, &mut [f32])>> {
        self.0.iter_mut().map(|(name, array)| Ok((*name, array.as_slice_mut()?))).collect()
    }
}

fn takes_floats(input: &InputInfo) -> bool {
    matches!(input.kind, InputKind::Floats | InputKind::JaggedWeights)
}

/// The requests that an array of this `shape` stands for, if its size shows them.
fn requests_in(input: &InputInfo, shape: &[usize]) -> Option<usize> {
    let len = shape.iter().product::<usize>();
    match input.kind {
        InputKind::JaggedIds | InputKind::JaggedWeights => None,
        InputKind::Floats | InputKind::Ids => {
            Some(shape.first().map_or(0, |&first| first.min(len)))
        }
        InputKind::Offsets => len.saturating_sub(1).checked_div(input.shape[0]),
        _ => len.checked_div(input.shape.iter().product()),
    }
}

enum Values<'py> {
    Floats(Flat<'py, f32>),
    Wide(Flat<'py, i64>),
    Narrow(Flat<'py, i32>),
    /// The model has no input of this name, and will say so.
    Unknown,
}

impl<'py> Values<'py> {
    /// `value`, if it can be read where it lies.
    fn in_place(value: &Bound<'py, PyAny>, floats: bool) -> Option<Self> {
        fn flat<'py, T: Element>(value: &Bound<'py, PyAny>) -> Option<Flat<'py, T>> {
            let array = value.cast::<PyArrayDyn<T>>().ok()?;
            (array.is_c_contiguous() && array.is_aligned()).then(|| array.try_readonly().ok())?
        }
        if floats {
            return flat(value).map(Self::Floats);
        }
        flat(value).map(Self::Wide).or_else(|| flat(value).map(Self::Narrow))
    }

    /// `value` in place, or else as Python converts it.
    fn of(input: &InputInfo, value: &Bound<'py, PyAny>) -> PyResult<Self> {
        static CONVERT: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let floats = takes_floats(input);
        if let Some(values) = Self::in_place(value, floats) {
            return Ok(values);
        }
        let convert = CONVERT.import(value.py(), "abft._arrays", "model_input")?;
        Self::in_place(&convert.call1((&input.name, value, floats))?, floats).ok_or_else(|| {
            PyTypeError::new_err(format!("input {:?} is being written by another call", input.name))
        })
    }

    fn shape(&self) -> &[usize] {
        match self {
            Self::Floats(array) => array.shape(),
            Self::Wide(array) => array.shape(),
            Self::Narrow(array) => array.shape(),
            Self::Unknown => &[0],
        }
    }

    fn tensor(&self) -> Result<Tensor<'_>> {
        Ok(match self {
            Self::Floats(array) => array.as_slice()?.into(),
            Self::Wide(array) => array.as_slice()?.into(),
            Self::Narrow(array) => array.as_slice()?.into(),
            Self::Unknown => Tensor::from(&[0.0_f32; 0]),
        })
    }
}

/// The entries of a mapping. They are taken first, since converting a value can run code that changes it.
fn entries<'py>(
    inputs: &Bound<'py, PyAny>,
) -> PyResult<Vec<(Bound<'py, PyAny>, Bound<'py, PyAny>)>> {
    if let Ok(dict) = inputs.cast_exact::<PyDict>() {
        return Ok(dict.iter().collect());
    }
    let Ok(mapping) = inputs.cast::<PyMapping>() else {
        let found = inputs.get_type().name()?;
        let message = format!("inputs is of type {found}, expected a mapping from names to arrays");
        return Err(PyTypeError::new_err(message));
    };
    mapping.items()?.extract()
}

/// The lists that `abft_model::Model::run` takes.
type Lists<'a> = (Inputs<'a>, Vec<(&'a str, &'a mut [f32])>);

/// The arrays of one call.
pub struct Call<'s, 'py> {
    /// Each input, with where its shape lies in `sizes`.
    inputs: Vec<(PyBackedStr, Values<'py>, std::ops::Range<usize>)>,
    /// Copies of the shapes. NumPy frees its own if another thread reshapes an array in place.
    sizes: Vec<usize>,
    outputs: Outputs<'s, 'py>,
    pub requests: usize,
}

impl<'s, 'py> Call<'s, 'py> {
    /// Takes the arrays of the mapping `given`, and puts a new array for each output into `results`.
    pub fn new(
        signature: &'s Signature,
        given: &Bound<'py, PyAny>,
        results: &Bound<'py, PyDict>,
    ) -> PyResult<Self> {
        let (given, mut size) = (entries(given)?, CallSize::default());
        let (mut inputs, mut sizes) =
            (Vec::with_capacity(given.len()), Vec::with_capacity(2 * given.len()));
        for (key, value) in given {
            let name: PyBackedStr = key.extract().map_err(|_| {
                PyTypeError::new_err(format!("the name of an input is {key:?}, expected a str"))
            })?;
            let position = signature.positions.get(&*name).copied();
            let input = position.map(|at| &signature.inputs[at]);
            let values = input.map_or(Ok(Values::Unknown), |input| Values::of(input, &value))?;
            let (start, shape) = (sizes.len(), values.shape());
            position.into_iter().for_each(|at| signature.measure(at, shape, &mut size));
            sizes.extend_from_slice(shape);
            inputs.push((name, values, start..sizes.len()));
        }
        Ok(Self {
            inputs,
            sizes,
            outputs: signature.outputs(size, results)?,
            requests: size.requests(),
        })
    }

    pub fn lists(&mut self) -> Result<Lists<'_>> {
        let mut inputs = Vec::with_capacity(self.inputs.len());
        for (name, values, shape) in &self.inputs {
            inputs.push((&**name, values.tensor()?.shape(&self.sizes[shape.clone()])));
        }
        Ok((inputs, self.outputs.list()?))
    }
}
