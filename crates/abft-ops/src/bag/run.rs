//! A call on one table or many: plan, pool, recover, name the corrupted rows.

use super::plan::Plan;
use super::{Bags, EmbeddingBag};
use crate::error::ensure;
use crate::fault::{Hits, checked};
use crate::matrix::stride_of;
use crate::{Cause, Check, Error, Fault, Operator, Output, Verdict};
use abft_kernels::pool::{self, Destination, Pool};
use abft_kernels::with_local;
use half::{bf16, f16};
use std::cell::Cell;
use std::ops::Range;

/// The type of a pooled output: `f32`, [`f16`](struct@f16) or [`bf16`]. Sums are made and checked
/// in f32, and rounded once at the end.
pub trait Float: sealed::Float {}

mod sealed {
    pub trait Float: Sized {
        fn destination(values: &mut [Self]) -> super::Destination<'_>;
    }
}

macro_rules! floats {
    ($($type:ty => $variant:ident),*) => {$(
        impl Float for $type {}
        impl sealed::Float for $type {
            fn destination(values: &mut [Self]) -> Destination<'_> {
                Destination::$variant(values)
            }
        }
    )*};
}
floats!(f32 => F32, f16 => F16, bf16 => Bf16);

thread_local! {
    static PLAN: Cell<Option<Box<Plan>>> = const { Cell::new(None) };
}

