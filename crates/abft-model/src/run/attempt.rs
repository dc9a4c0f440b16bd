//! One attempt at a batch: cut it into slices, run them from barrier to barrier, deliver the outputs,
//! and then verify all that both sides of the checks have relied on.

use super::cut::Cut;
use super::slice::{Job, Slice};
use super::{Arguments, arguments};
use crate::error::grow;
use crate::fault::PLAN;
use crate::part::Part;
use crate::plan::Plan;
use crate::program::{Entry, Header, KEPT, split};
use crate::steps::{Call, Hit, Stop, dynamic};
use crate::{Cause, Check, Error, Fault, Model};
use abft_kernels::digest::Region;
use abft_kernels::{Failures, KEPT_BYTES, for_each, worth};
use std::hint::black_box;

/// What the calling thread keeps from call to call.
#[derive(Default)]
pub(super) struct Workspace {
    /// Where each of the model's inputs is among the caller's: as it is used, and as it is checked.
    pub(super) orders: [Vec<u32>; 2],
    /// The offsets that stand for the inputs that are lengths.
    offsets: Vec<i64>,
    slices: Vec<Slice>,
    /// The largest batch that those have held.
    largest: usize,
    /// The digests of one slice's outputs in the caller's memory.
    digests: Vec<i32>,
    attempts: u32,
    /// The requests of the last attempt that passed.
    pub(super) passed: usize,
}

impl Model {
    #[inline]
    fn cut(&self, header: &Header, batch: usize) -> Cut {
        let threads = worth(batch.saturating_mul(header.nanoseconds as usize));
        Cut::new(batch, threads, self.slice.unwrap_or(header.slice as usize))
    }

    pub(super) fn attempt(
        &self,
        arguments: &mut Arguments<'_, '_, '_>,
        work: &mut Workspace,
    ) -> Result<(), Error> {
        let checks = self.options.check != Check::Off;
        let plan = self.plan_of(arguments.inputs).map_err(|error| match error {
            Error::Fault(fault) => {
                Fault { requests: self.lost(arguments, fault.cause).requests, ..*fault }.into()
            }
            other => other,
        })?;
        if checks && !plan.words.is_intact(self.kernels) {
            return Err(Fault::new(PLAN, Cause::Plan, self.rows_of(arguments)).into());
        }
        work.attempts = work.attempts.wrapping_add(1);
        // Another thread's attempts may use the same workers, and have the same count.
        let epoch = work.attempts.wrapping_mul(0x2c1b_3c6d) ^ (&raw const *work).addr() as u32;
        let Workspace { orders: [order, second_order], offsets, slices, largest, digests, .. } =
            work;
        let (program, inputs) = (plan.program(), arguments.inputs);
        let batch = arguments::bind(program, inputs, order)?;
        for (position, (name, values)) in arguments.outputs.iter().enumerate() {
            arguments::output(program, (position, name, values.len()), batch)?;
        }
        arguments::divide((program, batch), (inputs, order), offsets)?;

        let cut = self.cut(program.header(), batch);
        // One large batch must not cost memory for good, nor batches of like sizes an allocation.
        let kept = |requests: usize| {
            requests.saturating_mul(program.header().bytes[KEPT as usize] as usize + 64)
        };
        if batch < *largest / 8 && kept(*largest) > KEPT_BYTES {
            (*slices, *largest) = (Vec::new(), 0);
            offsets.truncate(program.header().length_features as usize * (batch + 1));
            offsets.shrink_to_fit();
        }
        *largest = batch.max(*largest);
        let count = cut.slices().count();
        grow(slices, count).and(grow(digests, cut.most))?;
        let slices = &mut slices[..count];
        for (slice, own) in slices.iter_mut().zip(cut.slices()) {
            (slice.first, slice.requests, slice.next, slice.stop) = (own.start, own.len(), 0, None);
            slice.hits = Failures::default();
        }
        let call = Call {
            kernels: self.kernels,
            check: self.options.check,
            program,
            parts: &self.parts,
            factors: self.factors_of(plan),
            inputs,
            order,
            offsets,
            batch,
            ranges: [[0.0; 2]; 2],
            recomputed: &self.counters.recomputed,
        };
        let mut job = Job {
            call,
            epoch,
            times: arguments.times,
            #[cfg(feature = "inject")]
            strike: self.strike.as_ref(),
        };
        loop {
            for_each(cut.threads, slices, &|_, slice| job.run(slice));
            if slices.iter().any(|slice| slice.stop.is_some())
                || !pass_barrier(&mut job.call, slices)
            {
                break;
            }
        }

        let mut hits = Failures::default();
        for slice in
            slices.iter_mut().filter(|slice| slice.stop.is_some() || !slice.hits.is_empty())
        {
            std::hint::cold_path();
            hits = hits.merge(std::mem::take(&mut slice.hits));
            match slice.stop.take() {
                None => continue,
                Some((Stop::Memory(error), _)) => return Err(*error),
                Some((Stop::Lost, step)) => self.explain_stop(&job.call, slice, step, &mut hits)?,
            }
        }
        deliver(&job, slices, arguments.outputs);
        if checks {
            let (job, arguments) = black_box((&job, &*arguments));
            let rebound = arguments::bind(job.call.program, arguments.inputs, second_order);
            let count = program.inputs().len();
            let holds = rebound.is_ok_and(|again| again == job.call.batch)
                && job.call.order[..count] == second_order[..count]
                && arguments::offsets_are_true(
                    (program, batch),
                    (arguments.inputs, second_order),
                    job.call.offsets,
                )
                && verify_delivery(job, (slices, cut), arguments.outputs, (digests, &mut hits));
            self.verify_shared(plan, job, arguments)?;
            if !holds {
                return Err(self.lost(arguments, Cause::Bookkeeping).into());
            }
        }
        if hits.is_empty() {
            work.passed = batch;
            return Ok(());
        }
        Err(super::report::fault_of(plan, &job.call, hits).into())
    }

