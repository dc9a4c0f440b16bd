//! The program behind `cargo xtask bench`.

mod bag;
mod compare;
mod docs;
mod fbgemm;
mod gemm;
mod peak;
mod row;
mod scale;
mod summary;
mod timing;

use abft_ops::{Backend, Options};
use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use row::Row;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Suite {
    /// 28 shapes, to i32
    Gemm,
    /// The same, to u8
    Linear,
    /// The layers of MLPerf's DLRM, to u8
    Dlrm,
    /// EmbeddingBag on 4,000,000 rows
    Bag,
    /// Threads, growth with size, and the cost of protecting a table
    Scale,
}

/// Times the operators with and without their checks.
///
/// A full run with --peers on one thread also rewrites the figures in docs/performance.md.
#[derive(Debug, Parser)]
#[command(name = "cargo xtask bench", bin_name = "cargo xtask bench")]
struct Args {
    /// Time FBGEMM too, from the torch of $ABFT_PYTHON or of an environment set up in a cache
    #[arg(long)]
    peers: bool,
    /// Write the rows as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Run only these suites
    #[arg(long, value_delimiter = ',')]
    suite: Vec<Suite>,
    /// Run only the cases whose name and data contain this, such as "102,1024,512 full"
    #[arg(long, value_name = "TEXT")]
    case: Option<String>,
    /// Force a backend. With avx2, FBGEMM is held to AVX2 as well
    #[arg(long)]
    backend: Option<Backend>,
    /// The size of the thread pool. FBGEMM is timed on one thread only
    #[arg(long, default_value = "1")]
    threads: NonZeroUsize,
    /// Fewer rounds and a tenth of the table rows: for a first look, not for quoting
    #[arg(long)]
    quick: bool,
    /// Instead of running, list what got slower from one JSON file to another; fails if anything did
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], exclusive = true)]
    compare: Vec<PathBuf>,
}

/// What every suite needs to know.
struct Bench {
    options: Options,
    backend: Backend,
    threads: usize,
    quick: bool,
    filter: String,
    fbgemm: Option<fbgemm::Fbgemm>,
}

impl Bench {
    fn wants(&self, case: &str, data: &str) -> bool {
        format!("{case} {data}").contains(&self.filter)
    }

    /// The time to spend on one case.
    fn budget(&self) -> Duration {
        Duration::from_millis(if self.quick { 60 } else { 600 })
    }

    fn table_rows(&self) -> usize {
        if self.quick { 400_000 } else { 4_000_000 }
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let [old, new] = &args.compare[..] {
        return compare::run(old, new);
    }
    let threads = args.threads.get();
    anyhow::ensure!(threads <= 1024, "--threads is {threads}, above the limit of 1024");
    let backend = args.backend.map_or_else(abft_ops::backend, Ok)?;
    abft_kernels::Kernels::new(backend)?;
    args.json.as_deref().map(abft_report::ensure_writable).transpose()?;
    let bench = Bench {
        options: Options::new().backend(backend),
        backend,
        threads,
        quick: args.quick,
        filter: args.case.clone().unwrap_or_default(),
        fbgemm: (args.peers && threads == 1).then(|| fbgemm::Fbgemm::load(backend)).transpose()?,
    };
    println!("backend {backend}, {threads} thread(s), {}", abft_report::cpu());

    let suites = if args.suite.is_empty() { Suite::value_variants() } else { &args.suite };
    let (mut rows, mut scaling) = (Vec::<Row>::new(), None);
    let pool = timing::pool(threads)?;
    for (position, &suite) in suites.iter().enumerate() {
        println!("\n[{}/{}] {suite:?}", position + 1, suites.len());
        match suite {
            Suite::Bag => rows.extend(pool.install(|| bag::run(&bench))?),
            Suite::Scale if args.case.is_some() => {}
            Suite::Scale => scaling = Some(scale::run(&bench)?),
            _ => rows.extend(pool.install(|| gemm::run(&bench, suite))?),
        }
    }
    anyhow::ensure!(!rows.is_empty() || scaling.is_some(), "no case contains {:?}", bench.filter);
    if !rows.is_empty() {
        println!("\n{}", summary::table(&rows));
    }
    if let Some(path) = &args.json {
        let json = serde_json::to_string_pretty(&rows)? + "\n";
        std::fs::write(path, json).with_context(|| format!("writing {}", path.display()))?;
    }
    if let Some(scaling) = scaling
        && bench.fbgemm.is_some()
        && args.suite.is_empty()
        && !args.quick
    {
        docs::write(backend, &rows, &scaling)?;
        println!("wrote docs/performance.md");
    }
    Ok(())
}
