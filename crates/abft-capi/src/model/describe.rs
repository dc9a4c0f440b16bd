//! What a model tells about itself: its inputs, its outputs, its text and its counters.

use crate::boundary::{DONE, enter};
use crate::handle::shared;
use crate::memory::{Growable, c_string, growable, start_of};
use crate::{abft_model, abft_report, abft_status};
use ::abft_model::{InputKind, Model};
use std::ffi::{CString, c_char};

/// What an input or an output holds, for a batch of B requests. Integers are `ABFT_I64` or
/// `ABFT_I32`, as the caller likes. Later versions may add more kinds.
pub type abft_kind = u32;

/// Stands for the length of a sequence in a model's shapes, where that differs from call to call. A
/// size of over half of it is `a·length + b`, for the whole number a that is nearest to
/// `size / ABFT_LENGTH`. A call must then give the `shape` of its inputs.
pub const ABFT_LENGTH: usize = 100_000_007;
const _: () = assert!(ABFT_LENGTH == ::abft_model::Graph::LENGTH);

/// A kind that has no constant here. `abft_model_text` names it.
pub const ABFT_KIND_OTHER: abft_kind = 0;
/// B times the shape of `ABFT_F32`. Every output is of this kind.
pub const ABFT_KIND_FLOATS: abft_kind = 1;
/// B times the shape of integers.
pub const ABFT_KIND_IDS: abft_kind = 2;
/// Any number of integers: the ids of all bags of some jagged features.
pub const ABFT_KIND_JAGGED_IDS: abft_kind = 3;
/// One `ABFT_F32` for each of those ids.
pub const ABFT_KIND_JAGGED_WEIGHTS: abft_kind = 4;
/// F * B + 1 integers, for F features: where each bag starts, and where the last ends. The bags of
/// the first feature come first.
pub const ABFT_KIND_OFFSETS: abft_kind = 5;
/// F * B integers: where each bag starts.
pub const ABFT_KIND_STARTS: abft_kind = 6;
/// F * B integers: the length of each bag.
pub const ABFT_KIND_LENGTHS: abft_kind = 7;

/// An input or an output of a model. The library makes it, and later versions may add fields at its end.
#[derive(Debug)]
#[repr(C)]
pub struct abft_tensor_info {
    /// The size of this struct in the library that is loaded.
    pub size: usize,
    /// Its name, in UTF-8.
    pub name: *const c_char,
    /// For floats and ids, the shape of one request. For offsets, starts and lengths, only F.
    pub shape: *const usize,
    /// The number of its sizes. It is 0 for one value a request, and for jagged ids and weights.
    pub shape_len: usize,
    /// What it holds.
    pub kind: abft_kind,
    /// 0.
    pub reserved: u32,
}

/// An [`abft_tensor_info`] with the name and the shape that it points into.
#[derive(Debug)]
struct Described {
    info: abft_tensor_info,
    _source: (CString, Vec<usize>),
}

impl Described {
    fn new(name: &str, kind: InputKind, shape: &[usize]) -> Self {
        let kind = match kind {
            InputKind::Floats => ABFT_KIND_FLOATS,
            InputKind::Ids => ABFT_KIND_IDS,
            InputKind::JaggedIds => ABFT_KIND_JAGGED_IDS,
            InputKind::JaggedWeights => ABFT_KIND_JAGGED_WEIGHTS,
            InputKind::Offsets => ABFT_KIND_OFFSETS,
            InputKind::Starts => ABFT_KIND_STARTS,
            InputKind::Lengths => ABFT_KIND_LENGTHS,
            _ => ABFT_KIND_OTHER,
        };
        let (name, shape) = (c_string(name), shape.to_vec());
        let info = abft_tensor_info {
            size: size_of::<abft_tensor_info>(),
            name: name.as_ptr(),
            shape: start_of(&shape),
            shape_len: shape.len(),
            kind,
            reserved: 0,
        };
        Self { info, _source: (name, shape) }
    }
}

/// All that a handle lends to C.
#[derive(Debug)]
pub(super) struct Description {
    inputs: Vec<Described>,
    outputs: Vec<Described>,
    text: CString,
}

