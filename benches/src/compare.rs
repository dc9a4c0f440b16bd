//! Regressions between two runs.

use crate::results::read_rows;
use crate::row::Row;
use crate::summary::geometric_mean;
use anyhow::{Context, Result, ensure};
use std::path::Path;

/// How much slower a case must be to count. Single cases move by several per cent between runs.
const TOLERANCE: f64 = 1.10;

/// For each case in both runs, how many times longer the checked call takes now. Where both timed
/// FBGEMM, that is the yardstick, which cancels a change in the machine's own speed.
fn slowdowns<'a>(old: &[Row], new: &'a [Row]) -> Vec<(&'a Row, f64)> {
    let key = |row: &Row| (row.suite.clone(), row.label(), row.backend.clone(), row.threads);
    let slowdown = |new: &'a Row| {
        let old = old.iter().find(|old| key(old) == key(new))?;
        let ratio = match (old.speed(), new.speed()) {
            (Some(before), Some(now)) => before / now,
            _ => new.time("checked")? / old.time("checked")?,
        };
        ratio.is_finite().then_some((new, ratio))
    };
    new.iter().filter_map(slowdown).collect()
}

pub fn run(old: &Path, new: &Path) -> Result<()> {
    let (old, new) = (read_rows(old)?, read_rows(new)?);
    let all = slowdowns(&old, &new);
    let mean = geometric_mean(all.iter().map(|&(_, ratio)| ratio))
        .context("the files have no case in common")?;
    let slower: Vec<_> = all.iter().filter(|&&(_, ratio)| ratio > TOLERANCE).collect();
    for (row, ratio) in &slower {
        println!("regression: {} {} takes {ratio:.2}x as long", row.suite, row.label());
    }
    println!("{} cases in common take {mean:.3}x as long, as a geometric mean", all.len());
    ensure!(slower.is_empty(), "{} cases take more than {TOLERANCE:.2}x as long", slower.len());
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn fbgemm_is_the_yardstick_where_both_runs_have_it() {
        let run = |ns: serde_json::Value| {
            let row = serde_json::json!({"suite": "gemm", "case": "1,2,3", "data": "full",
                "backend": "avx2", "threads": 1, "prefetch": true, "ns": ns});
            [serde_json::from_value(row).unwrap()]
        };
        let old = run(serde_json::json!({"checked": 10.0, "fbgemm": 10.0}));
        let slower_machine = run(serde_json::json!({"checked": 20.0, "fbgemm": 20.0}));
        assert_eq!(super::slowdowns(&old, &slower_machine)[0].1, 1.0);
        assert_eq!(super::slowdowns(&old, &run(serde_json::json!({"checked": 20.0})))[0].1, 2.0);
    }
}
