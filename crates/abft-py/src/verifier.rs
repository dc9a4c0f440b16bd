//! `abft_ops::LinearVerifier`, with the weights that it is for.

use crate::borrowed::Borrowed;
use crate::errors::{Result, of_product, value_error};
use crate::fork::guarded;
use crate::options::Options;
use crate::shared::{Counts, Flat};
use crate::tensor::{Place, Tensor};
use crate::threads::Threads;
use abft_ops::plumbing::{collected, filled};
use abft_ops::{FloatBatch, FloatElement, FloatWeights, LinearVerifier, Precision, bf16, f16};
use pyo3::prelude::*;
use std::borrow::Cow;

#[derive(Clone, Copy)]
enum Format {
    F32,
    F16,
    Bf16,
}

/// Calls a generic method with the element type of a [`Format`].
macro_rules! by_format {
    ($format:expr, $object:ident.$method:ident($($argument:expr),*)) => {
        match $format {
            Format::F32 => $object.$method::<f32>($($argument),*),
            Format::F16 => $object.$method::<f16>($($argument),*),
            Format::Bf16 => $object.$method::<bf16>($($argument),*),
        }
    };
}

fn cast<T: FloatElement>(bytes: &[u8]) -> Result<&[T]> {
    bytemuck::try_cast_slice(bytes).map_err(|error| value_error(format!("not floats: {error}")))
}

/// The values where they lie, or a copy if they are not aligned, as in some mapped checkpoints.
fn aligned<T: FloatElement>(bytes: &[u8]) -> Result<Cow<'_, [T]>> {
    if let Ok(values) = bytemuck::try_cast_slice(bytes) {
        return Ok(Cow::Borrowed(values));
    }
    Ok(collected(bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned))?.into())
}

struct Layer {
    bytes: Borrowed,
    /// It takes the place of weights that are not aligned.
    copy: Option<Vec<u32>>,
    n: usize,
    k: usize,
    k_major: bool,
    stride: usize,
}

impl Layer {
    fn weights<T: FloatElement>(&self) -> Result<FloatWeights<'_, T>> {
        let (own, Self { n, k, .. }) = (self.bytes.as_ref(), self);
        let copy = self.copy.as_deref().map(|copy| &bytemuck::cast_slice(copy)[..own.len()]);
        let values = cast(copy.unwrap_or(own))?;
        let weights = if self.k_major {
            FloatWeights::kn(values, *k, *n)
        } else {
            FloatWeights::nk(values, *n, *k)
        };
        Ok(weights.stride(self.stride))
    }

    fn encode<T: FloatElement + Sync>(
        &self,
        py: Python<'_>,
        options: &Options,
    ) -> Result<LinearVerifier> {
        let weights = self.weights::<T>()?;
        Ok(py.detach(|| LinearVerifier::new(weights, options.0))?)
    }
}

/// The bytes of the inputs, the outputs, and any addend: one vector, or one for each row.
type Operands<'a> = (&'a [u8], &'a [u8], Option<&'a [u8]>);

#[pyclass(frozen)]
pub struct Verifier {
    verifier: LinearVerifier,
    layer: Layer,
    format: Format,
}

#[pymethods]
impl Verifier {
    #[new]
    fn new(
        py: Python<'_>,
        weights: Flat<'_, u8>,
        dtype: &str,
        shape: (usize, usize, bool, usize),
        options: &Options,
    ) -> Result<Self> {
        let format = match dtype {
            "float32" => Format::F32,
            "float16" => Format::F16,
            "bfloat16" => Format::Bf16,
            _ => return Err(value_error(format!("dtype is {dtype:?}, which is no float type"))),
        };
        let (n, k, k_major, stride) = shape;
        let (bytes, mut copy) = (Borrowed::new(&weights)?, None);
        let (own, size) = (bytes.as_ref(), if matches!(format, Format::F32) { 4 } else { 2 });
        if !own.as_ptr().addr().is_multiple_of(size) {
            let words = copy.insert(filled(own.len().div_ceil(4), 0_u32)?);
            bytemuck::cast_slice_mut(words)[..own.len()].copy_from_slice(own);
        }
        let layer = Layer { bytes, copy, n, k, k_major, stride };
        Ok(Self { verifier: by_format!(format, layer.encode(py, options))?, layer, format })
    }

