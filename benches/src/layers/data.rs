//! Generated activations.

use abft_ops::Quant;
use abft_testkit::{Seeded, bytes};
use anyhow::Result;
use rand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data {
    /// Uniform from 0 to 127.
    SevenBit,
    /// Uniform from 0 to 255.
    Full,
    /// What a ReLU leaves of normal values, up to 127.
    ReluSevenBit,
    /// The same, up to 255.
    ReluFull,
}

impl Data {
    pub const ALL: [Self; 4] = [Self::SevenBit, Self::Full, Self::ReluSevenBit, Self::ReluFull];

    pub fn name(self) -> &'static str {
        ["7bit", "full", "relu-7bit", "relu-full"][self as usize]
    }

    /// `len` codes, and their meaning as values of up to about 1.
    pub fn draw(self, rng: &mut Seeded, len: usize) -> Result<(Vec<u8>, Quant)> {
        let top = if matches!(self, Self::Full | Self::ReluFull) { 255 } else { 127 };
        let (codes, zero_point) = match self {
            Self::SevenBit | Self::Full => (bytes(rng, len).iter().map(|a| a & top).collect(), 3),
            Self::ReluSevenBit | Self::ReluFull => (relu(rng, len, top), 0),
        };
        Ok((codes, Quant::new(1.0 / f32::from(top), zero_point)?))
    }
}

/// `max(0, x)` for normal x that is negative 60% of the time, scaled so that the largest is `top`.
fn relu(rng: &mut Seeded, len: usize, top: u8) -> Vec<u8> {
    /// The 60th percentile of the standard normal distribution.
    const SHIFT: f64 = 0.2533;
    let mut normal = || {
        let (radius, turn) =
            ((-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt(), rng.random::<f64>());
        radius * (std::f64::consts::TAU * turn).cos()
    };
    let values: Vec<f64> = (0..len).map(|_| (normal() - SHIFT).max(0.0)).collect();
    let largest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    values.iter().map(|value| (value / largest * f64::from(top)).round() as u8).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn relu_is_mostly_zeros_and_reaches_the_top() {
        let codes = super::relu(&mut abft_testkit::seeded(0), 100_000, 127);
        let zeros = codes.iter().filter(|&&code| code == 0).count();
        assert!((59_000..62_000).contains(&zeros), "{zeros} zeros");
        assert_eq!(codes.iter().max(), Some(&127));
    }
}
