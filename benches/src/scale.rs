//! The `scale` suite: threads, growth with size, and the cost of protecting a table.

use crate::Bench;
use crate::layers::{Case, Data, Layer, Shape};
use crate::tables::{Element, Rows, Work};
use crate::timing::{Quartiles, Samples, time, time_warm};
use abft_model::{Graph, Jagged, Model, Pooling};
use abft_ops::EmbeddingBag;
use abft_testkit::seeded;
use anyhow::Result;
use rayon::ThreadPool;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const DIM: usize = 64;

type Times = BTreeMap<String, Quartiles>;

/// One result, and the times that it comes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measure {
    pub what: String,
    pub result: String,
    pub ns: Times,
}

pub fn run(bench: &Bench) -> Result<Vec<Measure>> {
    let threads = bench.threads.max(2);
    let [one, many] = [1, threads].map(crate::timing::pool);
    let (one, many) = (one?, many?);
    let mut measures = Vec::new();
    let mut report = |what: String, result: String, ns: Times| {
        println!("{what}: {result}");
        measures.push(Measure { what, result, ns });
    };

    if let Some(run) = crate::peak::bare_loop(bench.backend) {
        let (gain, ns) = ratio(bench, |first| {
            let pool = if first { &one } else { &many };
            time(1, |_| {
                pool.broadcast(|context| run((1 << 32) / context.num_threads()));
                Ok(())
            })
        })?;
        let what = format!("Speed of the bare multiply loop on {threads} threads over one");
        report(what, format!("{gain:.2}×"), ns);
    }
    let gemm = |(m, n, k): Shape, calls: usize| -> Result<_> {
        let layer = Layer::per_tensor(n, k);
        let mut case = Case::random(&layer, m, Data::Full, false)?;
        let layer = layer.build(bench.options, false)?;
        Ok(move |pool: &ThreadPool| pool.install(|| case.time(calls, |_| &layer)))
    };
    for (shape, calls) in [((1024, 1024, 1024), 4), ((1, 4096, 2048), 16), ((1, 128, 512), 500)] {
        let mut call = gemm(shape, calls)?;
        let (gain, ns) = ratio(bench, |first| call(if first { &one } else { &many }))?;
        report(
            format!("Speed of `gemm` {shape:?} on {threads} threads over one"),
            format!("{gain:.2}×"),
            ns,
        );
    }
    let (mut large, mut small) = (gemm((2040, 1024, 512), 1)?, gemm((204, 1024, 512), 10)?);
    let (growth, ns) = ratio(bench, |first| if first { large(&one) } else { small(&one) })?;
    report(
        "Time of `gemm` (2040, 1024, 512) over (204, 1024, 512)".into(),
        format!("{growth:.1}×"),
        ns,
    );

    let count = if bench.quick { 400_000 } else { 4_000_000 };
    let rows = Rows::random(Element::Int8, DIM, 3 * count);
    let (builder, bytes) =
        (EmbeddingBag::builder(rows.format()).options(bench.options), rows.as_ref());
    let (table, mut rng) = (builder.copy(&bytes[..bytes.len() / 3])?, seeded(0));
    let mut cold = |pool: &ThreadPool, bags: usize| -> Result<f64> {
        let batches = [(); 4].map(|()| Work::long(bags, count).batch(&mut rng));
        let mut out = vec![0.0_f32; bags * DIM];
        let call = |at: usize| Ok(table.run(batches[at].all(), &mut out).map(drop)?);
        let ns = pool.install(|| time(4, call))?;
        rows.verify(&batches[3], bags - 1, &out[(bags - 1) * DIM..]).map(|()| ns)
    };
    for bags in [2048, 10] {
        let (gain, ns) = ratio(bench, |first| cold(if first { &one } else { &many }, bags))?;
        report(
            format!("Speed of {bags} cold bags (d = 64) on {threads} threads over one"),
            format!("{gain:.2}×"),
            ns,
        );
    }
    let (growth, ns) = ratio(bench, |first| cold(&one, if first { 2000 } else { 200 }))?;
    report("Time of 2000 cold bags over 200".into(), format!("{growth:.1}×"), ns);

    let (mut sizes, tenth) = ([0; 2], &bytes[..bytes.len() / 10]);
    let (growth, ns) = ratio(bench, |first| {
        // The first call pays for memory that a virtual machine has yet to get from its host.
        time_warm(1, |_| {
            sizes[usize::from(first)] =
                builder.copy(if first { bytes } else { tenth })?.size_bytes();
            Ok(())
        })
    })?;
    let what = format!("Time and memory of protecting {} rows over a tenth of them", 3 * count);
    report(what, format!("{growth:.1}×, {:.1}×", sizes[1] as f64 / sizes[0] as f64), ns);

    let folder = tempfile::tempdir()?;
    let path = |first: bool| folder.path().join(first.to_string());
    let tables = |first| if first { 2000 } else { 200 };
    let (growth, ns) =
        ratio(bench, |first| time(1, |_| many_tables(bench, tables(first)).map(drop)))?;
    report(
        "Time of building a model of 2000 tables over one of 200".into(),
        format!("{growth:.1}×"),
        ns,
    );
    [true, false]
        .into_iter()
        .try_for_each(|first| anyhow::Ok(many_tables(bench, tables(first))?.save(path(first))?))?;
    let (growth, ns) =
        ratio(bench, |first| time(1, |_| Ok(Model::load(path(first), bench.options).map(drop)?)))?;
    report("Time of loading it over that one".into(), format!("{growth:.1}×"), ns);

    for (element, dim) in [(Element::Int4, 32), (Element::Int8, 32), (Element::Int8, DIM)] {
        let (rows, mut samples) = (Rows::random(element, dim, count), Samples::default());
        let (builder, bytes) =
            (EmbeddingBag::builder(rows.format()).options(bench.options), rows.as_ref());
        let (table, names) = (builder.copy(bytes)?, ["copy", "borrow", "scrub"]);
        samples.race(&names, bench.budget(), |&name| {
            time(1, |_| match name {
                "copy" => Ok(builder.copy(bytes).map(drop)?),
                "borrow" => Ok(builder.borrow(bytes).map(drop)?),
                _ => Ok(table.verify()?),
            })
        })?;
        let ns = samples.quartiles();
        let rates = names.map(|name| format!("{:.1}", bytes.len() as f64 / ns[name][1]));
        let what = format!(
            "Protecting a copy, protecting in place, scrubbing; d = {dim}, `{}`",
            element.name()
        );
        report(what, format!("{} GB/s", rates.join(", ")), ns);
    }
    Ok(measures)
}

