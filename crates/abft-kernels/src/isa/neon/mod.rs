//! AArch64. Its three backends share their vectors, and differ in the tile.
//!
//! The instructions beyond the baseline have no stable intrinsics. They are inline assembly that
//! names its own extension, so no function needs a target feature.

mod gemm;
mod simd;
mod stage;

use std::arch::is_aarch64_feature_detected;

const BASELINE: u8 = 0;
const DOTPROD: u8 = 1;
const I8MM: u8 = 2;

/// Proof of NEON and of one extension.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Arm<const EXTENSION: u8> {
    /// The CRC instructions are optional in Armv8.0.
    crc: bool,
}

pub(crate) type Neon = Arm<BASELINE>;
pub(crate) type NeonDotprod = Arm<DOTPROD>;
pub(crate) type NeonI8mm = Arm<I8MM>;

impl<const EXTENSION: u8> Arm<EXTENSION> {
    pub(crate) fn detect() -> Option<Self> {
        let crc = is_aarch64_feature_detected!("crc");
        let found = match EXTENSION {
            DOTPROD => crc && is_aarch64_feature_detected!("dotprod"),
            I8MM => crc && is_aarch64_feature_detected!("i8mm"),
            _ => true,
        };
        (found && cfg!(target_endian = "little")).then_some(Self { crc })
    }

    #[inline(always)]
    fn has_crc(self) -> bool {
        EXTENSION != BASELINE || self.crc
    }
}
