//! Saving and loading. `container` is the file format, and the others say what goes into it.

mod container;
mod files;
mod linear;
pub(crate) mod plumbing;
mod table;

#[cfg(target_endian = "big")]
compile_error!("the `storage` feature needs a little-endian target");
