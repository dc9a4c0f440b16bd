//! The measured sections of `docs/reference/detection.md`.

use crate::model::Model;
use crate::tally::{Scheme, Tally};
use abft_report::{Chart, Series, splice, table};
use anyhow::Result;

pub const PAGE: &str = abft_report::DETECTION;

const SITES: [&str; 5] = ["weights", "accumulators", "metadata", "table", "pooling"];

fn find<'a>(all: &'a [Tally], scheme: Scheme, site: &str, model: Model) -> Option<&'a Tally> {
    all.iter().find(|t| (t.scheme, t.site, t.model) == (scheme, site, model))
}

fn missed(tally: &Tally) -> f64 {
    100.0 * tally.missed as f64 / tally.changed as f64
}

/// For each model and site, the paper's share of misses and our count of them.
pub fn misses(all: &[Tally]) -> String {
    let cell = |site: &str, model| {
        let (paper, ours) =
            (find(all, Scheme::Paper, site, model)?, find(all, Scheme::Default, site, model)?);
        let ours = if site == "pooling" {
            format!("{:.2}%", missed(ours))
        } else {
            ours.missed.to_string()
        };
        Some(format!("{:.2}% / **{ours}**", missed(paper)))
    };
    let line = |model: Model| {
        let cells = SITES.map(|site| cell(site, model).unwrap_or_default());
        [format!("`{}`", model.name())].into_iter().chain(cells).collect()
    };
    table(&[&["Missed: paper / **default**"][..], &SITES].concat(), 1, Model::FAULTS.map(line))
}

pub fn false_alarms(all: &[Tally]) -> String {
    let line = |t: &Tally| {
        let counts = [t.trials, t.changed, t.false_alarms].map(|count| count.to_string());
        [format!("`{}`", t.operator), format!("{:?}", t.scheme)].into_iter().chain(counts).collect()
    };
    let header = ["Operator", "Scheme", "Clean rows or bags", "Wrong outputs", "False alarms"];
    table(&header, 2, all.iter().filter(|t| t.model == Model::None).map(line))
}

pub fn write(all: &[Tally], by_bit: Vec<Series>, source: &str) -> Result<()> {
    let exact = |t: &&Tally| t.model != Model::None && t.site != "pooling";
    let ours: Vec<&Tally> =
        all.iter().filter(exact).filter(|t| t.scheme == Scheme::Default).collect();
    let series = |(name, scheme): (&str, Scheme)| {
        (
            name.to_owned(),
            ours.iter().map(|t| find(all, scheme, t.site, t.model).map(missed)).collect(),
        )
    };
    let chart = Chart {
        title: "Faults that change an output and raise no alarm",
        axis: "Per cent missed",
        labels: ours.iter().map(|t| format!("{}, {}", t.site, t.model.name())).collect(),
        series: [("default", Scheme::Default), ("the paper's scheme", Scheme::Paper)]
            .map(series)
            .into(),
    };
    let (changed, missed) =
        ours.iter().fold((0, 0), |sum, t| (sum.0 + t.changed, sum.1 + t.missed));
    let total = format!(
        "{source}\n\nOutside `pooling`, the default check missed **{missed} of {changed}** faults that \
         changed an output.\n"
    );
    splice(PAGE, "chart", &chart.save("missed")?)?;
    splice(PAGE, "misses", &[total, misses(all)].join("\n"))?;
    splice(PAGE, "clean", &false_alarms(all))?;
    let chart = Chart {
        title: "One flipped bit in a float accumulator, d = 64",
        axis: "Per cent of trials with an alarm",
        labels: (0..32).map(|bit| format!("bit {bit}")).collect(),
        series: by_bit,
    };
    splice(PAGE, "bits", &chart.save("pooling-bits")?)
}
