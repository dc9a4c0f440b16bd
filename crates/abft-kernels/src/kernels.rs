//! A backend that this CPU can run.

use crate::backend::{Backend, Token, dispatch};
use crate::enter::enter;
use crate::error::Error;
use crate::simd::{DotOps, Simd};

impl std::str::FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found =
            Self::ALL.iter().find(|backend| backend.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| Error::UnknownBackend(name.to_owned()))
    }
}

/// A backend, with the proof that this CPU can run it.
#[derive(Clone, Copy, Debug)]
pub struct Kernels {
    pub(crate) token: Token,
}

/// Evaluates `$body` with the vector instructions of `$kernels` enabled, and `$s` bound to them.
macro_rules! vectorized {
    ($kernels:expr, $s:ident => $body:expr) => {
        $crate::backend::dispatch_base!($kernels, $s => $crate::enter::enter!($s, || $body))
    };
}
pub(crate) use vectorized;

impl Kernels {
    /// # Errors
    /// If this CPU cannot run `backend`. There is no fall-back.
    pub fn new(backend: Backend) -> Result<Self, Error> {
        Token::detect(backend).map(|token| Self { token }).ok_or(Error::Unavailable(backend))
    }

    /// The backend whose code these kernels run.
    #[inline]
    #[must_use]
    pub fn backend(self) -> Backend {
        self.token.backend()
    }

    /// [`abft_core::row::crc32c`], on the CPU's instruction where it has one.
    #[must_use]
    pub fn crc32c(self, state: u32, bytes: &[u8]) -> u32 {
        vectorized!(self, s => s.crc_bytes(state, bytes))
    }

    /// Copies `indices` into the start of `rows`, and returns whether all are in `0..limit`.
    #[doc(hidden)]
    #[deprecated = "pooling reads the caller's indices in place"]
    pub fn narrow_indices<I: Copy + Into<i64>>(
        self,
        indices: &[I],
        limit: u32,
        rows: &mut [u32],
    ) -> bool {
        rows.iter_mut().zip(indices).fold(true, |all, (row, &index)| {
            *row = index.into() as u32;
            all & (0..limit.into()).contains(&index.into())
        })
    }

    /// Advances a 32-bit digest over `bytes`. It shows whether memory has changed, and is many
    /// times as fast as [`Kernels::crc32c`]. One flipped bit always changes it.
    #[doc(hidden)]
    #[must_use]
    pub fn digest(self, state: u32, bytes: &[u8]) -> u32 {
        dispatch!(self, isa => digest(isa.base(), state, bytes))
    }
}

/// Each lane of a few vectors takes its words one after another, and a CRC joins the lanes. Every
/// step is a permutation of what it keeps and of what it takes, so one changed word always shows.
fn digest<S: DotOps>(s: S, state: u32, bytes: &[u8]) -> u32 {
    const MIX: u32 = 0x9e37_79b1;
    /// Enough to hide the latency of a step on AVX-512, and few enough for AVX2's registers.
    const STREAMS: usize = 6;
    enter!(s, || {
        let ((rounds, rest), mix) = (bytes.as_chunks::<{ 64 * STREAMS }>(), s.splat(MIX as i32));
        // A product carries a change only upwards, so the high byte then becomes the low one. Without
        // the second product, a flip of the top bit would stay one bit, which the next word can undo.
        macro_rules! step {
            ($kept:expr, $taken:expr) => {
                s.mul(s.mirror_bytes(s.mul(s.xor($kept, $taken), mix)), mix)
            };
        }
        let (mut streams, (vectors, rest)) = ([mix; STREAMS], rest.as_chunks::<64>());
        for round in rounds {
            for (stream, vector) in streams.iter_mut().zip(round.as_chunks().0) {
                *stream = step!(*stream, s.load_bytes(vector));
            }
        }
        let mut lanes = mix;
        if !rounds.is_empty() {
            for stream in streams {
                lanes = step!(lanes, stream);
            }
        }
        for vector in vectors {
            lanes = step!(lanes, s.load_bytes(vector));
        }
        // CRCs are linear, so without a product between them, errors in two of them could cancel.
        let state = s.crc_bytes(state, rest).wrapping_mul(MIX);
        if bytes.len() < 64 {
            return state;
        }
        s.crc32(state, s.crc_bytes(0, &s.bytes(lanes))).wrapping_mul(MIX)
    })
}
