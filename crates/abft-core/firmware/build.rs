//! Takes the checksums on the host, where the model is known to be good.

#[path = "src/model.rs"]
mod model;

use abft_core::{gemm, row::RowCheck};
use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    let mut sums = [0; model::K];
    gemm::encode(model::WEIGHTS.as_flattened(), model::N, &mut sums)?;
    let mut checks = Vec::new();
    for (index, row) in (0..).zip(&model::TABLE) {
        checks.push(RowCheck::encode(index, 8, model::DIM, &row.codes, &row.params())?.to_bytes());
    }
    let source = format!(
        "const WEIGHT_SUMS: [i64; K] = {sums:?};\nconst ROW_CHECKS: [[u8; 8]; ROWS] = {checks:?};\n"
    );
    fs::write(Path::new(&env::var("OUT_DIR")?).join("checksums.rs"), source)?;
    println!("cargo::rustc-link-search={}", env::var("CARGO_MANIFEST_DIR")?);
    println!("cargo::rustc-link-arg=-Tlink.x");
    Ok(())
}
