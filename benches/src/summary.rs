//! Means over the cases of a suite.

use crate::row::Row;

pub fn geometric_mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    mean(values.map(f64::ln)).map(f64::exp)
}

pub fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

pub fn times(value: Option<f64>) -> String {
    value.map_or_else(String::new, |value| format!("{value:.2}×"))
}

pub fn percent(value: Option<f64>) -> String {
    value.map_or_else(String::new, |value| format!("{value:.1}%"))
}

/// One line for each suite and kind of data, in Markdown.
pub fn table(rows: &[Row]) -> String {
    let key = |row: &Row| {
        format!(
            "`{}`, `{}`{}",
            row.suite,
            row.data,
            if row.prefetch { "" } else { ", no prefetch" }
        )
    };
    let mut keys: Vec<String> = Vec::new();
    for key in rows.iter().map(key) {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    let line = |name: String| {
        let group: Vec<&Row> = rows.iter().filter(|row| key(row) == name).collect();
        let speeds = || group.iter().filter_map(|row| row.speed());
        let costs = |check: &'static str| group.iter().filter_map(move |row| row.overhead(check));
        vec![
            name,
            times(geometric_mean(speeds())),
            times(speeds().reduce(f64::min)),
            percent(mean(costs("checked"))),
            percent(costs("checked").reduce(f64::max)),
            percent(mean(costs("paper"))),
            percent(mean(costs("strict"))),
            percent(mean(group.iter().filter_map(|row| Some(100.0 * row.fbgemm_wrong?)))),
        ]
    };
    let header = [
        "Work",
        "Speed",
        "Lowest speed",
        "Check: mean cost",
        "Check: worst cost",
        "Paper's check",
        "Strict level",
        "FBGEMM's outputs wrong",
    ];
    abft_report::table(&header, 1, keys.into_iter().map(line))
}
