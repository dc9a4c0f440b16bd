//! Runs the plan on a *slice*: a few requests, whose data stays in the cache from step to step.

use crate::error::{grow, zeroed};
use crate::program::{Entry, Head, KEPT, Kind, TEMPORARY, split};
use crate::steps::{self, Call, Hit, Io, Reader, Stop, Work};
use crate::{Cause, Error};
use abft_kernels::digest::Region;
use abft_kernels::{Buffer, Failures, with_local};
use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

/// The buffers of a slice, and for each step that writes one the digest of each request.
#[derive(Default)]
pub(super) struct Memory {
    bytes: Option<Buffer>,
    digests: Vec<i32>,
}

impl Memory {
    #[inline]
    fn reserve(&mut self, call: &Call<'_>, space: u32, requests: usize) -> Result<(), Error> {
        let header = call.program.header();
        let len = (header.bytes[space as usize] as usize).saturating_mul(requests);
        if self.bytes.as_ref().is_none_or(|bytes| bytes.len() < len) {
            std::hint::cold_path();
            self.bytes = None;
            self.bytes = Some(zeroed(len)?);
        }
        grow(&mut self.digests, header.slots[space as usize] as usize * requests)
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or_default()
    }

    /// The outputs of a step in a slice of `requests`, from the first on.
    #[inline(always)]
    pub(super) fn outputs(&self, head: &Head, requests: usize) -> &[u8] {
        &self.bytes()[head.out.start as usize * requests + head.out.offset as usize..]
    }

    /// The salted digests that they must have.
    #[inline(always)]
    pub(super) fn digests(&self, head: &Head, requests: usize) -> &[i32] {
        &self.digests[head.slot as usize * requests..][..requests]
    }
}

#[derive(Default)]
pub(super) struct Slice {
    /// Its first request, and their number.
    pub(super) first: usize,
    pub(super) requests: usize,
    /// The entry at which it goes on.
    pub(super) next: usize,
    pub(super) kept: Memory,
    pub(super) hits: Failures<Hit>,
    /// Why it has stopped, and at which step.
    pub(super) stop: Option<(Stop, u32)>,
}

#[derive(Default)]
struct Scratch {
    temporary: Memory,
    work: Work,
}

thread_local! {
    static SCRATCH: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

/// A call, with what only the executor needs of it.
pub(super) struct Job<'a> {
    pub(super) call: Call<'a>,
    /// A number that no recent attempt has had.
    pub(super) epoch: u32,
    /// For a profile, the nanoseconds of each step. Otherwise empty.
    pub(super) times: &'a [AtomicU64],
    #[cfg(feature = "inject")]
    pub(super) strike: Option<&'a crate::inject::Strike>,
}

