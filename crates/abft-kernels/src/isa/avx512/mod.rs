//! AVX-512 with VNNI: Cascade Lake, Zen 4 and later.

mod gemm;
mod simd;

super::x86::token! {
    /// Proof of AVX-512 VNNI.
    Avx512Vnni: "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512vnni", "avx2", "fma", "f16c",
        "sse4.2", "bmi2"
}
