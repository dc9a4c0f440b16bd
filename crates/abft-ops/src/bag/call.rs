//! A call on any number of tables: validate, pool, check the arguments again, recover.

use super::outputs::Outputs;
use super::{Bags, EmbeddingBag};
use crate::fault::{Hits, all_or_none};
use crate::recovery::{again, all_rows, changed_input, recover};
use crate::{Cause, Check, Error, Fault, Operator, RowLayout, Verdict};
use abft_kernels::Failures;
use abft_kernels::pool::plumbing::{
    Arrangement, Batch, Division, Feature, Hit, Lookups, Scaling, Span, with_features,
};
use abft_kernels::pool::{self, Destination};
use std::hint::black_box;
use std::ops::Range;

/// Some of the caller's bags, and their table.
#[derive(Clone, Copy)]
pub(crate) struct Part<'a> {
    pub(super) table: &'a EmbeddingBag<'a>,
    pub(super) bags: &'a Bags<'a>,
    pub(super) span: Span,
}

/// A part, with the place of its first output and the row of that.
#[derive(Clone, Copy)]
struct Placed<'a> {
    part: Part<'a>,
    origin: usize,
    row: usize,
}

/// A call whose output has been validated.
pub(super) struct Call<'o, P> {
    /// Gives the parts anew each time, from the caller's arguments.
    pub(super) parts: P,
    pub(super) arrangement: Arrangement,
    pub(super) out: &'o mut dyn Outputs,
    pub(super) stride: usize,
}

