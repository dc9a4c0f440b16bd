//! The plan of a model as plain 32-bit words, with no pointers. A call verifies their digest before
//! it uses them and afterwards, so a fault in the plan cannot mislead a step and its check alike.
//!
//! ```text
//! | header | inputs | outputs | names | constants | scalars | formulas | entry | entry | .. |
//! ```
//!
//! An *entry* is a step, the verification of an earlier step's outputs, or a barrier. A step is a
//! [`Head`], and then words that only its own file in `steps/` knows.

use abft_kernels::steps::MAX_OPERANDS;
use bytemuck::{Pod, Zeroable};

/// Some consecutive words, or in a [`Names::spans`] some bytes.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Section {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

/// The names of the inputs or of the outputs.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Names {
    /// The bytes of each, counted from the start of the plan.
    pub(crate) spans: Section,
    /// Their positions, in the order of the names.
    pub(crate) sorted: Section,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) inputs: Section,
    pub(crate) input_names: Names,
    pub(crate) outputs: Section,
    pub(crate) output_names: Names,
    /// The parts that are constants, and that some step reads.
    pub(crate) constants: Section,
    pub(crate) scalars: Section,
    /// Those of the ids that are computed.
    pub(crate) formulas: Section,
    pub(crate) entries: Section,
    /// For [`TEMPORARY`] and for [`KEPT`] memory: the bytes of a request, and its digests.
    pub(crate) bytes: [u32; 2],
    pub(crate) slots: [u32; 2],
    /// The most rows that a step has for one request.
    pub(crate) most_rows: u32,
    /// The features of all inputs that are lengths.
    pub(crate) length_features: u32,
    /// The number of steps before the last barrier. A fault in one of them fails every request.
    pub(crate) shared_steps: u32,
    /// About how long a request takes.
    pub(crate) nanoseconds: u32,
    /// The most requests in a slice.
    pub(crate) slice: u32,
}

/// Defines an enum that the plan holds as a number.
macro_rules! numbered {
    ($(#[$doc:meta])* $type:ident { $($(#[$own:meta])* $name:ident),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $type {
            $($(#[$own])* $name),*
        }

        impl $type {
            #[inline]
            pub(crate) fn of(number: u32) -> Self {
                [$(Self::$name),*][number as usize]
            }
        }
    };
}
pub(crate) use numbered;

numbered! {
    /// What an input holds.
    Holds { Floats, Ids, JaggedIds, JaggedWeights, Offsets, Starts, Lengths }
}

/// What a call requires of an input.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct InputRule {
    pub(crate) holds: u32,
    /// Its values for each request, unless it is jagged.
    pub(crate) size: u32,
    /// The input with the jagged ids that it belongs to, if any.
    pub(crate) ids: u32,
    /// For lengths, the features of all such inputs before it.
    pub(crate) before: u32,
    /// The shape of a request, with zeros after its last axis.
    pub(crate) shape: [u32; 4],
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct OutputRule {
    /// Where the head of the step that writes it is, among the entries.
    pub(crate) step: u32,
    /// Its values for each request.
    pub(crate) size: u32,
}

numbered! {
    /// What an entry is.
    Kind { Verify, Barrier, Map, Elementwise, Quantize, Range, Choose, Layer, Dense, Lookup, Ids, Interaction, Attention, Norm }
}

/// The memory of a thread, which serves one slice from a barrier to the next.
pub(crate) const TEMPORARY: u32 = 0;
/// The memory of a slice, for outputs and for what passes a barrier.
pub(crate) const KEPT: u32 = 1;
pub(crate) const INPUT: u32 = 2;
pub(crate) const CONSTANT: u32 = 3;
pub(crate) const SCALAR: u32 = 4;
/// No operand.
pub(crate) const NOWHERE: u32 = 5;
/// While planning, a tensor that has no memory yet.
pub(crate) const TENSOR: u32 = 6;

/// Where a step's operand or output is. All sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Place {
    /// One of the constants above.
    pub(crate) space: u32,
    /// In working memory, its buffer is from `start` to `start + size`, each times the requests of
    /// the slice. Elsewhere, `start` is the number of the input, the part, the scalar or the tensor.
    pub(crate) start: u32,
    pub(crate) size: u32,
    /// From one request to the next.
    pub(crate) pitch: u32,
    /// From the start of a request to its first value.
    pub(crate) offset: u32,
}

impl Place {
    pub(crate) const NONE: Self = Self::new(NOWHERE, 0);

    pub(crate) const fn new(space: u32, start: usize) -> Self {
        Self { space, start: start as u32, size: 0, pitch: 0, offset: 0 }
    }
}

/// The start of every entry.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Entry {
    pub(crate) kind: u32,
    /// All its words.
    pub(crate) len: u32,
    /// For a step, its position among the steps. For a verification or a barrier, where the head of
    /// the step that it is about is.
    pub(crate) subject: u32,
}

