//! The contenders on one kind of call.

use super::table::{Table, for_peer};
use super::{Batch, Rows, Work};
use crate::args::Suite;
use crate::memory::Aligned;
use crate::row::{Row, check_of};
use crate::timing::{Samples, pool, time_warm};
use crate::{Bench, fbgemm};
use abft_ops::{Bags, Check, EmbeddingBag, Error, Features};
use abft_testkit::seeded;
use anyhow::{Context, Result, ensure};
use std::fmt;
use std::time::Duration;

/// The prefetch distances that FBGEMM tries, in rows.
const DISTANCES: [u8; 5] = [0, 16, 32, 64, 128];
/// The size up to which a table among others may be better off without prefetching.
pub const SMALL_TABLE: usize = 1 << 20;

enum Contender<'a> {
    Ours(&'static str),
    Peer(String, fbgemm::Bags<'a>),
}

impl fmt::Display for Contender<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ours(name) => name,
            Self::Peer(name, _) => name,
        })
    }
}

pub struct Race<'a> {
    bench: &'a Bench,
    work: Work,
    /// Our contenders: `unchecked`, `checked`, `strict`, `paper`, `borrowed`, `two_threads` and
    /// `run_many`.
    pub ours: Vec<&'static str>,
    /// Whether either library may prefetch.
    pub prefetch: bool,
    pub budget: Duration,
}

impl<'a> Race<'a> {
    pub fn new(bench: &'a Bench, work: Work) -> Self {
        let ours = vec!["unchecked", "checked", "strict"];
        Self { bench, work, ours, prefetch: true, budget: bench.budget() }
    }

    /// Times the case on one table for each feature of the work, and prints its row.
    pub fn run(&self, suite: Suite, label: [&str; 2], tables: &mut [Table]) -> Result<Row> {
        let samples = self.samples(tables).with_context(|| format!("case {}", label.join(" ")))?;
        let row = Row { prefetch: self.prefetch, ..Row::new(self.bench, suite, label, samples) };
        row.print();
        Ok(row)
    }

    fn samples(&self, tables: &mut [Table]) -> Result<Samples> {
        let (mut memory, mut owned, mut borrowed) = (Vec::new(), Vec::new(), Vec::new());
        for table in tables {
            memory.push((&table.rows, table.huge_pages.as_ref()));
            owned.push(&mut table.owned);
            borrowed.push(&table.borrowed);
        }
        let rows: Vec<&Rows> = memory.iter().map(|&(rows, _)| rows).collect();
        let mut contenders: Vec<_> = self.ours.iter().copied().map(Contender::Ours).collect();
        contenders.extend(self.peers(&memory));
        let pair = self.ours.contains(&"two_threads").then(|| pool(2)).transpose()?;

        // This runs a contender on some batches, and leaves the last output in `out`.
        let mut run = |contender: &Contender<'_>, batches: &[Batch], out: &mut [f32]| {
            out.fill(f32::NAN);
            let name = match contender {
                Contender::Ours(name) => *name,
                Contender::Peer(_, peer) => {
                    return calls(&self.work, batches, |batch| peer.sum(batch, out));
                }
            };
            let options = self.bench.options.check(check_of(name)).prefetch(self.prefetch);
            owned.iter_mut().try_for_each(|table| table.set_options(options))?;
            let owned: Vec<_> = owned.iter().map(|table| &**table).collect();
            let tables = if name == "borrowed" { &borrowed } else { &owned };
            match &pair {
                Some(pair) if name == "two_threads" => {
                    pair.install(|| ours(&self.work, tables, batches, out))
                }
                _ if name == "run_many" => run_many(&self.work, tables, batches, out),
                _ => ours(&self.work, tables, batches, out),
            }
        };

        // Every contender must give the reference's bits for the whole of one and the same call.
        let (work, mut rng) = (&self.work, seeded(self.bench.next_seed()));
        let mut out = Aligned::zeroed(work.bags * rows.iter().map(|rows| rows.dim).sum::<usize>());
        let (shared, mut agreed) = ([work.batch(&mut rng)], Vec::new());
        for contender in &contenders {
            run(contender, &shared, &mut out)?;
            if agreed.is_empty() {
                (0..work.bags).try_for_each(|bag| verify(&rows, &shared[0], bag, &out))?;
                agreed = bytemuck::cast_slice::<f32, u32>(&out).to_vec();
            }
            let same = bytemuck::cast_slice::<f32, u32>(&out) == agreed;
            ensure!(same, "the output of `{contender}` is not the reference's, bit for bit");
        }

