//! From the requests that failed to one fault.

use super::slice::Slice;
use crate::plan::Plan;
use crate::program::Kind;
use crate::steps::{Call, Hit, lookup};
use crate::{Cause, Error, Fault, Model, Persistence};
use abft_kernels::Failures;

/// In order, and each once. There are none if memory is too short for them.
pub(super) fn sorted(numbers: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut numbers = Failures::from_iter(numbers).into_all().unwrap_or_default();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

/// `fault`, once retries have shown whether it lasts.
pub(super) fn settled(mut fault: Box<Fault>, persistence: Persistence) -> Box<Fault> {
    fault.persistence = persistence;
    fault.others.iter_mut().for_each(|other| other.persistence = persistence);
    fault
}

impl Model {
    /// Names the id that has made a kernel refuse a slice. If there is none, a fault has, and all
    /// requests of the slice have failed at `step`.
    #[cold]
    pub(super) fn explain_stop(
        &self,
        call: &Call<'_>,
        slice: &Slice,
        step: u32,
        hits: &mut Failures<Hit>,
    ) -> Result<(), Error> {
        for (head, words) in call.program.steps() {
            if Kind::of(head.entry.kind) == Kind::Lookup {
                lookup::validate_ids(words, call, &self.names)?;
            }
        }
        let hit =
            |request| Hit { step, feature: None, request, cause: Cause::Bookkeeping, cpu: None };
        hits.extend((slice.first..slice.first + slice.requests).map(hit));
        Ok(())
    }
}

/// Blames each request on the first step that it failed. Later ones may only have read its outputs.
#[cold]
pub(super) fn fault_of(plan: &Plan, call: &Call<'_>, hits: Failures<Hit>) -> Fault {
    let Ok(mut hits) = hits.into_all() else {
        return Fault::new(crate::fault::CALL, Cause::Output, call.batch);
    };
    // A step's own check says more than the digest of its outputs.
    let rank = |hit: &Hit| (hit.step, hit.cause == Cause::Output);
    hits.sort_unstable_by_key(|hit| (hit.request, rank(hit)));
    hits.dedup_by(|hit, kept| hit.request == kept.request && rank(hit) != rank(kept));
    hits.sort_unstable();
    let steps = Vec::from_iter(call.program.steps());
    let mut faults = hits.chunk_by(|a, b| (a.step, a.feature) == (b.step, b.feature)).map(|own| {
        let Hit { step, feature, .. } = own[0];
        let (step, cause) =
            (step as usize, own.iter().map(|hit| hit.cause).min().unwrap_or(Cause::Output));
        let of_feature = feature.and_then(|feature| plan.features.get(step)?.get(feature));
        let name = of_feature.map(|name| &**name).or(plan.steps.get(step).map(|it| &*it.name));
        let requests = sorted(own.iter().map(|hit| hit.request));
        let rows = |(feature, (_, words)): (usize, &(_, &[u32]))| {
            lookup::corrupted_rows(words, call, feature, &requests)
        };
        Fault {
            stored_rows: feature.zip(steps.get(step)).map(rows).unwrap_or_default(),
            cpus: sorted(own.iter().filter_map(|hit| hit.cpu)),
            requests,
            ..Fault::new(name.unwrap_or(crate::fault::CALL), cause, 0)
        }
    });
    let Some(main) = faults.next() else {
        return Fault::new(crate::fault::CALL, Cause::Bookkeeping, call.batch);
    };
    // The range that passed a barrier has spread a fault before it to the whole batch.
    let spread = hits[0].step < call.program.header().shared_steps;
    let requests =
        if spread { sorted(0..call.batch) } else { sorted(hits.iter().map(|hit| hit.request)) };
    Fault { requests, others: faults.collect(), ..main }
}
