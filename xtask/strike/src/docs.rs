//! The tables that are printed, and written into the docs.

use crate::args::{Level, Response, every};
use crate::goals::goal;
use crate::strike::Target;
use crate::tally::{Cell, Counts, Row};
use crate::workloads::Operator;
use abft_ops::Backend;
use abft_report::{origin, splice, table};
use anyhow::Result;
use std::collections::BTreeSet;

fn figure(counts: Counts) -> String {
    counts.figure().map(|share| format!("{:.2}%", 100.0 * share)).unwrap_or_default()
}

fn pairs() -> impl Iterator<Item = (Target, Level)> {
    every().flat_map(|target| every().map(move |level| (target, level)))
}

/// The counts of one operator's rows.
fn outcomes(rows: &[Row], operator: Operator) -> String {
    let has_small = operator.has_bound();
    let line = |(target, level, response)| {
        let counts =
            Counts::of(rows, |c| (c.target, c.check, c.on_fault) == (target, level, response));
        let Counts { masked, caught, crashed, small, misreported, silent } = counts;
        let numbers = [masked, caught, crashed].into_iter().chain(has_small.then_some(small));
        let mut line = vec![format!("{target:?}"), format!("{level:?}"), format!("{response:?}")];
        line.extend(numbers.chain([misreported, silent]).map(|count| count.to_string()));
        line.push(figure(counts));
        line.push(goal(target, level).map(|goal| format!("{}%", 100.0 * goal)).unwrap_or_default());
        (counts.strikes() > 0).then_some(line)
    };
    let mut header = vec!["Target", "Check", "On a fault", "Masked", "Caught", "Crashed"];
    header.extend(has_small.then_some("Small"));
    header.extend(["Misreported", "Silent", "Figure", "Goal"]);
    let keys = pairs().flat_map(|(t, l)| every::<Response>().map(move |response| (t, l, response)));
    table(&header, 3, keys.filter_map(line))
}

/// The name under which the highest share of `rows` escaped.
fn worst(rows: &[Row], name_of: fn(&Cell) -> &'static str) -> String {
    let names: BTreeSet<&str> = rows.iter().map(|row| name_of(&row.cell)).collect();
    let each = names.into_iter().map(|name| (name, Counts::of(rows, |c| name_of(c) == name)));
    let share = |counts: &Counts| counts.figure().unwrap_or_default();
    let worst =
        each.filter(|(_, c)| c.escaped() > 0).max_by(|a, b| share(&a.1).total_cmp(&share(&b.1)));
    worst.map_or("None escaped".into(), |(name, counts)| {
        format!("`{name}`: {} of {}, {}", counts.escaped(), counts.decided(), figure(counts))
    })
}

fn select(rows: &[Row], wanted: impl Fn(&Cell) -> bool) -> Vec<Row> {
    rows.iter().filter(|row| row.counts.strikes() > 0 && wanted(&row.cell)).copied().collect()
}

/// The weakest spots of one operator's rows, with and without recovery together.
fn weakest(rows: &[Row]) -> Option<String> {
    let line = |(target, level)| {
        let rows = select(rows, |cell| (cell.target, cell.check) == (target, level));
        let (workload, backend) = (worst(&rows, |c| c.workload), worst(&rows, |c| c.backend));
        let shown = Level::has_goals(level) && !rows.is_empty();
        shown.then(|| vec![format!("{target:?}"), format!("{level:?}"), workload, backend])
    };
    let lines: Vec<_> = pairs().filter_map(line).collect();
    let header = ["Target", "Check", "Worst workload", "Worst backend"];
    (!lines.is_empty()).then(|| table(&header, header.len(), lines))
}

pub fn tables(rows: &[Row]) -> String {
    let mut parts = Vec::new();
    for operator in Operator::ALL {
        let rows = select(rows, |cell| cell.operator == operator);
        if !rows.is_empty() {
            parts.extend([format!("### `{operator:?}`\n"), outcomes(&rows, operator)]);
            parts.extend(weakest(&rows));
        }
    }
    let struck = rows.iter().any(|row| row.counts.strikes() > 0);
    if struck { parts.join("\n") } else { "No trial found anything to strike.".into() }
}

/// The strikes on registers, scratch memory and the stack of each operator, at each level.
pub fn summary(rows: &[Row]) -> String {
    let line = |operator: Operator| {
        let cell = |level: Level| {
            let counts = Counts::of(rows, |c| {
                (c.operator, c.check) == (operator, level) && c.target != Target::Lane
            });
            format!("{} of {}", counts.escaped(), counts.strikes())
        };
        [format!("`{operator:?}`")].into_iter().chain(every().map(cell)).collect()
    };
    let levels = Vec::from_iter(every::<Level>().map(|level| format!("`{level:?}`")));
    let header = ["Silent or misreported"].into_iter().chain(levels.iter().map(String::as_str));
    table(&Vec::from_iter(header), 1, Operator::ALL.map(line))
}

pub fn write((page, section): (&str, &str), tables: &str, seed: u64) -> Result<()> {
    let backends: Vec<String> = Backend::available().map(|each| format!("`{each}`")).collect();
    let (origin, backends) = (origin(), backends.join(", "));
    let source = format!("`cargo xtask strike --seed {seed}` {origin}, with backends {backends}.");
    splice(page, section, &format!("{source}\n\n{tables}"))
}
