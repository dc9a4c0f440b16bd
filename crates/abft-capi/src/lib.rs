//! The C library. `cargo xtask header` writes `include/abft.h` from the public items here, so their
//! comments speak to C programmers. The rules that hold for all of them are in `cbindgen.toml`.
//!
//! A running call has two steps. It first inspects the caller's pointers and enums, and keeps
//! nothing from that. It then reads the caller's structs anew into the arguments of `abft-ops`, as
//! a Rust caller would. So no copy of an argument waits here, where a fault could change it unseen.
//! A model takes lists, which have to be copied: `model/run.rs` says how those copies are checked.
#![expect(non_camel_case_types, reason = "the names are those of the header")]

mod bags;
mod boundary;
mod handle;
mod interaction;
mod linear;
mod lookup;
mod maintain;
mod matrix;
mod memory;
mod model;
mod options;
mod quant;
mod report;
mod storage;
mod table;
mod threads;
mod types;
mod verifier;

pub use bags::*;
pub use boundary::*;
pub use interaction::*;
pub use linear::*;
pub use lookup::*;
pub use maintain::*;
pub use matrix::*;
pub use model::*;
pub use options::*;
pub use quant::*;
pub use report::*;
pub use storage::*;
pub use table::*;
pub use threads::*;
pub use types::*;
pub use verifier::*;

/// The version of the library that is loaded, such as "0.1.3". The string is static, and any thread
/// may ask.
#[unsafe(no_mangle)]
pub extern "C" fn abft_version() -> *const std::ffi::c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
