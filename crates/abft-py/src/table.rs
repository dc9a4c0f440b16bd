//! `abft_ops::EmbeddingBag` and `abft_ops::Bags`.

use crate::errors::{Result, value_error};
use crate::fork::guarded;
use crate::options::{Options, choose};
use crate::shared::{Counts, Flat, FlatMut, Ops, Recovered, Shared, fault_of, methods, recovered};
use crate::threads::Threads;
use abft_ops::inject::{self, Hook};
use abft_ops::{
    Bits, Check, EmbeddingBag, Error, Float, Index, RowFormat, RowLayout, Verdict, f16,
};
use numpy::PyArray1;
use pyo3::prelude::*;
use std::collections::BTreeMap;

type Operator = EmbeddingBag<'static>;

#[derive(FromPyObject)]
enum Ints<'py> {
    Wide(Flat<'py, i64>),
    Narrow(Flat<'py, i32>),
}

/// The indices, how they are divided and by what, the weights, whether to take the mean, and the
/// padding index.
#[derive(FromPyObject)]
struct Bags<'py>(Ints<'py>, Division, Ints<'py>, Option<Flat<'py, f32>>, bool, Option<usize>);

/// 0 for offsets with the last one, 1 without it, 2 for lengths, and 3 for no pooling.
type Division = u8;

impl Bags<'_> {
    fn view(&self) -> Result<abft_ops::Bags<'_>> {
        fn divided<'a, I: Index, O: Index>(
            indices: &'a [I],
            how: Division,
            by: &'a [O],
        ) -> abft_ops::Bags<'a> {
            match how {
                0 => abft_ops::Bags::with_offsets(indices, by),
                1 => abft_ops::Bags::with_starts(indices, by),
                2 => abft_ops::Bags::with_lengths(indices, by),
                _ => abft_ops::Bags::lookup(indices),
            }
        }
        let &Self(ref indices, how, ref by, ref weights, mean, padding) = self;
        let mut bags = match (indices, by) {
            (Ints::Wide(i), Ints::Wide(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Wide(i), Ints::Narrow(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Narrow(i), Ints::Wide(by)) => divided(i.as_slice()?, how, by.as_slice()?),
            (Ints::Narrow(i), Ints::Narrow(by)) => divided(i.as_slice()?, how, by.as_slice()?),
        };
        if let Some(weights) = weights {
            bags = bags.weights(weights.as_slice()?);
        }
        Ok(padding.map_or(bags, |index| bags.padding_idx(index)).mean(mean))
    }

    fn len(&self) -> usize {
        match &self.0 {
            Ints::Wide(indices) => indices.as_slice().map_or(0, <[_]>::len),
            Ints::Narrow(indices) => indices.as_slice().map_or(0, <[_]>::len),
        }
    }
}

