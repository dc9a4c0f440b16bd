//! A model with random weights: its speed, and what it does on a fault.

use crate::model::{Batch, Dlrm, Feature, Layer};
use abft_ops::{
    Bits, Check, EmbeddingBag, Error, Granularity, Input, Options, Quant, QuantizedWeights,
    RowFormat, inject,
};
use anyhow::{Result, bail, ensure};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;
use std::time::Instant;

const BATCH: usize = 128;
const DENSE: usize = 13;
const DIM: usize = 64;
const TABLES: usize = 8;
const ROWS: usize = 100_000;
const BAG: usize = 20;

fn uniform(rng: &mut Seeded, len: usize, size: f32) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(-size..size)).collect()
}

/// Random layers of these widths, each calibrated on what `values` become. All but a last layer of
/// width 1 have a ReLU.
fn calibrated(rng: &mut Seeded, widths: &[usize], mut values: Vec<f32>) -> Result<Vec<Layer>> {
    let mut layers = Vec::new();
    for &n in widths {
        let k = values.len() / BATCH;
        let (weights, bias) = (uniform(rng, n * k, (6.0 / k as f32).sqrt()), uniform(rng, n, 0.1));
        let weights = QuantizedWeights::new(&weights, n, k, Granularity::PerChannel)?;
        let linear = weights.builder().bias(&bias).relu(n > 1).build()?;
        let (input, mut codes) = (Quant::choose(&values, true)?, vec![0_u8; values.len()]);
        input.quantize(&values, &mut codes)?;
        values = vec![0.0; BATCH * n];
        linear.run_f32(Input::new(&codes, BATCH).quant(input), &mut values)?;
        layers.push(Layer { linear, input, output: Quant::choose(&values, true)? });
    }
    Ok(layers)
}

fn build() -> Result<(Dlrm, Batch)> {
    let rng = &mut Seeded::seed_from_u64(0);
    let feature = |table: usize| Feature {
        indices: (0..BATCH * BAG).map(|_| rng.random_range(0..ROWS as i64)).collect(),
        offsets: (0..=BATCH).map(|bag| (bag * BAG) as i64).collect(),
        weights: (table == 0).then(|| uniform(rng, BATCH * BAG, 1.0)),
    };
    let sparse = (0..TABLES).map(feature).collect();
    let batch = Batch { m: BATCH, sparse, dense: uniform(rng, BATCH * DENSE, 1.0) };
    let table = |table: usize| {
        let format = RowFormat::fused([Bits::Eight, Bits::Four][table % 2], DIM);
        EmbeddingBag::builder(format).quantize(&uniform(rng, ROWS * DIM, 0.1))
    };
    let tables = (0..TABLES).map(table).collect::<Result<_, _>>()?;
    let bottom = calibrated(rng, &[512, 256, DIM], batch.dense.clone())?;
    let mut model = Dlrm { bottom, tables, top: Vec::new() };
    model.top = calibrated(rng, &[1024, 1024, 512, 256, 1], model.interact(&batch)?)?;
    Ok((model, batch))
}

/// The median seconds for a batch without checks and with them, taking turns.
fn time(model: &mut Dlrm, batch: &Batch) -> Result<[f64; 2]> {
    let (mut samples, start) = ([Vec::new(), Vec::new()], Instant::now());
    while samples[0].len() < 3 || start.elapsed().as_secs() < 1 {
        for (samples, check) in samples.iter_mut().zip([Check::Off, Check::Default]) {
            model.set_options(Options::new().check(check))?;
            let start = Instant::now();
            model.score(batch)?;
            samples.push(start.elapsed().as_secs_f64());
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }))
}

fn expect_fault(model: &Dlrm, batch: &Batch) -> Result<()> {
    match model.score(batch) {
        Err(Error::Fault(fault)) => println!("  caught: {fault}"),
        Err(error) => return Err(error.into()),
        Ok(_) => bail!("the fault went unseen"),
    }
    Ok(())
}

pub fn show() -> Result<()> {
    println!("backend: {}", abft_ops::backend()?);
    let (mut model, batch) = build()?;
    let layers = model.bottom.len() + model.top.len();
    println!("model: {layers} layers, and {TABLES} tables of {ROWS} rows of {DIM}");
    let scores = model.score(&batch)?;
    println!("first of {BATCH} logits: {:.3?}", &scores[..4]);
    let [unchecked, checked] = time(&mut model, &batch)?;
    println!("throughput: {:.0} requests/s on one thread, checked", BATCH as f64 / checked);
    println!("cost of checking: {:.1}%", 100.0 * (checked / unchecked - 1.0));

    println!("\nflipping one bit of a weight in bottom.0");
    inject::flip_weight(&mut model.bottom[0].linear, 7, 5, 1 << 2)?;
    expect_fault(&model, &batch)?;
    for repair in model.bottom[0].linear.repair()? {
        let (at, found, restored) = ([repair.output, repair.input], repair.found, repair.restored);
        println!("  repaired: weight {at:?} from {found} to {restored}");
    }

    let row = batch.sparse[1].indices[100] as usize;
    println!("flipping one bit of row {row} in table 1");
    let replica = model.tables[1].row(row)?.to_vec();
    inject::flip_row(&mut model.tables[1], row, 3, 1)?;
    expect_fault(&model, &batch)?;
    model.tables[1].set_row(row, &replica)?;
    ensure!(model.score(&batch)? == scores, "the logits changed");
    println!("  replaced: the logits are as before");
    Ok(())
}
