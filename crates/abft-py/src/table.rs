//! `abft_ops::EmbeddingBag`.

use crate::bags::{Bags, Floats, Ints, with_floats};
use crate::borrowed::{Adopted, Borrowed};
use crate::errors::{Result, value_error};
use crate::options::Options;
use crate::shared::{Counts, Flat, FlatMut, Ops, Recovered, Shared, corrupting, methods};
use abft_ops::inject;
use abft_ops::plumbing::collected;
use abft_ops::{EmbeddingBag, EmbeddingBagBuilder, RowFormat};
use numpy::PyArray1;
use pyo3::prelude::*;
use std::ops::Range;

pub type Operator = EmbeddingBag<'static>;

#[derive(FromPyObject)]
enum Source<'py> {
    Bytes(Flat<'py, u8>),
    Values(Flat<'py, f32>),
}

/// The layout, bits and dimension of a row, and the bytes between rows.
#[derive(FromPyObject)]
struct Shape(String, u32, usize, Option<usize>);

impl Shape {
    fn builder<'p>(&self, options: &Options) -> Result<EmbeddingBagBuilder<'p>> {
        let &Self(ref layout, bits, dim, stride) = self;
        let format = RowFormat::named(layout, bits, dim).ok_or_else(|| {
            value_error(format!(
                "layout is {layout:?} and bits is {bits}: expected \"fused\" or \"tbe\" with 8, 4 \
                 or 2, \"float\" with 32 or 16, or \"bfloat\" with 16"
            ))
        })?;
        let builder = EmbeddingBag::builder(format).options(options.0);
        Ok(stride.map_or(builder, |stride| builder.stride(stride)))
    }
}

fn with_map<'p>(
    builder: EmbeddingBagBuilder<'p>,
    map: Option<&'p Ints<'_>>,
) -> Result<EmbeddingBagBuilder<'p>> {
    Ok(match map {
        None => builder,
        Some(Ints::Wide(map)) => builder.pruning_map(map.as_slice()?),
        Some(Ints::Narrow(map)) => builder.pruning_map(map.as_slice()?),
    })
}

/// A negative bound becomes one that no table has.
fn ranges(runs: &[i64]) -> impl Iterator<Item = Range<usize>> {
    runs.as_chunks().0.iter().map(|&[start, end]| start as usize..end as usize)
}

#[pyclass(frozen)]
pub struct Table(pub Shared<Operator>);

