//! Criterion benchmarks of a few calls, for following one change: `cargo bench -p abft-benches`.

use abft_ops::{Bags, Bits, Check, EmbeddingBag, Input, Linear, Options, RowFormat, Weights};
use abft_testkit::{bytes, reference, seeded, weights};
use anyhow::Result;
use criterion::{Criterion, Throughput};
use rand::Rng;

const CHECKS: [Check; 3] = [Check::Off, Check::Paper, Check::Default];

fn gemm(criterion: &mut Criterion, shape @ (m, n, k): (usize, usize, usize)) -> Result<()> {
    let (a, b) = (bytes(&mut seeded(0), m * k), weights(&mut seeded(1), n * k));
    let (mut out, expected) = (vec![0; m * n], reference::product(&a, &b, shape));
    let mut group = criterion.benchmark_group(format!("gemm {m},{n},{k}"));
    group.throughput(Throughput::Elements((2 * m * n * k) as u64));
    for check in CHECKS {
        let layer =
            Linear::builder(Weights::nk(&b, n, k)).options(Options::new().check(check)).build()?;
        layer.run_i32(Input::new(&a, m), &mut out)?;
        assert!(out.iter().map(|&c| i64::from(c)).eq(expected.iter().copied()));
        group.bench_function(format!("{check:?}"), |b| {
            b.iter(|| layer.run_i32(Input::new(&a, m), &mut out))
        });
    }
    Ok(())
}

fn bag(criterion: &mut Criterion, format: RowFormat) -> Result<()> {
    let mut rng = seeded(2);
    let values: Vec<f32> = (0..500 * format.dim).map(|_| rng.random()).collect();
    let mut table = EmbeddingBag::builder(format).quantize(&values)?;
    let indices: Vec<i64> = (0..100).map(|_| rng.random_range(0..500)).collect();
    let rows = indices.iter().map(|&index| Ok((1.0, table.row(index as usize)?)));
    let expected = reference::pool(format, rows.collect::<Result<Vec<_>>>()?);
    let (bags, mut out) = (Bags::with_starts(&indices, &[0]), vec![0.0_f32; format.dim]);
    let mut group =
        criterion.benchmark_group(format!("hot bag d={},{}bit", format.dim, format.bits.get()));
    group.throughput(Throughput::Elements(100));
    for check in CHECKS {
        table.set_options(Options::new().check(check))?;
        table.run(bags, &mut out)?;
        assert_eq!(out, expected);
        group.bench_function(format!("{check:?}"), |b| b.iter(|| table.run(bags, &mut out)));
    }
    Ok(())
}

fn main() -> Result<()> {
    let mut criterion = Criterion::default().configure_from_args();
    for shape in [(1, 800, 3200), (16, 256, 512), (102, 1024, 512)] {
        gemm(&mut criterion, shape)?;
    }
    for bits in [Bits::Eight, Bits::Four] {
        bag(&mut criterion, RowFormat::fused(bits, 64))?;
    }
    criterion.final_summary();
    Ok(())
}
