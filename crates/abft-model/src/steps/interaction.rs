//! The dot products of all pairs of vectors. Their digest is taken before they are checked, so a
//! request that passes has the digest of outputs that passed.
//!
//! Its words are the number of vectors, and the values in each.

use super::io::{Io, Reader, Stop};
use crate::program::Head;
use crate::{Cause, Check};
use abft_kernels::digest::Region;
use abft_kernels::interact::{self, Interact, Rows, Shape};
use std::hint::black_box;
use std::ops::Range;

/// The vectors and outputs of so many values are still in the first-level cache when they are checked.
const BLOCK_VALUES: usize = 4 << 10;

#[inline(always)]
fn describe<'a>(
    head: &Head,
    words: &[u32],
    read: &Reader<'a>,
    requests: &Range<usize>,
) -> Interact<'a> {
    let (shape, place) = (
        Shape { count: words[0] as usize, dim: words[1] as usize, copy: false },
        &head.operands[0],
    );
    let stride = place.pitch as usize / 4;
    let values = &read.floats(place)[requests.start * stride..];
    Interact {
        kernels: read.call.kernels,
        shape,
        requests: requests.len(),
        first: Rows { values, stride },
        others: Rows { values: &values[shape.dim..], stride },
        check: interact::Check::Off,
        hook: None,
    }
}

pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) -> Result<(), Stop> {
    let (pitch, width, call) = (head.out.pitch as usize, head.width as usize, io.read.call);
    let height = BLOCK_VALUES.div_ceil(words[0] as usize * words[1] as usize + width / 4);
    for first in (0..io.read.requests).step_by(height) {
        let (requests, out) =
            (first..io.read.requests.min(first + height), &mut io.out[first * pitch..]);
        let unchecked = describe(head, words, &io.read, &requests)
            .run(bytemuck::cast_slice_mut(out), pitch / 4)?;
        if !call.checks() {
            continue;
        }
        drop(unchecked);
        let region = Region { pitch, rows: (1, 0), width };
        call.kernels.digest_requests(out, &region, &mut io.work.digests[requests.clone()]);
        let (head, words, read) = black_box((head, words, &io.read));
        let check = if call.check == Check::Strict {
            interact::Check::Exact
        } else {
            interact::Check::Sums
        };
        let (second, out) = (
            Interact { check, ..describe(head, words, read, &requests) },
            bytemuck::cast_slice_mut(out),
        );
        let stride = head.out.pitch as usize / 4;
        let outcome = second.check_written(out, stride)?;
        if outcome.coverage != second.coverage(Rows { values: out, stride }) {
            return Err(Stop::Lost);
        }
        for request in outcome.faults.into_all()? {
            io.fail(head, first + request, Cause::Interaction);
        }
    }
    Ok(())
}