impl Job<'_> {
    /// What is added to the digests of one step in one slice. Without it, a step that a wrong counter
    /// has skipped would leave old outputs beside their old digests, and one that has read the
    /// wrong requests would pass too.
    #[inline(always)]
    pub(super) fn salt(&self, head: &Head, first: usize, requests: usize) -> i32 {
        let numbers = [first as u32, requests as u32, head.entry.subject];
        numbers
            .into_iter()
            .fold(self.epoch, |sum, it| (sum ^ it).wrapping_mul(0x9e37_79b1).rotate_left(15))
            .cast_signed()
    }

    /// Runs a slice up to the next barrier, or to the end.
    pub(super) fn run(&self, slice: &mut Slice) {
        with_local(&SCRATCH, |scratch| {
            let mut step = 0;
            slice.stop = self.entries(slice, scratch, &mut step).err().map(|stop| (stop, step));
        });
    }

    /// `step` is kept at the number of the step that is running.
    fn entries(
        &self,
        slice: &mut Slice,
        scratch: &mut Scratch,
        step: &mut u32,
    ) -> Result<(), Stop> {
        let (call, entries) = (&self.call, self.call.program.entries());
        scratch.temporary.reserve(call, TEMPORARY, slice.requests)?;
        slice.kept.reserve(call, KEPT, slice.requests)?;
        let rows = (call.program.header().most_rows as usize).saturating_mul(slice.requests);
        grow(&mut scratch.work.digests, rows).and(grow(&mut scratch.work.flags, rows))?;
        while slice.next < entries.len() {
            let (entry, start) = (
                split::<Entry>(&entries[slice.next..]).0,
                (!self.times.is_empty()).then(Instant::now),
            );
            let at = match Kind::of(entry.kind) {
                Kind::Barrier => break,
                Kind::Verify => entry.subject,
                _ => slice.next as u32,
            };
            let (head, words) = call.program.step(at);
            *step = head.entry.subject;
            if Kind::of(entry.kind) != Kind::Verify {
                self.step(head, words, slice, scratch)?;
            } else if call.checks() {
                self.verify(head, slice, scratch);
            }
            if let Some(start) = start {
                self.times[*step as usize].fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
            }
            slice.next += entry.len as usize;
        }
        Ok(())
    }

    #[inline(always)]
    fn step(
        &self,
        head: &Head,
        words: &[u32],
        slice: &mut Slice,
        scratch: &mut Scratch,
    ) -> Result<(), Stop> {
        let (&Slice { first, requests, .. }, space) = (&*slice, head.out.space as usize);
        let (own, other) = match head.out.space {
            KEPT => (&mut slice.kept, &scratch.temporary),
            _ => (&mut scratch.temporary, &slice.kept),
        };
        let (start, size) = (head.out.start as usize * requests, head.out.size as usize * requests);
        let (before, rest) = own.bytes.as_deref_mut().unwrap_or_default().split_at_mut(start);
        let (buffer, after) = rest.split_at_mut(size);
        let mut memory = [[other.bytes(), &[]]; 2];
        memory[space] = [before, after];
        let read = Reader { call: &self.call, first, requests, memory, resumes: start + size };
        let out = &mut buffer[head.out.offset as usize..];
        let mut io = Io { read, out, work: &mut scratch.work, hits: &mut slice.hits };
        steps::run(head, words, &mut io)?;
        let used = {
            let Reader { first, requests, memory, resumes, .. } = black_box(&io.read);
            let (starts, [before, after]) = (memory.map(|it| it[0].as_ptr().addr()), memory[space]);
            [*first, *requests, starts[0], starts[1], before.len(), *resumes, after.as_ptr().addr()]
        };
        #[cfg(feature = "inject")]
        if let Some(strike) = self.strike {
            strike.land(head, first..first + requests, out);
        }
        if self.call.checks() {
            let salt = self.salt(head, first, requests);
            let slots = &mut own.digests[head.slot as usize * requests..][..requests];
            slots
                .iter_mut()
                .zip(&scratch.work.digests)
                .for_each(|(slot, digest)| *slot = digest.wrapping_add(salt));
            // Both sides of the step have found their operands through the one reader.
            if used != places(black_box((head, &*slice, &*scratch))) {
                return Err(Stop::Lost);
            }
        }
        Ok(())
    }

    /// Compares the outputs of a step with their digests, now that their last reader is done.
    #[inline(always)]
    fn verify(&self, head: &Head, slice: &mut Slice, scratch: &mut Scratch) {
        let (head, &Slice { first, requests, .. }) = black_box((head, &*slice));
        let memory = if head.out.space == KEPT { &slice.kept } else { &scratch.temporary };
        let (pitch, rows) = (head.out.pitch as usize, (head.rows as usize, head.stride as usize));
        let found = &mut scratch.work.digests[..requests];
        let region = Region { pitch, rows, width: head.width as usize };
        self.call.kernels.digest_requests(memory.outputs(head, requests), &region, found);
        self.compare((head, first), [found, memory.digests(head, requests)], &mut slice.hits);
    }

    /// Notes the requests from `first` on whose digest is not the salted one that a step has left.
    #[inline(always)]
    pub(super) fn compare(
        &self,
        (head, first): (&Head, usize),
        [found, left]: [&[i32]; 2],
        hits: &mut Failures<Hit>,
    ) {
        let salt = self.salt(head, first, left.len());
        let differences =
            found.iter().zip(left).map(|(found, left)| found.wrapping_add(salt) ^ left);
        if differences.clone().fold(0, |any, difference| any | difference) != 0 {
            let wrong = (first..).zip(differences).filter(|&(_, difference)| difference != 0);
            hits.extend(wrong.map(|(request, _)| Hit::new(head, request, Cause::Output)));
        }
    }
}

/// The requests, addresses and lengths that the [`Reader`] of a step must have.
#[inline(always)]
fn places((head, slice, scratch): (&Head, &Slice, &Scratch)) -> [usize; 7] {
    let starts = [&scratch.temporary, &slice.kept].map(|memory| memory.bytes().as_ptr().addr());
    let before = head.out.start as usize * slice.requests;
    let resumes = before + head.out.size as usize * slice.requests;
    let after = starts[head.out.space as usize].wrapping_add(resumes);
    [slice.first, slice.requests, starts[0], starts[1], before, resumes, after]
}
