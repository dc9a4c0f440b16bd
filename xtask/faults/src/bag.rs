//! Campaigns on EmbeddingBag.

use crate::model::{Model, Victim};
use crate::tally::{Flips, Outcome, Scheme, Tally, apply_flips, set_flips};
use abft_ops::inject::{self, Hook, Site};
use abft_ops::{Bits, EmbeddingBag, RowFormat};
use abft_testkit::{BagCase, Seeded, bytes, pick, reference};
use anyhow::Result;
use rand::Rng;

/// The trials on one table.
const ROUND: usize = 200;
const ROWS: usize = 32;

/// Uniform codes, with the scale and bias that `params` draws.
fn rows(
    rng: &mut Seeded,
    format: RowFormat,
    mut params: impl FnMut(&mut Seeded) -> (f32, f32),
) -> Vec<u8> {
    let mut rows = bytes(rng, ROWS * format.row_bytes());
    for row in rows.chunks_mut(format.row_bytes()) {
        let (scale, bias) = params(rng);
        reference::set_params(format, row, scale, bias);
    }
    rows
}

/// One bag of `len` over values from about -1 to 1, weighted half of the time.
fn one_bag(rng: &mut Seeded, format: RowFormat, len: usize) -> BagCase {
    let top = ((1 << format.bits.get()) - 1) as f32;
    let rows =
        rows(rng, format, |rng| (rng.random_range(1.5..2.5) / top, -rng.random_range(0.7..1.3)));
    let indices = (0..len).map(|_| rng.random_range(0..ROWS as i64)).collect();
    let weights = rng.random_bool(0.5).then(|| (0..len).map(|_| rng.random()).collect());
    BagCase { weights, ..BagCase::plain(format, rows, indices, vec![len]) }
}

fn any_bag(rng: &mut Seeded) -> BagCase {
    let bits = pick(rng, &[Bits::Eight, Bits::Four, Bits::Two]);
    let (dim, len) = (pick(rng, &[16, 32, 50, 64, 128, 256]), pick(rng, &[1, 2, 4, 20, 100]));
    let format = pick(rng, &[RowFormat::fused(bits, dim), RowFormat::tbe(bits, dim)]);
    let mut case = one_bag(rng, format, len);
    // A row that comes an even number of times could cancel its own error in a weaker check.
    if rng.random_bool(0.1) {
        let (row, len) = (case.indices[0], pick(rng, &[2, 4, 256]));
        case = BagCase::plain(format, case.rows, vec![row; len], vec![len]);
    }
    case
}

/// One round of faults in a row that the bag reads, its check word included.
pub fn table(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let case = any_bag(rng);
    let (mut table, expected) = (case.build(tally.scheme.options())?, case.expected());
    let original = inject::table_bytes(&mut table)?.to_vec();
    let stride = original.len() / ROWS;
    for _ in 0..ROUND {
        let (bytes, start) =
            (inject::table_bytes(&mut table)?, pick(rng, &case.indices) as usize * stride);
        tally.model.apply(Victim { bytes, row: start..start + stride, element: 1 }, rng);
        let (corrupted, (out, result)) = (*bytes != original, case.run(&table));
        tally.record(Outcome { corrupted, changed: out != expected, alarm: result.is_err() });
        inject::table_bytes(&mut table)?.copy_from_slice(&original);
    }
    Ok(())
}

/// A bag whose float accumulators can be overwritten.
struct Pooling {
    case: BagCase,
    table: EmbeddingBag<'static>,
    right: Vec<u32>,
    flips: Flips,
    /// The change of the sum of the outputs that the docs promise to catch.
    promised: f64,
}

impl Pooling {
    fn new(case: BagCase, scheme: Scheme) -> Result<Self> {
        let (mut table, flips) = (case.build(scheme.options())?, Flips::default());
        let shared = flips.clone();
        let hook = Hook::new(move |site| {
            if let Site::Pooling { values, .. } = site {
                apply_flips(&shared, 0, bytemuck::cast_slice_mut(values));
            }
        });
        inject::hook_table(&mut table, Some(hook));
        let promised = if scheme == Scheme::Default { promised(&case) } else { f64::INFINITY };
        Ok(Self { right: case.expected(), case, table, flips, promised })
    }

