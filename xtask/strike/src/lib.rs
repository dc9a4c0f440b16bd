//! Blind faults inside a call. `campaign` walks the cells, `trials` forks a child for each strike,
//! `child` corrupts itself, and `tally` judges the output that it leaves in shared memory.
#![cfg(all(target_arch = "x86_64", target_os = "linux"))]

mod args;
mod campaign;
mod child;
mod docs;
mod explain;
mod goals;
mod hardware;
mod slot;
mod strike;
mod symbols;
mod tally;
mod trials;
mod whole;
mod workloads;

use anyhow::{Context, Result, ensure};
use clap::Parser;

/// Stands in for the module of `abft_ops` where that was built without it.
mod inject {
    #[allow(dead_code, reason = "it is unused where the real one exists")]
    pub struct Hook;
}

/// Whether another package of the same build has turned the `inject` feature on.
fn has_hooks() -> bool {
    #[allow(unused_imports, reason = "it shadows the stand-in only where the feature is on")]
    use abft_ops::*;
    !std::any::type_name::<inject::Hook>().starts_with(module_path!())
}

/// Runs the campaigns that the command line asks for.
///
/// # Errors
/// If a flag is wrong, a call fails without a strike, or a check falls short of its goal.
pub fn run() -> Result<()> {
    let args = args::Args::parse();
    ensure!(
        !has_hooks(),
        "this build has the `inject` feature, whose hooks change the code under test: \
         run `cargo xtask strike`, which builds it alone"
    );
    let workloads = args.workloads()?;
    args.json.as_deref().map(abft_report::ensure_writable).transpose()?;
    let mut results = campaign::run(&args, &workloads)?;
    if let Some(path) = &args.json {
        let json = serde_json::to_string_pretty(&results.rows)? + "\n";
        std::fs::write(path, json).with_context(|| format!("writing {}", path.display()))?;
    }
    if args.explain {
        results.escapes.retain(|escape| args.explains(escape.cell.check));
        println!("{}", explain::text(&results.escapes));
    }
    let tables = docs::tables(&results.rows);
    let model = whole::summary(&results.rows).unwrap_or_default();
    println!("{tables}\n{model}");
    if args.is_full() {
        docs::write(("reference/strikes.md", "strikes"), &tables, args.seed)?;
        docs::write((abft_report::DETECTION, "strikes"), &docs::summary(&results.rows), args.seed)?;
        docs::write((abft_report::DETECTION, "model-strikes"), &model, args.seed)?;
        println!("wrote docs/reference/detection.md and strikes.md beside it");
    }
    let rigour = if args.quick { goals::CLEAR_REGRESSION } else { goals::BEYOND_NOISE };
    let mut failures = goals::failures(&results.rows, rigour);
    failures.extend(whole::failures(&results.rows, rigour));
    ensure!(failures.is_empty(), "the campaign failed:\n{}", failures.join("\n"));
    Ok(())
}
