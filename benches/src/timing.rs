//! Interleaved timing.

use abft_testkit::seeded;
use anyhow::{Context, Result};
use rand::seq::SliceRandom;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

/// The lower quartile, the median and the upper quartile of a time, in nanoseconds.
pub type Quartiles = [f64; 3];

/// The nanoseconds per call of each contender, one sample for each round.
#[derive(Default)]
pub struct Samples(BTreeMap<String, Vec<f64>>);

impl Samples {
    /// Runs rounds for `budget`, and at least three. In a round each contender gives one sample,
    /// in an order that is drawn anew: what ran just before changes the state of the caches.
    pub fn race<C: Display>(
        &mut self,
        contenders: &[C],
        budget: Duration,
        mut sample: impl FnMut(&C) -> Result<f64>,
    ) -> Result<()> {
        let (start, mut round) = (Instant::now(), 0);
        let mut order: Vec<&C> = contenders.iter().collect();
        let mut rng = seeded(self.0.values().map(Vec::len).sum::<usize>() as u64);
        while round < 3 || start.elapsed() < budget {
            order.shuffle(&mut rng);
            for &contender in &order {
                let ns = sample(contender).with_context(|| format!("timing `{contender}`"))?;
                self.add(contender.to_string(), ns);
            }
            round += 1;
        }
        Ok(())
    }

    pub fn add(&mut self, contender: String, ns: f64) {
        self.0.entry(contender).or_default().push(ns);
    }

    pub fn quartiles(&self) -> BTreeMap<String, Quartiles> {
        self.0.iter().map(|(name, samples)| (name.clone(), quartiles(samples))).collect()
    }

    /// The best sample of a contender.
    pub fn least(&self, name: &str) -> f64 {
        self.0[name].iter().copied().fold(f64::INFINITY, f64::min)
    }

    /// Of the contenders called `name@setting`, the one with the lowest median.
    pub fn best(&self, name: &str) -> Option<String> {
        let tried = self.0.iter().filter(|(key, _)| key.starts_with(&format!("{name}@")));
        let best = tried.min_by(|a, b| quartiles(a.1)[1].total_cmp(&quartiles(b.1)[1]));
        best.map(|(key, _)| key.clone())
    }

    /// Keeps only the [best](Self::best) setting of `name`, under that name, and returns it.
    pub fn keep_best(&mut self, name: &str) -> Option<String> {
        let (best, prefix) = (self.best(name)?, format!("{name}@"));
        let samples = self.0.remove(&best)?;
        self.0.retain(|key, _| !key.starts_with(&prefix));
        self.0.insert(name.to_owned(), samples);
        Some(best[prefix.len()..].to_owned())
    }
}

fn quartiles(samples: &[f64]) -> Quartiles {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| (sorted[quarter * sorted.len() / 4] * 10.0).round() / 10.0)
}

/// The nanoseconds per call of `call(0..count)`.
pub fn time(count: usize, mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    (0..count).try_for_each(&mut call)?;
    Ok(start.elapsed().as_nanos() as f64 / count as f64)
}

/// The calls that [`time_warm`] makes to time `count`.
pub fn with_warm_up(count: usize) -> usize {
    count + count.div_ceil(2).max(2)
}

/// Like [`time`], after untimed calls that bring this contender's code and data into the caches.
/// The calls are numbered `0..with_warm_up(count)`.
pub fn time_warm(count: usize, mut call: impl FnMut(usize) -> Result<()>) -> Result<f64> {
    let warm = with_warm_up(count) - count;
    (0..warm).try_for_each(&mut call)?;
    time(count, |number| call(warm + number))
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

#[cfg(test)]
mod tests {
    #[test]
    fn the_fastest_setting_stands_for_its_contender() {
        let times = [("peer@16", 5.0), ("peer@64", 3.0), ("peer_elsewhere@16", 1.0)];
        let mut samples = super::Samples(times.map(|(name, ns)| (name.into(), vec![ns])).into());
        assert_eq!(samples.keep_best("peer").as_deref(), Some("64"));
        let kept = samples.quartiles();
        assert_eq!((kept.len(), kept["peer"]), (2, [3.0; 3]));
    }
}
