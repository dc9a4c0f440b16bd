//! The three ways to call tables: one, many with bags of their own, and many with bags in one batch.

use super::call::{Call, Part};
use super::outputs::{Float, Outputs};
use super::{Bags, EmbeddingBag, Features, validate};
use crate::error::ensure;
use crate::recovery::with_second_opinion;
use crate::{Error, Fault, Operator, Output, Verdict};
use abft_kernels::FloatMode;
use abft_kernels::pool::plumbing::Arrangement;
use std::hint::black_box;
use std::iter::once;

impl EmbeddingBag<'_> {
    /// Writes one row for each bag: from +0, `sum = fma(w·scale, q, sum + w·bias)` for its rows in
    /// order, or `sum = fma(w, x, sum)` for rows of floats. NaN, infinities and overflow propagate
    /// as IEEE 754 says, and are not faults. A plain [`Bags::lookup`] of floats keeps subnormals,
    /// even in a thread that flushes them to zero.
    ///
    /// # Errors
    /// [`Error::Fault`] if a check fails. [`Error::Input`] if an index, an offset or a length is
    /// out of range; nothing is written then.
    #[inline]
    pub fn run<'o, T: Float + 'o>(
        &self,
        bags: Bags<'_>,
        out: impl Into<Output<'o, T>>,
    ) -> Result<Verdict, Error> {
        self.run_into(&bags, &mut out.into())
    }

    fn run_into(&self, bags: &Bags<'_>, out: &mut dyn Outputs) -> Result<Verdict, Error> {
        let intact = || self.is_intact();
        let attempt = || {
            let (bags, out) = black_box((bags, &mut *out));
            let stride = out.stride_for((bags.count(), self.format().dim))?;
            let (parts, arrangement) = (|| once(Part::whole(self, bags)), Arrangement::SideBySide);
            Call { parts, arrangement, out, stride }.run(|| self.validate(bags))
        };
        let call =
            || with_second_opinion(Operator::EmbeddingBag, (|| bags.count(), intact), attempt);
        let copies = self.format().is_float() && bags.is_plain_lookup();
        let result = if copies { FloatMode::without_flushing(call) } else { call() };
        match result {
            Ok(Verdict::Recovered(fault)) => Ok(Verdict::Recovered(Fault { table: None, ..fault })),
            Err(Error::Fault(fault)) => Err(Fault { table: None, ..fault }.into()),
            other => other,
        }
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
    /// As for [`EmbeddingBag::run`], naming the table. A fault does not stop the other tables.
    pub fn run_many<'o, T: Float + 'o>(
        lookups: &[(&Self, Bags<'_>)],
        out: impl Into<Output<'o, T>>,
    ) -> Result<Verdict, Error> {
        Self::run_many_into(lookups, &mut out.into())
    }

    fn run_many_into(
        lookups: &[(&Self, Bags<'_>)],
        out: &mut dyn Outputs,
    ) -> Result<Verdict, Error> {
        let count = || lookups.first().map_or(0, |(_, bags)| bags.count());
        let intact = || lookups.iter().all(|(table, _)| table.is_intact());
        with_second_opinion(Operator::EmbeddingBag, (count, intact), || {
            let ((lookups, out), count, mut width) =
                (black_box((lookups, &mut *out)), count(), 0_usize);
            let explain = || {
                lookups.iter().enumerate().try_for_each(|(position, (table, bags))| {
                    table
                        .validate(bags)
                        .map_err(|error| error.within(format_args!("table {position}")))
                })
            };
            for (position, (table, bags)) in lookups.iter().enumerate() {
                let own = bags.count();
                ensure!(
                    own == count,
                    Shape,
                    "table {position} has {own} bags, but table 0 has {count}"
                );
                width = width.saturating_add(table.format().dim);
            }
            let stride = out.stride_for((count, width))?;
            let parts = || lookups.iter().map(|(table, bags)| Part::whole(table, bags));
            Call { parts, arrangement: Arrangement::SideBySide, out, stride }.run(explain)
        })
    }

    /// Looks up many features in one call, with the arguments of FBGEMM's table-batched embeddings.
    /// [`Features`] describes them and the output. The tables may differ in width and in format, and
    /// each keeps its own options.
    ///
    /// ```
    /// use abft_ops::{Bags, Bits, EmbeddingBag, Features, RowFormat};
    ///
    /// let users = EmbeddingBag::builder(RowFormat::f32(1)).quantize(&[1.0, 2.0])?;
    /// let items = EmbeddingBag::builder(RowFormat::fused(Bits::Four, 2)).quantize(&[0.0, 15.0])?;
    /// // Two requests and three features: a user, an item, and a second user.
    /// let bags = Bags::with_offsets(&[1, 0, 0, 0, 0, 1], &[0, 1, 2, 2, 4, 6, 6]);
    /// let mut out = [0.0_f32; 8];
    /// EmbeddingBag::run_batched(&[&users, &items], Features::new(bags).tables(&[0, 1, 0]), &mut out)?;
    /// assert_eq!(out, [2.0, 0.0, 0.0, 3.0, 1.0, 0.0, 30.0, 0.0]);
    /// # Ok::<(), abft_ops::Error>(())
    /// ```
    ///
    /// # Errors
    /// As for [`EmbeddingBag::run`]. A fault has the position of its feature as its `table`, and
    /// does not stop the other features.
    #[inline]
    pub fn run_batched<'o, T: Float + 'o>(
        tables: &[&Self],
        features: Features<'_>,
        out: impl Into<Output<'o, T>>,
    ) -> Result<Verdict, Error> {
        Self::run_batched_into(tables, &features, &mut out.into())
    }

    fn run_batched_into(
        tables: &[&Self],
        features: &Features<'_>,
        out: &mut dyn Outputs,
    ) -> Result<Verdict, Error> {
        let count = || features.shape(tables).map_or(0, |(rows, _)| rows);
        let intact = || tables.iter().all(|table| table.is_intact());
        with_second_opinion(Operator::EmbeddingBag, (count, intact), || {
            let (tables, features, out) = black_box((tables, features, &mut *out));
            let stride = out.stride_for(features.shape(tables)?)?;
            let (unpooled, arrangement) = (features.unpooled(), features.arrangement());
            let parts = || features.parts(tables, unpooled.as_ref());
            Call { parts, arrangement, out, stride }.run(|| features.validate(tables))
        })
    }

    /// Whether the stored values that validation relies on are those that it was made with.
    pub(super) fn is_intact(&self) -> bool {
        self.rows.sizes_are_intact() && self.plan.is_intact()
    }

    /// Names the first index, offset or length of `bags` that is out of range.
    #[cold]
    fn validate(&self, bags: &Bags<'_>) -> Result<(), Error> {
        validate::division(bags)?;
        validate::indices(self, bags, bags.lookups.all())
    }
}
