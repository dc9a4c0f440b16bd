//! Steps that work row by row, where a request may have several rows.
//!
//! Their kernels take rows that are evenly spaced. So a *run* is the whole slice if the rows of all
//! its requests are, and else one request.

use super::io::{Io, Reader};
use crate::Cause;
use crate::program::{Head, NOWHERE, Place};
use abft_kernels::digest;
use std::ops::Range;

/// Some requests of a slice.
pub(super) struct Run {
    first: usize,
    /// Their rows, counted from the start of the slice.
    pub(super) rows: Range<usize>,
}

/// The runs of a slice of `requests`, for a step whose operands have rows of `widths` bytes. A width
/// of 0 is for an operand that has one row for each request.
#[inline(always)]
pub(super) fn runs(
    head: &Head,
    widths: [usize; 2],
    requests: usize,
) -> impl Iterator<Item = Run> + use<> {
    let each = head.rows as usize;
    let even = |place: &Place, width: usize| {
        width == 0 || place.space == NOWHERE || place.pitch as usize == each * width
    };
    let [first, second, ..] = &head.operands;
    let whole = each == 1
        || even(&head.out, head.width as usize)
            && even(first, widths[0])
            && even(second, widths[1]);
    let (count, len) = if whole { (1, requests) } else { (requests, 1) };
    (0..count).map(move |first| Run { first, rows: first * each..(first + len) * each })
}

impl Run {
    /// Where its rows start in `place`, and the bytes from one to the next.
    #[inline(always)]
    fn locate(&self, head: &Head, place: &Place, width: usize) -> (usize, usize) {
        (
            self.first * place.pitch as usize,
            if head.rows == 1 || width == 0 { place.pitch as usize } else { width },
        )
    }

    /// Its rows of an operand, which have `width` bytes, and the bytes from one to the next.
    #[inline(always)]
    pub(super) fn operand<'a>(
        &self,
        head: &Head,
        read: &Reader<'a>,
        which: usize,
        width: usize,
    ) -> (&'a [u8], usize) {
        let (start, stride) = self.locate(head, &head.operands[which], width);
        (&read.bytes(&head.operands[which])[start..], stride)
    }

    /// The same for the outputs.
    #[inline(always)]
    pub(super) fn out<'a>(&self, head: &Head, out: &'a mut [u8]) -> (&'a mut [u8], usize) {
        let (start, stride) = self.locate(head, &head.out, head.width as usize);
        (&mut out[start..], stride)
    }
}

/// Turns the digests of all rows into those of their requests.
#[inline(always)]
pub(super) fn join_digests(head: &Head, io: &mut Io<'_>) {
    let (each, digests) = (head.rows as usize, &mut io.work.digests);
    if each > 1 && io.read.call.checks() {
        for request in 0..io.read.requests {
            digests[request] = digest::of_rows(&digests[request * each..][..each]);
        }
    }
}

/// Fails the requests of all rows that are flagged.
#[inline(always)]
pub(super) fn fail_flagged(head: &Head, io: &mut Io<'_>, cause: Cause) {
    let (each, requests) = (head.rows as usize, io.read.requests);
    if io.read.call.checks() && io.work.flags[..requests * each].contains(&true) {
        for request in 0..requests {
            if io.work.flags[request * each..][..each].contains(&true) {
                io.fail(head, request, cause);
            }
        }
    }
}
