//! A model with random weights: its speed, and what it does on a fault.

use crate::model::{Batch, Dlrm, Workspace};
use crate::random::{self, Sizes};
use abft_ops::{Check, Error, Options, inject};
use anyhow::{Result, bail, ensure};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus as Seeded;
use std::time::Instant;

const BATCH: usize = 128;
const DIM: usize = 64;
const TABLES: usize = 8;
const ROWS: usize = 100_000;
const SIZES: Sizes = Sizes {
    batch: BATCH,
    bottom: &[512, 256, DIM],
    tables: TABLES,
    rows: ROWS,
    bag: 20,
    top: &[1024, 1024, 512, 256, 1],
};

fn score(model: &Dlrm, batch: &Batch, work: &mut Workspace) -> Result<[f32; BATCH], Error> {
    let mut logits = [0.0; BATCH];
    model.score((&batch.dense, &model.lookups(batch)), work, &mut logits)?;
    Ok(logits)
}

/// The median seconds for a batch without checks and with them, taking turns.
fn time(model: &mut Dlrm, batch: &Batch) -> Result<[f64; 2]> {
    let (mut samples, start) = ([Vec::new(), Vec::new()], Instant::now());
    let work = &mut Workspace::default();
    while samples[0].len() < 3 || start.elapsed().as_secs() < 1 {
        for (samples, check) in samples.iter_mut().zip([Check::Off, Check::Default]) {
            model.set_options(Options::new().check(check))?;
            let start = Instant::now();
            score(model, batch, work)?;
            samples.push(start.elapsed().as_secs_f64());
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }))
}

fn expect_fault(model: &Dlrm, batch: &Batch) -> Result<()> {
    match score(model, batch, &mut Workspace::default()) {
        Err(Error::Fault(fault)) => println!("  caught: {fault}"),
        Err(error) => return Err(error.into()),
        Ok(_) => bail!("the fault went unseen"),
    }
    Ok(())
}

pub fn show() -> Result<()> {
    println!("backend: {}", abft_ops::backend()?);
    let (mut model, batch) = random::build(&mut Seeded::seed_from_u64(0), &SIZES)?;
    let work = &mut Workspace::default();
    let layers = model.bottom.len() + model.top.len();
    println!("model: {layers} layers, and {TABLES} tables of {ROWS} rows of {DIM}");
    let scores = score(&model, &batch, work)?;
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
    ensure!(score(&model, &batch, work)? == scores, "the logits changed");
    println!("  replaced: the logits are as before");
    Ok(())
}
