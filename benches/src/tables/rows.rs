//! Generated rows, and their right sums.

use super::Batch;
use crate::memory::Aligned;
use abft_ops::{Bits, RowFormat};
use abft_testkit::{reference, seeded};
use anyhow::{Result, ensure};
use rand::{Rng, RngCore};
use std::sync::Arc;

/// The type of the values in a row. The numbers are those of the shim's `Element`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Element {
    Int8 = 0,
    Int4 = 1,
    F32 = 2,
    F16 = 3,
    Bf16 = 4,
}

impl Element {
    pub const QUANTIZED: [Self; 2] = [Self::Int8, Self::Int4];
    pub const FLOATS: [Self; 3] = [Self::F32, Self::F16, Self::Bf16];

    pub fn name(self) -> &'static str {
        match self {
            Self::Int8 => "8bit",
            Self::Int4 => "4bit",
            Self::F32 => "f32",
            Self::F16 => "f16",
            Self::Bf16 => "bf16",
        }
    }

    pub fn format(self, dim: usize) -> RowFormat {
        match self {
            Self::Int8 => RowFormat::fused(Bits::Eight, dim),
            Self::Int4 => RowFormat::fused(Bits::Four, dim),
            Self::F32 => RowFormat::f32(dim),
            Self::F16 => RowFormat::f16(dim),
            Self::Bf16 => RowFormat::bf16(dim),
        }
    }
}

/// The rows of a table in ordinary memory, as PyTorch allocates it. Clones share that memory.
#[derive(Clone)]
pub struct Rows {
    pub element: Element,
    pub dim: usize,
    bytes: Arc<Aligned<u8>>,
}

impl AsRef<[u8]> for Rows {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Rows {
    pub fn random(element: Element, dim: usize, count: usize) -> Self {
        let (format, mut rng) = (element.format(dim), seeded((count + dim) as u64));
        let mut bytes = Aligned::zeroed(count * format.row_bytes());
        rng.fill_bytes(&mut bytes);
        match element {
            Element::Int8 => set_params(format, 255.0, &mut bytes, &mut rng),
            Element::Int4 => set_params(format, 15.0, &mut bytes, &mut rng),
            Element::F32 => set_exponents::<4>(&mut bytes, 0x81, 0x3e),
            Element::F16 => set_exponents::<2>(&mut bytes, 0x8f, 0x30),
            Element::Bf16 => set_exponents::<2>(&mut bytes, 0x81, 0x3e),
        }
        Self { element, dim, bytes: Arc::new(bytes) }
    }

    pub fn format(&self) -> RowFormat {
        self.element.format(self.dim)
    }

    /// The reference's sum of rows, each given as its weight and its index.
    pub fn sum(&self, rows: impl Iterator<Item = (f32, usize)>) -> Vec<f32> {
        let size = self.format().row_bytes();
        reference::pool(self.format(), rows.map(|(w, row)| (w, &self.bytes[row * size..][..size])))
    }

    /// Compares `out` bit for bit with the sum of one bag of a batch.
    pub fn verify(&self, batch: &Batch, bag: usize, out: &[f32]) -> Result<()> {
        let expected = self.sum(batch.bag(bag));
        let same = out.iter().map(|x| x.to_bits()).eq(expected.iter().map(|x| x.to_bits()));
        ensure!(same, "the sum of bag {bag} is wrong");
        Ok(())
    }
}

/// Makes the codes up to `top` stand for values from about -1 to 3. Their sums are far from 0,
/// where the paper's relative bound would spend its time on false alarms.
fn set_params(format: RowFormat, top: f32, bytes: &mut [u8], rng: &mut impl Rng) {
    for row in bytes.chunks_mut(format.row_bytes()) {
        let (range, low) = (3.0 + 2.0 * rng.random::<f32>(), rng.random::<f32>() - 1.5);
        reference::set_params(format, row, range / top, low);
    }
}

/// Makes random little-endian floats normal numbers of a magnitude from 1/8 to 2, by keeping some
/// bits of each top byte and setting others. Subnormal numbers would slow some CPUs down.
fn set_exponents<const SIZE: usize>(bytes: &mut [u8], keep: u8, set: u8) {
    for value in bytes.as_chunks_mut::<SIZE>().0 {
        value[SIZE - 1] = value[SIZE - 1] & keep | set;
    }
}
