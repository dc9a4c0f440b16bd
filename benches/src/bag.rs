//! The `bag` suite.

use crate::Bench;
use crate::row::{Row, check_of};
use crate::timing::{Samples, time};
use abft_kernels::Buffer;
use abft_ops::{Bags, Bits, Check, EmbeddingBag, Error, RowFormat};
use abft_testkit::{Seeded, bytes, reference, seeded};
use anyhow::{Result, ensure};
use rand::Rng;

const BAGS: usize = 10;
const MEAN_LENGTH: usize = 100;
const HOT_ROWS: usize = 500;
/// The calls in one sample, each on a batch of its own.
const CALLS: usize = 16;

/// The arguments of one call.
pub struct Batch {
    pub indices: Vec<i64>,
    pub offsets: Vec<i64>,
    pub weights: Option<Vec<f32>>,
}

impl Batch {
    /// `bags` bags of random lengths, with the same total in every batch.
    pub fn random(rng: &mut Seeded, bags: usize, rows: usize, weighted: bool) -> Self {
        let len = bags * MEAN_LENGTH;
        let mut offsets: Vec<i64> = (1..bags).map(|_| rng.random_range(0..len as i64)).collect();
        offsets.extend([0, len as i64]);
        offsets.sort_unstable();
        let indices = (0..len).map(|_| rng.random_range(0..rows as i64)).collect();
        Self {
            indices,
            offsets,
            weights: weighted.then(|| (0..len).map(|_| rng.random()).collect()),
        }
    }

    pub fn run(&self, table: &EmbeddingBag<'_>, out: &mut [f32]) -> Result<()> {
        let bags = Bags::with_offsets(&self.indices, &self.offsets);
        match table.run(self.weights.as_ref().map_or(bags, |weights| bags.weights(weights)), out) {
            // The paper's check raises false alarms. The output is verified all the same.
            Err(Error::Fault(_)) if table.options().check == Check::Paper => Ok(()),
            result => Ok(result.map(drop)?),
        }
    }

    /// Compares the last bag, which is never empty, with the reference.
    pub fn verify(&self, format: RowFormat, rows: &[u8], out: &[f32]) -> Result<()> {
        let (size, bag) = (format.row_bytes(), self.offsets.len() - 2);
        let row = |at: usize| {
            let weight = self.weights.as_ref().map_or(1.0, |weights| weights[at]);
            (weight, &rows[self.indices[at] as usize * size..][..size])
        };
        let expected =
            reference::pool(format, (self.offsets[bag] as usize..self.indices.len()).map(row));
        ensure!(out[bag * format.dim..] == expected, "wrong output for {format:?}");
        Ok(())
    }
}

/// Uniform codes, for values from about -1 to 3. Their sums are far from 0, where the paper's
/// relative bound would spend its time on false alarms.
pub fn random_rows(format: RowFormat, count: usize) -> Vec<u8> {
    let mut rng = seeded(format.dim as u64);
    let (mut rows, top) =
        (bytes(&mut rng, count * format.row_bytes()), (1 << format.bits.get()) - 1);
    for row in rows.chunks_mut(format.row_bytes()) {
        let (range, low) = (rng.random_range(3.0..5.0), rng.random_range(-1.5..-0.5));
        reference::set_params(format, row, range / top as f32, low);
    }
    rows
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (bits, dim) in
        [Bits::Eight, Bits::Four].into_iter().flat_map(|b| [32, 64, 128, 256].map(|d| (b, d)))
    {
        let name = |weighted| {
            format!("d={dim},{}bit,{}", bits.get(), if weighted { "weighted" } else { "plain" })
        };
        let variants = [("cold", true), ("cold", false), ("hot", true)];
        let mut cases: Vec<_> =
            variants.into_iter().flat_map(|variant| [(false, variant), (true, variant)]).collect();
        cases.retain(|&(weighted, (data, _))| bench.wants(&name(weighted), data));
        if cases.is_empty() {
            continue;
        }
        let format = RowFormat::fused(bits, dim);
        let bytes = random_rows(format, bench.table_rows());
        let mut tables = Tables::new(bench, format, &bytes)?;
        for (weighted, (data, prefetch)) in cases {
            let samples = tables.measure(bench, weighted, data == "hot", prefetch)?;
            let row = Row { prefetch, ..Row::new(bench, ["bag", &name(weighted), data], &samples) };
            row.print();
            rows.push(row);
        }
    }
    Ok(rows)
}

/// The same rows, in the memory of each contender.
struct Tables<'a> {
    /// Ordinary memory, as PyTorch allocates it.
    bytes: &'a [u8],
    huge_pages: Buffer,
    owned: EmbeddingBag<'a>,
    borrowed: EmbeddingBag<'a>,
    rng: Seeded,
}

impl<'a> Tables<'a> {
    fn new(bench: &Bench, format: RowFormat, bytes: &'a [u8]) -> Result<Self> {
        let peer_bytes = if bench.fbgemm.is_some() { bytes } else { &[] };
        let mut huge_pages = Buffer::zeroed(peer_bytes.len())?;
        huge_pages.copy_from_slice(peer_bytes);
        let builder = EmbeddingBag::builder(format).options(bench.options);
        Ok(Self {
            bytes,
            huge_pages,
            owned: builder.copy(bytes)?,
            borrowed: builder.borrow(bytes)?,
            rng: seeded(0),
        })
    }

    fn measure(
        &mut self,
        bench: &Bench,
        weighted: bool,
        hot: bool,
        prefetch: bool,
    ) -> Result<Samples> {
        let format = self.owned.format();
        let peer = bench.fbgemm.as_ref().map(|fbgemm| fbgemm.bag(format, weighted, prefetch));
        let mut names = vec!["unchecked", "checked", "paper"];
        names.extend(peer.as_ref().map(|_| "fbgemm"));
        if prefetch && !hot {
            names.push("borrowed");
            names.extend(peer.as_ref().map(|_| "fbgemm_huge_pages"));
        }
        let rows = if hot { HOT_ROWS } else { self.owned.rows() };
        let (mut samples, mut out) = (Samples::default(), vec![0.0; BAGS * format.dim]);
        samples.race(&names, bench.budget(), |name| {
            // Rows that one contender has read would be cached for the next, so each gets its own.
            let batches: Vec<Batch> =
                (0..=CALLS).map(|_| Batch::random(&mut self.rng, BAGS, rows, weighted)).collect();
            self.owned.set_options(bench.options.check(check_of(name)).prefetch(prefetch))?;
            let mut call = |call: usize| match (name, &peer) {
                ("fbgemm", Some(peer)) => peer.sum(self.bytes, &batches[call], &mut out),
                ("fbgemm_huge_pages", Some(peer)) => {
                    peer.sum(&self.huge_pages, &batches[call], &mut out)
                }
                ("borrowed", _) => batches[call].run(&self.borrowed, &mut out),
                _ => batches[call].run(&self.owned, &mut out),
            };
            call(CALLS)?;
            let ns = time(CALLS, call)?;
            batches[CALLS - 1].verify(format, self.bytes, &out)?;
            Ok(ns)
        })?;
        Ok(samples)
    }
}
