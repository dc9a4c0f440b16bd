//! Lookups in any number of tables, whose outputs lie side by side. They go to the pooling kernels
//! in one call, with those kernels' own checks.
//!
//! A *feature* is one bag for each request. Consecutive features that get their ids in the same way
//! are a *group*. The kernels read jagged ids where the caller has them, and all others from a copy.
//!
//! A *sequence* is a feature with many single ids for each request, and has a step to itself.
//!
//! The words are the number of groups, the groups, and then the features.

use super::ids::Formulas;
use super::io::{Call, Hit, Io, Reader, Stop};
use super::rows::{self, Run};
use super::staging::Staging;
use crate::error::invalid;
use crate::part::Part;
use crate::program::{Head, Holds, numbered};
use crate::{Cause, Error};
use abft_kernels::Failures;
use abft_kernels::pool::Destination;
use abft_kernels::pool::plumbing::{
    self as pool, Arrangement, Batch, Division, Ints, Lookups, Scaling, Span,
};
use abft_ops::{Bags, EmbeddingBag, plumbing};
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;

numbered! {
    /// How a group gets its ids.
    Form { Jagged, Single, Padded, Sequence }
}

/// In place of an input that a group does not have.
pub(crate) const NO_INPUT: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Group {
    pub(crate) form: u32,
    /// The number of its features.
    pub(crate) features: u32,
    pub(crate) mean: u32,
    /// The input with the offsets or the lengths of jagged bags, and that with the weights.
    pub(crate) bags: u32,
    pub(crate) weights: u32,
    /// The ids in a bag that is not jagged or in a sequence, and the distance between them and between their weights.
    pub(crate) len: u32,
    pub(crate) steps: [u32; 2],
    /// Whether an id is padding, and its low and high half.
    pub(crate) padding: [u32; 3],
    /// Whether its ids have formulas.
    pub(crate) computed: u32,
    /// Whether a negative id counts from the end of its table.
    pub(crate) from_end: u32,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Feature {
    pub(crate) part: u32,
    /// The input with its ids, or the first that their formulas read.
    pub(crate) ids: u32,
    /// Its position among jagged features. Otherwise, where its first id and its first weight are
    /// among those of a request. For computed ids, the first is where their formulas start.
    pub(crate) places: [u32; 2],
}

impl Group {
    /// The bags that one of its features has for so many requests.
    #[inline(always)]
    pub(super) fn bags_of(&self, requests: usize) -> usize {
        if Form::of(self.form) == Form::Sequence { requests * self.len as usize } else { requests }
    }

    pub(super) fn padding(&self) -> Option<i64> {
        let [exists, low, high] = self.padding;
        (exists != 0).then_some((u64::from(high) << 32 | u64::from(low)).cast_signed())
    }
}

/// Each group of a step, with its features.
#[inline(always)]
pub(super) fn groups(words: &[u32]) -> impl Iterator<Item = (&Group, &[Feature])> {
    let (groups, features) = words[1..].split_at(words[0] as usize * size_of::<Group>() / 4);
    let mut features: &[Feature] = bytemuck::cast_slice(features);
    bytemuck::cast_slice(groups).iter().map(move |group: &Group| {
        (group, features.split_off(..group.features as usize).unwrap_or_default())
    })
}

#[inline(always)]
fn table<'a>(call: &Call<'a>, feature: &Feature) -> Option<&'a EmbeddingBag<'a>> {
    if let Part::Table(stored) = &call.parts[feature.part as usize] {
        Some(&stored.table)
    } else {
        None
    }
}

/// What is added to a negative id of this feature.
#[inline(always)]
pub(super) fn wrap_of(call: &Call<'_>, group: &Group, feature: &Feature) -> i64 {
    let table = (group.from_end != 0).then(|| table(call, feature)).flatten();
    table.map_or(0, |table| plumbing::id_range(table).end)
}

#[inline(always)]
pub(super) fn wrapped(id: i64, wrap: i64) -> i64 {
    if id < 0 { id + wrap } else { id }
}

/// The offsets of all bags of a jagged group.
#[inline(always)]
fn offsets<'a>(call: &Call<'a>, group: &Group) -> Ints<'a> {
    let rule = &call.program.inputs()[group.bags as usize];
    if Holds::of(rule.holds) != Holds::Lengths {
        return call.input(group.bags).ints();
    }
    Ints::I64(
        &call.offsets[rule.before as usize * (call.batch + 1)..]
            [..=rule.size as usize * call.batch],
    )
}