methods!(Operator, impl Table {
    #[new]
    fn new(
        py: Python<'_>,
        source: Source<'_>,
        shape: Shape,
        borrow: bool,
        map: Option<Ints<'_>>,
        options: &Options,
    ) -> Result<Self> {
        let builder = with_map(shape.builder(options)?, map.as_ref())?;
        let table = match &source {
            Source::Bytes(rows) if borrow => {
                let rows = Borrowed::new(rows)?;
                py.detach(|| builder.borrow(rows))
            }
            Source::Bytes(rows) => rows.as_slice().map(|rows| py.detach(|| builder.copy(rows)))?,
            Source::Values(rows) => {
                rows.as_slice().map(|rows| py.detach(|| builder.quantize(rows)))?
            }
        };
        Ok(Self::wrap(table?))
    }

    /// A table whose rows `set_rows` has yet to write.
    #[staticmethod]
    fn blank(count: usize, shape: Shape, options: &Options) -> Result<Self> {
        Ok(Self::wrap(shape.builder(options)?.blank(count)?))
    }

    /// Verifies a saved table, and keeps its rows where they are.
    #[staticmethod]
    fn adopt(py: Python<'_>, mut file: FlatMut<'_, u8>, options: &Options) -> Result<Self> {
        let file = Adopted::new(&mut file)?;
        Ok(Self::wrap(py.detach(|| EmbeddingBag::adopt_bytes(file, options.0))?))
    }

    /// As `adopt`, but it reads no row.
    #[staticmethod]
    fn resume(mut file: FlatMut<'_, u8>, options: &Options) -> Result<Self> {
        Ok(Self::wrap(EmbeddingBag::resume_bytes(Adopted::new(&mut file)?, options.0)?))
    }

    /// A table whose rows, check words and pruning map all stay in the caller's arrays.
    #[staticmethod]
    fn lent(
        py: Python<'_>,
        rows: Flat<'_, u8>,
        mut words: FlatMut<'_, u8>,
        shape: Shape,
        map: Option<Ints<'_>>,
        options: &Options,
    ) -> Result<Self> {
        let builder = with_map(shape.builder(options)?, map.as_ref())?;
        let (rows, words) = (Borrowed::new(&rows)?, Adopted::new(&mut words)?);
        let mut table = py.detach(|| builder.borrow_with_words(rows, words))?;
        match &map {
            None => {}
            Some(Ints::Wide(map)) => table.watch_map(Borrowed::new(map)?)?,
            Some(Ints::Narrow(map)) => table.watch_map(Borrowed::new(map)?)?,
        }
        Ok(Self::wrap(table))
    }

    /// The rows, dimension, bits and layout.
    fn shape(&self, py: Python<'_>) -> Result<(usize, usize, u32, &'static str)> {
        let (rows, format) = self.0.read(py, |table| Ok((table.rows(), table.format())))?;
        Ok((rows, format.dim, format.bits.get(), format.layout.name()))
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        counts: &Counts,
        threads: usize,
        bags: Bags<'_>,
        mut out: Floats<'_>,
    ) -> Result<Recovered<'py>> {
        let (view, work) = (bags.view()?, (threads, bags.len()));
        let result = with_floats!(out, out => self.0.run(py, work, |table| table.run(view, out)));
        counts.record(py, result)
    }

    fn row<'py>(&self, py: Python<'py>, row: usize) -> Result<Bound<'py, PyArray1<u8>>> {
        let bytes = self.0.read(py, |table| collected(table.row(row)?.iter().copied()))?;
        Ok(PyArray1::from_vec(py, bytes))
    }

    fn set_row(&self, py: Python<'_>, row: usize, source: Source<'_>) -> Result<()> {
        match &source {
            Source::Bytes(bytes) => {
                bytes.as_slice().map(|b| self.0.write(py, |table| table.set_row(row, b)))?
            }
            Source::Values(values) => {
                values.as_slice().map(|v| self.0.write(py, |table| table.set_row_f32(row, v)))?
            }
        }
    }

    /// Replaces the rows from `first` on.
    fn set_rows(&self, py: Python<'_>, first: usize, source: Source<'_>) -> Result<()> {
        match &source {
            Source::Bytes(bytes) => {
                let bytes = bytes.as_slice()?;
                self.0.write(py, |table| {
                    let mut rows = bytes.chunks(table.format().row_bytes()).zip(first..);
                    rows.try_for_each(|(bytes, row)| table.set_row(row, bytes))
                })
            }
            Source::Values(values) => {
                let values = values.as_slice()?;
                self.0.write(py, |table| {
                    let mut rows = values.chunks(table.format().dim).zip(first..);
                    rows.try_for_each(|(values, row)| table.set_row_f32(row, values))
                })
            }
        }
    }

    /// Takes the check words of borrowed rows again. Each run is a first row and an end.
    fn accept_rows(&self, py: Python<'_>, runs: Flat<'_, i64>) -> Result<()> {
        let mut runs = ranges(runs.as_slice()?);
        self.0.write(py, |table| runs.try_for_each(|rows| table.accept_rows(rows)))
    }

    /// The rows in these runs that do not match their check word.
    fn corrupted_rows<'py>(
        &self,
        py: Python<'py>,
        runs: Flat<'_, i64>,
    ) -> Result<Bound<'py, PyArray1<i64>>> {
        let mut runs = ranges(runs.as_slice()?);
        let rows = self.0.read(py, |table| {
            runs.try_fold(Vec::new(), |mut all, rows| {
                all.extend(table.corrupted_rows(rows)?.into_iter().map(|row| row as i64));
                Ok(all)
            })
        })?;
        Ok(PyArray1::from_vec(py, rows))
    }

    fn reseal(&self, py: Python<'_>) -> Result<()> {
        self.0.write(py, Operator::reseal)
    }

    fn flip_row(&self, py: Python<'_>, row: usize, byte: usize, mask: u8) -> Result<()> {
        self.0.write(py, |table| inject::flip_row(table, row, byte, mask))
    }
});

impl Table {
    fn corrupt(table: &mut Operator, calls: u64) -> Ops<()> {
        inject::hook_table(table, corrupting(calls));
        Ok(())
    }

    fn wrap(table: Operator) -> Self {
        Self(Shared::new(3.0 + table.format().dim as f32 / 24.0, table))
    }
}
