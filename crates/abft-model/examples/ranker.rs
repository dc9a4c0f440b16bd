//! Scores two requests with the ranker that `crates/abft-py/examples/ranker/train.py` has saved.
//! Then it flips a bit, gets the fault, and repairs the model.

use abft_model::{Error, Model, Options, inject};

fn score(model: &Model) -> Result<[u32; 2], Error> {
    let (dense, user) = ([0.5, -1.0, 0.25, 1.5, 0.0, -0.75], [4_i64, 1]);
    let (history, mut scores) = ([7_i64, 3, 0, 0, 2, 9, 5, 0], [0.0; 2]);
    let inputs =
        [("dense", (&dense).into()), ("user", (&user).into()), ("history", (&history).into())];
    model.run(&inputs, &mut [("output", &mut scores)])?;
    Ok(scores.map(f32::to_bits))
}

fn main() -> Result<(), Error> {
    let path = std::env::args().nth(1).unwrap_or("ranker.safetensors".into());
    let mut model = Model::load(path, Options::new())?;
    println!("scores {:08x?}", score(&model)?);
    inject::flip_row(&mut model, "users", 1, 0, 1)?;
    if let Err(Error::Fault(fault)) = score(&model) {
        println!("{} failed for request {}", fault.step, fault.requests[0]);
        model.repair()?;
    }
    println!("scores {:08x?}", score(&model)?);
    Ok(())
}
