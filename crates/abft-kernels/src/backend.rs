//! The list of backends, and the run-time choice among them.

use crate::isa;
use std::fmt;

/// Defines [`Backend`], [`Token`] and `dispatch!` from one table. A backend's token is the type of
/// the same name in [`isa`]. `$d` is a dollar sign, for the macro that this one defines.
macro_rules! backends {
    ($d:tt $($(#[$doc:meta])* $name:ident = $number:literal, $text:literal, $arch:meta;)*) => {
        /// A family of kernels. Every variant exists on every target; few can run on one CPU.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Backend {
            $($(#[$doc])* $name = $number,)*
        }

        impl Backend {
            /// All backends, each after those that it is faster than.
            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// The name that [`str::parse`] and `ABFT_BACKEND` take, such as `avx512-vnni`.
            #[must_use]
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)*
                }
            }
        }

        /// The token of one backend that feature detection has found.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Token {
            $(#[cfg($arch)] $name(isa::$name),)*
        }

        impl Token {
            pub(crate) fn detect(backend: Backend) -> Option<Self> {
                match backend {
                    $(
                        #[cfg($arch)]
                        Backend::$name => isa::$name::detect().map(Self::$name),
                        #[cfg(not($arch))]
                        Backend::$name => None,
                    )*
                }
            }

            #[inline]
            pub(crate) fn backend(self) -> Backend {
                match self {
                    $(#[cfg($arch)] Self::$name(_) => Backend::$name,)*
                }
            }
        }

        /// Evaluates `$body` with `$isa` bound to the token of the backend in `$kernels`.
        macro_rules! dispatch {
            ($d kernels:expr, $d isa:ident => $d body:expr) => {
                match $d kernels.token {
                    $(#[cfg($arch)] crate::backend::Token::$name($d isa) => $d body,)*
                }
            };
        }
        pub(crate) use dispatch;

        $(#[cfg($arch)] impl From<isa::$name> for Token {
            #[inline]
            fn from(token: isa::$name) -> Self {
                Self::$name(token)
            }
        })*

        /// As `dispatch!`, with the [base](crate::simd::Simd::base) of that token. `$body` is compiled
        /// once for all backends that share a base.
        macro_rules! dispatch_base {
            ($d kernels:expr, $d s:ident => $d body:expr) => {
                match crate::backend::dispatch!($d kernels, isa => crate::backend::Token::from(isa.base())) {
                    $(#[cfg($arch)] crate::backend::Token::$name($d s) => {
                        if const { <crate::isa::$name as crate::simd::Simd>::IS_BASE } {
                            $d body
                        } else {
                            unreachable!("a base is its own base")
                        }
                    })*
                }
            };
        }
        pub(crate) use dispatch_base;
    };
}

// Slowest first. Programs can cast a variant to its number, so the numbers never change.
backends! { $
    /// Portable Rust.
    Scalar = 0, "scalar", all();
    /// x86-64 with AVX2, FMA and F16C.
    Avx2 = 1, "avx2", target_arch = "x86_64";
    /// x86-64 with AVX-512 F, BW, DQ and VL.
    Avx512 = 6, "avx512", target_arch = "x86_64";
    /// x86-64 with AVX2 and the 256-bit `vpdpbusd`, from AVX-VNNI or else from AVX-512 VNNI.
    AvxVnni = 7, "avx-vnni", target_arch = "x86_64";
    /// x86-64 with AVX-512 F, BW, DQ, VL and VNNI.
    Avx512Vnni = 2, "avx512-vnni", target_arch = "x86_64";
    /// Any AArch64.
    Neon = 3, "neon", target_arch = "aarch64";
    /// AArch64 with the dot product extension.
    NeonDotprod = 4, "neon-dotprod", target_arch = "aarch64";
    /// AArch64 with the int8 matrix multiply extension.
    NeonI8mm = 5, "neon-i8mm", target_arch = "aarch64";
}

impl Backend {
    /// The backends that this CPU can run, slowest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|&backend| Token::detect(backend).is_some())
    }

    /// The fastest backend that this CPU can run.
    #[must_use]
    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self::Scalar)
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
