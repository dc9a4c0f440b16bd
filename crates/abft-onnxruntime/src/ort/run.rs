//! Runs a kernel on the tensors of the runtime.

use super::api::{self, KernelContext, OrtNodeComputeInfo, Outcome};
use super::read;
use super::status::{Log, boundary, get};
use super::threads::Team;
use crate::failure::Failure;
use crate::kernel::{Context, Given, Kernel};
use crate::session::Session;
use std::ffi::c_void;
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

/// The context of a run, and the position of the next output that it may give.
struct Run(*mut KernelContext, usize);

impl<'a> Context<'a> for Run {
    fn input(&self, at: usize) -> Result<Given<'a>, Failure> {
        // SAFETY: only `compute` makes a `Run`, and uses it while the context and its inputs are alive.
        // The provider has no memory of its own, so they are on the CPU.
        unsafe {
            let value = get!(KernelContext_GetInput(self.0, at))?;
            if value.is_null() {
                Err(Failure::Other(format!("abft's input {at} is missing")))
            } else {
                read::tensor(value)
            }
        }
    }

    fn output(&mut self, at: usize, shape: &[usize]) -> Result<&'a mut [u8], Failure> {
        assert!(
            std::mem::replace(&mut self.1, at + 1) <= at,
            "each output is taken once, and in order"
        );
        let sizes = Vec::from_iter(shape.iter().map(|&size| size as i64));
        // SAFETY: as above. The runtime gives each output memory of its own, with the length that it
        // states, and the assertion keeps a second slice from being made of it.
        unsafe {
            let value = get!(KernelContext_GetOutput(self.0, at, sizes.as_ptr(), sizes.len()))?;
            Ok(match get!(GetTensorSizeInBytes(value))? {
                0 => &mut [],
                len => {
                    std::slice::from_raw_parts_mut(get!(GetTensorMutableData(value))?.cast(), len)
                }
            })
        }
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
        session
            .record(kernel.run(&mut Run(context, 0), lend))?
            .into_iter()
            .for_each(|it| log.write(it));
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
