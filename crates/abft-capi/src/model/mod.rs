//! Whole models: the handle, its file and its settings.

mod arguments;
mod describe;
mod inject;
mod maintain;
mod run;

pub use arguments::*;
pub use describe::*;
pub use inject::*;
pub use maintain::*;
pub use run::*;

use crate::boundary::{DONE, enter};
use crate::handle::{create, exclusive, free, shared};
use crate::storage::path_of;
use crate::{abft_options, abft_report, abft_status, options};
use ::abft_model::Model;
use std::ffi::c_char;

/// A whole model with its weights, checked from the request to the score.
#[derive(Debug)]
pub struct abft_model {
    inner: Model,
    description: Description,
}

impl AsMut<Model> for abft_model {
    fn as_mut(&mut self) -> &mut Model {
        &mut self.inner
    }
}

/// Opens a saved model, and verifies all of it. A file that is truncated or altered is
/// `ABFT_BAD_INPUT`, and so is `ABFT_CHECK_PAPER`. Its tables are mapped, so processes that load one
/// file share one copy.
///
/// # Safety
/// The caller owns `*model`, and frees it with `abft_model_free`. Until then the file may be replaced
/// only by a rename, as `abft_model_save` and `mv` do. Writing into it, as `cp` does, can kill the
/// process. It keeps no pointer. Any thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_load(
    path: *const c_char,
    options: *const abft_options,
    model: *mut *mut abft_model,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, `path` is a C string, `options` is as long as it claims, and
    // the last two pointers are writable.
    unsafe {
        create(("model", model), report, || {
            let inner = Model::load(path_of(path)?, options::read(options)?)?;
            Ok(abft_model { description: Description::of(&inner), inner })
        })
    }
}

/// Verifies a model, and writes it with the rows that were set. The file is replaced atomically, and
/// after a failure an old one is unchanged.
///
/// # Safety
/// Threads may share the model. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_save(
    model: *const abft_model,
    path: *const c_char,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the model is live, `path` is a C string and `report` writable.
    unsafe {
        enter(report, || {
            shared("model", model)?.inner.save(path_of(path)?)?;
            DONE
        })
    }
}

/// Replaces all settings. After a failure, the model keeps those that it had.
///
/// # Safety
/// No other thread may use the model meanwhile. It keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_set_options(
    model: *mut abft_model,
    options: *const abft_options,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the model is live and this thread's alone, and `options` is as long as it claims.
    unsafe {
        enter(report, || {
            let model = exclusive("model", model)?;
            model.inner.set_options(options::read(options)?)?;
            model.description.print(&model.inner);
            DONE
        })
    }
}

/// Frees a model, and closes its file. Null is allowed.
///
/// # Safety
/// Any thread may free it, once no other uses it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_model_free(model: *mut abft_model) {
    // SAFETY: only `create` makes models, and the caller gives this one up.
    unsafe { free(model) }
}