/// Calls `each` with the arrays of every group.
#[inline(always)]
fn each_lookups<'a>(
    words: &[u32],
    read: &Reader<'a>,
    staging: &'a Staging,
    mut each: impl FnMut(Lookups<'a>),
) {
    let (call, mut staged) = (read.call, staging.groups(read.requests));
    for (group, features) in groups(words) {
        let mut lookups = if Form::of(group.form) == Form::Jagged {
            let count = call.program.inputs()[group.bags as usize].size as usize * call.batch;
            let ids = call.input(features[0].ids).ints();
            let weights = (group.weights != NO_INPUT).then(|| call.input(group.weights).floats());
            let padding = group.padding().map(|id| id as usize);
            Lookups {
                weights,
                padding,
                ..Lookups::new(ids, Division::Offsets(offsets(call, group)), count)
            }
        } else {
            staged(group)
        };
        lookups.scaling = if group.mean != 0 { Scaling::Mean } else { Scaling::None };
        each(lookups);
    }
}

/// The bags from `first` on, one for each of `count` requests.
#[inline(always)]
fn span(lookups: &Lookups<'_>, first: usize, count: usize) -> Span {
    let position = |bag: usize| match lookups.division {
        Division::Offsets(offsets) => {
            offsets.get(bag).map_or(lookups.indices.len(), |at| at as usize)
        }
        _ => bag,
    };
    Span { first, count, start: position(first), stop: position(first + count) }
}

/// Calls `each` with every feature as the kernels take it, and returns whether all have a table.
#[inline(always)]
fn each_feature<'a>(
    words: &[u32],
    read: &Reader<'a>,
    lookups: &'a [Lookups<'a>],
    mut each: impl FnMut(pool::Feature<'a>),
) -> bool {
    for ((group, features), lookups) in groups(words).zip(lookups) {
        for (position, feature) in features.iter().enumerate() {
            let first = match Form::of(group.form) {
                Form::Jagged => feature.places[0] as usize * read.call.batch + read.first,
                Form::Single | Form::Padded | Form::Sequence => position * read.requests,
            };
            let Some(table) = table(read.call, feature) else { return false };
            each(plumbing::feature(
                table,
                lookups,
                span(lookups, first, group.bags_of(read.requests)),
            ));
        }
    }
    true
}

/// Whether both point at the same arrays, and read them in the same way.
#[inline(always)]
fn is_same(a: &Lookups<'_>, b: &Lookups<'_>) -> bool {
    let ints = |it: Ints<'_>| (it.bytes().as_ptr(), it.len(), matches!(it, Ints::I64(_)));
    let key = |it: &Lookups<'_>| {
        let offsets =
            if let Division::Offsets(offsets) = it.division { Some(ints(offsets)) } else { None };
        let mean = matches!(it.scaling, Scaling::Mean);
        (ints(it.indices), offsets, it.weights.map(<[f32]>::as_ptr), mean, it.padding)
    };
    key(a) == key(b)
}

/// An empty list in the memory of another, whose items differ only in a lifetime.
fn recycle<'b>(mut list: Vec<Lookups<'_>>) -> Vec<Lookups<'b>> {
    list.clear();
    list.into_iter().map(|_| unreachable!("the list is empty")).collect()
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    for run in rows::runs(head, [0; 2], io.read.requests) {
        pool_run(head, words, io, &run)?;
    }
    rows::join_digests(head, io);
    Ok(())
}

/// The reader of a run's requests. A lookup reads only inputs.
#[inline(always)]
fn reader_of<'a>(head: &Head, read: &Reader<'a>, run: &Run) -> Reader<'a> {
    let each = head.rows as usize;
    Reader { first: read.first + run.rows.start / each, requests: run.rows.len() / each, ..*read }
}

