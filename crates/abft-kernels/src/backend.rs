//! Run-time choice of the instruction set.

use crate::Error;
use crate::isa::{self, Isa};
use std::fmt;

/// A family of kernels. Every variant exists on every target; few can run on one CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// Portable Rust.
    Scalar,
    /// x86-64 with AVX2, FMA and F16C.
    Avx2,
    /// x86-64 with AVX-512 F, BW, DQ, VL and VNNI.
    Avx512Vnni,
    /// Any AArch64.
    Neon,
    /// AArch64 with the dot product extension.
    NeonDotprod,
    /// AArch64 with the int8 matrix multiply extension.
    NeonI8mm,
}

impl Backend {
    /// All backends, each after those that it is faster than.
    pub const ALL: &[Self] = &[
        Self::Scalar,
        Self::Avx2,
        Self::Avx512Vnni,
        Self::Neon,
        Self::NeonDotprod,
        Self::NeonI8mm,
    ];

    /// The backends that this CPU can run, slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|&backend| Token::detect(backend).is_some())
    }

    /// The fastest backend that this CPU can run.
    #[must_use]
    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self::Scalar)
    }

    /// The name that [`str::parse`] and `ABFT_BACKEND` take, such as `avx512-vnni`.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Scalar => "scalar",
            Self::Avx2 => "avx2",
            Self::Avx512Vnni => "avx512-vnni",
            Self::Neon => "neon",
            Self::NeonDotprod => "neon-dotprod",
            Self::NeonI8mm => "neon-i8mm",
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found =
            Self::ALL.iter().find(|backend| backend.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| Error::UnknownBackend(name.to_owned()))
    }
}

pub(crate) fn names(backends: impl Iterator<Item = Backend>) -> String {
    backends.map(Backend::name).collect::<Vec<_>>().join(", ")
}

/// The token of one backend that feature detection has found.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Token {
    Scalar(isa::Scalar),
    #[cfg(target_arch = "x86_64")]
    Avx2(isa::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512Vnni(isa::Avx512Vnni),
    #[cfg(target_arch = "aarch64")]
    Neon(isa::Neon),
    #[cfg(target_arch = "aarch64")]
    NeonDotprod(isa::NeonDotprod),
    #[cfg(target_arch = "aarch64")]
    NeonI8mm(isa::NeonI8mm),
}

impl Token {
    fn detect(backend: Backend) -> Option<Self> {
        match backend {
            Backend::Scalar => Some(Self::Scalar(isa::Scalar)),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2 => isa::Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512Vnni => isa::Avx512Vnni::detect().map(Self::Avx512Vnni),
            #[cfg(target_arch = "aarch64")]
            Backend::Neon => isa::Neon::detect().map(Self::Neon),
            #[cfg(target_arch = "aarch64")]
            Backend::NeonDotprod => isa::NeonDotprod::detect().map(Self::NeonDotprod),
            #[cfg(target_arch = "aarch64")]
            Backend::NeonI8mm => isa::NeonI8mm::detect().map(Self::NeonI8mm),
            _ => None,
        }
    }
}

/// Evaluates `$body` with `$isa` bound to the token of the backend in `$kernels`.
macro_rules! dispatch {
    ($kernels:expr, $isa:ident => $body:expr) => {
        match $kernels.token {
            $crate::backend::Token::Scalar($isa) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Token::Avx2($isa) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::backend::Token::Avx512Vnni($isa) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::backend::Token::Neon($isa) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::backend::Token::NeonDotprod($isa) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::backend::Token::NeonI8mm($isa) => $body,
        }
    };
}
pub(crate) use dispatch;

/// A backend, with the proof that this CPU can run it.
#[derive(Clone, Copy, Debug)]
pub struct Kernels {
    pub(crate) token: Token,
}

impl Kernels {
    /// # Errors
    /// If this CPU cannot run `backend`. There is no fall-back.
    pub fn new(backend: Backend) -> Result<Self, Error> {
        Token::detect(backend).map(|token| Self { token }).ok_or(Error::Unavailable(backend))
    }

    /// The backend whose code these kernels run.
    #[must_use]
    pub fn backend(self) -> Backend {
        dispatch!(self, isa => isa.backend())
    }

    /// [`abft_core::row::crc32c`], on the CPU's instruction where it has one.
    #[must_use]
    pub fn crc32c(self, state: u32, bytes: &[u8]) -> u32 {
        use crate::simd::Simd;
        dispatch!(self, isa => isa.enter(#[inline(always)] || isa.crc_bytes(state, bytes)))
    }
}