#[derive(FromPyObject)]
pub enum Floats<'py> {
    Single(FlatMut<'py, f32>),
    Half(FlatMut<'py, f16>),
    /// NumPy has no bf16, so its bits go in a u16.
    Brain(FlatMut<'py, u16>),
}

/// Evaluates `$body` with `$values` bound to the slice of `$out`.
macro_rules! with_floats {
    ($out:expr, $values:ident => $body:expr) => {
        match &mut $out {
            Floats::Single(out) => {
                let $values = out.as_slice_mut()?;
                $body
            }
            Floats::Half(out) => {
                let $values = out.as_slice_mut()?;
                $body
            }
            Floats::Brain(out) => {
                let $values = bytemuck::cast_slice_mut::<_, abft_ops::bf16>(out.as_slice_mut()?);
                $body
            }
        }
    };
}

#[derive(FromPyObject)]
enum Source<'py> {
    Bytes(Flat<'py, u8>),
    Values(Flat<'py, f32>),
}

/// The layout, bits and dimension of a row, and the bytes between rows.
#[derive(FromPyObject)]
struct Shape(String, u32, usize, Option<usize>);

#[pyclass(frozen)]
pub struct Table(Shared<Operator>);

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
        let Shape(layout, bits, dim, stride) = shape;
        let bits =
            Bits::new(bits).ok_or_else(|| value_error(format!("bits is {bits}, not 8, 4 or 2")))?;
        let formats = [("fused", RowFormat::fused(bits, dim)), ("tbe", RowFormat::tbe(bits, dim))];
        let builder = EmbeddingBag::builder(choose("layout", &layout, formats)?).options(options.0);
        let builder = stride.map_or(builder, |stride| builder.stride(stride));
        let builder = match &map {
            None => builder,
            Some(Ints::Wide(map)) => builder.pruning_map(map.as_slice()?),
            Some(Ints::Narrow(map)) => builder.pruning_map(map.as_slice()?),
        };
        let table = match &source {
            Source::Bytes(rows) if borrow => {
                let rows = crate::borrowed::Borrowed::new(rows)?;
                py.detach(|| builder.borrow(rows))
            }
            Source::Bytes(rows) => rows.as_slice().map(|rows| py.detach(|| builder.copy(rows)))?,
            Source::Values(rows) => {
                rows.as_slice().map(|rows| py.detach(|| builder.quantize(rows)))?
            }
        };
        Ok(Self::wrap(table?))
    }

    /// The rows, dimension, bits and layout.
    fn shape(&self, py: Python<'_>) -> Result<(usize, usize, u32, &'static str)> {
        let (rows, format) = self.0.read(py, |table| Ok((table.rows(), table.format())))?;
        let layout = if format.layout == RowLayout::Tbe { "tbe" } else { "fused" };
        Ok((rows, format.dim, format.bits.get(), layout))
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

/// The result of the lookups, and whether each table checks.
fn run_locked<T: Float + Send>(
    threads: &Threads,
    lookups: &[(&Table, abft_ops::Bags<'_>)],
    out: &mut [T],
) -> (Ops<Verdict>, Vec<bool>) {
    // Each lock is taken once, and all in one order, or a waiting writer could block this for good.
    let address = |table: &Table| std::ptr::from_ref(table).addr();
    let tables = BTreeMap::from_iter(lookups.iter().map(|&(table, _)| (address(table), table)));
    let guards = BTreeMap::from_iter(tables.into_iter().map(|(at, table)| (at, table.0.get())));
    let lookups =
        Vec::from_iter(lookups.iter().map(|&(table, bags)| (&*guards[&address(table)], bags)));
    let checks = lookups.iter().map(|(table, _)| table.options().check != Check::Off).collect();
    (threads.run(|| EmbeddingBag::run_many(&lookups, out)), checks)
}

#[derive(FromPyObject)]
pub struct Lookup<'py>(Bound<'py, Table>, Bound<'py, Counts>, Bags<'py>);

#[pyfunction]
pub fn run_many<'py>(
    py: Python<'py>,
    threads: usize,
    lookups: Vec<Lookup<'_>>,
    mut out: Floats<'_>,
) -> Result<Recovered<'py>> {
    let views = lookups.iter().map(|Lookup(table, _, bags)| Ok((table.get(), bags.view()?)));
    let views = views.collect::<Result<Vec<_>>>()?;
    let work = |Lookup(table, _, bags): &Lookup<'_>| {
        (bags.len() as f32 * table.get().0.nanoseconds) as usize
    };
    let threads = Threads::choose(py, threads, lookups.iter().map(work).max().unwrap_or(0));
    let (result, checks) =
        with_floats!(out, out => guarded(py, || run_locked(&threads, &views, out)));
    let faults = Vec::from_iter(
        fault_of(&result).into_iter().flat_map(|first| std::iter::once(first).chain(&first.others)),
    );
    for (position, Lookup(_, counts, _)) in lookups.iter().enumerate() {
        if checks[position] && !matches!(result, Err(Error::Input(_))) {
            counts.get().add(faults.iter().copied().find(|fault| fault.table == Some(position)));
        }
    }
    recovered(py, result)
}
