//! The copy of ids that are not jagged, in the form that the pooling kernels read: feature by
//! feature, and without padding. After its use it is compared with the caller's ids again.

use super::ids::Formulas;
use super::io::Reader;
use super::lookup::{Feature, Form, Group, NO_INPUT, groups, wrap_of, wrapped};
use crate::Error;
use crate::error::grow;
use abft_kernels::pool::plumbing::{Division, Ints, Lookups};

#[derive(Default)]
pub(crate) struct Staging {
    ids: Vec<i64>,
    /// As bits, at the places of their ids.
    weights: Vec<u32>,
    offsets: Vec<i64>,
}

/// The room that a group takes among the ids, and among the offsets.
#[inline(always)]
fn room(group: &Group, requests: usize) -> [usize; 2] {
    let bags = group.features as usize * group.bags_of(requests);
    match Form::of(group.form) {
        Form::Jagged => [0, 0],
        Form::Single | Form::Sequence => [bags, 0],
        Form::Padded => [bags * group.len as usize, bags + 1],
    }
}

/// Stores `value`, or with `COMPARE` notes whether it is there.
#[inline(always)]
fn put<T: PartialEq, const COMPARE: bool>(slot: &mut T, value: T, same: &mut bool) {
    if COMPARE { *same &= *slot == value } else { *slot = value }
}

impl Staging {
    /// Copies the ids of a lookup step.
    #[inline]
    pub(super) fn fill(&mut self, words: &[u32], read: &Reader<'_>) -> Result<(), Error> {
        let add = |[a, b]: [usize; 2], [c, d]: [usize; 2]| [a + c, b + d];
        let [ids, offsets] =
            groups(words).map(|(group, _)| room(group, read.requests)).fold([0; 2], add);
        if ids > 0 {
            grow(&mut self.ids, ids)?;
            grow(&mut self.weights, if offsets > 0 { ids } else { 0 })?;
            grow(&mut self.offsets, offsets)?;
            self.walk::<false>(words, read);
        }
        Ok(())
    }

    /// Whether it holds what [`Staging::fill`] would write now.
    #[inline]
    pub(super) fn is_true(&mut self, words: &[u32], read: &Reader<'_>) -> bool {
        self.walk::<true>(words, read)
    }

    /// A function that gives the arrays of each group that is not jagged, when called on those in order.
    #[inline(always)]
    pub(super) fn groups<'a>(&'a self, requests: usize) -> impl FnMut(&Group) -> Lookups<'a> {
        let mut next = [0; 2];
        move |group| {
            let ([start, first], [len, count]) = (next, room(group, requests));
            next = [start + len, first + count];
            if Form::of(group.form) != Form::Padded {
                return Lookups::new(Ints::I64(&self.ids[start..][..len]), Division::Singles, len);
            }
            let offsets = &self.offsets[first..][..count];
            let used = start..start + len.min(offsets[count - 1] as usize);
            let weights = (group.weights != NO_INPUT)
                .then(|| bytemuck::cast_slice(&self.weights[used.clone()]));
            let ids = Ints::I64(&self.ids[used]);
            Lookups {
                weights,
                ..Lookups::new(ids, Division::Offsets(Ints::I64(offsets)), count - 1)
            }
        }
    }

    fn walk<const COMPARE: bool>(&mut self, words: &[u32], read: &Reader<'_>) -> bool {
        let (mut start, mut first, mut same) = (0, 0, true);
        for (group, features) in groups(words) {
            let [len, count] = room(group, read.requests);
            let ids = &mut self.ids[start..][..len];
            match Form::of(group.form) {
                Form::Jagged => {}
                Form::Single if group.computed != 0 => {
                    same &= computed_singles::<COMPARE>((group, features), read, ids);
                }
                Form::Single => same &= singles::<COMPARE>((group, features), read, ids),
                Form::Sequence => same &= sequence::<COMPARE>((group, &features[0]), read, ids),
                Form::Padded => {
                    let (weights, offsets) =
                        (&mut self.weights[start..][..len], &mut self.offsets[first..][..count]);
                    same &= padded::<COMPARE>((group, features), read, (ids, weights), offsets);
                }
            }
            (start, first) = (start + len, first + count);
        }
        same
    }
}

