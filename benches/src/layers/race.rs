//! The contenders on one layer, with cached or uncached weights.

use super::{Case, Layer};
use crate::fbgemm::{self, Image};
use crate::memory::{HUGE_PAGE, last_level_cache};
use crate::row::check_of;
use crate::timing::{Samples, time_warm, with_warm_up};
use crate::{Bench, peak};
use abft_ops::{Check, Linear};
use anyhow::Result;
use std::ops::Range;

/// The contenders that only some cases have.
#[derive(Clone, Copy, Default)]
pub struct Extras {
    pub paper: bool,
    pub peak: bool,
}

/// Copies of one layer in one contender's memory, which take turns.
struct Ring<T> {
    copies: Vec<T>,
    turns: usize,
}

impl<T> Ring<T> {
    const EMPTY: Self = Self { copies: Vec::new(), turns: 0 };

    fn fill(&mut self, count: usize, mut make: impl FnMut() -> Result<T>) -> Result<()> {
        while self.copies.len() < count {
            self.copies.push(make()?);
        }
        Ok(())
    }

    /// The copy for each call of the next sample, from those in `among`.
    fn next(&mut self, among: &Range<usize>, calls: usize) -> Vec<usize> {
        let first = self.turns;
        self.turns += with_warm_up(calls);
        (first..self.turns).map(|turn| among.start + turn % among.len()).collect()
    }
}

/// Each contender's copies of a layer. They are made when a case first needs them.
pub struct Copies<'a> {
    bench: &'a Bench,
    layer: &'a Layer,
    /// The number of races in a case, each on copies of its own.
    races: usize,
    /// The number of copies that take turns in a race.
    each: usize,
    ours: Ring<Linear>,
    paper: Ring<Linear>,
    peer: Option<fbgemm::Linear<'a>>,
    ordinary: Ring<Image>,
    huge_pages: Ring<Image>,
}

impl<'a> Copies<'a> {
    /// One copy at a time, so that it stays in the caches. A case still runs on three, because
    /// where their pages land in the cache moves a time by several per cent.
    pub fn cached(bench: &'a Bench, layer: &'a Layer) -> Self {
        Self {
            bench,
            layer,
            races: if bench.quick { 1 } else { 3 },
            each: 1,
            ours: Ring::EMPTY,
            paper: Ring::EMPTY,
            peer: None,
            ordinary: Ring::EMPTY,
            huge_pages: Ring::EMPTY,
        }
    }

    /// So many copies that each has left the caches before its next turn.
    pub fn many(bench: &'a Bench, layer: &'a Layer) -> Self {
        let bytes = if bench.quick { 2 } else { 4 } * last_level_cache();
        Self { races: 1, each: bytes.div_ceil(layer.weights.len()), ..Self::cached(bench, layer) }
    }

    /// Makes the copies that are missing, and names the contenders.
    fn prepare(&mut self, requantized: bool, paper: bool) -> Result<Vec<&'static str>> {
        let (bench, layer, count) = (self.bench, self.layer, self.races * self.each);
        let mut names = vec!["unchecked", "checked"];
        names.extend(requantized.then_some("strict"));
        self.ours.fill(count, || layer.build(bench.options, requantized))?;
        if paper {
            names.push("paper");
            let options = bench.options.check(Check::Paper);
            self.paper.fill(count, || layer.build(options, requantized))?;
        }
        if let Some(fbgemm) = &bench.fbgemm {
            let peer = self.peer.get_or_insert_with(|| layer.peer(fbgemm));
            names.push("fbgemm");
            self.ordinary.fill(count, || peer.image(false))?;
            if bench.times_huge_pages() && self.ours.copies[0].size_bytes() >= HUGE_PAGE {
                names.push("fbgemm_huge_pages");
                self.huge_pages.fill(count, || peer.image(true))?;
            }
        }
        Ok(names)
    }

    /// The samples, and the share of FBGEMM's outputs that are wrong.
    pub fn race(&mut self, case: &mut Case, extras: Extras) -> Result<(Samples, Option<f64>)> {
        let (bench, (m, n, k)) = (self.bench, case.shape);
        let mut names = self.prepare(case.is_requantized(), extras.paper)?;
        let large = m >= 20 && n >= 512 && k >= 256;
        let bare_loop =
            peak::bare_loop(bench.backend).filter(|_| extras.peak && large && bench.threads == 1);
        names.extend(bare_loop.map(|_| "peak"));
        // A sample takes about a quarter of a millisecond.
        let calls = (50_000_000 / (m.max(3) * n.max(16) * k.max(64))).max(1);
        let (mut samples, mut wrong) = (Samples::default(), None);
        for race in 0..self.races {
            let among = race * self.each..(race + 1) * self.each;
            samples.race(&names, bench.budget() / self.races as u32, |&name| {
                match (name, &self.peer, bare_loop) {
                    ("fbgemm" | "fbgemm_huge_pages", Some(peer), _) => {
                        let ring = if name == "fbgemm" {
                            &mut self.ordinary
                        } else {
                            &mut self.huge_pages
                        };
                        let turns = ring.next(&among, calls);
                        let timed = case.time_fbgemm(calls, peer, |at| &ring.copies[turns[at]])?;
                        wrong = Some(timed.1);
                        Ok(timed.0)
                    }
                    ("peak", _, Some(run)) => time_warm(calls, |_| {
                        run(m * n * k);
                        Ok(())
                    }),
                    _ => {
                        let ring = if name == "paper" { &mut self.paper } else { &mut self.ours };
                        let turns = ring.next(&among, calls);
                        for &turn in turns.iter().take(among.len()) {
                            ring.copies[turn].set_options(bench.options.check(check_of(name)))?;
                        }
                        case.time(calls, |at| &ring.copies[turns[at]])
                    }
                }
            })?;
        }
        Ok((samples, wrong))
    }
}
