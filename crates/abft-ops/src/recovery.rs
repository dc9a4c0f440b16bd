//! What a call does after a check has failed, or after its arguments were refused.

use crate::fault::Hits;
use crate::{
    Cause, Check, Error, Fault, InputErrorKind, OnFault, Operator, Options, Persistence, Verdict,
};
use abft_kernels::{FloatMode, current_cpu};
use std::hint::black_box;
use std::ops::Range;

/// Computes a range of rows from the caller's arguments, and numbers its hits from the start of it.
pub(crate) type Attempt<'a> = &'a mut dyn FnMut(Range<usize>) -> Result<Hits, Error>;

/// How often [`OnFault::Recover`] computes a row again.
const RETRIES: usize = 3;

/// Each of `count` rows, as a hit of this thread.
#[cold]
pub(crate) fn all_rows(count: usize, cause: Cause) -> Hits {
    Hits { rows: (0..count).map(|row| (row, cause)).collect(), cpus: Vec::from_iter(current_cpu()) }
}

/// Runs `attempt` on rows `0..count`, and again after a fault if `options` say so. `digest` reads
/// all the caller's input, and where the output is. Both get `state`.
#[inline]
pub(crate) fn checked<S>(
    (operator, options): (Operator, &Options),
    count: usize,
    mut state: S,
    digest: impl Fn(&S) -> u32,
    attempt: impl Fn(&mut S, Range<usize>) -> Result<Hits, Error>,
) -> Result<Verdict, Error> {
    let before = options.digests_input().then(|| digest(&state));
    let hits = attempt(&mut state, 0..count)?;
    let verdict = match hits.is_empty() {
        true if options.check != Check::Strict => return Ok(options.passed()),
        true => Verdict::Clean,
        false => {
            let retry = &mut |rows| attempt(&mut state, rows);
            Verdict::Recovered(recover(operator, options.on_fault, count, &hits, retry)?)
        }
    };
    if before.is_some_and(|before| before != digest(black_box(&state))) {
        return Err(changed_input(operator, count).into());
    }
    Ok(verdict)
}

/// The fault of a call whose input is no longer what it was at the start.
#[cold]
pub(crate) fn changed_input(operator: Operator, count: usize) -> Fault {
    Fault::of_rows(operator, &all_rows(count, Cause::Arguments), Persistence::Persistent)
}

/// Responds to the hits of a first attempt on `count` rows. Returns the fault that it recovered
/// from, or else the one that remains.
#[cold]
pub(crate) fn recover(
    operator: Operator,
    on_fault: OnFault,
    count: usize,
    first: &Hits,
    attempt: Attempt<'_>,
) -> Result<Fault, Fault> {
    if on_fault == OnFault::Report {
        return Err(Fault::of_rows(operator, first, Persistence::Unknown));
    }
    let (mut last, mut cpus) = (None, first.cpus.clone());
    for _ in 0..RETRIES {
        let rows = &last.as_ref().unwrap_or(first).rows;
        if rows.is_cut() {
            // Without the whole list, nothing says which rows to compute again.
            let failed = last.as_ref().unwrap_or(first);
            return Err(Fault { cpus, ..Fault::of_rows(operator, failed, Persistence::Unknown) });
        }
        let runs = || rows.listed().chunk_by(|a, b| a.0 + 1 == b.0);
        let hit = || runs().map(|run| run[0].0..run[0].0 + run.len());
        let mut left = again(hit(), attempt);
        if left.is_empty() {
            // A store to a wrong address leaves one row unwritten, and may spoil another that has
            // already passed its check.
            let starts = [0].into_iter().chain(hit().map(|run| run.end));
            let ends = hit().map(|run| run.start).chain([count]);
            left = again(starts.zip(ends).map(|(start, end)| start..end), attempt);
        }
        cpus.append(&mut left.cpus);
        cpus.sort_unstable();
        cpus.dedup();
        if left.is_empty() {
            return Ok(Fault { cpus, ..Fault::of_rows(operator, first, Persistence::Transient) });
        }
        last = Some(left);
    }
    let left = last.as_ref().unwrap_or(first);
    Err(Fault { cpus, ..Fault::of_rows(operator, left, Persistence::Persistent) })
}

/// The hits of another attempt on each of `runs`.
pub(crate) fn again(runs: impl Iterator<Item = Range<usize>>, attempt: Attempt<'_>) -> Hits {
    let mut hits = Hits::default();
    for run in runs.filter(|run| !run.is_empty()) {
        // The first attempt accepted these arguments, so a refusal means that they have changed.
        let found = attempt(run.clone()).unwrap_or_else(|_| all_rows(run.len(), Cause::Arguments));
        hits.rows.append(found.rows, |(row, cause)| (run.start + row, cause));
        hits.add_cpus(found.cpus);
    }
    hits
}

/// What a kernel gave for validated arguments. It refuses those only if a fault has changed them,
/// and then this is `None`, as it is for failures that it could not list. Scratch memory that is short
/// is no fault.
#[inline]
pub(crate) fn unless_refused<T>(
    result: Result<T, abft_kernels::Error>,
) -> Result<Option<T>, Error> {
    match result {
        Err(error @ abft_kernels::Error::Memory(_)) => Err(error.into()),
        other => Ok(other.ok()),
    }
}

/// Runs `call`, and makes sure that an [`Error::Input`] is the caller's mistake. It is one only if
/// the stored values that validation relies on are `intact`, and a second call is refused in the
/// same words. `count` is the number of rows of a call whose arguments are right.
///
/// Every operator's call goes through here, so this is also where it starts to round to nearest.
#[inline]
pub(crate) fn with_second_opinion(
    operator: Operator,
    (count, intact): (impl Fn() -> usize, impl Fn() -> bool),
    mut call: impl FnMut() -> Result<Verdict, Error>,
) -> Result<Verdict, Error> {
    let mut call = || FloatMode::nearest(&mut call);
    match call() {
        Err(Error::Input(first)) => {
            std::hint::cold_path();
            let (cause, rows) = match intact().then(call) {
                Some(Err(Error::Input(second))) if second == first => return Err(first.into()),
                // Memory that was short a moment ago need not be so now.
                Some(second) if first.kind() == InputErrorKind::Limit => return second,
                Some(Err(Error::Input(_))) => (Cause::Bookkeeping, 0),
                Some(_) => (Cause::Bookkeeping, count()),
                None => (Cause::Parameters, 0),
            };
            let fault = Fault::of_rows(operator, &all_rows(rows, cause), Persistence::Unknown);
            Err(Fault { cause, ..fault }.into())
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::invalid;

    fn cause(intact: bool, results: [Option<u8>; 2]) -> Option<Cause> {
        let mut results = results.into_iter();
        let call = || {
            results.next().unwrap().map_or(Ok(Verdict::Clean), |at| Err(invalid!(Index, "{at}")))
        };
        match with_second_opinion(Operator::Linear, (|| 1, || intact), call) {
            Err(Error::Fault(fault)) => Some(fault.cause),
            Err(Error::Input(_)) => None,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_refusal_blames_the_caller_only_if_it_repeats_on_an_intact_operator() {
        assert_eq!(cause(true, [Some(1), Some(1)]), None);
        assert_eq!(cause(true, [Some(1), Some(2)]), Some(Cause::Bookkeeping));
        assert_eq!(cause(true, [Some(1), None]), Some(Cause::Bookkeeping));
        assert_eq!(cause(false, [Some(1), Some(1)]), Some(Cause::Parameters));
    }
}