/// Where the value at `place` of the slice's first request is in an input, and the values of a request.
#[inline(always)]
fn locate(read: &Reader<'_>, input: u32, place: u32) -> (usize, usize) {
    let size = read.call.program.inputs()[input as usize].size as usize;
    (read.first * size + place as usize, size)
}

#[inline(always)]
fn singles<const COMPARE: bool>(
    (group, features): (&Group, &[Feature]),
    read: &Reader<'_>,
    ids: &mut [i64],
) -> bool {
    let mut same = true;
    for (position, feature) in features.iter().enumerate() {
        let ((start, size), from) =
            (locate(read, feature.ids, feature.places[0]), read.call.input(feature.ids).ints());
        let wrap = wrap_of(read.call, group, feature);
        for (request, slot) in
            ids[position * read.requests..][..read.requests].iter_mut().enumerate()
        {
            let id = from.get(start + request * size).unwrap_or(i64::MIN);
            put::<_, COMPARE>(slot, wrapped(id, wrap), &mut same);
        }
    }
    same
}

fn computed_singles<const COMPARE: bool>(
    (group, features): (&Group, &[Feature]),
    read: &Reader<'_>,
    ids: &mut [i64],
) -> bool {
    let mut same = true;
    for (feature, own) in features.iter().zip(ids.chunks_mut(read.requests)) {
        let wrap = wrap_of(read.call, group, feature);
        Formulas::from(read.call, feature.places[0]).next_for_all(read, |request, id| {
            put::<_, COMPARE>(&mut own[request], wrapped(id, wrap), &mut same);
        });
    }
    same
}

fn sequence<const COMPARE: bool>(
    (group, feature): (&Group, &Feature),
    read: &Reader<'_>,
    ids: &mut [i64],
) -> bool {
    let (wrap, step, mut same) =
        (wrap_of(read.call, group, feature), group.steps[0] as usize, true);
    let ((start, size), from) =
        (locate(read, feature.ids, feature.places[0]), read.call.input(feature.ids).ints());
    for (request, own) in ids.chunks_mut(group.len as usize).enumerate() {
        let mut formulas =
            (group.computed != 0).then(|| Formulas::from(read.call, feature.places[0]));
        for (at, slot) in own.iter_mut().enumerate() {
            let id = match &mut formulas {
                Some(formulas) => formulas.next::<1>(read.first + request)[0],
                None => from.get(start + request * size + at * step).unwrap_or(i64::MIN),
            };
            put::<_, COMPARE>(slot, wrapped(id, wrap), &mut same);
        }
    }
    same
}

#[inline(always)]
fn padded<const COMPARE: bool>(
    (group, features): (&Group, &[Feature]),
    read: &Reader<'_>,
    (ids, weights): (&mut [i64], &mut [u32]),
    offsets: &mut [i64],
) -> bool {
    let (mut same, mut used, padding) = (true, 0, group.padding());
    let [id_step, weight_step] = group.steps.map(|step| step as usize);
    put::<_, COMPARE>(&mut offsets[0], 0, &mut same);
    for (feature, ends) in features.iter().zip(offsets[1..].chunks_mut(read.requests)) {
        let ((start, size), from) =
            (locate(read, feature.ids, feature.places[0]), read.call.input(feature.ids).ints());
        let factors = (group.weights != NO_INPUT).then(|| {
            (
                locate(read, group.weights, feature.places[1]),
                read.call.input(group.weights).floats(),
            )
        });
        let wrap = wrap_of(read.call, group, feature);
        for (request, end) in ends.iter_mut().enumerate() {
            let mut formulas =
                (group.computed != 0).then(|| Formulas::from(read.call, feature.places[0]));
            for at in 0..group.len as usize {
                let id = match &mut formulas {
                    Some(formulas) => formulas.next::<1>(read.first + request)[0],
                    None => from.get(start + request * size + at * id_step).unwrap_or(i64::MIN),
                };
                if Some(id) == padding {
                    continue;
                }
                put::<_, COMPARE>(&mut ids[used], wrapped(id, wrap), &mut same);
                if let Some(((start, size), factors)) = factors {
                    let factor = factors[start + request * size + at * weight_step];
                    put::<_, COMPARE>(&mut weights[used], factor.to_bits(), &mut same);
                }
                used += 1;
            }
            put::<_, COMPARE>(end, used as i64, &mut same);
        }
    }
    same
}
