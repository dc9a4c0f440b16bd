//! What a step can read and write.

use super::staging::Staging;
use crate::part::Part;
use crate::program::{CONSTANT, Head, INPUT, KEPT, Place, Program, SCALAR, TEMPORARY};
use crate::protected::Protected;
use crate::{Cause, Check, Error, Tensor};
use abft_kernels::pool::plumbing::Lookups;
use abft_kernels::steps::Sink;
use abft_kernels::{Failures, Kernels, current_cpu};
use std::sync::atomic::AtomicU64;

/// What all slices of a call share.
pub(crate) struct Call<'a> {
    pub(crate) kernels: Kernels,
    pub(crate) check: Check,
    pub(crate) program: Program<'a>,
    pub(crate) parts: &'a [Part],
    /// Those of each int8 step.
    pub(crate) factors: &'a [Protected],
    /// The caller's inputs, and where each of the model's is among them.
    pub(crate) inputs: &'a [(&'a str, Tensor<'a>)],
    pub(crate) order: &'a [u32],
    /// The offsets that stand for the inputs that are lengths.
    pub(crate) offsets: &'a [i64],
    /// The number of requests.
    pub(crate) batch: usize,
    /// What the last barrier found to be the range of the whole batch, once for each side.
    pub(crate) ranges: [[f32; 2]; 2],
    /// Counts the rows of float layers that were computed again.
    pub(crate) recomputed: &'a AtomicU64,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub(crate) fn input(&self, input: u32) -> &'a Tensor<'a> {
        &self.inputs[self.order[input as usize] as usize].1
    }

    #[inline(always)]
    pub(crate) fn checks(&self) -> bool {
        self.check != Check::Off
    }
}

/// All that one slice can read: everything but the buffer that is being written.
pub(crate) struct Reader<'a> {
    pub(crate) call: &'a Call<'a>,
    /// Its first request, and their number.
    pub(crate) first: usize,
    pub(crate) requests: usize,
    /// For temporary and for kept memory, the bytes before that buffer, and those after it.
    pub(crate) memory: [[&'a [u8]; 2]; 2],
    /// Where the bytes after it start.
    pub(crate) resumes: usize,
}

impl<'a> Reader<'a> {
    /// The bytes from the first value of the slice's first request on.
    #[inline(always)]
    pub(crate) fn bytes(&self, place: &Place) -> &'a [u8] {
        let (call, start, offset) = (self.call, place.start as usize, place.offset as usize);
        match place.space {
            TEMPORARY | KEPT => {
                let ([before, after], at) =
                    (self.memory[place.space as usize], start * self.requests + offset);
                if at < before.len() { &before[at..] } else { &after[at - self.resumes..] }
            }
            INPUT => &call.input(place.start).bytes()[self.first * place.pitch as usize + offset..],
            CONSTANT => match &call.parts[start] {
                Part::Floats(constant) => &constant.data.bytes()[offset..],
                _ => &[],
            },
            SCALAR => &call.program.section(call.program.header().scalars)[4 * start..],
            _ => &[],
        }
    }

    #[inline(always)]
    pub(crate) fn floats(&self, place: &Place) -> &'a [f32] {
        floats(self.bytes(place))
    }
}

/// Bytes that start at a float, as floats.
#[inline(always)]
pub(super) fn floats(bytes: &[u8]) -> &[f32] {
    if bytes.is_empty() { &[] } else { bytemuck::cast_slice(bytes) }
}

/// A request that has failed a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hit {
    /// The position of the step.
    pub(crate) step: u32,
    /// That of the feature, if the step is a lookup and can tell.
    pub(crate) feature: Option<usize>,
    /// Its position in the batch.
    pub(crate) request: usize,
    pub(crate) cause: Cause,
    pub(crate) cpu: Option<usize>,
}

impl Hit {
    #[cold]
    pub(crate) fn new(head: &Head, request: usize, cause: Cause) -> Self {
        Self { step: head.entry.subject, feature: None, request, cause, cpu: current_cpu() }
    }
}

/// Why a slice has stopped.
#[derive(Debug)]
pub(crate) enum Stop {
    /// A kernel has refused its arguments. That is a fault, unless an id is out of range.
    Lost,
    /// Memory is short.
    Memory(Box<Error>),
}

impl From<Error> for Stop {
    #[cold]
    fn from(error: Error) -> Self {
        Self::Memory(error.into())
    }
}

impl From<abft_kernels::Error> for Stop {
    #[cold]
    fn from(error: abft_kernels::Error) -> Self {
        match error {
            abft_kernels::Error::Memory(_) => Error::from(abft_ops::Error::from(error)).into(),
            _ => Self::Lost,
        }
    }
}

/// A thread's memory for the steps' own use.
#[derive(Default)]
pub(crate) struct Work {
    /// A step leaves the digest of each request at the start. There is room for one for each row.
    pub(crate) digests: Vec<i32>,
    /// One for each row.
    pub(crate) flags: Vec<bool>,
    pub(super) staging: Staging,
    /// Empty between steps, and kept for its memory.
    pub(super) lookups: Vec<Lookups<'static>>,
}

/// A step's view of its slice.
pub(crate) struct Io<'a> {
    pub(crate) read: Reader<'a>,
    /// From the first output of the first request on.
    pub(crate) out: &'a mut [u8],
    pub(crate) work: &'a mut Work,
    pub(crate) hits: &'a mut Failures<Hit>,
}

impl Io<'_> {
    /// Has `compute` store the outputs, and then give their digests from arguments that are read anew.
    #[inline(always)]
    pub(super) fn twice(
        &mut self,
        head: &Head,
        words: &[u32],
        compute: impl Fn(&Head, &[u32], &Reader<'_>, Sink<'_>) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let (pitch, stride) = (head.out.pitch as usize, head.stride as usize);
        compute(head, words, &self.read, Sink::Store { bytes: self.out, pitch, stride })?;
        if self.read.call.checks() {
            let (head, words, read) = std::hint::black_box((head, words, &self.read));
            compute(head, words, read, Sink::Digest(&mut self.work.digests))?;
        }
        Ok(())
    }

    /// Notes that a request, counted from the start of the slice, has failed a check.
    #[cold]
    pub(super) fn fail(&mut self, head: &Head, request: usize, cause: Cause) {
        self.hits.push(Hit::new(head, self.read.first + request, cause));
    }
}