    /// Takes contiguous tensors. Gives the rows, those that were judged, and those that are
    /// unchecked. `bits` is the precision to which f32 operands may have been cut: 10, 7, or else 0.
    fn verify(
        &self,
        threads: usize,
        bits: u8,
        inputs: &Bound<'_, PyAny>,
        outputs: &Bound<'_, PyAny>,
        addend: Option<&Bound<'_, PyAny>>,
    ) -> Result<(usize, usize, usize)> {
        let precision = match bits {
            0 => Precision::Full,
            10 => Precision::Tf32,
            _ => Precision::Bf16,
        };
        let bytes = |object| Tensor::of(object)?.bytes();
        let operands = (bytes(inputs)?, bytes(outputs)?, addend.map(bytes).transpose()?);
        by_format!(self.format, self.verify_as(inputs.py(), threads, operands, precision))
    }

    fn size_bytes(&self) -> usize {
        self.verifier.size_bytes()
    }
}

impl Verifier {
    fn verify_as<T: FloatElement + Sync>(
        &self,
        py: Python<'_>,
        threads: usize,
        (inputs, outputs, addend): Operands<'_>,
        precision: Precision,
    ) -> Result<(usize, usize, usize)> {
        let (Layer { n, k, .. }, outputs) = (&self.layer, cast::<T>(outputs)?);
        let m = outputs.len().checked_div(*n).unwrap_or(0);
        let (inputs, addend) = (aligned(inputs)?, addend.map(aligned).transpose()?);
        let mut batch = FloatBatch::new(&inputs, m).precision(precision);
        if let Some(addend) = &addend {
            let is_vector = addend.len() == *n;
            batch = if is_vector { batch.addend(addend) } else { batch.addend_rows(addend, *n) };
        }
        let weights = self.layer.weights()?;
        let team = Threads::choose(py, threads, m.saturating_mul(k * n.div_ceil(256) + n) / 16);
        let found = guarded(py, || team.run(|| self.verifier.verify(weights, batch, outputs)))
            .map_err(|error| of_product(error, threads))?;
        Ok((m, found.judged, found.unchecked))
    }
}

/// A verifier for the usual call of a layer, which repeats one that was checked the long way.
#[pyclass(frozen)]
pub struct Repeat {
    verifier: Py<Verifier>,
    /// A view that keeps the weights alive, and shows if they have moved.
    anchor: Py<PyAny>,
    places: [Option<Place>; 2],
    /// A copy, which the caller verifies.
    bias: Option<Vec<u8>>,
}

#[pymethods]
impl Repeat {
    #[new]
    fn new(
        verifier: Py<Verifier>,
        anchor: Bound<'_, PyAny>,
        weight: &Bound<'_, PyAny>,
        bias: Option<&Bound<'_, PyAny>>,
    ) -> Result<Self> {
        let places = [Tensor::of(weight)?.place(), Tensor::of(&anchor)?.place()];
        let bias = bias.map(|bias| Tensor::of(bias)?.bytes()).transpose()?;
        let bias = bias.map(|bytes| collected(bytes.iter().copied())).transpose()?;
        Ok(Self { verifier, anchor: anchor.unbind(), places, bias })
    }

    /// Whether the call is of the usual kind, and the screen has passed all of its rows. Only then
    /// is it counted. In any other case the long way finds out what is the matter.
    fn passes(
        &self,
        counts: &Counts,
        threads: usize,
        inputs: &Bound<'_, PyAny>,
        weight: &Bound<'_, PyAny>,
        bias: Option<&Bound<'_, PyAny>>,
        outputs: &Bound<'_, PyAny>,
    ) -> bool {
        let (py, verifier) = (inputs.py(), self.verifier.get());
        let attempt = || -> Result<bool> {
            let places = [Tensor::of(weight)?.place(), Tensor::of(self.anchor.bind(py))?.place()];
            let [Some(place), Some(_)] = places else { return Ok(false) };
            let (inputs, outputs) = (Tensor::of(inputs)?, Tensor::of(outputs)?);
            let bias = bias.map(|bias| Tensor::of(bias)?.bytes()).transpose()?;
            let is_usual = inputs.has_type_of(place) && outputs.has_type_of(place);
            if !is_usual || places != self.places || bias != self.bias.as_deref() {
                return Ok(false);
            }
            let operands = (inputs.bytes()?, outputs.bytes()?, bias);
            let found = by_format!(
                verifier.format,
                verifier.verify_as(py, threads, operands, Precision::Full)
            );
            Ok(matches!(found?, (_, 0, 0)))
        };
        let passes = attempt().unwrap_or(false);
        if passes {
            counts.add(None);
        }
        passes
    }
}
