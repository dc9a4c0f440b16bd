//! A float layer. A screen passes most rows. One that it doubts, and at `Strict` every row, is
//! settled exactly: the weights must be intact, and a second computation must give the same bits.

use super::io::{Io, Reader, Stop, floats};
use super::rows::{self, Run};
use crate::part::Part;
use crate::program::{Head, split};
use crate::protected::Protected;
use crate::{Cause, Check};
use abft_kernels::steps::{Dense, DenseShape};
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Words {
    pub(crate) part: u32,
    pub(crate) n: u32,
    pub(crate) k: u32,
    pub(crate) relu: u32,
}

#[inline(always)]
fn weights<'a>(own: &Words, read: &Reader<'a>) -> Result<&'a Protected, Stop> {
    match &read.call.parts[own.part as usize] {
        Part::Floats(layer) => Ok(&layer.data),
        _ => Err(Stop::Lost),
    }
}

#[inline(always)]
fn describe<'a>(head: &Head, own: &Words, read: &Reader<'a>, run: &Run) -> Result<Dense<'a>, Stop> {
    let (input, stride) = run.operand(head, read, 0, 4 * own.k as usize);
    Ok(Dense {
        shape: DenseShape { n: own.n as usize, k: own.k as usize },
        packed: weights(own, read)?.values(),
        relu: own.relu != 0,
        input: floats(input),
        stride: stride / 4,
        rows: run.rows.len(),
    })
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    let (own, call, mut intact) = (split::<Words>(words).0, io.read.call, None);
    for run in rows::runs(head, [4 * own.k as usize, 0], io.read.requests) {
        let (first, out) = (describe(head, own, &io.read, &run)?, run.out(head, io.out));
        if !call.checks() {
            first.run(call.kernels, out, None);
            continue;
        }
        let (head, own, read) = black_box((head, own, &io.read));
        let second = describe(head, own, read, &run)?;
        let (digests, flags) =
            (&mut io.work.digests[run.rows.clone()], &mut io.work.flags[run.rows]);
        first.run(call.kernels, out, Some((&second, digests, flags)));
        if call.check == Check::Strict {
            flags.fill(true);
        }
        if flags.contains(&true) {
            let weights = weights(own, read)?;
            if *intact.get_or_insert_with(|| weights.is_intact(call.kernels)) {
                settle(&second, read, digests, flags);
            }
        }
    }
    rows::join_digests(head, io);
    rows::fail_flagged(
        head,
        io,
        if intact == Some(false) { Cause::Weights } else { Cause::Product },
    );
    Ok(())
}

/// Computes the flagged rows again, and leaves a flag only on those that then have another digest.
#[cold]
fn settle(layer: &Dense<'_>, read: &Reader<'_>, digests: &[i32], flags: &mut [bool]) {
    const TOGETHER: usize = 48;
    let mut first = 0;
    while let Some(skipped) = flags[first..].iter().position(|&flag| flag) {
        first += skipped;
        let count = flags[first..].iter().take(TOGETHER).take_while(|&&flag| flag).count();
        let again = &mut [0; TOGETHER][..count];
        layer.digest_again(read.call.kernels, first, again);
        for (row, again) in (first..).zip(again) {
            flags[row] = digests[row] != *again;
        }
        read.call.recomputed.fetch_add(count as u64, Relaxed);
        first += count;
    }
}
