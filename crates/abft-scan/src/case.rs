//! The cases: operands that follow from a seed and a number, and their results by plain loops.

use abft_ops::{Bits, RowFormat, f16};
use rand::{Rng, RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;
use std::fmt;

/// The scale of a requantized product. It spreads the u8 outputs around [`OUTPUT_ZERO`].
pub const MULTIPLIER: f32 = 1.0 / 3001.0;
pub const OUTPUT_ZERO: i32 = 128;

/// How many consecutive rows of the shared table one case reads. The next such case goes on from
/// there, so that a long enough scan reads every row.
const SWEEP: u64 = 8192;

fn seeded(seed: u64, stream: u64) -> Seeded {
    Seeded::seed_from_u64(seed ^ stream.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[derive(Clone, Copy, Debug)]
pub enum Pattern {
    Random,
    /// Activations of 7 bits take other instructions on AVX2.
    SevenBit,
    Extreme,
    Sparse,
    WalkingOne,
    WalkingZero,
}

impl Pattern {
    const ALL: [Self; 6] = [
        Self::Random,
        Self::SevenBit,
        Self::Extreme,
        Self::Sparse,
        Self::WalkingOne,
        Self::WalkingZero,
    ];

    fn fill(self, rng: &mut Seeded, bytes: &mut [u8]) {
        let (phase, period) = (rng.random_range(0..8), rng.random_range(8..12));
        let walking = |at: usize| 1_u8 << ((at + phase) % period % 8);
        rng.fill_bytes(bytes);
        let mut each = |new: &dyn Fn(usize, u8) -> u8| {
            bytes.iter_mut().enumerate().for_each(|(at, byte)| *byte = new(at, *byte));
        };
        match self {
            Self::Random => {}
            Self::SevenBit => each(&|_, byte| byte & 127),
            Self::Extreme => each(&|_, byte| [0, 127, 128, 255][usize::from(byte % 4)]),
            Self::Sparse => each(&|_, byte| if byte % 15 == 0 { byte } else { 0 }),
            Self::WalkingOne => each(&|at, _| walking(at)),
            Self::WalkingZero => each(&|at, _| !walking(at)),
        }
    }
}

/// Table rows, any of which can be made again from its index.
#[derive(Clone, Copy, Debug)]
pub struct Rows {
    pub format: RowFormat,
    pattern: Pattern,
    seed: u64,
}

impl Rows {
    /// The rows of the table that all cores share.
    pub fn shared(seed: u64) -> Self {
        Self { format: RowFormat::fused(Bits::Eight, 256), pattern: Pattern::Random, seed }
    }

    pub fn write(&self, index: u64, row: &mut [u8]) {
        let rng = &mut seeded(self.seed, !index);
        self.pattern.fill(rng, row);
        let values = [rng.random_range(0.001..0.1_f32), rng.random_range(-8.0..8.0)];
        let params = &mut row[self.format.params()];
        if params.len() == 8 {
            params.copy_from_slice(values.map(f32::to_le_bytes).as_flattened());
        } else {
            params.copy_from_slice(values.map(|x| f16::from_f32(x).to_le_bytes()).as_flattened());
        }
    }

    /// Adds `weight` times a row to `sums`.
    fn add(&self, index: u64, weight: f32, sums: &mut [f32]) {
        let (mut row, bits) = (vec![0; self.format.row_bytes()], self.format.bits.get() as usize);
        self.write(index, &mut row);
        let [scale, bias] = match &row[self.format.params()] {
            &[a, b, c, d] => [[a, b], [c, d]].map(|half| f16::from_le_bytes(half).to_f32()),
            singles => [0, 1].map(|at| f32::from_le_bytes(singles.as_chunks().0[at])),
        };
        let codes = &row[self.format.codes()];
        for (j, sum) in sums.iter_mut().enumerate() {
            let code = codes[j * bits / 8] >> (j * bits % 8) & (u8::MAX >> (8 - bits));
            *sum = (weight * scale).mul_add(code.into(), *sum + weight * bias);
        }
    }
}

#[derive(Debug)]
pub struct Gemm {
    /// `(m, n, k)`.
    pub shape: (usize, usize, usize),
    pub a: Vec<u8>,
    /// `[n, k]`.
    pub b: Vec<i8>,
    /// Whether the outputs are u8 and not i32.
    pub requantized: bool,
    pattern: Pattern,
}

#[derive(Debug)]
pub struct Bag {
    pub rows: Rows,
    /// Whether the rows are read from the shared table, and not from one built for the case.
    pub shared: bool,
    pub indices: Vec<i64>,
    pub lengths: Vec<i32>,
    pub weights: Option<Vec<f32>>,
}

#[derive(Debug)]
pub enum Case {
    Gemm(Gemm),
    Bag(Bag),
}

impl Case {
    /// Of every four numbers, two are products, one is a small table, and one is the shared table.
    pub fn new(seed: u64, number: u64, shared_rows: u64) -> Self {
        let rng = &mut seeded(seed, number);
        let pattern = Pattern::ALL[rng.random_range(0..Pattern::ALL.len())];
        match number % 4 {
            1 => {
                let dim = [rng.random_range(1..300), 16 << rng.random_range(0..5)]
                    [rng.random_range(0..2)];
                let bits = [Bits::Eight, Bits::Four, Bits::Two][rng.random_range(0..3)];
                let rows =
                    Rows { format: RowFormat::fused(bits, dim), pattern, seed: rng.random() };
                let lengths: Vec<i32> = (0..8).map(|_| rng.random_range(1..100)).collect();
                let indices: Vec<i64> = (0..lengths.iter().sum::<i32>().into()).collect();
                let weights =
                    rng.random_bool(0.5).then(|| indices.iter().map(|_| rng.random()).collect());
                Self::Bag(Bag { rows, shared: false, indices, lengths, weights })
            }
            3 => {
                let first = (number / 4).wrapping_mul(SWEEP) % shared_rows;
                let swept = (first..first + SWEEP).map(|row| row % shared_rows);
                let random = (0..SWEEP / 4).map(|_| rng.random_range(0..shared_rows));
                let indices: Vec<i64> = swept.chain(random).map(u64::cast_signed).collect();
                let lengths = vec![32; indices.len() / 32];
                Self::Bag(Bag {
                    rows: Rows::shared(seed),
                    shared: true,
                    indices,
                    lengths,
                    weights: None,
                })
            }
            _ => {
                let m =
                    [1, rng.random_range(2..8), rng.random_range(8..50)][rng.random_range(0..3)];
                let (n, k) = (rng.random_range(1..300), rng.random_range(1..600));
                let (mut a, mut b) = (vec![0; m * k], vec![0_i8; n * k]);
                pattern.fill(rng, &mut a);
                let of_weights =
                    if matches!(pattern, Pattern::SevenBit) { Pattern::Random } else { pattern };
                of_weights.fill(rng, bytemuck::cast_slice_mut(&mut b));
                Self::Gemm(Gemm { shape: (m, n, k), a, b, requantized: rng.random(), pattern })
            }
        }
    }

    /// The length of a row of the output.
    pub fn width(&self) -> usize {
        match self {
            Self::Gemm(gemm) => gemm.shape.1,
            Self::Bag(bag) => bag.rows.format.dim,
        }
    }

    /// The bits of each output, computed with none of the kernels.
    pub fn expected(&self) -> Vec<u32> {
        let mut out = Vec::new();
        match self {
            Self::Gemm(Gemm { shape: (.., k), a, b, requantized, .. }) => {
                for (a, b) in a.chunks(*k).flat_map(|a| b.chunks(*k).map(move |b| (a, b))) {
                    let raw: i32 =
                        a.iter().zip(b).map(|(&a, &b)| i32::from(a) * i32::from(b)).sum();
                    let code = (raw as f32 * MULTIPLIER).round_ties_even() as i32 + OUTPUT_ZERO;
                    out.push(if *requantized { code.clamp(0, 255) } else { raw }.cast_unsigned());
                }
            }
            Self::Bag(bag) => {
                let mut indices = bag.indices.iter().enumerate();
                for &length in &bag.lengths {
                    let mut sums = vec![0.0; self.width()];
                    for (at, &index) in indices.by_ref().take(length as usize) {
                        let weight = bag.weights.as_ref().map_or(1.0, |weights| weights[at]);
                        bag.rows.add(index.cast_unsigned(), weight, &mut sums);
                    }
                    out.extend(sums.into_iter().map(f32::to_bits));
                }
            }
        }
        out
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gemm(Gemm { shape, requantized, pattern, .. }) => {
                let to = if *requantized { "u8" } else { "i32" };
                write!(f, "GEMM {shape:?} to {to}, {pattern:?} data")
            }
            Self::Bag(Bag { shared: true, .. }) => f.write_str("EmbeddingBag on the shared table"),
            Self::Bag(Bag { rows: Rows { format, pattern, .. }, .. }) => {
                write!(
                    f,
                    "EmbeddingBag, d = {}, {} bits, {pattern:?} data",
                    format.dim,
                    format.bits.get()
                )
            }
        }
    }
}
