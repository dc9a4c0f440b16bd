//! The `scale` suite: threads, growth with size, and the cost of protecting a table.

use crate::bag::{Batch, random_rows};
use crate::gemm::{Case, Shape};
use crate::timing::{Samples, time, time_warm};
use crate::{Bench, Suite};
use abft_ops::{Bits, Check, EmbeddingBag, RowFormat};
use abft_testkit::seeded;
use anyhow::{Context, Result};
use rayon::ThreadPool;

const FORMAT: RowFormat = RowFormat::fused(Bits::Eight, 64);

/// Runs the suite, and returns its results as a Markdown table.
pub fn run(bench: &Bench) -> Result<String> {
    let threads = bench.threads.max(2);
    let [one, many] = [1, threads].map(crate::timing::pool);
    let (one, many) = (one?, many?);
    let mut lines = Vec::new();
    let mut report = |what: String, result: String| {
        println!("{what}: {result}");
        lines.push(vec![what, result]);
    };

    if let Some(run) = crate::peak::bare_loop(bench.backend) {
        let gain = ratio(bench, |first| {
            let pool = if first { &one } else { &many };
            time(1, |_| {
                pool.broadcast(|context| run((1 << 32) / context.num_threads()));
                Ok(())
            })
        })?;
        let what = format!("Speed of the bare multiply loop on {threads} threads over one");
        report(what, format!("{gain:.2}×"));
    }
    let gemm = |shape: Shape, calls: usize| -> Result<_> {
        let mut case = Case::new(shape, 0xff, Suite::Gemm);
        let layer = case.layer(bench, Check::Default)?;
        Ok(move |pool: &ThreadPool| pool.install(|| case.time(&layer, calls, None)))
    };
    for (shape, calls) in [((1024, 1024, 1024), 4), ((1, 4096, 2048), 16), ((1, 128, 512), 500)] {
        let mut call = gemm(shape, calls)?;
        let gain = ratio(bench, |first| call(if first { &one } else { &many }))?;
        report(
            format!("Speed of `gemm` {shape:?} on {threads} threads over one"),
            format!("{gain:.2}×"),
        );
    }
    let (mut large, mut small) = (gemm((2040, 1024, 512), 1)?, gemm((204, 1024, 512), 10)?);
    let growth = ratio(bench, |first| if first { large(&one) } else { small(&one) })?;
    report(
        "Time of `gemm` (2040, 1024, 512) over (204, 1024, 512)".into(),
        format!("{growth:.1}×"),
    );

    let (builder, count) =
        (EmbeddingBag::builder(FORMAT).options(bench.options), bench.table_rows());
    let rows = random_rows(FORMAT, 3 * count);
    let (table, mut rng) = (builder.copy(&rows[..count * FORMAT.row_bytes()])?, seeded(0));
    let mut cold = |pool: &ThreadPool, bags: usize| -> Result<f64> {
        let batches = [(); 4].map(|()| Batch::random(&mut rng, bags, count, false));
        let mut out = vec![0.0; bags * FORMAT.dim];
        let ns = pool.install(|| time(4, |call| batches[call].run(&table, &mut out)))?;
        batches[3].verify(FORMAT, &rows, &out).map(|()| ns)
    };
    for bags in [2048, 10] {
        let gain = ratio(bench, |first| cold(if first { &one } else { &many }, bags))?;
        report(
            format!("Speed of {bags} cold bags (d = 64) on {threads} threads over one"),
            format!("{gain:.2}×"),
        );
    }
    let growth = ratio(bench, |first| cold(&one, if first { 2000 } else { 200 }))?;
    report("Time of 2000 cold bags over 200".into(), format!("{growth:.1}×"));

    let (mut sizes, tenth) = ([0; 2], &rows[..rows.len() / 10]);
    let growth = ratio(bench, |first| {
        // The first call pays for memory that a virtual machine has yet to get from its host.
        time_warm(1, |_| {
            sizes[usize::from(first)] =
                builder.copy(if first { &rows } else { tenth })?.size_bytes();
            Ok(())
        })
    })?;
    let what = format!("Time and memory of protecting {} rows over a tenth of them", 3 * count);
    report(what, format!("{growth:.1}×, {:.1}×", sizes[1] as f64 / sizes[0] as f64));

    for format in [RowFormat::fused(Bits::Four, 32), RowFormat::fused(Bits::Eight, 32), FORMAT] {
        let (rows, mut samples) = (random_rows(format, count), Samples::default());
        let builder = EmbeddingBag::builder(format).options(bench.options);
        let (table, names) = (builder.copy(&rows)?, ["copy", "borrow", "scrub"]);
        samples.race(&names, bench.budget(), |name| {
            time(1, |_| match name {
                "copy" => Ok(builder.copy(&rows).map(drop)?),
                "borrow" => Ok(builder.borrow(&rows).map(drop)?),
                _ => Ok(table.verify()?),
            })
        })?;
        let rates = names.map(|name| {
            format!("{:.1}", rows.len() as f64 / samples.median(name).unwrap_or(f64::NAN))
        });
        let what = format!(
            "Protecting a copy, protecting in place, scrubbing; d = {}, {} bits",
            format.dim,
            format.bits.get()
        );
        report(what, format!("{} GB/s", rates.join(", ")));
    }
    Ok(abft_report::table(&["Measure", "Result"], 1, lines))
}

/// The median of `sample(true)` over that of `sample(false)`.
fn ratio(bench: &Bench, mut sample: impl FnMut(bool) -> Result<f64>) -> Result<f64> {
    let mut samples = Samples::default();
    samples.race(&["first", "second"], 3 * bench.budget(), |name| sample(name == "first"))?;
    samples.median("first").zip(samples.median("second")).map(|(a, b)| a / b).context("no samples")
}
