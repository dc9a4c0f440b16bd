//! The measured sections of `docs/performance.md`.

use crate::row::Row;
use crate::summary::{self, geometric_mean, mean, percent, times};
use abft_ops::Backend;
use abft_report::{Chart, Series, splice, table};
use anyhow::Result;

const PAGE: &str = "performance.md";

fn select<'a>(rows: &'a [Row], suite: &str, data: &str) -> Vec<&'a Row> {
    rows.iter().filter(|row| row.suite == suite && row.data == data && row.prefetch).collect()
}

fn series(name: &str, rows: &[&Row], value: impl Fn(&Row) -> Option<f64>) -> Series {
    (name.to_owned(), rows.iter().map(|row| value(row)).collect())
}

fn microseconds(row: &Row, name: &str) -> String {
    row.time(name).map_or_else(String::new, |ns| format!("{:.2}", ns / 1e3))
}

/// The best backend fills the page. Another one fills only the section that is kept for it.
pub fn write(backend: Backend, rows: &[Row], scaling: &str) -> Result<()> {
    let forced = backend != Backend::best();
    let flag = if forced { format!(" --backend {backend}") } else { String::new() };
    let source = format!(
        "`cargo xtask bench --peers{flag}` on {}, backend `{backend}`.\n\n",
        abft_report::cpu()
    );
    let summary = source + &summary::table(rows) + "\n" + &losses(rows);
    if forced {
        return splice(PAGE, "forced", &(summary + "\n" + &peak(rows)));
    }
    splice(PAGE, "summary", &summary)?;
    splice(PAGE, "gemm", &(gemm(rows)? + "\n" + &peak(rows)))?;
    splice(PAGE, "dlrm", &dlrm(rows))?;
    splice(PAGE, "bag", &bag(rows)?)?;
    splice(PAGE, "scale", scaling)
}

fn losses(rows: &[Row]) -> String {
    let mut text = String::from("Cases where the checked call is slower than FBGEMM:\n\n");
    for group in ["gemm", "linear", "dlrm"]
        .into_iter()
        .flat_map(|s| [(s, "7bit"), (s, "full")])
        .chain([("bag", "cold"), ("bag", "hot")])
    {
        let all = select(rows, group.0, group.1);
        let mut lost: Vec<_> = all
            .iter()
            .filter_map(|row| Some((row.speed().filter(|&s| s < 1.0)?, &row.case)))
            .collect();
        lost.sort_by(|a, b| a.0.total_cmp(&b.0));
        let worst: Vec<_> =
            lost.iter().take(3).map(|(speed, case)| format!("({case}) {speed:.2}×")).collect();
        let examples =
            if lost.is_empty() { String::new() } else { format!("; lowest {}", worst.join(", ")) };
        text +=
            &format!("- `{}`, `{}`: {} of {}{examples}\n", group.0, group.1, lost.len(), all.len());
    }
    text
}

fn gemm(rows: &[Row]) -> Result<String> {
    let groups = [("gemm", "7bit"), ("gemm", "full"), ("linear", "7bit"), ("linear", "full")];
    let (gemm, linear) = (select(rows, "gemm", "7bit"), select(rows, "linear", "7bit"));
    let labels: Vec<String> = gemm.iter().map(|row| row.case.clone()).collect();
    let speed = Chart {
        title: "Checked GEMM against unchecked FBGEMM",
        axis: "FBGEMM's time over our checked time, by m,n,k",
        labels: labels.clone(),
        series: groups
            .map(|(s, d)| series(&format!("{s}, {d}"), &select(rows, s, d), Row::speed))
            .into(),
        marks: &[(1.0, "FBGEMM")],
    };
    let overhead = Chart {
        title: "The cost of checking GEMM",
        axis: "Per cent over our unchecked kernel, by m,n,k, on 7bit data",
        labels,
        series: vec![
            series("gemm, default", &gemm, |row| row.overhead("checked")),
            series("gemm, paper's check", &gemm, |row| row.overhead("paper")),
            series("linear, default", &linear, |row| row.overhead("checked")),
        ],
        marks: &[(0.0, ""), (5.0, "paper: 7 of 28"), (10.0, "17 of 28"), (20.0, "all 28")],
    };
    let line = |(gemm, linear): (&&Row, &&Row)| {
        vec![
            gemm.case.clone(),
            microseconds(gemm, "checked"),
            gemm.gops().map_or_else(String::new, |gops| format!("{gops:.0}")),
            times(gemm.speed()),
            percent(gemm.overhead("checked")),
            percent(gemm.overhead("paper")),
            times(linear.speed()),
            percent(linear.overhead("checked")),
            percent(linear.overhead("strict")),
        ]
    };
    let header = [
        "m,n,k (`7bit`)",
        "`gemm` µs",
        "GOPS",
        "Speed",
        "Check",
        "Paper's check",
        "`linear` speed",
        "Check",
        "Strict",
    ];
    let table = table(&header, 1, gemm.iter().zip(&linear).map(line));
    Ok([speed.save("gemm-speed")?, overhead.save("gemm-overhead")?, table].join("\n"))
}

