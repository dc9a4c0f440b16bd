//! The `models` suite: three whole DLRMs, from the request to the logit.
//!
//! Ours is an [`abft_model::Model`]. The peer has FBGEMM's layers, tables and quantizer. FBGEMM has
//! no interaction, so it gets abft's with the check off, which is faster than PyTorch's.

mod ours;
mod peer;
mod stages;

use crate::Bench;
use crate::args::Suite;
use crate::row::{Row, check_of};
use crate::tables::criteo::{KAGGLE, MLPERF, Model};
use crate::tables::{Element, Rows, Work};
use crate::timing::{Samples, pool, time_warm, with_warm_up};
use abft_testkit::{Seeded, seeded};
use anyhow::{Context, Result, ensure};
use ours::Ours;
use peer::Peer;
use rand::Rng;
use stages::{Clock, DENSE, Request, STAGES, Score};

const BATCHES: [usize; 3] = [1, 32, 512];
/// FBGEMM's prefetch distances for the large tables. The small ones get none.
const DISTANCES: [u8; 4] = [0, 16, 32, 64];

/// The tables of a model, and the outputs of each layer of its two MLPs.
const MODELS: [(Model, [&[usize]; 2]); 3] = [
    (KAGGLE, [&[512, 256, 64, 16], &[512, 256, 1]]),
    (
        Model { name: "terabyte", dim: 64, lengths: [1; 26], ..MLPERF },
        [&[512, 256, 64], &[512, 512, 256, 1]],
    ),
    (MLPERF, [&[512, 256, 128], &[1024, 1024, 512, 256, 1]]),
];

fn request(work: &Work, rng: &mut Seeded) -> Request {
    // The logarithms of counts, as Criteo's dense features are fed.
    let dense = (0..work.bags * DENSE).map(|_| -(1.0 - rng.random::<f32>()).ln()).collect();
    Request { dense, sparse: work.batch(rng) }
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    let fbgemm = bench.fbgemm.as_ref().context("the models need --peers and one thread")?;
    let (name, mut results) = (|bags: usize| format!("batch={bags}"), Vec::new());
    for (model, widths) in &MODELS {
        let wanted = |bags: &usize| bench.wants(&name(*bags), model.name);
        if !BATCHES.iter().any(wanted) {
            continue;
        }
        let rows = model.sizes().map(|count| Rows::random(Element::Int8, model.dim, count));
        let mut rng = seeded(bench.next_seed());
        let mut ours =
            Ours::calibrated(bench, &rows, *widths, &request(&model.work(2048), &mut rng))?;
        let layers = ours.layers.clone();
        let mut peer = Peer::new((bench, fbgemm), &rows, &layers, &DISTANCES)?;
        for bags in BATCHES.into_iter().filter(wanted) {
            let samples = race(bench, &model.work(bags), (&mut ours, &mut peer), &mut rng)
                .with_context(|| format!("{} at batch {bags}", model.name))?;
            let row = Row::new(bench, Suite::Models, [&name(bags), model.name], samples);
            row.print();
            results.push(row);
        }
    }
    Ok(results)
}

