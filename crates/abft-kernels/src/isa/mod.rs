//! The backends. Each folder has its tokens in `mod.rs`, its vectors, and its tiles in `gemm.rs`.

mod scalar;
pub(crate) use scalar::Scalar;

cfg_if::cfg_if! {
    if #[cfg(target_arch = "x86_64")] {
        mod x86;
        pub(crate) use x86::{Avx2, Avx512, Avx512Vnni, AvxVnni};
    } else if #[cfg(target_arch = "aarch64")] {
        mod neon;
        pub(crate) use neon::{Neon, NeonDotprod, NeonI8mm};
    }
}
