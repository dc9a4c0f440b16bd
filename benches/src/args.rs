//! The command line.

use abft_ops::Backend;
use clap::{Parser, ValueEnum};
use std::num::NonZeroUsize;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Suite {
    /// 28 shapes, to i32
    Gemm,
    /// The same, to u8, on more kinds of data and with uncached weights
    Linear,
    /// The layers of MLPerf's DLRM, to u8
    Dlrm,
    /// Layers with 13 inputs, or with 1, 2 or 16 outputs
    Thin,
    /// Long bags from 4,000,000 rows
    Bag,
    /// Bags of 1 to 60 rows
    Lookup,
    /// Padding, pruning, means, f16 output and odd widths, over the plain call
    Cliffs,
    /// The 26 tables of two Criteo models in one call
    Criteo,
    /// Uncached f32, f16 and bf16 rows
    Float,
    /// TorchRec's padded rows over fused ones, both borrowed
    Torchrec,
    /// Three whole DLRMs, and where their time goes; needs --peers
    Models,
    /// Threads, growth with size, and the cost of protecting a table
    Scale,
}

impl Suite {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// Times the operators with and without their checks.
///
/// A full run with --peers on one thread also writes benches/results/CPU-BACKEND.json, and from
/// that folder the figures in the docs.
#[derive(Debug, Parser)]
#[command(name = "cargo xtask bench", bin_name = "cargo xtask bench")]
pub struct Args {
    /// Time FBGEMM too, from the torch of $ABFT_PYTHON or of an environment set up in a cache
    #[arg(long)]
    pub peers: bool,
    /// Write the rows as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Run only these suites
    #[arg(long, value_delimiter = ',')]
    pub suite: Vec<Suite>,
    /// Run only the cases whose name and data contain this, such as "102,1024,512 full"
    #[arg(long, value_name = "TEXT")]
    pub case: Option<String>,
    /// Force a backend, and hold FBGEMM to the same instructions
    #[arg(long)]
    pub backend: Option<Backend>,
    /// The size of the thread pool. FBGEMM is timed on one thread only
    #[arg(long, default_value = "1")]
    pub threads: NonZeroUsize,
    /// Fewer rounds, and no FBGEMM on huge pages: for a first look, not for quoting
    #[arg(long)]
    pub quick: bool,
    /// Replace the rows of these suites in benches/results, and rewrite the docs
    #[arg(long, requires_all = ["peers", "suite"], conflicts_with_all = ["quick", "case"])]
    pub update: bool,
    /// Instead of the suites, time the verifier of float layers, for the docs
    #[arg(long, conflicts_with_all = ["peers", "json", "suite", "case", "threads"])]
    pub floats: bool,
    /// Instead of running, rewrite the figures in the docs from benches/results
    #[arg(long, exclusive = true)]
    pub docs: bool,
    /// Instead of the suites, time what the C library adds to a call, and write it into the docs
    #[arg(long, exclusive = true)]
    pub c_calls: bool,
    /// Instead of running, list what got slower from one JSON file to another; fails if anything did
    #[arg(long, num_args = 2, value_names = ["OLD", "NEW"], exclusive = true)]
    pub compare: Vec<PathBuf>,
}
