//! Drafts lookups, and joins those whose outputs lie side by side into one step.

use super::draft::{Draft, Drafts, Tensor};
use super::ids::{Ids, Source};
use super::view::View;
use crate::Error;
use crate::error::ensure;
use crate::program::{INPUT, Kind, words_of};
use crate::steps::lookup::{Feature, Form, Group, NO_INPUT};
use bytemuck::Zeroable;
use std::collections::BTreeMap;
use std::sync::Arc;

const CHECK: &str = "row CRCs, and sums or computed twice";

/// One feature, and a group of just that.
#[derive(Clone)]
pub(super) struct Lookup {
    pub(super) name: Arc<str>,
    group: Group,
    feature: Feature,
    /// The bytes of its table.
    stored: usize,
}

/// A node that reads a table, which is `part` and has `stored` bytes. Its output has this `shape`.
pub(super) struct Site<'a> {
    pub(super) name: &'a str,
    pub(super) part: usize,
    pub(super) stored: usize,
    pub(super) shape: &'a [usize],
    pub(super) mean: bool,
    pub(super) from_end: bool,
}

impl Site<'_> {
    fn group(&self, form: Form, padding: Option<i64>) -> Group {
        let (form, mean, bits) =
            (form as u32, self.mean.into(), padding.unwrap_or(0).cast_unsigned());
        Group {
            form,
            features: 1,
            mean,
            from_end: self.from_end.into(),
            bags: NO_INPUT,
            weights: NO_INPUT,
            len: 1,
            padding: [padding.is_some().into(), bits as u32, (bits >> 32) as u32],
            ..Group::zeroed()
        }
    }
}

