//! Campaigns on GEMM.

use crate::model::Victim;
use crate::tally::{Flips, Outcome, Tally, apply_flips, set_flips};
use abft_ops::inject::{self, Hook, Region, Site};
use abft_ops::{Check, Error, Linear};
use abft_testkit::{LinearCase, Seeded, Target, pick, reference};
use anyhow::Result;
use rand::Rng;

/// The trials on one layer.
const ROUND: usize = 200;

const METADATA: [Region; 6] = [
    Region::Header,
    Region::Checksums,
    Region::ColumnSums,
    Region::Scales,
    Region::ZeroPoints,
    Region::Bias,
];

/// A small layer with random options. Half have one row, where a check has only one chance.
fn case(rng: &mut Seeded) -> LinearCase {
    let n = pick(rng, &[2, 10, 16, 17, 40, 64, 100, 128, 256]);
    let shape = (pick(rng, &[1, 1, 2, 7]), n, rng.random_range(8..100));
    let case = LinearCase::with_shape(rng, shape);
    // Outputs that are not rounded show every change.
    LinearCase { target: pick(rng, &[case.target, Target::I32, Target::F32]), ..case }
}

/// Runs a corrupted layer. A call that stops at a fault may write nothing, so the output that it
/// would have given is then taken with the check off.
fn judge(
    case: &LinearCase,
    layer: &mut Linear,
    expected: &[u32],
    corrupted: bool,
) -> Result<Outcome> {
    let ((mut out, result), options) = (case.run(layer), layer.options());
    if options.check == Check::Default && matches!(result, Err(Error::Fault(_))) {
        layer.set_options(options.check(Check::Off))?;
        out = case.run(layer).0;
        layer.set_options(options)?;
    }
    Ok(Outcome { corrupted, changed: out != expected, alarm: result.is_err() })
}

/// One round of faults in the packed weights, or in the other stored bytes.
pub fn stored(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let case = case(rng);
    let (mut layer, expected) = (case.build(tally.scheme.options())?, case.expected());
    let mut regions = if tally.site == "weights" { vec![Region::Weights] } else { METADATA.into() };
    regions.retain(|&region| !inject::layer_bytes(&mut layer, region).is_empty());
    for _ in 0..ROUND {
        let region = pick(rng, &regions);
        let bytes = inject::layer_bytes(&mut layer, region);
        let (original, element) = (bytes.to_vec(), if region == Region::Weights { 1 } else { 4 });
        tally.model.apply(Victim { bytes, row: 0..original.len(), element }, rng);
        let corrupted = *bytes != original;
        tally.record(judge(&case, &mut layer, &expected, corrupted)?);
        inject::layer_bytes(&mut layer, region).copy_from_slice(&original);
    }
    Ok(())
}

/// A hook that corrupts the accumulators of a layer with `n` outputs.
pub fn hook(flips: &Flips, n: usize) -> Option<Hook> {
    let flips = flips.clone();
    Some(Hook::new(move |site| {
        if let Site::Accumulators { row, column, values, .. } = site {
            apply_flips(&flips, row * n + column, bytemuck::cast_slice_mut(values));
        }
    }))
}

/// One round of faults in a row of accumulators, as it leaves the tiles.
pub fn accumulators(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let case = LinearCase { a_signed: false, b_signed: true, ..case(rng) };
    let (m, n, _) = case.shape;
    let (quants, zero_points) = (vec![abft_ops::Quant::new(0.01, 0)?], vec![0]);
    let case =
        LinearCase { quants, zero_points, per_row: false, per_channel_zero_points: false, ..case };
    let (mut layer, expected) = (case.build(tally.scheme.options())?, case.expected());
    let product = reference::product(&case.a, bytemuck::cast_slice::<_, i8>(&case.b), case.shape);
    let (right, flips) = (Vec::from_iter(product.iter().map(|&c| c as u32)), Flips::default());
    inject::hook_layer(&mut layer, hook(&flips, n));
    for _ in 0..ROUND {
        let (mut wrong, row) = (right.clone(), rng.random_range(0..m));
        let bytes = bytemuck::cast_slice_mut(&mut wrong);
        tally.model.apply(Victim { bytes, row: 4 * n * row..4 * n * (row + 1), element: 4 }, rng);
        set_flips(&flips, &right, &wrong);
        tally.record(judge(&case, &mut layer, &expected, wrong != right)?);
    }
    Ok(())
}

/// One clean call, with every option drawn at random. Each row is a trial.
pub fn clean(tally: &mut Tally, rng: &mut Seeded) -> Result<()> {
    let case = LinearCase::generate(rng);
    let (out, result) = case.run(&case.build(tally.scheme.options())?);
    tally.trials += case.shape.0 as u64;
    tally.changed += u64::from(out != case.expected());
    tally.false_alarms += crate::rows_hit(result)? as u64;
    Ok(())
}
