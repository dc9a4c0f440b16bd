//! Gives each tensor a buffer for as long as it is needed, and verifies it at the end of that time.
//!
//! Nothing writes a buffer twice, so a flip in it stays there. If it still has its digest after its
//! last reader, every reader has seen the right bytes. No moment between two steps is left uncovered.

use super::Plan;
use super::draft::{Draft, Drafts, Tensor};
use super::writer::{self, Body};
use crate::error::ensure;
use crate::graph::Typed;
use crate::program::{
    CONSTANT, Entry, Header, KEPT, Kind, OutputRule, Place, TEMPORARY, TENSOR, words_of,
};
use crate::protected::Protected;
use crate::{Error, Model};
use abft_kernels::Kernels;
use bytemuck::Zeroable;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// What lies between the steps of a slice should stay in the second-level cache, beside the weights
/// that stream through it.
const SLICE_BYTES: usize = 768 << 10;

/// The life of a tensor that is a part of no other.
#[derive(Clone, Default)]
struct Life {
    /// The steps that write it, and the last that reads it.
    writers: Vec<usize>,
    last_read: Option<usize>,
    is_output: bool,
    place: Option<Place>,
}

/// The buffers of one memory, in bytes for each request.
#[derive(Default)]
struct Memory {
    end: usize,
    /// Where the free ones of each size start.
    free: BTreeMap<u32, Vec<u32>>,
    slots: u32,
}

impl Memory {
    fn allocate(&mut self, space: u32, tensor: &Tensor) -> Result<Place, Error> {
        // With an odd number of cache lines, the requests of a tile do not compete for one cache set.
        let lines = tensor.bytes.div_ceil(64);
        let (pitch, size) = if tensor.has_rows {
            (tensor.bytes, 64 * lines)
        } else {
            (64 * (lines | 1), 64 * (lines | 1))
        };
        let (pitch, size) = (pitch as u32, size as u32);
        let reused = self
            .free
            .range_mut(size..)
            .next()
            .and_then(|(&size, starts)| Some((size, starts.pop()?)));
        let (size, start) = reused.unwrap_or((size, self.end as u32));
        if self.free.get(&size).is_some_and(Vec::is_empty) {
            self.free.remove(&size);
        }
        self.end = self.end.max(start as usize + size as usize);
        let most = Model::MAX_REQUEST_BYTES;
        ensure!(
            self.end <= most,
            Limit,
            "a request needs more working memory than the limit of {most} bytes"
        );
        Ok(Place { space, start, size, pitch, offset: 0 })
    }
}

fn lives(drafts: &Drafts) -> Vec<Life> {
    let mut lives = vec![Life::default(); drafts.tensors.len()];
    for (at, Draft { head, .. }) in drafts.steps.iter().enumerate() {
        lives[drafts.resolve(head.out).start as usize].writers.push(at);
        for place in head.operands.into_iter().filter(|place| place.space == TENSOR) {
            lives[drafts.resolve(place).start as usize].last_read = Some(at);
        }
    }
    for &tensor in &drafts.outputs {
        lives[drafts.resolve(Place::new(TENSOR, tensor)).start as usize].is_output = true;
    }
    lives
}

fn push_entry(entries: &mut Vec<u32>, kind: Kind, subject: u32) {
    entries.extend(words_of(&Entry {
        kind: kind as u32,
        len: size_of::<Entry>() as u32 / 4,
        subject,
    }));
}

