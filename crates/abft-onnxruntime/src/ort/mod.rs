//! The boundary with ONNX Runtime's C API. All `unsafe` of the crate is here.
//!
//! `api` declares the part of that which we use. `factory` has the library's exports, `provider` what
//! a session calls while it is made, and `run` what it calls later.

mod api;
mod factory;
#[cfg(test)]
mod layout;
mod provider;
mod read;
mod run;
mod status;
mod threads;

use std::ffi::CStr;

/// As sessions list it.
const NAME: &CStr = c"AbftExecutionProvider";
