//! One measured case, as it is printed and as it is written to JSON.

use crate::Bench;
use crate::timing::Samples;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MAIN: [&str; 4] = ["unchecked", "paper", "checked", "fbgemm"];
/// `peak` is a bare loop of as many multiply-adds as the case has.
const MORE: [&str; 4] = ["strict", "borrowed", "fbgemm_huge_pages", "peak"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Row {
    pub suite: String,
    pub case: String,
    pub data: String,
    pub backend: String,
    pub threads: usize,
    pub prefetch: bool,
    pub ns: BTreeMap<String, f64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub more_ns: BTreeMap<String, f64>,
    /// The share of FBGEMM's outputs that differ from the reference.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fbgemm_wrong: Option<f64>,
}

impl Row {
    pub fn new(bench: &Bench, [suite, case, data]: [&str; 3], samples: &Samples) -> Self {
        let medians = |names: &[&str]| {
            names
                .iter()
                .filter_map(|&name| Some((name.to_owned(), samples.median(name)?)))
                .collect()
        };
        Self {
            suite: suite.into(),
            case: case.into(),
            data: data.into(),
            backend: bench.backend.to_string(),
            threads: bench.threads,
            prefetch: true,
            ns: medians(&MAIN),
            more_ns: medians(&MORE),
            fbgemm_wrong: None,
        }
    }

    pub fn time(&self, name: &str) -> Option<f64> {
        self.ns.get(name).or_else(|| self.more_ns.get(name)).copied()
    }

    pub fn ratio(&self, over: &str, under: &str) -> Option<f64> {
        Some(self.time(over)? / self.time(under)?)
    }

    /// FBGEMM's time over our checked time.
    pub fn speed(&self) -> Option<f64> {
        self.ratio("fbgemm", "checked")
    }

    /// What a check adds to the unchecked time, in per cent.
    pub fn overhead(&self, name: &str) -> Option<f64> {
        self.ratio(name, "unchecked").map(|ratio| 100.0 * (ratio - 1.0))
    }

    /// Checked operations per nanosecond, if the case is an `m,n,k`.
    pub fn gops(&self) -> Option<f64> {
        let sizes: Option<f64> =
            self.case.split(',').map(|size| size.parse::<f64>().ok()).product();
        Some(2.0 * sizes? / self.time("checked")?)
    }

    pub fn label(&self) -> String {
        format!("{} {}{}", self.case, self.data, if self.prefetch { "" } else { ", no prefetch" })
    }

    pub fn print(&self) {
        let part =
            |value: Option<f64>, show: &dyn Fn(f64) -> String| value.map(show).unwrap_or_default();
        let parts = [
            part(self.time("unchecked"), &|ns| format!("unchecked {:8.2} us", ns / 1e3)),
            part(self.time("checked"), &|ns| format!("  checked {:8.2} us", ns / 1e3)),
            part(self.overhead("checked"), &|x| format!(" {x:+5.1}%")),
            part(self.overhead("paper"), &|x| format!("  paper {x:+5.1}%")),
            part(self.overhead("strict"), &|x| format!("  strict {x:+5.1}%")),
            part(self.gops(), &|x| format!("  {x:4.0} GOPS")),
            part(self.speed(), &|x| format!("  {x:.2}x FBGEMM")),
            part(self.ratio("peak", "checked"), &|x| format!("  {:.0}% of peak", 100.0 * x)),
        ];
        println!(
            "{:width$} {}",
            self.label(),
            parts.concat(),
            width = if self.suite == "bag" { 38 } else { 19 }
        );
    }
}

/// The check that one of our contenders runs with.
pub fn check_of(name: &str) -> abft_ops::Check {
    match name {
        "unchecked" => abft_ops::Check::Off,
        "paper" => abft_ops::Check::Paper,
        "strict" => abft_ops::Check::Strict,
        _ => abft_ops::Check::Default,
    }
}
