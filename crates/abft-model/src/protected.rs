//! Long-lived bytes under checksums: the plan, the graph, constants, factors and float weights.

use crate::Error;
use crate::error::zeroed;
use abft_kernels::digest::PERIOD;
use abft_kernels::{Buffer, Kernels};
use bytemuck::Pod;
use std::ops::Range;

/// Each block of [`PERIOD`] bytes has a digest, which any one or two flipped bits change.
#[derive(Debug)]
pub(crate) struct Protected {
    bytes: Buffer,
    /// Inverted, or zeroed bytes would pass beside zeroed digests.
    digests: Box<[i32]>,
}

impl Protected {
    /// A copy of `values`. The digests are taken from the source, so a bad copy shows later.
    pub(crate) fn copy<T: Pod>(kernels: Kernels, values: &[T]) -> Result<Self, Error> {
        let source: &[u8] = bytemuck::cast_slice(values);
        let mut bytes = zeroed(source.len())?;
        bytes.copy_from_slice(source);
        Ok(Self { bytes, digests: digests(kernels, source) })
    }

    /// Protects bytes as they are now. The caller must show afterwards that they are right.
    pub(crate) fn seal(kernels: Kernels, bytes: Buffer) -> Self {
        Self { digests: digests(kernels, &bytes), bytes }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes, to corrupt them.
    #[cfg(feature = "inject")]
    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    #[inline]
    pub(crate) fn values<T: Pod>(&self) -> &[T] {
        bytemuck::cast_slice(&self.bytes)
    }

    #[inline]
    pub(crate) fn is_intact(&self, kernels: Kernels) -> bool {
        self.blocks_are_intact(kernels, 0..self.digests.len())
    }

    /// Whether these blocks match their digests.
    #[inline]
    pub(crate) fn blocks_are_intact(&self, kernels: Kernels, blocks: Range<usize>) -> bool {
        let all = self.bytes.chunks(PERIOD).zip(&self.digests);
        self.bytes.len().div_ceil(PERIOD) == self.digests.len()
            && (all.take(blocks.end).skip(blocks.start))
                .all(|(block, &digest)| !kernels.digest_row(block) == digest)
    }
}

fn digests(kernels: Kernels, bytes: &[u8]) -> Box<[i32]> {
    bytes.chunks(PERIOD).map(|block| !kernels.digest_row(block)).collect()
}
