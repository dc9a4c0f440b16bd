//! Running a model.
//!
//! `Model::run` takes lists of Rust's own types, so a call copies the caller's structs into lists that
//! its thread keeps. Both sides of every check in the model read those copies, and would agree on a
//! wrong one. So after the call, they are compared with the caller's structs.

use super::arguments::{Arguments, List};
use crate::boundary::{Failure, Incident, Outcome, enter_running, require, struck};
use crate::handle::shared;
use crate::memory::string;
use crate::{
    ABFT_OK, ABFT_RECOVERED, ABFT_UNCHECKED, abft_model, abft_model_input, abft_model_output,
    abft_report, abft_status, abft_threads, threads,
};
use ::abft_model::{Check, Model, Tensor, Verdict};
use abft_kernels::with_local;
use std::cell::Cell;
use std::ffi::c_char;
use std::hint::black_box;

/// The arguments as the model takes them. Between calls both lists are empty, so no reference in them
/// outlives the caller's memory, and only their capacity is kept.
#[derive(Default)]
struct Copies {
    inputs: Vec<(&'static str, Tensor<'static>)>,
    outputs: Vec<(&'static str, &'static mut [f32])>,
}

thread_local! {
    static COPIES: Cell<Option<Box<Copies>>> = const { Cell::new(None) };
}

impl Copies {
    /// # Safety
    /// The arguments must have been inspected, and the lists must be emptied before the call returns.
    #[inline]
    unsafe fn fill(&mut self, Arguments { inputs, outputs }: &Arguments) -> Result<(), Failure> {
        let counts = (inputs.len(), outputs.len());
        let room = self.inputs.try_reserve(counts.0).and(self.outputs.try_reserve(counts.1));
        require!(room.is_ok(), "cannot allocate {} inputs and {} outputs", counts.0, counts.1);
        // SAFETY: the outputs were inspected, and are the call's alone until it returns.
        outputs.each(|_, output| unsafe { output.view() }.map(|it| self.outputs.push(it)))?;
        // SAFETY: the inputs were inspected, and no thread writes them until the call returns.
        inputs.each(|_, input| unsafe { input.view() }.map(|it| self.inputs.push(it)))
    }

    /// Compares the copies with the caller's structs.
    ///
    /// # Safety
    /// The arguments must have been inspected.
    #[inline]
    unsafe fn equal(&self, Arguments { inputs, outputs }: &Arguments) -> bool {
        let is_named = |copy: &str, name: *const c_char| {
            // SAFETY: the inspection found a C string at this address.
            copy.as_ptr() == name.cast()
                && unsafe { string("name", name) }.is_ok_and(|it| it.count_bytes() == copy.len())
        };
        let mut same = (self.inputs.len(), self.outputs.len()) == (inputs.len(), outputs.len());
        let inputs = inputs.each(|at, input| {
            same = same
                && is_named(self.inputs[at].0, input.name)
                // SAFETY: the input was inspected, and has just shown the name that it had then.
                && unsafe { input.view() }.is_ok_and(|it| self.inputs[at].1.is_same(&it.1));
            Ok(())
        });
        let outputs = outputs.each(|at, output| {
            same = same && {
                let (name, values) = &self.outputs[at];
                is_named(name, output.name)
                    && values.len() == output.len
                    && (values.is_empty() || values.as_ptr() == output.data)
            };
            Ok(())
        });
        same && inputs.is_ok() && outputs.is_ok()
    }

    /// # Safety
    /// As for [`Self::fill`].
    #[inline]
    unsafe fn run(&mut self, model: &Model, arguments: &Arguments) -> Outcome {
        // SAFETY: both functions ask the same.
        unsafe { self.fill(black_box(arguments)) }?;
        let result = model.run(&self.inputs, &mut self.outputs);
        let checks = model.options().check != Check::Off;
        // SAFETY: the arguments were inspected.
        if checks && !unsafe { black_box(&*self).equal(black_box(arguments)) } {
            return Err(struck("the copy of an input or an output differs from the caller's"));
        }
        match result? {
            Verdict::Clean => Ok(ABFT_OK),
            Verdict::Unchecked => Ok(ABFT_UNCHECKED),
            Verdict::Recovered(fault) => Err(Incident::ModelFault(ABFT_RECOVERED, fault).into()),
            other => unreachable!("a model of this workspace has no {other:?}"),
        }
    }
}

/// Scores a batch. It takes every input of the model, in any order, and fills those outputs that it
/// is given. The number of requests follows from the inputs, and may be 0. It takes no lock. Once a
/// thread has run a batch of some size, a call that is not split and finds no fault allocates nothing.
///
/// After `ABFT_FAULT`, the `rows` of the report's first fault are the requests that have no score.
/// Their outputs are NaN, and those of all other requests passed every check. If that fault has no
/// `step`, or there is no report, no output may be used.
///
/// # Safety
/// Threads may share the model and the inputs. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_run(
    model: *const abft_model,
    inputs: *const abft_model_input,
    inputs_len: usize,
    outputs: *const abft_model_output,
    outputs_len: usize,
    threads: *const abft_threads,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the model is live, the names are C strings, the structs and
    // arrays are as long as they claim, and no other thread writes them. `run` comes after `inspect`,
    // and the copies are emptied after it. A panic drops them.
    unsafe {
        enter_running(report, || {
            let model = &shared("model", model)?.inner;
            let arguments = Arguments {
                inputs: List::new("inputs", inputs, inputs_len)?,
                outputs: List::new("outputs", outputs, outputs_len)?,
            };
            arguments.inspect()?;
            threads::on(threads, || {
                with_local(&COPIES, |copies| {
                    let outcome = copies.run(model, &arguments);
                    copies.inputs.clear();
                    copies.outputs.clear();
                    outcome
                })
            })
        })
    }
}
