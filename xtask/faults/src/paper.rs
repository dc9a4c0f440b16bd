//! The paper's two tables, by its method.

use crate::tally::{Flips, Scheme};
use crate::{gemm, rows_hit};
use abft_core::paper::{FaultModel, detection_probability};
use abft_ops::{
    Bags, Bits, EmbeddingBag, Input, Linear, RowFormat, Weights, inject, quantize_rows,
};
use abft_report::table;
use abft_testkit::{PAPER_SHAPES, Seeded, bytes, weights};
use anyhow::Result;
use rand::Rng;

const RUNS: usize = 100;

/// The runs that raise an alarm: with a bit flipped in B, in C, and nowhere.
fn gemm_alarms(scheme: Scheme, rng: &mut Seeded) -> Result<[usize; 3]> {
    let mut alarms = [0; 3];
    for (m, n, k) in PAPER_SHAPES {
        let b = weights(rng, n * k);
        let mut layer = Linear::builder(Weights::kn(&b, k, n)).options(scheme.options()).build()?;
        let mut c = vec![0; m * n];
        for _ in 0..RUNS {
            let a = bytes(rng, m * k);
            let mut alarm = |layer: &Linear| {
                Ok::<_, anyhow::Error>(rows_hit(layer.run_i32(Input::new(&a, m), &mut c))?.min(1))
            };
            let (j, p, mask) =
                (rng.random_range(0..n), rng.random_range(0..k), 1 << rng.random_range(0..8));
            inject::flip_weight(&mut layer, j, p, mask)?;
            alarms[0] += alarm(&layer)?;
            inject::flip_weight(&mut layer, j, p, mask)?;
            let mut flips = vec![0; m * n];
            flips[rng.random_range(0..m * n)] = 1 << rng.random_range(0..32);
            inject::hook_layer(&mut layer, gemm::hook(&Flips::new(flips.into()), n));
            alarms[1] += alarm(&layer)?;
            inject::hook_layer(&mut layer, None);
            alarms[2] += alarm(&layer)?;
        }
    }
    Ok(alarms)
}

pub fn gemm_table(rng: &mut Seeded) -> Result<String> {
    let theory = |model| {
        let each = PAPER_SHAPES.map(|(m, ..)| RUNS as f64 * detection_probability(model, m));
        each.iter().sum::<f64>().round() as usize
    };
    let lines = [
        ("Reported in the paper", [2663, 2800, 0]),
        (
            "Its theory, for these shapes",
            [theory(FaultModel::WeightBit), theory(FaultModel::ProductBit), 0],
        ),
        ("Its scheme here", gemm_alarms(Scheme::Paper, &mut rng.clone())?),
        ("Default", gemm_alarms(Scheme::Default, rng)?),
    ];
    let line = |(name, counts): (&str, [usize; 3])| {
        [name.to_owned()].into_iter().chain(counts.map(|count| count.to_string())).collect()
    };
    Ok(table(&["Alarms in 2800 runs", "Bit in B", "Bit in C", "No error"], 1, lines.map(line)))
}

/// The runs that raise an alarm: of 200 with a high bit flipped, of 200 with a low bit, and of 400
/// with none. The table's values are uniform from `low` to 1.
fn bag_alarms(scheme: Scheme, low: f32, rng: &mut Seeded) -> Result<[usize; 3]> {
    const ROWS: usize = 10_000;
    let mut alarms = [0; 3];
    for dim in [32, 64, 128, 256] {
        let format = RowFormat::fused(Bits::Eight, dim);
        let values: Vec<f32> = (0..ROWS * dim).map(|_| rng.random_range(low..1.0)).collect();
        let rows = quantize_rows(format, &values)?;
        let mut table = EmbeddingBag::builder(format).options(scheme.options()).copy(&rows)?;
        for run in 0..200 {
            let indices: Vec<i32> = (0..1000).map(|_| rng.random_range(0..ROWS as i32)).collect();
            let (row, byte) =
                (indices[rng.random_range(0..1000)] as usize, rng.random_range(0..dim));
            let (kind, bit) = ((run % 4).min(2), rng.random_range(0..4));
            let mask = [16 << bit, 1 << bit, 0][kind];
            inject::flip_row(&mut table, row, byte, mask)?;
            let result =
                table.run(Bags::with_lengths(&indices, &[100; 10]), &mut vec![0.0_f32; 10 * dim]);
            alarms[kind] += rows_hit(result)?.min(1);
            inject::flip_row(&mut table, row, byte, mask)?;
        }
    }
    Ok(alarms)
}

pub fn bag_table(rng: &mut Seeded) -> Result<String> {
    let line = |name: &str, values: &str, counts: [usize; 3]| {
        [name, values].map(str::to_owned).into_iter().chain(counts.map(|c| c.to_string())).collect()
    };
    let mut lines = vec![line("Reported in the paper", "not stated", [199, 94, 38])];
    for (scheme, name) in [(Scheme::Paper, "Its scheme here"), (Scheme::Default, "Default")] {
        for low in [0.0, -1.0] {
            lines.push(line(
                name,
                &format!("{low} to 1"),
                bag_alarms(scheme, low, &mut rng.clone())?,
            ));
        }
    }
    let header = ["Alarms", "Values", "High bit, of 200", "Low bit, of 200", "No error, of 400"];
    Ok(table(&header, 2, lines))
}