impl EmbeddingBag<'_> {
    /// Writes one row for each bag: from +0, `sum = fma(w·scale, q, sum + w·bias)` for its rows in
    /// order. NaN, infinities and overflow propagate as IEEE 754 says, and are not faults.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails. [`Error::Input`] if an index, an offset or a length is
    /// out of range; nothing is written then.
    pub fn run<'o, T: Float + 'o>(
        &self,
        bags: Bags<'_>,
        out: impl Into<Output<'o, T>>,
    ) -> Result<Verdict, Error> {
        let (out, shape) = (out.into(), (bags.count(), self.format().dim));
        let stride = stride_of("the output", out.values.len(), shape, out.stride)?;
        with_local(&PLAN, |plan| self.run_planned(plan, &bags, out.values, stride))
    }

    /// Pools the same number of bags from each of many tables, into one output whose row b holds
    /// bag b of every table, side by side. Each table keeps its own options.
    ///
    /// ```
    /// use abft_ops::{Bags, Bits, EmbeddingBag, RowFormat};
    ///
    /// let users = EmbeddingBag::builder(RowFormat::fused(Bits::Eight, 1)).quantize(&[1.0, 2.0])?;
    /// let items = EmbeddingBag::builder(RowFormat::fused(Bits::Four, 2)).quantize(&[0.0, 15.0])?;
    /// let lookups = [(&users, Bags::lookup(&[1, 0])), (&items, Bags::with_lengths(&[0], &[0, 1]))];
    /// let mut out = [0.0_f32; 6];
    /// EmbeddingBag::run_many(&lookups, &mut out)?;
    /// assert_eq!(out, [2.0, 0.0, 0.0, 1.0, 0.0, 15.0]);
    /// # Ok::<(), abft_ops::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`EmbeddingBag::run`], naming the table. A fault does not stop the other tables. After
    /// bad input, the output may be partly written, and none of it is valid.
    pub fn run_many<'o, T: Float + 'o>(
        lookups: &[(&Self, Bags<'_>)],
        out: impl Into<Output<'o, T>>,
    ) -> Result<Verdict, Error> {
        let (out, count) = (out.into(), lookups.first().map_or(0, |(_, bags)| bags.count()));
        let mut width = 0_usize;
        for (position, (table, bags)) in lookups.iter().enumerate() {
            let own = bags.count();
            ensure!(
                own == count,
                Shape,
                "table {position} has {own} bags, but table 0 has {count}"
            );
            width = width.saturating_add(table.format().dim);
        }
        let stride = stride_of("the output", out.values.len(), (count, width), out.stride)?;

        let (mut failed, mut recovered) = (Vec::new(), Vec::new());
        let (mut column, mut verdict) = (0, Verdict::Clean);
        for (position, (table, bags)) in lookups.iter().enumerate() {
            let values = out.values.get_mut(column..).unwrap_or_default();
            let numbered = |fault| Fault { table: Some(position), ..fault };
            match with_local(&PLAN, |plan| table.run_planned(plan, bags, values, stride)) {
                Ok(Verdict::Clean) => {}
                Ok(Verdict::Unchecked) => verdict = Verdict::Unchecked,
                Ok(Verdict::Recovered(fault)) => recovered.push(numbered(fault)),
                Err(Error::Fault(fault)) => failed.push(numbered(fault)),
                Err(error) => return Err(error.within(format_args!("table {position}"))),
            }
            column += table.format().dim;
        }
        let all_good = failed.is_empty();
        let mut faults = failed.into_iter().chain(recovered);
        match faults.next().map(|first| Fault { others: faults.collect(), ..first }) {
            None => Ok(verdict),
            Some(fault) if all_good => Ok(Verdict::Recovered(fault)),
            Some(fault) => Err(fault.into()),
        }
    }

    fn run_planned<T: Float>(
        &self,
        plan: &mut Plan,
        bags: &Bags<'_>,
        out: &mut [T],
        stride: usize,
    ) -> Result<Verdict, Error> {
        let mut previous_end = None;
        let result = checked(Operator::EmbeddingBag, &self.options, bags.count(), |range| {
            // Each round of retries reads the pruning map again, if that is what failed.
            if previous_end.is_none_or(|end| range.start < end && !plan.bad_map.is_empty()) {
                plan.make(self, bags)?;
            }
            previous_end = Some(range.end);
            let destination = T::destination(&mut out[range.start * stride..]);
            self.pool(plan, bags, range, (destination, stride))
        });
        match result {
            Err(Error::Fault(fault)) => Err(self.with_stored_rows(plan, fault)?.into()),
            other => other,
        }
    }

    /// One attempt at a range of the planned bags.
    fn pool(
        &self,
        plan: &Plan,
        bags: &Bags<'_>,
        range: Range<usize>,
        (destination, stride): (Destination<'_>, usize),
    ) -> Result<Hits, Error> {
        let (rows, offsets) =
            (&plan.rows[..plan.offsets[range.end]], &plan.offsets[range.start..=range.end]);
        let mut pool = Pool::new(self.rows.table(), rows, offsets);
        pool.weights = plan.weights(bags);
        pool.factors = bags.mean.then(|| &plan.factors[range.clone()]);
        pool.prefetch = self.options.prefetch;
        pool.check = match self.options.check {
            Check::Off => pool::Check::Off,
            Check::Paper => pool::Check::Paper(self.options.paper_bound),
            Check::Default | Check::Strict => pool::Check::Full,
        };
        #[cfg(feature = "inject")]
        let hook = self.hook.as_ref().map(|hook| hook.starting_at(range.start));
        #[cfg(feature = "inject")]
        {
            pool.hook = hook.as_ref();
        }
        let hits = pool.run(self.kernels, destination, stride)?;
        if hits.is_empty() && plan.bad_map.is_empty() {
            return Ok(Vec::new());
        }
        let cause =
            |cause| if cause == pool::Cause::Row { Cause::TableRow } else { Cause::Pooling };
        let unmapped =
            plan.bad_map[plan.bad_map.partition_point(|&bag| bag < range.start)..].iter();
        let unmapped = unmapped.take_while(|&&bag| bag < range.end);
        let mut hits: Hits = hits.iter().map(|&(bag, c)| (bag, cause(c))).collect();
        hits.extend(unmapped.map(|bag| (bag - range.start, Cause::Parameters)));
        hits.sort_unstable();
        hits.dedup_by_key(|&mut (bag, _)| bag);
        Ok(hits)
    }

    /// Verifies every row of the bags hit, to name those that are corrupted in memory.
    #[cold]
    fn with_stored_rows(&self, plan: &Plan, mut fault: Fault) -> Result<Fault, Error> {
        let rows_of = |&bag: &usize| &plan.rows[plan.offsets[bag]..plan.offsets[bag + 1]];
        let mut read: Vec<usize> =
            fault.rows.iter().flat_map(rows_of).map(|&row| row as usize).collect();
        read.sort_unstable();
        read.dedup();
        for row in read {
            fault.stored_rows.extend(self.rows.corrupted(self.kernels, row..row + 1)?);
        }
        Ok(fault)
    }
}