    /// Verifies the plan and the constants after their use. Both computations of a step read them.
    fn verify_shared(
        &self,
        plan: &Plan,
        job: &Job<'_>,
        arguments: &Arguments<'_, '_, '_>,
    ) -> Result<(), Error> {
        let (program, fault) = (job.call.program, |name, cause| {
            Err(Fault::new(name, cause, self.rows_of(arguments)).into())
        });
        if !plan.words.is_intact(self.kernels) {
            return fault(PLAN, Cause::Plan);
        }
        for &part in program.section::<u32>(program.header().constants) {
            if !matches!(&self.parts[part as usize], Part::Floats(it) if it.data.is_intact(self.kernels))
            {
                return fault(&self.names[part as usize], Cause::Parameters);
            }
        }
        Ok(())
    }
}

/// If the slices wait at a barrier, finds the range of the whole batch for each side, and moves them
/// past it. The ranges of their rows are verified afterwards, like any other outputs.
fn pass_barrier(call: &mut Call<'_>, slices: &mut [Slice]) -> bool {
    let entries = call.program.entries();
    let Some(words @ [_, ..]) = slices.first().and_then(|slice| entries.get(slice.next..)) else {
        return false;
    };
    for range in &mut call.ranges {
        let (words, slices) = black_box((words, &*slices));
        let head = call.program.step(split::<Entry>(words).0.subject).0;
        *range = [0.0; 2];
        for slice in slices {
            dynamic::widen(range, head, slice.kept.outputs(head, slice.requests), slice.requests);
        }
    }
    slices.iter_mut().for_each(|slice| slice.next += split::<Entry>(words).0.len as usize);
    true
}

/// Copies the outputs of the slices into the caller's memory.
fn deliver(job: &Job<'_>, slices: &[Slice], outputs: &mut [(&str, &mut [f32])]) {
    let program = job.call.program;
    for (position, (name, values)) in outputs.iter_mut().enumerate() {
        let Ok(rule) = arguments::output(program, (position, name, values.len()), job.call.batch)
        else {
            continue;
        };
        let (head, len) = (program.step(rule.step).0, rule.size as usize);
        for slice in slices {
            let values = &mut values[slice.first * len..][..slice.requests * len];
            let (from, pitch) = (slice.kept.outputs(head, slice.requests), head.out.pitch as usize);
            for (request, to) in values.chunks_mut(len).enumerate() {
                match (to, bytemuck::cast_slice(&from[request * pitch..][..4 * len])) {
                    // A score is often one value, which is not worth a call.
                    ([to], &[value]) => *to = value,
                    (to, from) => to.copy_from_slice(from),
                }
            }
        }
    }
}

/// Compares the outputs in the caller's memory with their digests, as the last thing that a call does
/// with them. Returns whether they all have their place in the plan and in a slice.
fn verify_delivery(
    job: &Job<'_>,
    (slices, cut): (&[Slice], Cut),
    outputs: &[(&str, &mut [f32])],
    (digests, hits): (&mut [i32], &mut Failures<Hit>),
) -> bool {
    let program = job.call.program;
    outputs.iter().enumerate().all(|(position, (name, values))| {
        let Ok(rule) = arguments::output(program, (position, name, values.len()), job.call.batch)
        else {
            return false;
        };
        let (head, len, mut first) = (program.step(rule.step).0, rule.size as usize, 0);
        let width = head.width as usize;
        let region = Region { pitch: 4 * len, rows: (head.rows as usize, width), width };
        for (slice, own) in slices.iter().zip(cut.slices()) {
            let found = &mut digests[..own.len()];
            job.call.kernels.digest_requests(
                bytemuck::cast_slice(&values[first * len..]),
                &region,
                found,
            );
            job.compare((head, first), [found, slice.kept.digests(head, found.len())], hits);
            first += found.len();
        }
        first * len == values.len()
    })
}
