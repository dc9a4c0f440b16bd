//! One measured case, as it is printed and as it is written to JSON.

use crate::Bench;
use crate::args::Suite;
use crate::timing::Samples;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The contenders whose medians go in `ns`. All others go in `more_ns`.
const MAIN: [&str; 4] = ["unchecked", "paper", "checked", "fbgemm"];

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
    /// The lower and the upper quartile of each time.
    #[serde(default)]
    pub quartiles_ns: BTreeMap<String, [f64; 2]>,
    /// FBGEMM's best prefetch distance. `32/0` is 32 for large tables and none for small ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fbgemm_prefetch: Option<String>,
    /// The share of FBGEMM's outputs that differ from the reference.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fbgemm_wrong: Option<f64>,
}

impl Row {
    pub fn new(bench: &Bench, suite: Suite, [case, data]: [&str; 2], mut samples: Samples) -> Self {
        let fbgemm_prefetch = samples.keep_best("fbgemm");
        samples.keep_best("fbgemm_huge_pages");
        let times = samples.quartiles();
        let medians = times.iter().map(|(name, &[_, median, _])| (name.clone(), median));
        let (ns, more_ns) = medians.partition(|(name, _)| MAIN.contains(&name.as_str()));
        Self {
            suite: suite.name(),
            case: case.into(),
            data: data.into(),
            backend: bench.backend.to_string(),
            threads: bench.threads,
            prefetch: true,
            ns,
            more_ns,
            quartiles_ns: times
                .into_iter()
                .map(|(name, [low, _, high])| (name, [low, high]))
                .collect(),
            fbgemm_prefetch,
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

    /// The speed with FBGEMM on huge pages wherever abft is.
    pub fn speed_on_equal_pages(&self) -> Option<f64> {
        self.ratio("fbgemm_huge_pages", "checked").or(self.speed())
    }

    /// What one contender adds to the time of another, in per cent.
    pub fn cost(&self, of: &str, over: &str) -> Option<f64> {
        self.ratio(of, over).map(|ratio| 100.0 * (ratio - 1.0))
    }

    /// What the default check adds to the unchecked time, in per cent.
    pub fn check_cost(&self) -> Option<f64> {
        self.cost("checked", "unchecked")
    }

    /// Half the distance between the quartiles of the checked time, in per cent of it.
    fn spread(&self) -> Option<f64> {
        let [low, high] = self.quartiles_ns.get("checked")?;
        Some(50.0 * (high - low) / self.time("checked")?)
    }

    pub fn label(&self) -> String {
        format!("{} {}{}", self.case, self.data, if self.prefetch { "" } else { ", no prefetch" })
    }

    pub fn print(&self) {
        let times = |name: &str, value: Option<f64>| value.map(|x| format!("  {name} {x:.2}x"));
        let percent = |name: &str, value: Option<f64>| value.map(|x| format!("  {name} {x:+4.0}%"));
        let parts = [
            self.time("checked").map(|ns| format!("{:9.2} us", ns / 1e3)),
            self.spread().map(|spread| format!(" ±{spread:2.0}%")),
            times("speed", self.speed()),
            times("over plain", self.ratio("checked", "plain")),
            percent("check", self.check_cost()),
            percent("strict", self.cost("strict", "checked")),
            percent("paper", self.cost("paper", "unchecked")),
            times("borrowed", self.ratio("fbgemm", "borrowed")),
            times("run_many", self.ratio("fbgemm", "run_many")),
            times("huge", self.ratio("fbgemm_huge_pages", "checked")),
            times("2 threads", self.ratio("checked", "two_threads")),
            self.ratio("peak", "checked").map(|share| format!("  {:.0}% of peak", 100.0 * share)),
            self.fbgemm_prefetch.as_ref().map(|distance| format!("  @{distance}")),
        ];
        let width = if matches!(&*self.suite, "bag" | "cliffs") { 38 } else { 29 };
        println!("{:width$}{}", self.label(), parts.into_iter().flatten().collect::<String>());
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
