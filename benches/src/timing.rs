//! Interleaved timing.

use abft_testkit::seeded;
use anyhow::Result;
use rand::seq::SliceRandom;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The nanoseconds per call of each contender, one sample for each round.
#[derive(Default)]
pub struct Samples(BTreeMap<&'static str, Vec<f64>>);

impl Samples {
    /// Runs rounds for `budget`, and at least three. In a round each contender gives one sample,
    /// in an order that is drawn anew: what ran just before changes the state of the caches.
    pub fn race(
        &mut self,
        names: &[&'static str],
        budget: Duration,
        mut sample: impl FnMut(&'static str) -> Result<f64>,
    ) -> Result<()> {
        let (start, mut round) = (Instant::now(), 0);
        let (mut order, mut rng) =
            (names.to_vec(), seeded(self.0.values().map(Vec::len).sum::<usize>() as u64));
        while round < 3 || start.elapsed() < budget {
            order.shuffle(&mut rng);
            for &name in &order {
                self.0.entry(name).or_default().push(sample(name)?);
            }
            round += 1;
        }
        Ok(())
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        let mut samples = self.0.get(name)?.clone();
        samples.sort_by(f64::total_cmp);
        samples.get(samples.len() / 2).map(|ns| (ns * 10.0).round() / 10.0)
    }
}

/// The nanoseconds per call of `call(0..count)`.
pub fn time(count: usize, mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    (0..count).try_for_each(&mut call)?;
    Ok(start.elapsed().as_nanos() as f64 / count as f64)
}

/// Like [`time`], after untimed calls that bring this contender's data into the caches.
pub fn time_warm(count: usize, mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    (0..count.div_ceil(2).max(2)).try_for_each(&mut call)?;
    time(count, call)
}

/// A pool of `threads` workers. If there are several, each is pinned to a CPU: Linux otherwise
/// leaves two on one CPU at times, for longer than a sample lasts.
pub fn pool(threads: usize) -> Result<rayon::ThreadPool> {
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    let pin = move |worker: usize| {
        if (2..=cpus.len()).contains(&threads) {
            core_affinity::set_for_current(cpus[worker]);
        }
    };
    Ok(rayon::ThreadPoolBuilder::new().num_threads(threads).start_handler(pin).build()?)
}