impl Drafts {
    /// `describe` gives the group, the input and the places of each feature. A bag has `len` ids.
    fn add_lookups(
        &mut self,
        (site, len): (&Site<'_>, usize),
        describe: impl Fn(&mut Self, usize) -> Result<(Group, usize, [usize; 2]), Error>,
    ) -> Result<View, Error> {
        let (out, name) = (self.tensor(4, site.shape), Arc::<str>::from(site.name));
        let count = out.len() / site.shape[site.shape.len() - 1];
        // A thread stages the ids of a whole slice, so they count too.
        self.reserve(count.saturating_mul(size_of::<Lookup>() + 4 * len))?;
        let lookup = |at| {
            let (group, ids, places) = describe(self, at)?;
            let feature = Feature {
                part: site.part as u32,
                ids: ids as u32,
                places: places.map(|place| place as u32),
            };
            Ok(Lookup { name: name.clone(), group, feature, stored: site.stored })
        };
        let lookups = (0..count).map(lookup).collect::<Result<_, Error>>()?;
        let mut draft = Draft::new(Kind::Lookup, site.name, ("", CHECK), &out, 1);
        draft.info.multiply_adds = len * out.len();
        self.push(Draft { lookups, nanoseconds: len * (10 * count + out.len() / 16), ..draft })?;
        Ok(out)
    }

    pub(super) fn embedding(&mut self, site: &Site<'_>, ids: Ids<'_>) -> Result<View, Error> {
        /// From so many ids on, those of one request are enough for the kernel's loop.
        const LEAST_TOKENS: usize = 16;
        let count = ids.shape().iter().product();
        if count >= LEAST_TOKENS {
            return self.sequence(site, ids, count);
        }
        self.add_lookups((site, 1), |drafts, at| {
            let Source { input, start, step } = drafts.source(ids, at..at + 1)?;
            let group = Group { computed: step.is_none().into(), ..site.group(Form::Single, None) };
            Ok((group, input, [start, 0]))
        })
    }

    /// One feature with a row for each of `count` ids. It is a step of its own.
    fn sequence(&mut self, site: &Site<'_>, ids: Ids<'_>, count: usize) -> Result<View, Error> {
        let (out, Source { input, start, step }) =
            (self.tensor(4, site.shape), self.source(ids, 0..count)?);
        let group = Group {
            len: count as u32,
            steps: [step.unwrap_or(0) as u32, 0],
            computed: step.is_none().into(),
            ..site.group(Form::Sequence, None)
        };
        let feature =
            Feature { part: site.part as u32, ids: input as u32, places: [start as u32, 0] };
        let lookups = vec![Lookup { name: site.name.into(), group, feature, stored: site.stored }];
        let mut draft = Draft::new(Kind::Lookup, site.name, ("", CHECK), &out, count);
        draft.info.multiply_adds = out.len();
        self.push(Draft { lookups, nanoseconds: 10 * count + out.len() / 16, ..draft })?;
        Ok(out)
    }

    pub(super) fn padded_bag(
        &mut self,
        site: &Site<'_>,
        (ids, weights): (Ids<'_>, Option<&View>),
        padding: Option<i64>,
    ) -> Result<View, Error> {
        let given = weights.is_none_or(|weights| weights.place.space == INPUT);
        ensure!(given, Value, "the weights are computed, but must be an input or a slice of one");
        let last = ids.shape().len() - 1;
        let (len, factors) = (ids.shape()[last], weights.map(|weights| weights.without(last)));
        self.add_lookups((site, len), |drafts, at| {
            let Source { input, start, step } = drafts.source(ids, at * len..(at + 1) * len)?;
            let (weights, first, weight_step) = factors
                .as_ref()
                .map_or((NO_INPUT, 0, 0), |(it, axis)| (it.place.start, it.position(at), axis.1));
            let group = Group {
                weights,
                len: len as u32,
                steps: [step.unwrap_or(0) as u32, weight_step as u32],
                computed: step.is_none().into(),
                ..site.group(Form::Padded, padding)
            };
            Ok((group, input, [start, first]))
        })
    }

    /// `ids`, `bags` and `weights` are inputs.
    pub(super) fn jagged_bag(
        &mut self,
        site: &Site<'_>,
        (ids, bags, weights): (usize, usize, Option<usize>),
        (feature, padding): (usize, Option<i64>),
    ) -> Result<View, Error> {
        let weights = weights.map_or(NO_INPUT, |weights| weights as u32);
        let group = Group { bags: bags as u32, weights, ..site.group(Form::Jagged, padding) };
        self.add_lookups((site, 1), |_, _| Ok((group, ids, [feature, 0])))
    }
}

/// Puts the lookups that are part of no concatenation side by side in one new tensor. It is never an
/// output, and they read no tensor, so none of them reads what it writes.
fn house_the_others(drafts: &mut Drafts) {
    /// So much of a request can still stay in the second-level cache for a slice.
    const MOST_BYTES: usize = 1 << 20;
    let mut home = None;
    for step in drafts.steps.iter().filter(|step| !step.lookups.is_empty()) {
        let (id, tensors) = (step.head.out.start as usize, &mut drafts.tensors);
        if tensors[id].home.is_some() || tensors[id].has_rows {
            continue;
        }
        let roomy = home.filter(|&home: &usize| tensors[home].bytes < MOST_BYTES);
        let shared = *home.insert(roomy.unwrap_or(tensors.len()));
        if roomy.is_none() {
            tensors.push(Tensor { bytes: 0, has_rows: false, writer: None, home: None });
        }
        tensors[id].home = Some((shared, tensors[shared].bytes));
        tensors[shared].bytes += tensors[id].bytes;
    }
}

/// Joins the lookups whose outputs lie side by side. They read only inputs, so the joined step can
/// run at the time of the first of them.
pub(super) fn join(mut drafts: Drafts) -> Drafts {
    house_the_others(&mut drafts);
    let lookups = drafts.steps.iter().enumerate().filter(|(_, step)| !step.lookups.is_empty());
    let by_place = BTreeMap::from_iter(lookups.map(|(at, step)| {
        let out = drafts.resolve(step.head.out);
        ((out.start, out.offset), (at, out))
    }));
    let mut steps = Vec::from_iter(std::mem::take(&mut drafts.steps).into_iter().map(Some));
    let mut joined: Vec<(usize, Draft)> = Vec::new();
    for (at, out) in by_place.into_values() {
        let mut step = steps[at].take().expect("each step has one place");
        step.head.out = out;
        match joined.last_mut() {
            Some((first, last))
                if last.head.out.start == out.start
                    && last.head.rows.max(step.head.rows) == 1
                    && last.head.out.offset + last.head.width == out.offset =>
            {
                *first = at.min(*first);
                last.head.width += step.head.width;
                last.nanoseconds += step.nanoseconds;
                last.info.multiply_adds += step.info.multiply_adds;
                last.lookups.append(&mut step.lookups);
            }
            _ => joined.push((at, step)),
        }
    }
    for (at, step) in joined {
        steps[at] = Some(with_words(step));
    }
    drafts.steps = steps.into_iter().flatten().collect();
    drafts
}

/// Completes a step that has all its features.
fn with_words(mut step: Draft) -> Draft {
    let groups = Vec::from_iter(step.lookups.chunk_by(|a, b| a.group == b.group));
    step.words = vec![groups.len() as u32];
    for same in groups {
        step.words.extend(words_of(&Group { features: same.len() as u32, ..same[0].group }));
    }
    step.words.extend(step.lookups.iter().flat_map(|lookup| words_of(&lookup.feature)));

    let tables =
        BTreeMap::from_iter(step.lookups.iter().map(|lookup| (lookup.feature.part, lookup.stored)));
    let (count, info) = (step.lookups.len() * step.head.rows as usize, &mut step.info);
    if let [first, .., last] = &step.lookups[..]
        && first.name != last.name
    {
        info.name = format!("{} .. {}", first.name, last.name);
    }
    info.operation =
        format!("lookup of {count} in {} tables", tables.len()).replace(" 1 tables", " 1 table");
    (info.stored_bytes, info.output_bytes) =
        (tables.values().sum(), (step.head.rows * step.head.width) as usize);
    step
}