        let mut samples = Samples::default();
        samples.race(&contenders, self.budget, |contender| {
            let batches = work.sample(&mut rng);
            let ns = run(contender, &batches, &mut out)?;
            verify(&rows, &batches[batches.len() - 1], work.bags - 1, &out).map(|()| ns)
        })?;
        Ok(samples)
    }

    /// FBGEMM at every prefetch distance, on each kind of memory. All of them stay in the race,
    /// so that its rows get as many turns in the caches as ours do.
    fn peers<'t>(
        &self,
        memory: &[(&'t Rows, Option<&'t abft_kernels::Buffer>)],
    ) -> Vec<Contender<'t>>
    where
        'a: 't,
    {
        let Some(fbgemm) = &self.bench.fbgemm else { return Vec::new() };
        let small = |rows: &Rows| rows.as_ref().len() <= SMALL_TABLE;
        let distances = if self.prefetch { &DISTANCES[..] } else { &DISTANCES[..1] };
        // A setting is a distance for the large tables, and one for the small ones.
        let mut settings: Vec<_> = distances.iter().map(|&all| (all, all)).collect();
        if memory.len() > 1 && memory.iter().any(|(rows, _)| small(rows)) {
            settings.extend(distances[1..].iter().map(|&large| (large, 0)));
        }
        let mut names = vec!["fbgemm"];
        names.extend(memory.iter().find_map(|&(_, copy)| copy).map(|_| "fbgemm_huge_pages"));
        let peer = |name: &str, (far, near): (u8, u8)| {
            let describe = |&(rows, copy): &(&'t Rows, Option<_>)| {
                let distance = if small(rows) { near } else { far };
                for_peer(rows, copy.filter(|_| name != "fbgemm"), distance)
            };
            let tables: Vec<_> = memory.iter().map(describe).collect();
            let name = format!("{name}@{far}{}", if near == far { "" } else { "/0" });
            Contender::Peer(name, fbgemm::Bags::new(fbgemm, &tables, self.work.weighted))
        };
        names.iter().flat_map(|name| settings.iter().map(|&setting| peer(name, setting))).collect()
    }
}

/// Times `call` on the batches of a sample. A lone batch is run once, for its output alone.
fn calls<'b>(
    work: &Work,
    batches: &'b [Batch],
    mut call: impl FnMut(&'b Batch) -> Result<()>,
) -> Result<f64> {
    match batches {
        [batch] => call(batch).map(|()| f64::NAN),
        _ => time_warm(work.calls(), |at| call(&batches[at])),
    }
}

fn ours(
    work: &Work,
    tables: &[&EmbeddingBag<'static>],
    batches: &[Batch],
    out: &mut [f32],
) -> Result<f64> {
    if let [table] = tables {
        return calls(work, batches, |batch| match table.run(batch.all(), &mut *out) {
            // The paper's check raises false alarms. The output is verified all the same.
            Err(Error::Fault(_)) if table.options().check == Check::Paper => Ok(()),
            result => Ok(result.map(drop)?),
        });
    }
    calls(work, batches, |batch| {
        Ok(EmbeddingBag::run_batched(tables, Features::new(batch.all()), &mut *out).map(drop)?)
    })
}

/// Gives each table its own part of the indices. The time includes making that list.
fn run_many(
    work: &Work,
    tables: &[&EmbeddingBag<'static>],
    batches: &[Batch],
    out: &mut [f32],
) -> Result<f64> {
    assert!(!work.uneven && !work.weighted, "`run_many` is timed on plain bags of fixed lengths");
    let offsets_of = |length: usize| (0..=work.bags).map(|bag| (bag * length) as i64).collect();
    let offsets: Vec<Vec<i64>> = work.features.iter().map(|&(len, _)| offsets_of(len)).collect();
    let mut lookups = Vec::with_capacity(tables.len());
    calls(work, batches, |batch| {
        let mut rest = batch.indices();
        lookups.clear();
        for (&table, offsets) in tables.iter().zip(&offsets) {
            let own;
            (own, rest) = rest.split_at(offsets[work.bags] as usize);
            lookups.push((table, Bags::with_offsets(own, offsets)));
        }
        Ok(EmbeddingBag::run_many(&lookups, &mut *out).map(drop)?)
    })
}

/// Compares row `bag` of the output, which has one bag of every table, with the reference.
fn verify(tables: &[&Rows], batch: &Batch, bag: usize, out: &[f32]) -> Result<()> {
    let mut at = bag * (out.len() / batch.bags());
    for (feature, rows) in tables.iter().enumerate() {
        rows.verify(batch, feature * batch.bags() + bag, &out[at..][..rows.dim])?;
        at += rows.dim;
    }
    Ok(())
}
