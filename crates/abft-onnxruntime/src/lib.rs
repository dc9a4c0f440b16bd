//! A plugin execution provider for ONNX Runtime, which runs all that it can of a model on
//! `abft-model`. It has no Rust API. `docs/onnxruntime.md` says how to use it.
//!
//! When a session is made, `ort` reads its graph into the plain data of `onnx`. `partition` finds the
//! groups of nodes that `translate` can turn into a model, and `coverage` counts the rest. Each group
//! becomes a `kernel`, which belongs to a `session`.

#![cfg(unix)]
#![deny(unsafe_code)]

// Each module uses only those above it.

mod failure;

mod onnx;

mod translate;

mod partition;

mod coverage;

mod settings;

mod kernel;

mod session;

#[expect(unsafe_code, reason = "it is the one boundary with ONNX Runtime")]
mod ort;