    fn trial(&self, wrong: &[u32]) -> Result<Outcome> {
        set_flips(&self.flips, &self.right, wrong);
        let ((out, result), value) =
            (self.case.run(&self.table), |bits: u32| f64::from(f32::from_bits(bits)));
        let error: f64 = wrong.iter().zip(&self.right).map(|(&a, &b)| value(a) - value(b)).sum();
        let tolerated = error.abs() <= self.promised || self.promised.is_infinite();
        anyhow::ensure!(result.is_err() || tolerated, "an error of {error:e} went unseen");
        Ok(Outcome {
            corrupted: wrong != self.right,
            changed: out != self.right,
            alarm: result.is_err(),
        })
    }
}

/// The error in a single bag that is sure to be caught, as `docs/reference/checks.md` states it.
fn promised(case: &BagCase) -> f64 {
    let (size, d, len) =
        (case.format.row_bytes(), case.format.dim as f64, case.indices.len() as f64);
    let magnitude = case.indices.iter().enumerate().map(|(at, &index)| {
        let (scale, bias, codes) =
            reference::decode(case.format, &case.rows[index as usize * size..][..size]);
        let (weight, sum) = (
            case.weights.as_ref().map_or(1.0, |w| w[at]),
            codes.into_iter().map(f64::from).sum::<f64>(),
        );
        f64::from(weight.abs()) * (f64::from(scale.abs()) * (sum + 1.0) + d * f64::from(bias.abs()))
    });
    let (magnitude, u) = (magnitude.sum::<f64>(), 0.5_f64.powi(24));
    let roundings = (2.0 * len + 4.0) * u;
    let underflow = 260.0 * 0.5_f64.powi(126) * len * d;
    let bound = (1.0 + 2.0 * roundings) * (roundings * magnitude + underflow);
    2.0 * bound + (9.0 + d / 16.0) * u * magnitude
}

/// One round of faults in the float accumulators. It fails if one above the bound is missed.
pub fn pooling(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let pooling = Pooling::new(any_bag(rng), tally.scheme)?;
    for _ in 0..ROUND {
        let mut wrong = pooling.right.clone();
        let (row, bytes) = (0..4 * wrong.len(), bytemuck::cast_slice_mut(&mut wrong));
        tally.model.apply(Victim { bytes, row, element: 4 }, rng);
        tally.record(pooling.trial(&wrong)?);
    }
    Ok(())
}

/// For each bit of an accumulator, the per cent of its flips that are caught, in bags of `len` rows
/// of 64 8-bit codes.
pub fn by_bit(scheme: Scheme, len: usize, bags: u64, rng: &mut Seeded) -> Result<Vec<f64>> {
    let mut tallies = vec![Tally::new("embedding_bag", "pooling", Model::OneBit, scheme); 32];
    for _ in 0..bags {
        let pooling = Pooling::new(one_bag(rng, RowFormat::fused(Bits::Eight, 64), len), scheme)?;
        for (bit, tally) in tallies.iter_mut().enumerate() {
            let mut wrong = pooling.right.clone();
            wrong[rng.random_range(0..64)] ^= 1 << bit;
            tally.record(pooling.trial(&wrong)?);
        }
    }
    Ok(tallies.iter().map(|t| 100.0 * (t.changed - t.missed) as f64 / t.changed as f64).collect())
}

/// One clean call. Each bag is a trial.
pub fn clean(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let format = RowFormat::fused(Bits::Eight, rng.random_range(1..=64));
    let size =
        |rng: &mut Seeded| pick(rng, &[-1.0, 1.0]) * 10.0_f32.powf(rng.random_range(-38.0..38.0));
    let len = match rng.random_range(0..2000) {
        0 => 100_000,
        _ => 2 * rng.random_range(1..20),
    };
    let mut case = one_bag(rng, format, len);
    match rng.random_range(0..4) {
        // Each row is added, and taken away again.
        0 => {
            let weights: Vec<f32> = (0..len / 2).map(|_| size(rng)).collect();
            case.weights =
                Some(weights.iter().copied().chain(weights.iter().map(|w| -w)).collect());
            case.indices.copy_within(..len / 2, len / 2);
        }
        1 => case.rows = rows(rng, format, |rng| (size(rng), size(rng))),
        2 => {}
        _ if len < 100_000 => case = BagCase::generate(rng),
        _ => {}
    }
    let (out, result) = case.run(&case.build(tally.scheme.options())?);
    tally.trials += case.lengths.len() as u64;
    tally.changed += u64::from(out != case.expected());
    tally.false_alarms += crate::rows_hit(result)? as u64;
    Ok(())
}
