//! What every suite needs to know.

use crate::args::Args;
use crate::fbgemm::Fbgemm;
use abft_ops::{Backend, Options};
use anyhow::{Result, ensure};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub struct Bench {
    pub options: Options,
    pub backend: Backend,
    pub threads: usize,
    pub quick: bool,
    pub filter: String,
    pub fbgemm: Option<Fbgemm>,
    seeds: AtomicU64,
}

impl Bench {
    /// Call this before starting any thread.
    pub fn new(args: &Args) -> Result<Self> {
        let threads = args.threads.get();
        ensure!(threads <= 1024, "--threads is {threads}, above the limit of 1024");
        ensure!(!args.update || threads == 1, "--update needs one thread, not --threads {threads}");
        let backend = args.backend.map_or_else(abft_ops::backend, Ok)?;
        abft_kernels::Kernels::new(backend)?;
        Ok(Self {
            options: Options::new().backend(backend),
            backend,
            threads,
            quick: args.quick,
            filter: args.case.clone().unwrap_or_default(),
            fbgemm: (args.peers && threads == 1).then(|| Fbgemm::load(args.backend)).transpose()?,
            seeds: AtomicU64::new(0),
        })
    }

    pub fn wants(&self, case: &str, data: &str) -> bool {
        format!("{case} {data}").contains(&self.filter)
    }

    /// The time to spend on one case.
    pub fn budget(&self) -> Duration {
        Duration::from_millis(if self.quick { 60 } else { 330 })
    }

    /// Whether the backend is the one that this CPU gets unless another is forced.
    pub fn is_native(&self) -> bool {
        self.backend == Backend::best()
    }

    /// Whether FBGEMM also runs on huge pages where abft does.
    pub fn times_huge_pages(&self) -> bool {
        self.fbgemm.is_some() && !self.quick
    }

    /// A new seed for each case, so that none finds the rows of the one before in the caches.
    pub fn next_seed(&self) -> u64 {
        self.seeds.fetch_add(1, Ordering::Relaxed)
    }
}