/// What all steps have.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Head {
    pub(crate) entry: Entry,
    /// Its digests are at this place among those of its output's memory.
    pub(crate) slot: u32,
    pub(crate) out: Place,
    /// For each request it writes `rows` rows of `width` bytes, `stride` apart.
    pub(crate) rows: u32,
    pub(crate) width: u32,
    pub(crate) stride: u32,
    /// None of them is in the buffer of its output.
    pub(crate) operands: [Place; MAX_OPERANDS],
}

/// A `T` at the start of `words`, and the words after it.
#[inline(always)]
pub(crate) fn split<T: Pod>(words: &[u32]) -> (&T, &[u32]) {
    let (own, rest) = words.split_at(size_of::<T>() / 4);
    (bytemuck::from_bytes(bytemuck::cast_slice(own)), rest)
}

/// The words of `value`.
pub(crate) fn words_of<T: Pod>(value: &T) -> &[u32] {
    bytemuck::cast_slice(std::slice::from_ref(value))
}

/// The words of a plan.
#[derive(Clone, Copy)]
pub(crate) struct Program<'a>(pub(crate) &'a [u32]);

impl<'a> Program<'a> {
    #[inline(always)]
    pub(crate) fn header(self) -> &'a Header {
        split(self.0).0
    }

    #[inline(always)]
    pub(crate) fn section<T: Pod>(self, Section { start, len }: Section) -> &'a [T] {
        bytemuck::cast_slice(&self.0[start as usize..][..len as usize])
    }

    #[inline(always)]
    pub(crate) fn inputs(self) -> &'a [InputRule] {
        self.section(self.header().inputs)
    }

    #[inline(always)]
    pub(crate) fn outputs(self) -> &'a [OutputRule] {
        self.section(self.header().outputs)
    }

    #[inline(always)]
    pub(crate) fn entries(self) -> &'a [u32] {
        self.section(self.header().entries)
    }

    /// The step whose head is `at` among the entries, and its other words.
    #[inline(always)]
    pub(crate) fn step(self, at: u32) -> (&'a Head, &'a [u32]) {
        let words = &self.entries()[at as usize..];
        split(&words[..split::<Entry>(words).0.len as usize])
    }

    /// All steps, in order.
    pub(crate) fn steps(self) -> impl Iterator<Item = (&'a Head, &'a [u32])> {
        let (entries, mut next) = (self.entries(), 0);
        std::iter::from_fn(move || {
            while next < entries.len() {
                let (at, entry) = (next, split::<Entry>(&entries[next..]).0);
                next += entry.len as usize;
                if !matches!(Kind::of(entry.kind), Kind::Verify | Kind::Barrier) {
                    return Some(self.step(at as u32));
                }
            }
            None
        })
    }

    #[inline(always)]
    fn name_bytes(self, names: &Names, position: usize) -> Option<&'a [u8]> {
        let &Section { start, len } = self.section::<Section>(names.spans).get(position)?;
        Some(&bytemuck::cast_slice(self.0)[start as usize..][..len as usize])
    }

    pub(crate) fn name(self, names: &Names, position: usize) -> &'a str {
        self.name_bytes(names, position)
            .and_then(|name| str::from_utf8(name).ok())
            .unwrap_or_default()
    }

    /// The position of `name`, which is most likely `guess`.
    #[inline]
    pub(crate) fn find(self, names: &Names, name: &str, guess: usize) -> Option<usize> {
        let name = Some(name.as_bytes());
        if self.name_bytes(names, guess) == name {
            return Some(guess);
        }
        let sorted = self.section::<u32>(names.sorted);
        let found = sorted.binary_search_by(|&at| self.name_bytes(names, at as usize).cmp(&name));
        found.ok().map(|at| sorted[at] as usize)
    }
}
