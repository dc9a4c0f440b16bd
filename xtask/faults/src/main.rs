//! The program behind `cargo xtask faults`.

mod bag;
mod docs;
mod floats;
mod gemm;
mod model;
mod paper;
mod sensitivity;
mod tally;

use abft_ops::{Error, Verdict};
use abft_testkit::{Seeded, seeded};
use anyhow::{Context, Result, ensure};
use clap::Parser;
use model::Model;
use rayon::prelude::*;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use tally::{Scheme, Tally};

/// Injects faults into the real kernels, and counts what each check misses. It fails if the default
/// check falls short of what docs/reference/checks.md promises.
#[derive(Debug, Parser)]
#[command(name = "cargo xtask faults", bin_name = "cargo xtask faults")]
struct Args {
    /// Write the rows as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// The seed of all data and faults
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// A hundredth of the trials, and the docs are left alone
    #[arg(long)]
    quick: bool,
    /// Only the campaigns on float layers
    #[arg(long)]
    floats: bool,
}

/// Adds some trials to a tally.
type Round = fn(&mut Tally, &mut Seeded) -> Result<()>;

/// How many rows or bags a call reports as corrupted.
fn rows_hit(result: Result<Verdict, Error>) -> Result<usize> {
    match result {
        Err(Error::Fault(fault)) => Ok(fault.rows.len()),
        other => Ok(other.map(|_| 0)?),
    }
}

fn campaigns() -> Vec<(Tally, Round)> {
    let sites: [(&str, &str, Round); 7] = [
        ("gemm", "none", gemm::clean),
        ("embedding_bag", "none", bag::clean),
        ("gemm", "weights", gemm::stored),
        ("gemm", "accumulators", gemm::accumulators),
        ("gemm", "metadata", gemm::stored),
        ("embedding_bag", "table", bag::table),
        ("embedding_bag", "pooling", bag::pooling),
    ];
    let mut all = Vec::new();
    for (operator, site, round) in sites {
        let has_rows = matches!(site, "accumulators" | "table");
        for &model in if site == "none" { &[Model::None][..] } else { &Model::FAULTS } {
            if has_rows || model != Model::WrongRow {
                let of = |scheme| (Tally::new(operator, site, model, scheme), round);
                all.extend([Scheme::Paper, Scheme::Default].map(of));
            }
        }
    }
    all
}

/// Runs each campaign until `wanted` faults have changed an output, or on five times as many clean
/// rows or bags. Both schemes meet the same data.
fn run_all(all: Vec<(Tally, Round)>, seed: u64, wanted: u64) -> Result<Vec<Tally>> {
    let (count, done) = (all.len(), AtomicUsize::new(0));
    let run = |(index, (mut tally, round)): (usize, (Tally, Round))| {
        let mut rng = seeded(seed.rotate_left(16) ^ (index / 2) as u64);
        let progress = |t: &Tally| if t.model == Model::None { t.trials / 5 } else { t.changed };
        while progress(&tally) < wanted {
            round(&mut tally, &mut rng).with_context(|| format!("{tally:?}"))?;
        }
        let Tally { operator, site, scheme, changed, missed, false_alarms, .. } = tally;
        eprintln!(
            "[{}/{count}] {operator} {site} {} {scheme:?}: missed {missed} of {changed}, \
             {false_alarms} false alarms",
            done.fetch_add(1, Ordering::Relaxed) + 1,
            tally.model.name(),
        );
        Ok(tally)
    };
    all.into_par_iter().with_max_len(1).enumerate().map(run).collect()
}

/// Prints the tallies of the operators that the paper has, repeats its experiments, and writes both.
fn compare_with_paper(args: &Args, tallies: &[Tally], wanted: u64, source: &str) -> Result<()> {
    println!("{}\n{}", docs::misses(tallies), docs::false_alarms(tallies));

    let (rng, mut by_bit) = (&mut seeded(args.seed), Vec::new());
    for (scheme, name) in [(Scheme::Default, "default"), (Scheme::Paper, "paper")] {
        for len in [4, 100] {
            let shares = bag::by_bit(scheme, len, wanted / 100, rng)?;
            by_bit.push((format!("{name}, {len} rows"), shares.into_iter().map(Some).collect()));
        }
    }
    let (gemm, bag) = (paper::gemm_table(rng)?, paper::bag_table(rng)?);
    println!("{gemm}\n{bag}");
    if !args.quick {
        docs::write(tallies, by_bit, source)?;
        abft_report::splice(docs::PAGE, "paper-gemm", &gemm)?;
        abft_report::splice(docs::PAGE, "paper-bag", &bag)?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let args = Args::parse();
    args.json.as_deref().map(abft_report::ensure_writable).transpose()?;
    let (backend, wanted) = (abft_ops::backend()?, if args.quick { 2000 } else { 200_000 });
    let flags = format!("{}--seed {}", if args.floats { "--floats " } else { "" }, args.seed);
    let source = format!(
        "`cargo xtask faults {flags}` {}, with backend `{backend}`.",
        abft_report::origin()
    );
    let mut tallies = Vec::new();
    if !args.floats {
        tallies = run_all(campaigns(), args.seed, wanted)?;
        compare_with_paper(&args, &tallies, wanted, &source)?;
    }
    // Each alarm there computes a row again in f64, so they get a tenth of the trials.
    let floats = run_all(floats::campaigns(), args.seed, wanted / 10)?;
    let summary = floats::summary(&floats);
    let least = sensitivity::summary(args.seed, if args.quick { 1 } else { 20 })?;
    println!("{summary}\n{least}");
    if !args.quick {
        abft_report::splice(docs::PAGE, "sensitivity", &format!("{source}\n\n{least}"))?;
        abft_report::splice(docs::PAGE, "floats", &format!("{source}\n\n{summary}"))?;
        println!("wrote docs/{}", docs::PAGE);
    }
    tallies.extend(floats);
    if let Some(path) = &args.json {
        let json = serde_json::to_string_pretty(&tallies)? + "\n";
        std::fs::write(path, json).with_context(|| format!("writing {}", path.display()))?;
    }
    let broken: Vec<&Tally> = tallies.iter().filter(|tally| tally.breaks_a_promise()).collect();
    ensure!(broken.is_empty(), "the default check fell short: {broken:#?}");
    Ok(())
}

#[test]
fn a_short_run_of_every_campaign_keeps_the_promises_and_can_miss() {
    let all = campaigns().into_iter().chain(floats::campaigns()).collect();
    let tallies = run_all(all, 1, 300).unwrap();
    assert!(!tallies.iter().any(Tally::breaks_a_promise), "{tallies:#?}");
    let swaps =
        |t: &&Tally| (t.site, t.model, t.scheme) == ("accumulators", Model::Swap, Scheme::Paper);
    let swaps = tallies.iter().find(swaps).unwrap();
    assert_eq!(swaps.missed, swaps.changed);
}
