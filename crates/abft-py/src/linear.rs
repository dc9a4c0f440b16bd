//! `abft_ops::Linear` and `abft_ops::Quant`.

use crate::errors::{Result, value_error};
use crate::options::Options;
use crate::shared::{Counts, Flat, FlatMut, Ops, Recovered, Shared, corrupting, methods};
use crate::tensor::Tensor;
use abft_ops::inject;
use abft_ops::plumbing::{collected, filled};
use abft_ops::{Code, Dynamic, Granularity, Input, Output, QuantizedWeights, Verdict, Weights};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

/// The meaning of a tensor's codes: q stands for `scale * (q - zero_point)`. It carries a checksum,
/// which every checked call verifies.
#[pyclass(frozen, eq, from_py_object, module = "abft")]
#[derive(Clone, PartialEq)]
pub struct Quant(abft_ops::Quant);

#[pymethods]
impl Quant {
    #[new]
    #[pyo3(signature = (scale, zero_point = 0))]
    fn new(scale: f32, zero_point: i128) -> Result<Self> {
        let outside = |_| value_error(format!("zero point {zero_point} is outside -128..=255"));
        Ok(Self(abft_ops::Quant::new(scale, zero_point.try_into().map_err(outside)?)?))
    }

    /// The step between codes.
    #[getter]
    fn scale(&self) -> f32 {
        self.0.scale()
    }

    /// The code of 0.
    #[getter]
    fn zero_point(&self) -> i32 {
        self.0.zero_point()
    }

    /// Raises `SoftError` unless it matches its checksum.
    fn _verify(&self) -> Result<()> {
        Ok(self.0.dequantize::<u8>(&[], &mut [])?)
    }

    fn __getnewargs__(&self) -> Result<(f32, i32)> {
        self._verify().map(|()| (self.0.scale(), self.0.zero_point()))
    }

    fn __repr__(&self) -> String {
        format!("Quant({:?}, {})", self.0.scale(), self.0.zero_point())
    }
}