#[inline(always)]
fn pool_run(head: &Head, words: &[u32], io: &mut Io<'_>, run: &Run) -> Result<(), Stop> {
    let (read, work) = (&reader_of(head, &io.read, run), &mut *io.work);
    work.staging.fill(words, read)?;
    let mut lookups = recycle(std::mem::take(&mut work.lookups));
    each_lookups(words, read, &work.staging, |group| lookups.push(group));
    let (out, stride) = run.out(head, io.out);
    let (out, stride) = (bytemuck::cast_slice_mut(out), stride / 4);
    let pooled = pool::with_features(|features| {
        if !each_feature(words, read, &lookups, |feature| features.push(feature)) {
            return Err(Stop::Lost);
        }
        let batch = Batch::new(read.call.kernels, features, Arrangement::SideBySide)?;
        if !read.call.checks() {
            return Ok((batch.run(Destination::F32(out), stride)?, true));
        }
        let hits = batch.run_digesting((out, stride), &mut work.digests[run.rows.clone()])?;

        // The groups and the features are copies, so they are checked after their use.
        let (head, words, all, run) = black_box((head, words, &io.read, run));
        let (read, mut same) = (&reader_of(head, all, run), true);
        let (mut groups, mut features) = (lookups.iter(), batch.features().iter());
        each_lookups(words, read, &work.staging, |it| {
            same &= groups.next().is_some_and(|used| is_same(used, &it))
        });
        each_feature(words, read, &lookups, |it| {
            same &= features.next().is_some_and(|used| used.is_same(&it))
        });
        Ok((hits, same && features.next().is_none()))
    });
    work.lookups = recycle(lookups);
    let (hits, same) = pooled?;
    for hit in hits {
        let own =
            Hit::new(head, read.first + hit.bag / head.rows as usize, plumbing::cause_of(&hit));
        io.hits.push(Hit { feature: Some(hit.feature), ..own });
    }
    let (head, words, all, run) = black_box((head, words, &io.read, run));
    if read.call.checks() && !(same && work.staging.is_true(words, &reader_of(head, all, run))) {
        (0..io.read.requests).for_each(|request| io.fail(head, request, Cause::Bookkeeping));
    }
    Ok(())
}

/// The ids of one bag, each with its position in its input. A computed one has that of the first
/// value that it reads.
fn bag(call: &Call<'_>, (group, feature): (&Group, &Feature), request: usize) -> Vec<(usize, i64)> {
    let counts = |&(_, id): &(usize, i64)| Some(id) != group.padding();
    if group.computed != 0 {
        let mut formulas = Formulas::from(call, feature.places[0]);
        let next = |_| {
            let [input, place] = formulas.terms.iter().find_map(|it| it.source()).unwrap_or([0; 2]);
            let size = call.program.inputs()[input as usize].size as usize;
            (request * size + place as usize, formulas.next::<1>(request)[0])
        };
        return (0..group.len).map(next).filter(counts).collect();
    }
    let (ids, place) = (call.input(feature.ids).ints(), feature.places[0] as usize);
    let (start, len, step) = if Form::of(group.form) == Form::Jagged {
        let lookups = Lookups::new(ids, Division::Offsets(offsets(call, group)), 0);
        let positions = span(&lookups, place * call.batch + request, 1).positions();
        (positions.start, positions.len(), 1)
    } else {
        let size = call.program.inputs()[feature.ids as usize].size as usize;
        (request * size + place, group.len as usize, group.steps[0] as usize)
    };
    let positions = (0..len).map(|at| start + at * step);
    positions.map_while(|at| Some((at, ids.get(at)?))).filter(counts).collect()
}

fn features(words: &[u32]) -> impl Iterator<Item = (&Group, &Feature)> {
    groups(words).flat_map(|(group, features)| features.iter().map(move |feature| (group, feature)))
}

/// Names the first id of the call that is outside a table of this step. `tables` has the name of
/// each part.
#[cold]
pub(crate) fn validate_ids(words: &[u32], call: &Call<'_>, tables: &[String]) -> Result<(), Error> {
    for it @ (group, feature) in features(words) {
        let Some(valid) = table(call, feature).map(plumbing::id_range) else { continue };
        let wrap = wrap_of(call, group, feature);
        for request in 0..call.batch {
            if let Some((at, id)) =
                bag(call, it, request).into_iter().find(|it| !valid.contains(&wrapped(it.1, wrap)))
            {
                let input =
                    call.program.name(&call.program.header().input_names, feature.ids as usize);
                let has = if group.computed == 0 { "has" } else { "gives" };
                return Err(invalid!(
                    Index,
                    "input {input:?} {has} the id {id} at position {at}, for request {request}, but table {:?} \
                     takes {}..{}",
                    tables[feature.part as usize],
                    -wrap,
                    valid.end
                ));
            }
        }
    }
    Ok(())
}

/// The corrupted rows among those that one feature of this step reads for some requests.
#[cold]
pub(crate) fn corrupted_rows(
    words: &[u32],
    call: &Call<'_>,
    feature: usize,
    requests: &[usize],
) -> Vec<usize> {
    let Some(it) = features(words).nth(feature) else { return Vec::new() };
    let Some(table) = table(call, it.1) else { return Vec::new() };
    let (ids, wrap) =
        (requests.iter().flat_map(|&request| bag(call, it, request)), wrap_of(call, it.0, it.1));
    let ids = Failures::from_iter(ids.map(|(_, id)| wrapped(id, wrap)));
    match table.run(Bags::with_starts(ids.listed(), &[0]), &mut vec![0.0_f32; table.format().dim]) {
        Err(abft_ops::Error::Fault(fault)) => fault.stored_rows,
        _ => Vec::new(),
    }
}
