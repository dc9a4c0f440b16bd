//! A model with random weights: its steps, its speed, and what it does on a fault.

use crate::model::{Layer, dlrm};
use abft_model::ops::{Bits, EmbeddingBag, Granularity, QuantizedWeights, RowFormat};
use abft_model::{Check, Error, Graph, Jagged, Model, Options, Quant, Tensor, inject};
use anyhow::{Result, bail, ensure};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;
use std::time::Instant;

const BATCH: usize = 128;
const DENSE: usize = 13;
const DIM: usize = 64;
const TABLES: usize = 8;
const ROWS: usize = 100_000;
/// The ids in a bag.
const BAG: usize = 20;

type Inputs<'a> = [(&'a str, Tensor<'a>); 3];

fn uniform(rng: &mut Seeded, len: usize, size: f32) -> Vec<f32> {
    (0..len).map(|_| rng.random_range(-size..size)).collect()
}

/// Layers between these widths. Their weights keep the size of the activations, so fixed ranges do
/// in place of a calibration.
fn layers(rng: &mut Seeded, name: &str, widths: &[usize]) -> Result<Vec<Layer>, Error> {
    let (signed, positive) = (Quant::new(6.0 / 127.0, 64)?, Quant::new(4.0 / 127.0, 0)?);
    let layer = |(at, &[k, n]): (usize, &[usize; 2])| {
        let weights = uniform(rng, n * k, (6.0 / k as f32).sqrt());
        let weights = QuantizedWeights::new(&weights, n, k, Granularity::PerChannel)?;
        let linear = weights.builder().bias(&uniform(rng, n, 0.1)).relu(n > 1).build()?;
        let quants = [at > 0, n > 1].map(|behind_relu| if behind_relu { positive } else { signed });
        Ok(Layer { name: format!("{name}.{at}"), linear, quants })
    };
    widths.array_windows().enumerate().map(layer).collect()
}

fn build(rng: &mut Seeded) -> Result<Model, Error> {
    let (mut graph, mut tables) = (Graph::new(), Vec::new());
    let features = graph.jagged(Jagged::with_lengths("ids", "lengths").features(TABLES))?;
    for (at, bags) in features.into_iter().enumerate() {
        let format = RowFormat::fused([Bits::Eight, Bits::Four][at % 2], DIM);
        let table = EmbeddingBag::builder(format).quantize(&uniform(rng, ROWS * DIM, 0.1))?;
        tables.push((format!("table.{at}"), table, bags));
    }
    let bottom = layers(rng, "bottom", &[DENSE, 512, 256, DIM])?;
    let top = layers(rng, "top", &[DIM + TABLES * (TABLES + 1) / 2, 1024, 1024, 512, 256, 1])?;
    dlrm(&mut graph, [bottom, top], tables)?;
    graph.build(Options::new())
}

fn score(model: &Model, inputs: &Inputs<'_>) -> Result<[f32; BATCH], Error> {
    let mut logits = [0.0; BATCH];
    model.run(inputs, &mut [("logit", &mut logits)])?;
    Ok(logits)
}

/// The median seconds for a batch without checks and with them, taking turns.
fn time(model: &mut Model, inputs: &Inputs<'_>) -> Result<[f64; 2]> {
    let (mut samples, start) = ([Vec::new(), Vec::new()], Instant::now());
    while samples[0].len() < 3 || start.elapsed().as_secs() < 1 {
        for (samples, check) in samples.iter_mut().zip([Check::Off, Check::Default]) {
            model.set_options(Options::new().check(check))?;
            let start = Instant::now();
            score(model, inputs)?;
            samples.push(start.elapsed().as_secs_f64());
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }))
}

fn catch_and_repair(model: &mut Model, inputs: &Inputs<'_>) -> Result<()> {
    match score(model, inputs) {
        Err(Error::Fault(fault)) => println!("  caught: {fault}"),
        Err(error) => return Err(error.into()),
        Ok(_) => bail!("the fault went unseen"),
    }
    model.repair()?.iter().for_each(|repair| println!("  repaired: {}", repair.name));
    Ok(())
}

pub fn show() -> Result<()> {
    let (rng, folder) = (&mut Seeded::seed_from_u64(0), tempfile::tempdir()?);
    let path = folder.path().join("dlrm.safetensors");
    build(rng)?.save(&path)?;
    let mut model = Model::load(&path, Options::new())?;
    println!("{model}\n");

    let ids = Vec::from_iter((0..TABLES * BATCH * BAG).map(|_| rng.random_range(0..ROWS as i64)));
    let (lengths, dense) = ([BAG as i32; TABLES * BATCH], uniform(rng, BATCH * DENSE, 1.0));
    let inputs =
        [("ids", (&ids).into()), ("lengths", (&lengths).into()), ("dense", (&dense).into())];
    let scores = score(&model, &inputs)?;
    println!("first of {BATCH} logits: {:.3?}", &scores[..4]);
    let [unchecked, checked] = time(&mut model, &inputs)?;
    println!("throughput: {:.0} requests/s on one thread, checked", BATCH as f64 / checked);
    println!("cost of checking: {:.1}%", 100.0 * (checked / unchecked - 1.0));

    println!("\nflipping one bit of a weight in top.2");
    inject::flip_weight(&mut model, "top.2", 7, 5, 1 << 2)?;
    catch_and_repair(&mut model, &inputs)?;
    let row = ids[BATCH * BAG + 100] as usize;
    println!("flipping one bit of row {row} in table.1");
    inject::flip_row(&mut model, "table.1", row, 3, 1)?;
    catch_and_repair(&mut model, &inputs)?;
    ensure!(score(&model, &inputs)? == scores, "the logits changed");
    println!("the logits are as before");
    Ok(())
}