#[derive(FromPyObject)]
enum Codes<'py> {
    Unsigned(Flat<'py, u8>),
    Signed(Flat<'py, i8>),
}

#[derive(FromPyObject)]
enum Bias<'py> {
    Real(Flat<'py, f32>),
    Integer(Flat<'py, i32>),
}

/// The parts of a layer other than its weights. A scale or zero point of rank 0 is for all weights.
#[derive(FromPyObject)]
struct Parts<'py>(Flat<'py, f32>, Flat<'py, i32>, Option<Bias<'py>>, bool);

#[derive(FromPyObject)]
enum Quants<'py> {
    Same(Quant),
    PerRow(Bound<'py, PyAny>),
}

/// The output of a call on codes. For u8, also its parameters and where its checksums go.
#[derive(FromPyObject)]
enum Target<'py> {
    U8(FlatMut<'py, u8>, Quant, Option<FlatMut<'py, i64>>),
    F32(FlatMut<'py, f32>),
    I32(FlatMut<'py, i32>),
}

#[pyclass(frozen)]
pub struct Linear(pub Shared<abft_ops::Linear>);

methods!(abft_ops::Linear, impl Linear {
    #[new]
    fn new(
        py: Python<'_>,
        weights: Codes<'_>,
        shape: (usize, usize),
        k_major: bool,
        parts: Parts<'_>,
        options: &Options,
    ) -> Result<Self> {
        use numpy::PyUntypedArrayMethods;
        fn ordered<T: Code>(
            codes: &[T],
            (rows, columns): (usize, usize),
            k_major: bool,
        ) -> Weights<'_> {
            (if k_major { Weights::kn } else { Weights::nk })(codes, rows, columns)
        }
        let Parts(scale, zero_point, bias, relu) = &parts;
        let builder = abft_ops::Linear::builder(match &weights {
            Codes::Unsigned(codes) => ordered(codes.as_slice()?, shape, k_major),
            Codes::Signed(codes) => ordered(codes.as_slice()?, shape, k_major),
        });
        let builder = match (scale.ndim(), scale.as_slice()?) {
            (0, &[one]) => builder.scale(one),
            (_, each) => builder.scales(each),
        };
        let builder = match (zero_point.ndim(), zero_point.as_slice()?) {
            (0, &[one]) => builder.zero_point(one),
            (_, each) => builder.zero_points(each),
        };
        let builder = match bias {
            None => builder,
            Some(Bias::Real(bias)) => builder.bias(bias.as_slice()?),
            Some(Bias::Integer(bias)) => builder.bias_i32(bias.as_slice()?),
        };
        let builder = builder.relu(*relu).options(options.0);
        Ok(Self::wrap(py.detach(|| builder.build())?))
    }

    /// The codes and the scales of float weights.
    #[staticmethod]
    fn quantize<'py>(
        py: Python<'py>,
        values: Flat<'_, f32>,
        shape: (usize, usize),
        per_channel: bool,
    ) -> Result<Quantized<'py>> {
        let values = values.as_slice()?;
        let granularity =
            if per_channel { Granularity::PerChannel } else { Granularity::PerTensor };
        let weights = py.detach(|| QuantizedWeights::new(values, shape.0, shape.1, granularity))?;
        let codes = collected(weights.codes().iter().copied())?;
        let scales = collected(weights.scales().iter().copied())?;
        Ok((numpy::PyArray1::from_vec(py, codes), numpy::PyArray1::from_vec(py, scales)))
    }

    fn shape(&self, py: Python<'_>) -> Result<(usize, usize)> {
        self.0.read(py, |layer| Ok((layer.n(), layer.k())))
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        call: Call<'py>,
        a: Codes<'_>,
        quants: Quants<'_>,
        checksums: Option<Flat<'_, i64>>,
        mut target: Target<'_>,
    ) -> Result<Recovered<'py>> {
        let checksums = checksums.as_ref().map(Flat::as_slice).transpose()?;
        let result = match &a {
            Codes::Unsigned(a) => {
                self.run_codes(&call, a.as_slice()?, &quants, checksums, &mut target)
            }
            Codes::Signed(a) => {
                self.run_codes(&call, a.as_slice()?, &quants, checksums, &mut target)
            }
        };
        call.0.get().record(py, result?)
    }

    fn run_dynamic<'py>(
        &self,
        call: Call<'py>,
        x: Flat<'_, f32>,
        per_row: bool,
        reduce_range: bool,
        mut out: FlatMut<'_, f32>,
    ) -> Result<Recovered<'py>> {
        let how = if per_row { Dynamic::per_row() } else { Dynamic::per_tensor() }
            .reduce_range(reduce_range);
        let (input, out) = (Input::new(x.as_slice()?, call.2), out.as_slice_mut()?);
        let result = self.detached(&call, |layer| layer.run_dynamic(input, how, out));
        call.0.get().record(call.0.py(), result)
    }

    /// A layer of a lowered graph, on a contiguous tensor of f32 or of u8 codes.
    fn run_lowered<'py>(
        &self,
        call: Call<'py>,
        x: &Bound<'_, PyAny>,
        input: Range,
        output: Option<Range>,
        out: &Bound<'_, PyAny>,
    ) -> Result<Recovered<'py>> {
        let (x, quant) = (Tensor::of(x)?, input.quant()?);
        let (bytes, is_float) = (x.bytes()?, x.item_size() > 1);
        let mut own = Vec::new();
        if is_float {
            let values = bytemuck::try_cast_slice(bytes).map_err(|it| value_error(it.to_string()))?;
            own = filled(values.len(), 0)?;
            quant.quantize(values, &mut own)?;
            input.limit(&mut own);
        }
        let a = Input::new(if is_float { &own[..] } else { bytes }, call.2).quant(quant);
        let result = if let Some(range) = output {
            let mut out: FlatMut<'_, u8> = out.extract()?;
            let (out, to) = (out.as_slice_mut()?, range.quant()?);
            let result = self.detached(&call, |layer| layer.run_u8(a, to, &mut *out));
            range.limit(out);
            result
        } else {
            let mut out: FlatMut<'_, f32> = out.extract()?;
            let out = out.as_slice_mut()?;
            self.detached(&call, |layer| layer.run_f32(a, out))
        };
        call.0.get().record(call.0.py(), result)
    }

    fn repair(&self, py: Python<'_>) -> Result<Vec<(usize, usize, i8, i8)>> {
        let repairs = self.0.write(py, abft_ops::Linear::repair)?;
        Ok(repairs.iter().map(|r| (r.output, r.input, r.found, r.restored)).collect())
    }

    fn flip_weight(&self, py: Python<'_>, output: usize, input: usize, mask: u8) -> Result<()> {
        self.0.write(py, |layer| inject::flip_weight(layer, output, input, mask))
    }
});

