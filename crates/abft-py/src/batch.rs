//! Calls on many tables.

use crate::bags::{Bags, Floats, with_floats};
use crate::errors::Result;
use crate::fork::guarded;
use crate::shared::{Counts, Ops, Recovered, fault_of, recovered};
use crate::table::{Operator, Table};
use crate::threads::Threads;
use abft_ops::{Check, EmbeddingBag, Error, Features, Verdict};
use pyo3::prelude::*;

/// Tables, and the order in which to lock them. Each lock is taken once, and all in one order, or
/// a waiting writer could block a call for good.
struct Group {
    /// The distinct tables, by address.
    distinct: Vec<Py<Table>>,
    /// For each table as it was given, its place among those, and its counts.
    members: Vec<(usize, Py<Counts>)>,
}

/// The result of a call, and whether each table checks.
type Outcome = (Ops<Verdict>, Vec<bool>);

impl Group {
    fn new(py: Python<'_>, tables: Vec<(Py<Table>, Py<Counts>)>) -> Self {
        let mut distinct = Vec::from_iter(tables.iter().map(|(table, _)| table.clone_ref(py)));
        distinct.sort_unstable_by_key(Py::as_ptr);
        distinct.dedup_by_key(|table| table.as_ptr());
        let place = |table: Py<Table>| distinct.partition_point(|it| it.as_ptr() < table.as_ptr());
        let members = tables.into_iter().map(|(table, counts)| (place(table), counts)).collect();
        Self { distinct, members }
    }

    /// About how long one thread takes for one index of a member.
    fn nanoseconds(&self, member: usize) -> f32 {
        self.distinct[self.members[member].0].get().0.nanoseconds
    }

    fn run(
        &self,
        py: Python<'_>,
        (threads, nanoseconds): (usize, f32),
        work: impl FnOnce(&[&Operator]) -> Ops<Verdict> + Send,
    ) -> Outcome {
        let threads = Threads::choose(py, threads, nanoseconds as usize);
        guarded(py, || {
            let guards = Vec::from_iter(self.distinct.iter().map(|table| table.get().0.get()));
            let tables = Vec::from_iter(self.members.iter().map(|&(place, _)| &*guards[place]));
            let checks = tables.iter().map(|table| table.options().check != Check::Off).collect();
            (threads.run(|| work(&tables)), checks)
        })
    }

    /// Counts the call for each member that it read, once for each of `reads`.
    fn record<'py>(
        &self,
        py: Python<'py>,
        reads: impl Iterator<Item = usize>,
        (result, checks): Outcome,
    ) -> Result<Recovered<'py>> {
        let first = fault_of(&result);
        let faults =
            first.into_iter().flat_map(|first| std::iter::once(first).chain(&first.others));
        if !matches!(result, Err(Error::Input(_))) {
            for (position, member) in reads.enumerate().filter(|&(_, member)| checks[member]) {
                let fault = faults.clone().find(|fault| fault.table.unwrap_or(0) == position);
                self.members[member].1.get().add(fault);
            }
        }
        recovered(py, result)
    }
}

#[pyfunction]
pub fn run_many<'py>(
    py: Python<'py>,
    threads: usize,
    tables: Vec<(Py<Table>, Py<Counts>)>,
    bags: Vec<Bags<'_>>,
    mut out: Floats<'_>,
) -> Result<Recovered<'py>> {
    let (members, group) = (0..tables.len(), Group::new(py, tables));
    let views = bags.iter().map(Bags::view).collect::<Result<Vec<_>>>()?;
    let each = members.clone().zip(&bags);
    let work = each.map(|(member, bags)| bags.len() as f32 * group.nanoseconds(member)).sum();
    let outcome = with_floats!(out, out => group.run(py, (threads, work), |tables| {
        EmbeddingBag::run_many(&Vec::from_iter(tables.iter().copied().zip(views)), out)
    }));
    group.record(py, members, outcome)
}

/// All that stays the same from one table-batched call to the next.
#[pyclass(frozen)]
pub struct Batch {
    group: Group,
    features: Vec<usize>,
    pooled: bool,
    /// The time for one index, on average over the features.
    nanoseconds: f32,
}

#[pymethods]
impl Batch {
    #[new]
    fn new(
        py: Python<'_>,
        tables: Vec<(Py<Table>, Py<Counts>)>,
        features: Vec<usize>,
        pooled: bool,
    ) -> Self {
        let group = Group::new(py, tables);
        let total: f32 = features.iter().map(|&member| group.nanoseconds(member)).sum();
        Self { nanoseconds: total / features.len() as f32, group, features, pooled }
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        threads: usize,
        bags: Bags<'_>,
        mut out: Floats<'_>,
    ) -> Result<Recovered<'py>> {
        let features = Features::new(bags.view()?).tables(&self.features).pooled(self.pooled);
        let work = (threads, bags.len() as f32 * self.nanoseconds);
        let outcome = with_floats!(out, out => {
            self.group.run(py, work, |tables| EmbeddingBag::run_batched(tables, features, out))
        });
        self.group.record(py, self.features.iter().copied(), outcome)
    }
}