fn race(
    bench: &Bench,
    work: &Work,
    (ours, peer): (&mut Ours, &mut Peer<'_>),
    rng: &mut Seeded,
) -> Result<Samples> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let pair = (work.bags == 512 && cores > 1).then(|| pool(2)).transpose()?;
    let mut names = vec!["checked".to_owned(), "unchecked".to_owned()];
    names.extend(DISTANCES.map(|distance| format!("fbgemm@{distance}")));
    names.extend(pair.as_ref().map(|_| "two_threads".to_owned()));
    // This gives a contender to `work`, on the threads that it has.
    let mut with = |name: &str, work: &mut (dyn FnMut(&mut dyn Score) -> Result<f64> + Send)| {
        if let Some(distance) = name.strip_prefix("fbgemm@") {
            let distance = distance.parse()?;
            peer.setting = DISTANCES.partition_point(|&it| it < distance);
            return work(peer);
        }
        ours.set_check(check_of(name))?;
        let mut model = &ours.model;
        match &pair {
            Some(pair) if name == "two_threads" => pair.install(|| work(&mut model)),
            _ => work(&mut model),
        }
    };

    // The layers, tables and quantizers of the two libraries must lead to the same scores.
    let requests = Vec::from_iter((0..512 / work.bags).map(|_| request(work, rng)));
    let mut scores = |name: &str| {
        let mut all = vec![0.0; 512];
        with(name, &mut |model| {
            let mut each = requests.iter().zip(all.chunks_mut(work.bags));
            each.try_for_each(|(request, logits)| model.score(request, logits, None)).map(|()| 0.0)
        })?;
        anyhow::Ok(all)
    };
    let right = scores(&names[0])?;
    for name in &names[1..] {
        let other = scores(name)?;
        let mean = right.iter().sum::<f32>() / right.len() as f32;
        let spread: f32 = right.iter().map(|x| (x - mean).powi(2)).sum();
        let error: f32 = right.iter().zip(&other).map(|(a, b)| (a - b).powi(2)).sum();
        let share = (error / spread).sqrt();
        ensure!(share < 0.05, "the logits of `{name}` are off by {share} of their spread");
    }

    let (mut totals, mut logits, calls) =
        (Samples::default(), vec![0.0; work.bags], (64 / work.bags).max(2));
    let mut sample = || Vec::from_iter((0..with_warm_up(calls)).map(|_| request(work, rng)));
    totals.race(&names, 10 * bench.budget(), |name| {
        let requests = sample();
        with(name, &mut |model| {
            time_warm(calls, |at| model.score(&requests[at], &mut logits, None))
        })
    })?;

    // Reading the clock takes time, so the stages have a race of their own.
    let (best, mut stages) = (totals.best("fbgemm").context("FBGEMM did not run")?, Vec::new());
    Samples::default().race(&["checked", &best], 3 * bench.budget(), |&name| {
        let (requests, mut clock) = (sample(), Clock::start());
        let (warm, timed) = requests.split_at(requests.len() - calls);
        let time = with(name, &mut |model| {
            warm.iter().try_for_each(|request| model.score(request, &mut logits, None))?;
            timed
                .iter()
                .try_for_each(|request| model.score(request, &mut logits, Some(&mut clock)))
                .map(|()| 0.0)
        });
        let name = if name == best { "fbgemm" } else { name };
        stages.extend(
            STAGES
                .iter()
                .zip(clock.nanoseconds)
                .map(|(stage, ns)| (format!("{stage}, {name}"), ns)),
        );
        time
    })?;
    stages.into_iter().for_each(|(name, ns)| totals.add(name, ns / calls as f64));
    Ok(totals)
}

/// Where the time of each model among `rows` goes, as Markdown, if there are any.
pub fn table(rows: &[Row]) -> Option<String> {
    let line = |row: &Row| {
        let bags = row.case.strip_prefix("batch=").filter(|_| row.suite == Suite::Models.name())?;
        let both = |stage: &str| {
            let [ours, peer] = ["checked", "fbgemm"].map(|it| row.time(&format!("{stage}{it}")));
            let digits = usize::from(peer? < 1e5);
            Some(format!("{:.digits$} / {:.digits$}", ours? / 1e3, peer? / 1e3))
        };
        let speed = |name| Some(format!("{:.2}×", row.ratio("fbgemm", name)?));
        let (model, bags) = (Some(format!("`{}`", row.data)), Some(bags.into()));
        let start = [model, bags, speed("checked"), speed("unchecked"), both("")];
        start.into_iter().chain(STAGES.map(|stage| both(&format!("{stage}, ")))).collect()
    };
    let lines: Vec<Vec<String>> = rows.iter().filter_map(line).collect();
    let header = ["Model", "Batch", "Speed", "At `Off`", "µs: abft / FBGEMM"];
    let header = Vec::from_iter(header.into_iter().chain(STAGES));
    (!lines.is_empty()).then(|| abft_report::table(&header, 1, lines))
}