impl<'a, P: Fn() -> I, I: Iterator<Item = Part<'a>>> Call<'_, P> {
    /// Pools all parts. A fault has the position of its part as its `table`. If some bags are not
    /// valid, nothing is written, and `explain` is asked for the error.
    #[inline]
    pub(super) fn run(
        &mut self,
        explain: impl FnOnce() -> Result<(), Error>,
    ) -> Result<Verdict, Error> {
        with_features(|features| {
            let (mut verdict, mut digests, mut strict) = (Verdict::Clean, false, false);
            let Some(Part { table: first, .. }) = (self.parts)().next() else { return Ok(verdict) };
            let (kernels, mut mixed) = (first.kernels, false);
            for part @ Part { table, .. } in (self.parts)() {
                features.push(part.feature());
                if table.options.check == Check::Off {
                    verdict = Verdict::Unchecked;
                }
                digests |= table.options.digests_input();
                strict |= table.options.check == Check::Strict;
                mixed |= kernels.backend() != table.backend();
            }
            let before = digests.then(|| self.digest());
            let batch = match Batch::new(kernels, features, self.arrangement) {
                Ok(batch) => batch,
                // Without an explanation, this is reported as a fault once a second call does not repeat it.
                Err(error) => return explain().and(Err(error.into())),
            };
            let mut hits = if mixed {
                self.pool_one_by_one()?
            } else {
                batch.run(self.out.tail(0), self.stride)?
            };

            // The features are copies of the arguments, so they are checked after their use.
            if batch.features().iter().any(|feature| feature.check != pool::Check::Off) {
                let mut used = batch.features().iter();
                let same = black_box(&self.parts)()
                    .all(|part| used.next().is_some_and(|it| it.is_same(&part.feature())));
                if !same || used.next().is_some() {
                    hits = batch.with_all_checked_bags(hits)?;
                }
            }
            if hits.is_empty() && !(strict && before != Some(self.digest())) {
                return Ok(verdict);
            }
            self.respond(&hits, before)
        })
    }

    /// A digest of the indices, offsets and weights of the parts whose options ask for one, and of
    /// where the output is. Parts that share their arrays are digested together.
    fn digest(&self) -> u32 {
        let (mut digest, mut last) = (self.out.place_at(self.stride), std::ptr::null());
        for Part { table, bags, .. } in (self.parts)() {
            if !table.options.digests_input() || std::mem::replace(&mut last, bags) == bags {
                continue;
            }
            let lookups = &bags.lookups;
            let division = match &lookups.division {
                Division::Offsets(by) | Division::Lengths(by) => by.bytes(),
                Division::Singles => &[],
            };
            let mean = matches!(lookups.scaling, Scaling::Mean);
            digest ^= lookups.padding.map_or(0, |index| !(index as u32)) ^ u32::from(mean);
            let weights = bytemuck::cast_slice(lookups.weights.unwrap_or_default());
            for bytes in [lookups.indices.bytes(), division, weights] {
                digest = table.kernels.digest(digest, bytes);
            }
        }
        digest
    }

    fn placed(&self) -> impl Iterator<Item = Placed<'a>> + use<'a, P, I> {
        let (arrangement, stride, mut origin, mut row) = (self.arrangement, self.stride, 0, 0);
        let locate = move |part: Part<'a>| {
            let placed = Placed { part, origin, row };
            match arrangement {
                Arrangement::SideBySide => origin += part.table.format().dim,
                Arrangement::Stacked => {
                    row += part.span.count;
                    origin = row.saturating_mul(stride);
                }
            }
            placed
        };
        (self.parts)().map(locate)
    }

    /// The first attempt where the tables have different backends.
    #[cold]
    fn pool_one_by_one(&mut self) -> Result<Vec<Hit>, Error> {
        let mut all = Failures::default();
        for (feature, Placed { part, origin, .. }) in self.placed().enumerate() {
            let hits = part.table.pool(part.feature(), self.out.tail(origin), self.stride)?;
            all.extend(hits.into_iter().map(|hit| Hit { feature, ..hit }));
        }
        Ok(all.into_all()?)
    }

    /// Reports the hits of the first attempt, or recovers from them, as each table's options say.
    #[cold]
    fn respond(&mut self, hits: &[Hit], digest: Option<u32>) -> Result<Verdict, Error> {
        let (placed, mut results) = (Vec::from_iter(self.placed()), Vec::new());
        let mut first = Vec::from_iter(placed.iter().map(|_| Hits::default()));
        for hit in hits {
            add(&mut first[hit.feature], hit);
        }
        let (hit, spared): (Vec<_>, Vec<_>) =
            (0..placed.len()).partition(|&at| !first[at].is_empty());
        for position in hit.into_iter().chain(spared) {
            let Placed { part, origin, .. } = placed[position];
            let mut retry =
                Retry { part, rest: part.span, out: self.out, origin, stride: self.stride };
            let attempt = &mut |bags| retry.attempt(bags);
            if first[position].is_empty() && results.iter().any(|(_, result)| Result::is_ok(result))
            {
                // As in `recover`: a store to a wrong address may have spoiled another table's outputs.
                first[position] = again(std::iter::once(0..part.span.count), attempt);
            }
            if !first[position].is_empty() {
                let (operator, on_fault) = (Operator::EmbeddingBag, part.table.options.on_fault);
                results.push((
                    position,
                    recover(operator, on_fault, part.span.count, &first[position], attempt),
                ));
            }
        }
        if digest.is_some_and(|digest| digest != self.digest()) || results.is_empty() {
            let guarded = |position: &usize| placed[*position].part.table.options.digests_input();
            results.retain(|(position, _)| !guarded(position));
            let changed = |position: usize| {
                changed_input(Operator::EmbeddingBag, placed[position].part.span.count)
            };
            results.extend(
                (0..placed.len())
                    .filter(guarded)
                    .map(|position| (position, Err(changed(position)))),
            );
        }

        results.sort_by_key(|(position, result)| (result.is_ok(), *position));
        let recovered = results.iter().all(|(_, result)| result.is_ok());
        let mut faults = results.into_iter().map(|(position, result)| {
            let Placed { part, row: first_row, .. } = placed[position];
            let mut fault = result.unwrap_or_else(|fault| part.with_stored_rows(fault));
            fault.rows.iter_mut().for_each(|row| *row += first_row);
            Fault { table: Some(position), ..fault }
        });
        let first = faults.next().unwrap_or_else(|| changed_input(Operator::EmbeddingBag, 0));
        let fault = Fault { others: faults.collect(), ..first };
        if recovered { Ok(Verdict::Recovered(fault)) } else { Err(fault.into()) }
    }
}

/// Further attempts at the bags of one part.
struct Retry<'a, 'o> {
    part: Part<'a>,
    /// The bags after the last attempt. Finding a bag can take a sum over the lengths before it, so
    /// each attempt goes on from here.
    rest: Span,
    /// The outputs of the call, and the place of the part's first.
    out: &'o mut dyn Outputs,
    origin: usize,
    stride: usize,
}

