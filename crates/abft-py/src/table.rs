//! `abft_ops::EmbeddingBag`.

use crate::bags::{Bags, Floats, Ints, with_floats};
use crate::borrowed::{Adopted, Borrowed};
use crate::errors::{Result, value_error};
use crate::options::Options;
use crate::shared::{Counts, Flat, FlatMut, Recovered, Shared, methods};
use abft_ops::inject::{self, Hook};
use abft_ops::{EmbeddingBag, EmbeddingBagBuilder, RowFormat};
use numpy::PyArray1;
use pyo3::prelude::*;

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

fn adopted(py: Python<'_>, mut file: FlatMut<'_, u8>, options: &Options) -> Result<Operator> {
    let file = Adopted::new(&mut file)?;
    Ok(py.detach(|| EmbeddingBag::adopt_bytes(file, options.0))?)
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
        let builder = shape.builder(options)?;
        let builder = match &map {
            None => builder,
            Some(Ints::Wide(map)) => builder.pruning_map(map.as_slice()?),
            Some(Ints::Narrow(map)) => builder.pruning_map(map.as_slice()?),
        };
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
    fn adopt(py: Python<'_>, file: FlatMut<'_, u8>, options: &Options) -> Result<Self> {
        Ok(Self::wrap(adopted(py, file, options)?))
    }

    /// As `adopt`, for a saved copy of this table. Batches that hold the table move with it.
    fn move_into(&self, py: Python<'_>, file: FlatMut<'_, u8>, options: &Options) -> Result<()> {
        let moved = adopted(py, file, options)?;
        self.0.write(py, |table| {
            *table = moved;
            Ok(())
        })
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
        Ok(PyArray1::from_vec(py, self.0.read(py, |table| table.row(row).map(<[u8]>::to_vec))?))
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

    /// Takes the check words of these borrowed rows again, or with `None` of all.
    fn accept_rows(&self, py: Python<'_>, rows: Option<Vec<u32>>) -> Result<()> {
        self.0.write(py, |table| match rows {
            None => table.accept_rows(0..table.rows()),
            Some(rows) => {
                rows.iter().try_for_each(|&row| table.accept_rows(row as usize..row as usize + 1))
            }
        })
    }

    fn follow_rows(&self, py: Python<'_>, rows: Flat<'_, u8>) -> Result<()> {
        let rows = Borrowed::new(&rows)?;
        self.0.write(py, |table| table.follow_rows(rows))
    }

    fn reseal(&self, py: Python<'_>) -> Result<()> {
        self.0.write(py, Operator::reseal)
    }

    fn flip_row(&self, py: Python<'_>, row: usize, byte: usize, mask: u8) -> Result<()> {
        self.0.write(py, |table| inject::flip_row(table, row, byte, mask))
    }
});

impl Table {
    const HOOK: fn(&mut Operator, Option<Hook>) = inject::hook_table;

    fn wrap(table: Operator) -> Self {
        Self(Shared::new(3.0 + table.format().dim as f32 / 24.0, table))
    }
}
