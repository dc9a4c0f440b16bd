//! The exact check of one quantized embedding row.
//!
//! A row's [`RowCheck`] holds the sum of its codes, which [`pool`](crate::pool) needs, and a
//! CRC-32C of its codes, its scale and bias, and that sum. The CRC starts from the row's index, so
//! an intact row that was read in place of another fails too.

use crate::{Error, Verdict, expect_at_most, expect_len};
use crc::{Algorithm, CRC_32_ISCSI, Crc};

/// The most values in a row.
pub const MAX_DIM: usize = 1 << 16;

static CRC: Crc<u32> = Crc::<u32>::new(&Algorithm { xorout: 0, ..CRC_32_ISCSI });

/// Advances a CRC-32C register over `bytes`, as the `crc32` instructions of x86 and Arm do: with no
/// inversion before or after.
#[inline]
#[must_use]
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    let mut digest = CRC.digest_with_initial(state.reverse_bits());
    digest.update(bytes);
    digest.finalize()
}

/// The eight bytes that protect a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowCheck {
    code_sum: u32,
    crc: u32,
}

impl RowCheck {
    /// Protects row `index`: `dim` codes of `bits` bits, packed from the low bits of each byte up,
    /// and `params`, the stored bytes of its scale and bias.
    ///
    /// Keep `index` below `u32::MAX`. For that one value, a row of zeros has a check of zeros, so
    /// wiping both would go unseen.
    ///
    /// # Errors
    /// If `bits` is not 8, 4 or 2, `dim` is above [`MAX_DIM`], or `codes` has another length.
    pub fn encode(
        index: u32,
        bits: u32,
        dim: usize,
        codes: &[u8],
        params: &[u8],
    ) -> Result<Self, Error> {
        let (width, mask): (usize, u8) = match bits {
            8 => (8, 0xff),
            4 => (4, 0x0f),
            2 => (2, 0x03),
            _ => return Err(Error::Bits(bits)),
        };
        expect_at_most("dim", dim, MAX_DIM)?;
        expect_len("codes", codes.len(), (dim * width).div_ceil(8))?;
        let code_sum = (0..dim)
            .filter_map(|i| codes.get(i * width / 8).map(|byte| byte >> (i * width % 8) & mask))
            .map(u32::from)
            .sum();
        Ok(Self { code_sum, crc: row_crc(index, codes, params, code_sum) })
    }

    /// Checks that these are the bytes of row `index`.
    pub fn verify(self, index: u32, codes: &[u8], params: &[u8]) -> Verdict {
        Verdict::clean_if(row_crc(index, codes, params, self.code_sum) == self.crc)
    }

    /// The sum of the row's codes.
    #[must_use]
    pub const fn code_sum(self) -> u32 {
        self.code_sum
    }

    /// The stored form, the same on every target: the sum, then the CRC, both little-endian.
    #[must_use]
    pub const fn to_bytes(self) -> [u8; 8] {
        ((self.crc as u64) << 32 | self.code_sum as u64).to_le_bytes()
    }

    /// Reads the form that [`to_bytes`](Self::to_bytes) writes.
    #[must_use]
    pub const fn from_bytes([a, b, c, d, e, f, g, h]: [u8; 8]) -> Self {
        Self { code_sum: u32::from_le_bytes([a, b, c, d]), crc: u32::from_le_bytes([e, f, g, h]) }
    }
}

fn row_crc(index: u32, codes: &[u8], params: &[u8], code_sum: u32) -> u32 {
    crc32c(crc32c(crc32c(!index, codes), params), &code_sum.to_le_bytes())
}
