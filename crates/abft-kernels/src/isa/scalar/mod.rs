//! Portable Rust, for any CPU.

mod gemm;
mod simd;

/// Needs no proof.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scalar;

impl Scalar {
    pub(crate) fn detect() -> Option<Self> {
        Some(Self)
    }
}