impl Retry<'_, '_> {
    fn attempt(&mut self, bags: Range<usize>) -> Result<Hits, Error> {
        let Part { table, bags: Bags { lookups, .. }, span: all } = self.part;
        let first = all.first + bags.start;
        let rest = if first < self.rest.first { all } else { self.rest };
        let (span, rest) = lookups.split(lookups.split(rest, first - rest.first).1, bags.len());
        self.rest = rest;
        #[cfg_attr(not(feature = "inject"), expect(unused_mut))]
        let mut feature = Part { span, ..self.part }.feature();
        #[cfg(feature = "inject")]
        {
            feature.hook = table.hook.as_ref().map(|hook| (hook, bags.start));
        }
        let out = self.out.tail(self.origin + bags.start * self.stride);
        let Ok(hits) = table.pool(feature, out, self.stride) else {
            return Ok(all_rows(bags.len(), Cause::Bookkeeping));
        };
        let mut all = Hits::default();
        hits.iter().for_each(|hit| add(&mut all, hit));
        Ok(all)
    }
}

fn add(hits: &mut Hits, hit: &Hit) {
    hits.rows.push((hit.bag, crate::plumbing::cause_of(hit)));
    hits.add_cpus(hit.cpu);
}

impl EmbeddingBag<'_> {
    /// Whether the index −1 is a pruned row among these bags.
    #[inline(always)]
    pub(super) fn allows_pruned(&self, bags: &Bags<'_>) -> bool {
        bags.pruned || self.allows_minus_one()
    }

    /// Whether it is one among any bags.
    #[inline(always)]
    pub(crate) fn allows_minus_one(&self) -> bool {
        self.rows.format.layout == RowLayout::Tbe
    }

    /// The number of indices that it takes: its rows, or the entries of its pruning map.
    pub(crate) fn ids(&self) -> usize {
        self.pruning.as_ref().map_or(self.rows(), |map| map.entries.len())
    }

    /// Pools one feature on this table's backend.
    fn pool(
        &self,
        feature: Feature<'_>,
        out: Destination<'_>,
        stride: usize,
    ) -> Result<Vec<Hit>, Error> {
        let mut features = [feature];
        Ok(Batch::new(self.kernels, &mut features, Arrangement::Stacked)?.run(out, stride)?)
    }
}

impl<'a> Part<'a> {
    /// All of `bags`.
    #[inline(always)]
    pub(super) fn whole(table: &'a EmbeddingBag<'a>, bags: &'a Bags<'a>) -> Self {
        Self { table, bags, span: bags.lookups.all() }
    }

    /// The same as the kernels take it.
    #[inline(always)]
    fn feature(self) -> Feature<'a> {
        let Self { table, bags, span } = self;
        Self::feature_of(table, (&bags.lookups, table.allows_pruned(bags)), span)
    }

    #[inline(always)]
    pub(crate) fn feature_of(
        table: &'a EmbeddingBag<'a>,
        (lookups, allows_pruned): (&'a Lookups<'a>, bool),
        span: Span,
    ) -> Feature<'a> {
        let mut feature = Feature::new(&table.plan, table.rows.slices(), lookups, span);
        feature.allows_pruned = allows_pruned;
        feature.map = table.pruning.as_ref().map(|map| map.entries.as_slice());
        feature.prefetch = table.options.prefetch;
        feature.check = match table.options.check {
            Check::Off => pool::Check::Off,
            Check::Paper => pool::Check::Paper(table.options.paper_bound),
            Check::Default => pool::Check::Full,
            Check::Strict => pool::Check::Strict,
        };
        #[cfg(feature = "inject")]
        {
            feature.hook = table.hook.as_ref().map(|hook| (hook, 0));
        }
        feature
    }

    /// Verifies every row of the bags hit, to name those that are corrupted in memory.
    fn with_stored_rows(self, mut fault: Fault) -> Fault {
        let Self { table, bags: Bags { lookups, .. }, span: all } = self;
        let (mut read, mut rest) = (Failures::default(), all);
        for &bag in &fault.rows {
            let own;
            (own, rest) = lookups.split(lookups.split(rest, all.first + bag - rest.first).1, 1);
            let indices = own.positions().map_while(|at| lookups.indices.get(at));
            let indices = indices.filter_map(|index| usize::try_from(index).ok());
            read.extend(indices.filter(|&index| Some(index) != lookups.padding).filter_map(
                |index| {
                    let Some(map) = &table.pruning else { return Some(index) };
                    Some(map.row(index, table.rows())? as usize)
                },
            ));
        }
        let mut read = read.into_all().unwrap_or_default();
        read.retain(|&row| row < table.rows());
        read.sort_unstable();
        read.dedup();
        let corrupted =
            |row: usize| table.rows.corrupted(table.kernels, row..row + 1).unwrap_or_default();
        fault.stored_rows = all_or_none(read.into_iter().flat_map(corrupted));
        fault
    }
}
