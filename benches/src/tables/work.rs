//! Kinds of calls, and their generated arguments.

use abft_ops::Bags;
use abft_testkit::Seeded;
use rand::Rng;

/// How indices are drawn from a number of rows.
#[derive(Clone, Copy, Debug)]
pub enum Draw {
    Uniform(usize),
    /// A rank is `rows^u` for uniform u, and a multiplication scatters the ranks over the rows.
    Zipf(usize),
}

impl Draw {
    pub fn rows(self) -> usize {
        let (Self::Uniform(rows) | Self::Zipf(rows)) = self;
        rows
    }

    fn extend(self, indices: &mut Vec<i64>, count: usize, rng: &mut Seeded) {
        /// A prime above every number of rows, so that no two ranks share a row.
        const SCATTER: u64 = 2_654_435_761;
        let (rows, log) = (self.rows() as u64, (self.rows() as f64).ln());
        indices.extend((0..count).map(|_| match self {
            Self::Uniform(_) => rng.random_range(0..rows) as i64,
            Self::Zipf(_) => ((log * rng.random::<f64>()).exp() as u64 * SCATTER % rows) as i64,
        }));
    }
}

/// A kind of call, on one table or many.
#[derive(Clone, Debug)]
pub struct Work {
    /// The number of bags of each table.
    pub bags: usize,
    /// For each table, the number of indices in a bag and how they are drawn.
    pub features: Vec<(usize, Draw)>,
    /// Whether the lengths are random, with the same total in every call.
    pub uneven: bool,
    pub weighted: bool,
}

impl Work {
    /// Unweighted bags of equal length from one table.
    pub fn new(bags: usize, length: usize, draw: Draw) -> Self {
        Self { bags, features: vec![(length, draw)], uneven: false, weighted: false }
    }

    /// Bags of 100 uniform indices on average.
    pub fn long(bags: usize, rows: usize) -> Self {
        Self { uneven: true, ..Self::new(bags, 100, Draw::Uniform(rows)) }
    }

    /// The number of indices in a call.
    fn lookups(&self) -> usize {
        self.bags * self.features.iter().map(|&(length, _)| length).sum::<usize>()
    }

    /// The number of timed calls in a sample, which is kept short so that few samples are
    /// interrupted. A bag costs about as much as two rows.
    pub fn calls(&self) -> usize {
        (16_000 / (self.lookups() + 2 * self.bags * self.features.len())).max(2)
    }

    pub fn batch(&self, rng: &mut Seeded) -> Batch {
        let mut indices = Vec::with_capacity(self.lookups());
        let mut offsets = Vec::with_capacity(self.features.len() * self.bags + 1);
        offsets.push(0);
        for &(length, draw) in &self.features {
            let (first, len) = (indices.len(), self.bags * length);
            let mut start =
                |bag: usize| if self.uneven { rng.random_range(0..len) } else { bag * length };
            offsets.extend((1..self.bags).map(|bag| (first + start(bag)) as i64));
            offsets.push((first + len) as i64);
            draw.extend(&mut indices, len, rng);
        }
        offsets.sort_unstable();
        let weights = self.weighted.then(|| indices.iter().map(|_| rng.random()).collect());
        Batch { bags: self.bags, indices, offsets, weights }
    }

    /// The arguments of one sample and its warm-up. Each call gets new indices, since rows that
    /// an earlier call has read would be cached.
    pub fn sample(&self, rng: &mut Seeded) -> Vec<Batch> {
        (0..crate::timing::with_warm_up(self.calls())).map(|_| self.batch(rng)).collect()
    }
}

/// The arguments of one call. It has all bags of the first table, then those of the second, and
/// so on. Its offsets rise from 0 to the number of indices.
pub struct Batch {
    bags: usize,
    indices: Vec<i64>,
    offsets: Vec<i64>,
    weights: Option<Vec<f32>>,
}

impl Batch {
    /// The number of bags of each table.
    pub fn bags(&self) -> usize {
        self.bags
    }

    pub fn indices(&self) -> &[i64] {
        &self.indices
    }

    pub fn indices_mut(&mut self) -> &mut [i64] {
        &mut self.indices
    }

    pub fn offsets(&self) -> &[i64] {
        &self.offsets
    }

    pub fn weights(&self) -> Option<&[f32]> {
        self.weights.as_deref()
    }

    /// All bags, as abft takes them.
    pub fn all(&self) -> Bags<'_> {
        let bags = Bags::with_offsets(&self.indices, &self.offsets);
        self.weights().map_or(bags, |weights| bags.weights(weights))
    }

    /// The weight and the index of each row in a bag.
    pub fn bag(&self, bag: usize) -> impl Iterator<Item = (f32, usize)> {
        let positions = self.offsets[bag] as usize..self.offsets[bag + 1] as usize;
        positions.map(|at| (self.weights().map_or(1.0, |all| all[at]), self.indices[at] as usize))
    }
}
