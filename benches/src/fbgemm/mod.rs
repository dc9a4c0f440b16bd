//! FBGEMM in this process, through `peers/fbgemm_shim.cc`.

mod bags;
mod linear;

pub use bags::{Bags, Rows};
pub use linear::{Image, Linear, Requantization};

use abft_ops::Backend;
use anyhow::{Context, Result, ensure};
use std::ffi::{CStr, c_char, c_void};

type Handle = *mut c_void;

pub struct Fbgemm {
    /// The instructions that FBGEMM says it uses.
    pub instructions: String,
    linear: linear::Functions,
    bags: bags::Functions,
}

/// The instructions to hold FBGEMM to when `backend` is forced. It has nothing for AVX-VNNI.
fn limit(backend: Backend) -> Option<&'static str> {
    match backend.name() {
        "avx2" | "avx-vnni" => Some("AVX2"),
        "avx512" => Some("AVX512"),
        _ => None,
    }
}

impl Fbgemm {
    /// Loads the shim that `cargo xtask bench --peers` built. FBGEMM chooses its own instructions
    /// unless a backend is `forced`. Call this before starting any thread.
    pub fn load(forced: Option<Backend>) -> Result<Self> {
        let path = std::env::var_os("ABFT_FBGEMM_SHIM")
            .context("run this as `cargo xtask bench --peers`")?;
        let limit = forced.and_then(limit);
        // SAFETY: no other thread reads the environment yet.
        unsafe {
            // A setting left in the environment could slow FBGEMM down.
            for (name, _) in std::env::vars_os() {
                if name.as_encoded_bytes().starts_with(b"FBGEMM_") {
                    std::env::remove_var(name);
                }
            }
            if let Some(limit) = limit {
                std::env::set_var("FBGEMM_ENABLE_INSTRUCTIONS", limit);
            }
        }
        // SAFETY: the library is our shim, and it is never unloaded. `peer_instructions` has this
        // type, and returns a string literal.
        let fbgemm = unsafe {
            let shim = Box::leak(Box::new(libloading::Library::new(path)?));
            let instructions: unsafe extern "C" fn() -> *const c_char =
                *shim.get(b"peer_instructions")?;
            Self {
                instructions: CStr::from_ptr(instructions()).to_string_lossy().into_owned(),
                linear: linear::Functions::find(shim)?,
                bags: bags::Functions::find(shim)?,
            }
        };
        if let Some(limit) = limit {
            let used = &fbgemm.instructions;
            ensure!(used == limit, "FBGEMM was told to use {limit}, but uses {used}");
        }
        Ok(fbgemm)
    }
}
