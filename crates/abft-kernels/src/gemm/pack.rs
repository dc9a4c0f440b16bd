//! Weights packed for one backend, with their checksums.

use super::keys;
use super::layout::Layout;
use crate::backend::dispatch;
use crate::isa::Isa;
use crate::simd::LANES;
use crate::{Buffer, Error, Kernels, within};
use abft_core::gemm::{MAX_K, MAX_N};
use abft_core::paper::Modulus;

/// Weights before packing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Source<'a> {
    /// One byte per weight, row-major.
    pub bytes: &'a [u8],
    /// The number of outputs.
    pub n: usize,
    /// The number of inputs.
    pub k: usize,
    /// Whether the matrix is `[k, n]` and not `[n, k]`.
    pub k_major: bool,
    /// Whether the bytes are u8, and stand for weights 128 lower, and not i8.
    pub unsigned: bool,
}

impl<'a> Source<'a> {
    /// An `[n, k]` matrix of i8.
    #[must_use]
    pub const fn new(bytes: &'a [u8], n: usize, k: usize) -> Self {
        Self { bytes, n, k, k_major: false, unsigned: false }
    }
}

/// How the checksum `s[p] = Σ key(j)·B[p][j]` of each row of B is stored: as signed digits, so
/// that multiplying it by the activations takes the same instructions as the product.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Digits {
    /// This many 8-bit digits ride as columns n.. in the padding of the last panel, at no cost.
    Riding(usize),
    /// This many 16-bit digits lie in `planes`, as `[k / 32][digit][32]`.
    Planes(usize),
}

/// The k that one vector of a plane covers.
pub(super) const PLANE_STEP: usize = 2 * LANES;

/// Packed weights. They can only be multiplied by the backend that packed them.
#[derive(Debug)]
pub struct Packed {
    pub(super) kernels: Kernels,
    pub(super) n: usize,
    pub(super) k: usize,
    pub(super) panels: Buffer,
    pub(super) planes: Buffer,
    pub(super) digits: Digits,
    /// Whether column n holds the paper's row sums modulo 127.
    pub(super) paper_column: bool,
    layout: Layout,
}

fn layout_of<S: Isa>(_: S) -> Layout {
    S::LAYOUT
}

impl Packed {
    /// Packs and encodes `source`. `paper_column` adds what [`Check::Paper`](super::Check) needs.
    ///
    /// # Errors
    /// If a size is above the limits of [`abft_core::gemm`], or does not match the bytes.
    pub fn new(kernels: Kernels, source: &Source<'_>, paper_column: bool) -> Result<Self, Error> {
        let &Source { bytes, n, k, .. } = source;
        within("n", n, 0, MAX_N)?;
        within("k", k, 0, MAX_K)?;
        within("the number of weights", bytes.len(), n.saturating_mul(k), n.saturating_mul(k))?;

        // |s[p]| < n·2^7·2^27·(257/256), and signed digits reach a little less than half their range.
        let bits = 35 + (n + n / 64).max(1).ilog2() as usize + 1;
        // In a lone panel, a cache line would hold weights together with their whole checksums, and
        // would pass if it were zeroed or read in place of another.
        let riding =
            n > LANES && !paper_column && n.next_multiple_of(LANES) - n >= bits.div_ceil(8);
        let (digits, planes) = match bits.div_ceil(16) {
            _ if riding => (Digits::Riding(bits.div_ceil(8)), 0),
            planes => (Digits::Planes(planes), planes),
        };
        let columns = (n + usize::from(paper_column)).next_multiple_of(LANES);
        let mut packed = Self {
            panels: Buffer::zeroed(columns.saturating_mul(k.next_multiple_of(4)))?,
            planes: Buffer::zeroed(2 * planes * k.next_multiple_of(PLANE_STEP))?,
            layout: dispatch!(kernels, isa => layout_of(isa)),
            kernels,
            n,
            k,
            digits,
            paper_column,
        };
        packed.fill(source);
        Ok(packed)
    }

    /// Goes panel by panel, which stays in cache for either order of the source.
    fn fill(&mut self, source: &Source<'_>) {
        let (n, k, depth, layout) = (self.n, self.k, self.depth(), self.layout);
        let (row_step, column_step) = if source.k_major { (n, 1) } else { (1, k) };
        let to_signed = if source.unsigned { 0x80 } else { 0 };
        let mut sums = vec![(0_i64, 0_i64); k];
        let panels: &mut [u8] = &mut self.panels;
        for first in (0..n).step_by(LANES) {
            let keys = keys::panel(first);
            for (p, (keyed, plain)) in sums.iter_mut().enumerate() {
                let (offset, step) = layout.row(p, depth);
                for lane in 0..LANES.min(n - first) {
                    let byte =
                        source.bytes[p * row_step + (first + lane) * column_step] ^ to_signed;
                    panels[first * depth + offset + lane * step] = byte ^ layout.flip;
                    *keyed += i64::from(keys[lane]) * i64::from(byte.cast_signed());
                    *plain += i64::from(byte.cast_signed());
                }
            }
        }
        for (p, &(keyed, plain)) in sums.iter().enumerate() {
            self.set_checksum(p, keyed);
            if self.paper_column {
                self.set(p, n, Modulus::PAPER.residue(plain));
            }
        }
    }

