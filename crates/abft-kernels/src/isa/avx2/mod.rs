//! AVX2: Haswell, Zen and later.

mod gemm;
mod simd;

super::x86::token! {
    /// Proof of AVX2.
    Avx2: "avx2", "fma", "f16c", "sse4.2"
}