impl Description {
    pub(super) fn of(model: &Model) -> Self {
        let inputs = model.inputs().iter().map(|it| Described::new(&it.name, it.kind, &it.shape));
        let outputs = model.outputs().iter();
        let outputs = outputs.map(|it| Described::new(&it.name, InputKind::Floats, &it.shape));
        let text = c_string(&model.to_string());
        Self { inputs: inputs.collect(), outputs: outputs.collect(), text }
    }

    /// Writes the text again, since it names the backend and the checks.
    pub(super) fn print(&mut self, model: &Model) {
        self.text = c_string(&model.to_string());
    }

    /// # Safety
    /// If the pointer looks right, the model must live and keep its options during `'a`.
    unsafe fn behind<'a>(model: *const abft_model) -> Option<&'a Self> {
        // SAFETY: both functions ask the same of the model.
        unsafe { shared("model", model) }.ok().map(|model| &model.description)
    }
}

/// The input at `index`, or null after the last. A null model has none.
///
/// # Safety
/// The struct, its name and its shape belong to the model, and live as long. Threads may share the model.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_input_info(
    model: *const abft_model,
    index: usize,
) -> *const abft_tensor_info {
    // SAFETY: by the header's rules, the model is live.
    let input = unsafe { Description::behind(model) }.and_then(|it| it.inputs.get(index));
    input.map_or(std::ptr::null(), |it| &raw const it.info)
}

/// The output at `index`, or null after the last. A null model has none.
///
/// # Safety
/// The struct, its name and its shape belong to the model, and live as long. Threads may share the model.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_output_info(
    model: *const abft_model,
    index: usize,
) -> *const abft_tensor_info {
    // SAFETY: by the header's rules, the model is live.
    let output = unsafe { Description::behind(model) }.and_then(|it| it.outputs.get(index));
    output.map_or(std::ptr::null(), |it| &raw const it.info)
}

/// Its inputs, its outputs, and its steps with their checks, as lines of UTF-8 for people to read.
/// The wording may change in any release. A null model gives "".
///
/// # Safety
/// The string belongs to the model, and lives until `abft_model_set_options` or `abft_model_free`.
/// Threads may share the model.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_text(model: *const abft_model) -> *const c_char {
    // SAFETY: by the header's rules, the model is live.
    unsafe { Description::behind(model) }.map_or(c"", |it| &it.text).as_ptr()
}

/// What a model has done since it was loaded, over all threads. The caller zeroes it and sets its `size`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_stats {
    /// `sizeof(abft_stats)`.
    pub size: usize,
    /// The calls of `abft_model_run`, without those that had bad input.
    pub calls: usize,
    /// The requests of the batches that passed.
    pub requests: usize,
    /// The calls in which the model found a fault, and did not recover.
    pub faults: usize,
    /// The calls that recovered from one.
    pub recovered: usize,
    /// The rows of float layers that were computed again, because the quick check doubted them or
    /// because of `ABFT_CHECK_STRICT`.
    pub recomputed_rows: usize,
    /// The scrubs and verifications that found a fault.
    pub scrub_faults: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and is seven words.
unsafe impl Growable for abft_stats {
    const FIRST_SIZE: usize = size_of::<[usize; 7]>();
}

/// Fills in the counters.
///
/// # Safety
/// Threads may share the model, and run it meanwhile.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_stats(
    model: *const abft_model,
    stats: *mut abft_stats,
    report: *mut *mut abft_report,
) -> abft_status {
    let body = || {
        // SAFETY: by the header's rules, the model is live and `stats` is as long as it claims.
        let (now, size) =
            unsafe { (shared("model", model)?.inner.stats(), growable("stats", stats)?.size) };
        let filled = abft_stats {
            size,
            calls: now.calls as usize,
            requests: now.requests as usize,
            faults: now.faults as usize,
            recovered: now.recovered as usize,
            recomputed_rows: now.recomputed_rows as usize,
            scrub_faults: now.scrub_faults as usize,
        };
        let common = size.min(size_of::<abft_stats>());
        // SAFETY: `growable` has accepted the pointer, and both structs have the common bytes.
        unsafe { stats.cast::<u8>().copy_from_nonoverlapping((&raw const filled).cast(), common) };
        DONE
    };
    // SAFETY: the header asks for a `report` that is null or writable.
    unsafe { enter(report, body) }
}