    /// The kernels that these weights are packed for.
    #[must_use]
    pub fn kernels(&self) -> Kernels {
        self.kernels
    }

    /// `(n, k)`.
    #[must_use]
    pub fn shape(&self) -> (usize, usize) {
        (self.n, self.k)
    }

    /// The bytes held, checksums and padding included.
    #[must_use]
    pub fn size_bytes(&self) -> usize {
        self.panels.len() + self.planes.len()
    }

    /// Reads back the `n` weights that input `p` is multiplied by, and returns whether they match
    /// what is stored as their checksums.
    ///
    /// # Errors
    /// If there is no such row, or `row` has another length.
    pub fn read_row(&self, p: usize, row: &mut [i8]) -> Result<StoredRow, Error> {
        within("the row of weights plus one", p.saturating_add(1), 1, self.k)?;
        within("the length of the row", row.len(), self.n, self.n)?;
        let (depth, (offset, step)) = (self.depth(), self.layout.row(p, self.depth()));
        let (mut keyed, mut plain) = (0, 0);
        for (panel, weights) in row.chunks_mut(LANES).enumerate() {
            let (bytes, keys) = (&self.panels[panel * LANES * depth..], keys::panel(panel * LANES));
            for (lane, weight) in weights.iter_mut().enumerate() {
                *weight = (bytes[offset + lane * step] ^ self.layout.flip).cast_signed();
                keyed += i64::from(keys[lane]) * i64::from(*weight);
                plain += i64::from(*weight);
            }
        }
        let checksum = self.checksum(p);
        let paper_ok = !self.paper_column || self.get(p, self.n) == Modulus::PAPER.residue(plain);
        Ok(StoredRow { checksum, intact: checksum == keyed && paper_ok })
    }

    pub(super) fn depth(&self) -> usize {
        self.k.next_multiple_of(4)
    }

    fn get(&self, p: usize, j: usize) -> i8 {
        (self.panels[self.layout.offset(p, j, self.depth())] ^ self.layout.flip).cast_signed()
    }

    fn set(&mut self, p: usize, j: usize, weight: i8) {
        let offset = self.layout.offset(p, j, self.depth());
        self.panels[offset] = weight.cast_unsigned() ^ self.layout.flip;
    }

    fn checksum(&self, p: usize) -> i64 {
        match self.digits {
            Digits::Riding(count) => (0..count)
                .fold(0, |sum, d| sum.wrapping_add(i64::from(self.get(p, self.n + d)) << (8 * d))),
            Digits::Planes(count) => (0..count).fold(0, |sum, d| {
                let digit = bytemuck::cast_slice::<_, i16>(&self.planes)[plane_index(p, d, count)];
                sum.wrapping_add(i64::from(digit) << (16 * d))
            }),
        }
    }

    fn set_checksum(&mut self, p: usize, mut rest: i64) {
        match self.digits {
            Digits::Riding(count) => {
                for d in 0..count {
                    self.set(p, self.n + d, rest as i8);
                    rest = (rest - i64::from(rest as i8)) >> 8;
                }
            }
            Digits::Planes(count) => {
                for d in 0..count {
                    bytemuck::cast_slice_mut(&mut self.planes)[plane_index(p, d, count)] =
                        rest as i16;
                    rest = (rest - i64::from(rest as i16)) >> 16;
                }
            }
        }
        debug_assert_eq!(rest, 0, "the digits hold any checksum of n columns");
    }
}

#[cfg(feature = "inject")]
impl Packed {
    /// The packed weights, with their padding and any checksums that ride in it.
    pub fn weight_bytes_mut(&mut self) -> &mut [u8] {
        &mut self.panels
    }

    /// The checksums that are stored apart from the weights. There may be none.
    pub fn checksum_bytes_mut(&mut self) -> &mut [u8] {
        &mut self.planes
    }

    /// Where the weight from input `p` to output `j` is in [`Self::weight_bytes_mut`].
    #[must_use]
    pub fn weight_offset(&self, p: usize, j: usize) -> Option<usize> {
        (p < self.k && j < self.n).then(|| self.layout.offset(p, j, self.depth()))
    }
}

/// What [`Packed::read_row`] found beside the weights.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StoredRow {
    /// The stored checksum, as [`abft_core::gemm::encode`] defines it.
    pub checksum: i64,
    /// Whether the weights and their checksums agree.
    pub intact: bool,
}

fn plane_index(p: usize, digit: usize, digits: usize) -> usize {
    (p / PLANE_STEP * digits + digit) * PLANE_STEP + p % PLANE_STEP
}