/// A model with a layer on the rows of `count` tables, each of 1000 rows.
fn many_tables(bench: &Bench, count: usize) -> Result<Model> {
    let (mut graph, rows, mut vectors) =
        (Graph::new(), Rows::random(Element::Int8, 16, 1000), Vec::new());
    for (at, bags) in graph
        .jagged(Jagged::with_lengths("ids", "lengths").features(count))?
        .into_iter()
        .enumerate()
    {
        let table = graph.table(
            &format!("table.{at}"),
            EmbeddingBag::builder(rows.format()).copy(rows.as_ref())?,
        )?;
        vectors.push(graph.embedding_bag(table, bags, Pooling::Sum)?);
    }
    let (x, k) = (graph.concat(&vectors, 0)?, count * rows.dim);
    let layer = graph.float_layer("head", &vec![1.0; k], [1, k], None)?;
    let score = graph.linear(layer, x)?;
    graph.output("score", score)?;
    Ok(graph.build(bench.options)?)
}

/// The median of `sample(true)` over that of `sample(false)`, and both times.
fn ratio(bench: &Bench, mut sample: impl FnMut(bool) -> Result<f64>) -> Result<(f64, Times)> {
    let mut samples = Samples::default();
    samples.race(&["over", "under"], 3 * bench.budget(), |&name| sample(name == "over"))?;
    let ns = samples.quartiles();
    Ok((ns["over"][1] / ns["under"][1], ns))
}
