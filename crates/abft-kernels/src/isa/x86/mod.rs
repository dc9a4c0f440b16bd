//! x86-64. Its four backends are two widths of vector, each with and without VNNI.

mod cursor;
mod gemm;
mod stage;
mod vectors;
mod ymm;
mod zmm;

pub(crate) type Avx2 = ymm::Ymm<false>;
pub(crate) type AvxVnni = ymm::Ymm<true>;
pub(crate) type Avx512 = zmm::Zmm<false>;
pub(crate) type Avx512Vnni = zmm::Zmm<true>;