fn peak(rows: &[Row]) -> String {
    let line = |row: &Row| {
        let (share, gops) = (row.ratio("peak", "checked")?, row.gops()?);
        let peer = percent(row.ratio("peak", "fbgemm").map(|share| 100.0 * share));
        Some(vec![
            row.case.clone(),
            format!("{:.0}", gops / share),
            percent(Some(100.0 * share)),
            peer,
        ])
    };
    let large = [select(rows, "gemm", "full"), select(rows, "dlrm", "full")].concat();
    table(
        &["m,n,k (`full`)", "Bare loop, GOPS", "Checked, share of it", "FBGEMM"],
        1,
        large.into_iter().filter_map(line),
    )
}

fn dlrm(rows: &[Row]) -> String {
    let line = |row: &Row| {
        vec![
            row.case.clone(),
            microseconds(row, "checked"),
            times(row.speed()),
            percent(row.overhead("checked")),
        ]
    };
    table(
        &["m,n,k (`7bit`)", "µs", "Speed", "Check"],
        1,
        select(rows, "dlrm", "7bit").into_iter().map(line),
    )
}

fn bag(rows: &[Row]) -> Result<String> {
    let (cold, hot) = (select(rows, "bag", "cold"), select(rows, "bag", "hot"));
    let unfetched: Vec<&Row> = rows.iter().filter(|row| !row.prefetch).collect();
    let labels: Vec<String> = cold.iter().map(|row| row.case.clone()).collect();
    let on_huge_pages = |row: &Row| row.ratio("fbgemm_huge_pages", "checked");
    let borrowed = |row: &Row| row.ratio("fbgemm", "borrowed");
    let speed = Chart {
        title: "Checked EmbeddingBag against unchecked FBGEMM",
        axis: "FBGEMM's time over our checked time",
        labels: labels.clone(),
        series: vec![
            series("cold", &cold, Row::speed),
            series("cold, FBGEMM on huge pages", &cold, on_huge_pages),
            series("hot", &hot, Row::speed),
            series("cold, borrowed table", &cold, borrowed),
        ],
        marks: &[(1.0, "FBGEMM")],
    };
    let overhead = Chart {
        title: "The cost of checking EmbeddingBag, on cold rows",
        axis: "Per cent over our unchecked kernel",
        labels,
        series: vec![
            series("default", &cold, |row| row.overhead("checked")),
            series("paper's check", &cold, |row| row.overhead("paper")),
            series("default, no prefetch", &unfetched, |row| row.overhead("checked")),
            series("paper's, no prefetch", &unfetched, |row| row.overhead("paper")),
        ],
        marks: &[(0.0, ""), (26.0, "paper's worst")],
    };
    let line = |(cold, hot): (&&Row, &&Row)| {
        let of = |row: &Row| {
            [microseconds(row, "checked"), times(row.speed()), percent(row.overhead("checked"))]
        };
        [&[cold.case.clone()][..], &of(cold), &of(hot)].concat()
    };
    let header = ["Case", "Cold µs", "Speed", "Check", "Hot µs", "Speed", "Check"];
    let means = format!(
        "With FBGEMM's table on huge pages too, the cold speed is {}. A borrowed table, in the same \
         ordinary memory as FBGEMM's and with its check words beside it, runs at {}, and takes {} \
         longer than an owned one.\n",
        times(geometric_mean(cold.iter().filter_map(|row| on_huge_pages(row)))),
        times(geometric_mean(cold.iter().filter_map(|row| borrowed(row)))),
        percent(mean(
            cold.iter().filter_map(|row| Some(100.0 * (row.ratio("borrowed", "checked")? - 1.0)))
        )),
    );
    let table = table(&header, 1, cold.iter().zip(&hot).map(line));
    Ok([means, speed.save("bag-speed")?, overhead.save("bag-overhead")?, table].join("\n"))
}
