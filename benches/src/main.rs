//! The program behind `cargo xtask bench`.

mod args;
mod bench;
mod c_calls;
mod compare;
mod docs;
mod fbgemm;
mod layers;
mod memory;
mod models;
mod peak;
mod results;
mod row;
mod scale;
mod summary;
mod tables;
mod timing;
mod verifier;

use anyhow::{Context, Result, ensure};
use args::{Args, Suite};
use bench::Bench;
use clap::{Parser, ValueEnum};
use results::Results;
use std::time::Instant;

fn measure(bench: &Bench, suites: &[Suite], results: &mut Results) -> Result<()> {
    let (pool, commit) = (timing::pool(bench.threads)?, abft_report::commit());
    for (position, &suite) in suites.iter().enumerate() {
        println!("\n[{}/{}] {suite:?}", position + 1, suites.len());
        let start = Instant::now();
        let rows = pool.install(|| match suite {
            Suite::Gemm | Suite::Linear | Suite::Dlrm | Suite::Thin => layers::run(bench, suite),
            Suite::Bag => tables::bag::run(bench),
            Suite::Lookup => tables::lookup::run(bench),
            Suite::Cliffs => tables::cliffs::run(bench),
            Suite::Criteo => tables::criteo::run(bench),
            Suite::Float => tables::float::run(bench),
            Suite::Torchrec => tables::torchrec::run(bench),
            Suite::Models => models::run(bench),
            Suite::Scale => Ok(Vec::new()),
        });
        results.rows.extend(rows?);
        results.commits.insert(suite.name(), commit.clone());
        if suite == Suite::Scale && bench.filter.is_empty() {
            results.scale = scale::run(bench)?;
        }
        println!("{} took {:.0} s", suite.name(), start.elapsed().as_secs_f64());
    }
    Ok(())
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let [old, new] = &args.compare[..] {
        return compare::run(old, new);
    }
    if args.docs {
        return docs::write();
    }
    if args.floats {
        return verifier::run(args.backend, args.quick);
    }
    if args.c_calls {
        return c_calls::run();
    }
    let bench = Bench::new(&args)?;
    args.json.as_deref().map(abft_report::ensure_writable).transpose()?;
    let mut results = Results::new(&bench);
    let earlier = args.update.then(|| results.earlier()).transpose()?;
    let peer = results.fbgemm.as_ref().map(|name| format!(", FBGEMM on {name}"));
    let (backend, threads) = (bench.backend, bench.threads);
    println!("backend {backend}, {threads} thread(s), {}{}", results.cpu, peer.unwrap_or_default());

    let mut suites = args.suite.clone();
    if suites.is_empty() {
        // How the operators scale says little about a backend that the CPU would not choose.
        let wanted = |&suite: &Suite| match suite {
            Suite::Scale => bench.is_native(),
            Suite::Models => bench.fbgemm.is_some(),
            _ => true,
        };
        suites.extend(Suite::value_variants().iter().copied().filter(wanted));
    }
    measure(&bench, &suites, &mut results)?;
    let nothing = results.rows.is_empty() && results.scale.is_empty();
    ensure!(!nothing, "no case contains {:?}", bench.filter);
    for table in summary::tables(&results.rows) {
        print!("\n{}", table.text());
    }
    models::table(&results.rows).inspect(|stages| print!("\n{stages}"));
    if let Some(path) = &args.json {
        let json = results::lines(&results.rows)? + "\n";
        std::fs::write(path, json).with_context(|| format!("writing {}", path.display()))?;
    }
    let full = args.suite.is_empty() && bench.filter.is_empty() && !args.quick;
    match earlier {
        Some(earlier) => earlier.updated(results).save()?,
        None if !full || bench.fbgemm.is_none() => return Ok(()),
        None if bench.is_native() || args.backend.is_some() => results.save()?,
        None => {
            println!("\nnothing saved: the saved results for {backend} need --backend {backend}");
            return Ok(());
        }
    }
    docs::write()
}
