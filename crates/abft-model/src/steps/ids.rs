//! Ids that are computed, and the step that turns ids into floats.
//!
//! Such an id is never stored between steps. It has a *formula* over the inputs of its request, in
//! prefix notation: `[Add, Read, Constant]` is an input plus a number. A step that needs it evaluates
//! that once to use it, and once more to check what it has used.

use super::io::{Call, Io, Reader, floats};
use crate::Cause;
use crate::graph::spec::IdOp;
use crate::program::Head;
use abft_kernels::digest::Region;
use bytemuck::{Pod, Zeroable};
use std::hint::black_box;

const READ: u32 = u32::MAX;
const CONSTANT: u32 = u32::MAX - 1;

/// One entry of a formula.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Term {
    /// [`READ`], [`CONSTANT`], or the number of an [`IdOp`].
    kind: u32,
    /// An input and a place among its values for one request, or the halves of a constant.
    words: [u32; 2],
}

impl Term {
    pub(crate) fn read(input: usize, place: usize) -> Self {
        Self { kind: READ, words: [input as u32, place as u32] }
    }

    pub(crate) fn constant(value: i64) -> Self {
        Self { kind: CONSTANT, words: bytemuck::cast(value) }
    }

    pub(crate) fn operation(op: IdOp) -> Self {
        Self { kind: op as u32, words: [0; 2] }
    }

    /// The input and the place, if it reads one.
    pub(crate) fn source(self) -> Option<[u32; 2]> {
        (self.kind == READ).then_some(self.words)
    }
}

/// The quotient rounded down, and the remainder.
#[inline]
fn divide(a: i64, b: i64) -> (i64, i64) {
    if b == 0 {
        return (i64::MIN, i64::MIN);
    }
    let (quotient, rest) = (a.wrapping_div(b), a.wrapping_rem(b));
    if rest != 0 && (rest < 0) != (b < 0) { (quotient - 1, rest + b) } else { (quotient, rest) }
}

/// The formulas of the plan from one term on, which are evaluated in turn.
#[derive(Clone, Copy)]
pub(super) struct Formulas<'a> {
    call: &'a Call<'a>,
    pub(super) terms: &'a [Term],
}

impl<'a> Formulas<'a> {
    #[inline(always)]
    pub(super) fn from(call: &'a Call<'a>, start: u32) -> Self {
        Self {
            call,
            terms: &call.program.section(call.program.header().formulas)[start as usize..],
        }
    }

    /// The values of the next formula for `N` requests from `first` on. Those past the batch are any.
    pub(super) fn next<const N: usize>(&mut self, first: usize) -> [i64; N] {
        let Some(&Term { kind, words }) = self.terms.split_off_first() else {
            return [i64::MIN; N];
        };
        match kind {
            CONSTANT => return [bytemuck::cast(words); N],
            READ => {
                let size = self.call.program.inputs()[words[0] as usize].size as usize;
                let (input, start) = (self.call.input(words[0]), first * size + words[1] as usize);
                return std::array::from_fn(|lane| input.id(start + lane * size));
            }
            _ => {}
        }
        let (left, right) = (self.next::<N>(first), self.next::<N>(first));
        macro_rules! of_op {
            (|$a:ident, $b:ident| $($op:ident => $value:expr,)*) => {
                $(if kind == IdOp::$op as u32 {
                    return std::array::from_fn(|lane| {
                        let ($a, $b) = (left[lane], right[lane]);
                        $value
                    });
                })*
            };
        }
        of_op! { |a, b|
            Add => a.wrapping_add(b),
            Sub => a.wrapping_sub(b),
            Mul => a.wrapping_mul(b),
            Less => (a < b).into(),
            Equal => (a == b).into(),
            Maximum => a.max(b),
            Minimum => a.min(b),
            And => a & b,
            Remainder => divide(a, b).1,
            FloorDiv => divide(a, b).0,
        }
        [i64::MIN; N]
    }

    /// Calls `each` with every request of a slice, and the value of the next formula for it.
    #[inline(always)]
    pub(super) fn next_for_all(&mut self, read: &Reader<'_>, mut each: impl FnMut(usize, i64)) {
        /// So many requests share the cost of walking a formula.
        const LANES: usize = 12;
        let start = *self;
        if read.requests == 1 {
            return each(0, self.next::<1>(read.first)[0]);
        }
        for first in (0..read.requests).step_by(LANES) {
            *self = start;
            let ids = self.next::<LANES>(read.first + first);
            (first..read.requests).zip(ids).for_each(|(request, id)| each(request, id));
        }
    }
}

/// Calls `each` with the request, the position among the outputs, and the value of every output.
#[inline(always)]
fn outputs(head: &Head, words: &[u32], read: &Reader<'_>, mut each: impl FnMut(usize, usize, f32)) {
    let (mut formulas, pitch) = (Formulas::from(read.call, words[0]), head.out.pitch as usize / 4);
    for column in 0..head.width as usize / 4 {
        formulas
            .next_for_all(read, |request, id| each(request, request * pitch + column, id as f32));
    }
}

/// Its one word is the start of its formulas. The digests are taken before the outputs are checked,
/// so they vouch for no wrong value.
pub(super) fn run(head: &Head, words: &[u32], io: &mut Io<'_>) {
    let out: &mut [f32] = bytemuck::cast_slice_mut(io.out);
    outputs(head, words, &io.read, |_, at, value| out[at] = value);
    if !io.read.call.checks() {
        return;
    }
    let (head, words, read, out) = black_box((head, words, &io.read, &*io.out));
    let width = head.width as usize;
    let region = Region { pitch: head.out.pitch as usize, rows: (1, width), width };
    read.call.kernels.digest_requests(out, &region, &mut io.work.digests[..read.requests]);
    let (out, flags) = (floats(black_box(out)), &mut io.work.flags[..read.requests]);
    flags.fill(false);
    outputs(head, words, read, |request, at, value| {
        flags[request] |= out[at].to_bits() != value.to_bits();
    });
    super::rows::fail_flagged(head, io, Cause::Output);
}