/// The scale and the zero point of u8 codes, and the largest of them.
#[derive(Clone, Copy, FromPyObject)]
struct Range(f32, i32, u8);

impl Range {
    fn quant(self) -> Ops<abft_ops::Quant> {
        abft_ops::Quant::new(self.0, self.1)
    }

    fn limit(self, codes: &mut [u8]) {
        if self.2 < u8::MAX {
            codes.iter_mut().for_each(|code| *code = self.2.min(*code));
        }
    }
}

type Quantized<'py> = (Bound<'py, numpy::PyArray1<i8>>, Bound<'py, numpy::PyArray1<f32>>);

/// The counts to add to, the threads to use, and the number of rows.
#[derive(FromPyObject)]
struct Call<'py>(Bound<'py, Counts>, usize, usize);

impl Linear {
    fn corrupt(layer: &mut abft_ops::Linear, calls: u64) -> Ops<()> {
        inject::hook_layer(layer, corrupting(calls));
        Ok(())
    }

    fn detached(
        &self,
        Call(counts, threads, m): &Call<'_>,
        work: impl FnOnce(&abft_ops::Linear) -> Ops<Verdict> + Send,
    ) -> Ops<Verdict> {
        self.0.run(counts.py(), (*threads, *m), work)
    }

    fn wrap(layer: abft_ops::Linear) -> Self {
        // About 300 multiply-adds per nanosecond.
        Self(Shared::new(layer.n() as f32 * layer.k() as f32 / 300.0, layer))
    }

    fn run_codes<A: Code>(
        &self,
        call: &Call<'_>,
        a: &[A],
        quants: &Quants<'_>,
        checksums: Option<&[i64]>,
        target: &mut Target<'_>,
    ) -> Result<Ops<Verdict>> {
        let mut each;
        let input = match quants {
            Quants::Same(quant) => Input::new(a, call.2).quant(quant.0),
            Quants::PerRow(quants) => {
                let refuse =
                    |_| format!("quant is {quants:?}, expected a Quant or one for each row");
                let rows = quants.len().map_err(refuse).map_err(PyTypeError::new_err)?;
                each = filled(rows, abft_ops::Quant::new(1.0, 0)?)?;
                for (row, quant) in each.iter_mut().enumerate() {
                    *quant = quants.get_item(row)?.extract::<Quant>().map_err(PyErr::from)?.0;
                }
                Input::new(a, call.2).row_quants(&each)
            }
        };
        let input = checksums.map_or(input, |checksums| input.checksums(checksums));
        Ok(match target {
            Target::I32(out) => {
                let out = out.as_slice_mut()?;
                self.detached(call, |layer| layer.run_i32(input, out))
            }
            Target::F32(out) => {
                let out = out.as_slice_mut()?;
                self.detached(call, |layer| layer.run_f32(input, out))
            }
            Target::U8(out, quant, checksums) => {
                let mut out = Output::new(out.as_slice_mut()?);
                if let Some(checksums) = checksums {
                    out = out.checksums(checksums.as_slice_mut()?);
                }
                self.detached(call, |layer| layer.run_u8(input, quant.0, out))
            }
        })
    }
}