pub(super) fn finish(graph: &Typed, drafts: Drafts, kernels: Kernels) -> Result<Plan, Error> {
    let (mut lives, mut memories) = (lives(&drafts), [Memory::default(), Memory::default()]);
    let barriers =
        Vec::from_iter((0..drafts.steps.len()).filter(|&at| drafts.steps[at].follows_barrier));
    let phase = |step: usize| barriers.partition_point(|&barrier| barrier <= step);
    let (mut entries, mut heads, mut constants) = (Vec::new(), Vec::new(), BTreeSet::new());
    // Where the head of the step that writes each tensor is.
    let mut writers = HashMap::new();

    for (at, draft) in drafts.steps.iter().enumerate() {
        let (mut head, root) = (draft.head, drafts.resolve(draft.head.out).start as usize);
        let life = &mut lives[root];
        let end = life.last_read.unwrap_or(0).max(life.writers[life.writers.len() - 1]);
        let space =
            if life.is_output || phase(life.writers[0]) < phase(end) { KEPT } else { TEMPORARY };
        let memory = &mut memories[space as usize];
        if life.place.is_none() {
            life.place = Some(memory.allocate(space, &drafts.tensors[root])?);
        }
        (head.slot, memory.slots) = (memory.slots, memory.slots + 1);
        if draft.follows_barrier {
            push_entry(&mut entries, Kind::Barrier, writers[&head.operands[0].start]);
        }
        writers.insert(head.out.start, entries.len() as u32);
        heads.push(entries.len() as u32);

        let mut touched = BTreeSet::new();
        for place in head.operands.iter_mut().chain([&mut head.out]) {
            match drafts.resolve(*place) {
                Place { space: CONSTANT, start, .. } => drop(constants.insert(start)),
                Place { space: TENSOR, start, offset, .. } => {
                    touched.insert(start as usize);
                    *place = Place {
                        offset,
                        ..lives[start as usize].place.expect("it is written before it is read")
                    };
                }
                _ => {}
            }
        }
        head.entry = Entry {
            len: (words_of(&head).len() + draft.words.len()) as u32,
            subject: at as u32,
            ..head.entry
        };
        entries.extend(words_of(&head).iter().chain(&draft.words));

        for life in touched.into_iter().map(|root| &lives[root]) {
            if life.last_read == Some(at) {
                let written = life.writers.iter().take_while(|&&writer| writer < at);
                written.for_each(|&writer| push_entry(&mut entries, Kind::Verify, heads[writer]));
            }
            if let Some(place) = life.place
                && !life.is_output
                && life.last_read.max(life.writers.last().copied()) == Some(at)
            {
                memories[place.space as usize]
                    .free
                    .entry(place.size)
                    .or_default()
                    .push(place.start);
            }
        }
    }

    let bytes = memories.each_ref().map(|memory| memory.end as u32);
    let nanoseconds =
        drafts.steps.iter().fold(0_usize, |sum, step| sum.saturating_add(step.nanoseconds));
    let header = Header {
        bytes,
        slots: memories.each_ref().map(|memory| memory.slots),
        most_rows: drafts
            .steps
            .iter()
            .filter(|it| Kind::of(it.head.entry.kind) != Kind::Map)
            .fold(1, |most, it| it.head.rows.max(most)),
        shared_steps: barriers.last().map_or(0, |&at| at as u32),
        nanoseconds: nanoseconds.try_into().unwrap_or(u32::MAX),
        slice: match SLICE_BYTES / (memories[0].end + memories[1].end) {
            fit @ ..12 => fit.max(1),
            fit => fit.min(48) / 12 * 12,
        } as u32,
        ..Header::zeroed()
    };
    let output = |&tensor: &usize| OutputRule {
        step: writers[&(tensor as u32)],
        size: drafts.tensors[tensor].bytes as u32 / 4,
    };
    let (outputs, constants) =
        (Vec::from_iter(drafts.outputs.iter().map(output)), Vec::from_iter(constants));
    let body = Body {
        outputs: &outputs,
        constants: &constants,
        scalars: &drafts.scalars,
        formulas: &drafts.formulas,
        entries: &entries,
    };
    Ok(Plan {
        words: Protected::copy(kernels, &writer::write(&graph.spec, header, &body))?,
        features: drafts.steps.iter().map(Draft::features).collect(),
        steps: drafts.steps.into_iter().map(|step| step.info).collect(),
        factors: drafts.factors,
        factor_parts: drafts.factor_parts,
    })
}
