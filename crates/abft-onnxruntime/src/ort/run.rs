//! Runs a kernel on the tensors of the runtime.

use super::api::{self, KernelContext, OrtNodeComputeInfo, Outcome};
use super::read;
use super::status::{Log, boundary, get};
use super::threads::Team;
use crate::failure::Failure;
use crate::kernel::{Context, Given, Kernel};
use crate::session::Session;
use std::ffi::c_void;
use std::ops::Range;
use std::sync::Arc;

#[repr(C)]
pub(super) struct Compiled {
    /// First, so that a pointer to it is one to all of this.
    table: OrtNodeComputeInfo,
    kernel: Arc<Kernel>,
    session: Arc<Session>,
    log: Log,
    team: Team,
}

impl Compiled {
    pub(super) fn new(kernel: Arc<Kernel>, session: Arc<Session>, log: Log) -> Box<Self> {
        let table = OrtNodeComputeInfo {
            ort_version_supported: api::VERSION,
            CreateState: create_state,
            Compute: compute,
            ReleaseState: release_state,
        };
        Box::new(Self { table, kernel, team: Team::new(session.settings.threads), session, log })
    }
}

/// The context of a run, and the addresses of the tensors that it has given so far.
struct Run {
    context: *mut KernelContext,
    inputs: Vec<Range<usize>>,
    outputs: Vec<Range<usize>>,
}

impl<'a> Context<'a> for Run {
    fn input(&mut self, at: usize) -> Result<Given<'a>, Failure> {
        assert!(self.outputs.is_empty(), "the inputs are taken first");
        // SAFETY: only `compute` makes a `Run`, and uses it while the context and its inputs are alive.
        // The provider has no memory of its own, so they are on the CPU.
        let given = unsafe {
            let value = get!(KernelContext_GetInput(self.context, at))?;
            if value.is_null() {
                return Err(Failure::Other(format!("abft's input {at} is missing")));
            }
            read::tensor(value)?
        };
        let Range { start, end } = given.bytes.as_ptr_range();
        self.inputs.push(start.addr()..end.addr());
        Ok(given)
    }

    fn output(&mut self, at: usize, shape: &[usize]) -> Result<&'a mut [u8], Failure> {
        let sizes = Vec::from_iter(shape.iter().map(|&size| size as i64));
        // SAFETY: the context is alive, as above, and `sizes` has this length.
        let (start, len) = unsafe {
            let value =
                get!(KernelContext_GetOutput(self.context, at, sizes.as_ptr(), sizes.len()))?;
            match get!(GetTensorSizeInBytes(value))? {
                0 => return Ok(&mut []),
                len => (get!(GetTensorMutableData(value))?.cast::<u8>(), len),
            }
        };
        // A caller can bind one buffer twice. The checks and a retry need the inputs until the end.
        let own = start.addr()..start.addr() + len;
        let overlaps = |it: &Range<usize>| it.start.max(own.start) < it.end.min(own.end);
        if self.inputs.iter().chain(&self.outputs).any(overlaps) {
            return Err(Failure::Argument(format!(
                "abft's output {at} shares memory with an input or another output; bind a buffer of its own"
            )));
        }
        self.outputs.push(own);
        // SAFETY: the runtime gives this many bytes, and no other slice of this run has any of them.
        Ok(unsafe { std::slice::from_raw_parts_mut(start, len) })
    }
}

unsafe extern "C" fn create_state(
    _: *mut OrtNodeComputeInfo,
    _: *mut c_void,
    state: *mut *mut c_void,
) -> Outcome {
    // SAFETY: the runtime passes room for one pointer.
    unsafe { state.write(std::ptr::null_mut()) };
    std::ptr::null_mut()
}

extern "C" fn release_state(_: *mut OrtNodeComputeInfo, _: *mut c_void) {}

unsafe extern "C" fn compute(
    info: *mut OrtNodeComputeInfo,
    _: *mut c_void,
    context: *mut KernelContext,
) -> Outcome {
    // SAFETY: it is a `Compiled` that has not been released. Concurrent runs only share it.
    let Compiled { kernel, session, log, team, .. } = unsafe { &*info.cast::<Compiled>() };
    boundary(|| {
        // SAFETY: the context is that of this call.
        let lend =
            |nanoseconds, work: &mut dyn FnMut()| unsafe { team.lend(context, nanoseconds, work) };
        let mut run = Run { context, inputs: Vec::new(), outputs: Vec::new() };
        session.record(kernel.run(&mut run, lend))?.into_iter().for_each(|it| log.write(it));
        Ok(())
    })
}

pub(super) unsafe extern "C" fn release(
    _: *mut api::OrtEp,
    infos: *mut *mut OrtNodeComputeInfo,
    count: usize,
) {
    // SAFETY: the list has `count` boxes that `compile` made, or nulls where it failed.
    unsafe {
        (0..count)
            .map(|at| *infos.add(at))
            .filter(|it| !it.is_null())
            .for_each(|it| drop(Box::from_raw(it.cast::<Compiled>())));
    }
}
