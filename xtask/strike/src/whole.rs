//! The figures of whole models: the share of all strikes that move a score in silence.

use crate::args::{Level, every};
use crate::goals::{Rigour, binomial_tail};
use crate::strike::Target;
use crate::tally::{Cell, Counts, Row};
use crate::workloads::Operator;
use abft_report::table;

/// Each target, and the highest share that `Default` and `Strict` may have.
const GOALS: [(Target, f64); 4] = [
    (Target::Vector, 1e-4),
    (Target::General, 1e-3),
    (Target::Scratch, 1e-3),
    (Target::Stack, 1e-3),
];

/// How many times the usual trials a model gets. A share of 1 in 10,000 takes tens of thousands of
/// strikes to measure.
pub fn emphasis(level: Level, target: Target) -> f64 {
    match (level, target) {
        (Level::Default, Target::Vector) => 25.0,
        (Level::Default, _) => 10.0,
        _ => 3.0,
    }
}

fn counts(rows: &[Row], level: Level, wanted: impl Fn(&Cell) -> bool) -> Counts {
    Counts::of(rows, |cell| (cell.operator, cell.check) == (Operator::Model, level) && wanted(cell))
}

fn workloads(rows: &[Row]) -> Vec<&'static str> {
    let models = rows.iter().filter(|row| row.cell.operator == Operator::Model);
    let mut names = Vec::from_iter(models.map(|row| row.cell.workload));
    names.dedup();
    names
}

/// A line for each level and then for each workload at `Default`, with and without recovery together,
/// unless no model was struck.
pub fn summary(rows: &[Row]) -> Option<String> {
    let line = |name: String, level, wanted: &dyn Fn(&Cell) -> bool| {
        let all = Some(counts(rows, level, wanted)).filter(|all| all.strikes() > 0)?;
        let silent = GOALS.map(|(target, _)| {
            let own = counts(rows, level, |cell| wanted(cell) && cell.target == target);
            format!("{} of {}", own.silent, own.strikes())
        });
        let others = [all.caught, all.crashed, all.misreported].map(|count| count.to_string());
        Some([name].into_iter().chain(silent).chain(others).collect())
    };
    let levels =
        every().filter_map(|level: Level| line(format!("All at `{level:?}`"), level, &|_| true));
    let each = workloads(rows).into_iter();
    let each = each.filter_map(|name| {
        line(format!("`{name}`"), Level::Default, &|cell| cell.workload == name)
    });
    let lines: Vec<Vec<String>> = levels.chain(each).collect();
    let header = [
        "Silent strikes",
        "Vector",
        "General",
        "Scratch",
        "Stack",
        "Caught",
        "Crashed",
        "Misreported",
    ];
    (!lines.is_empty()).then(|| table(&header, 1, lines))
}

/// Holds all models together to the goals, and each alone. It also complains if strikes at `Off` moved
/// no score, since the harness is then blind.
pub fn failures(rows: &[Row], rigour: Rigour) -> Vec<String> {
    let mut failures = Vec::new();
    for name in workloads(rows).into_iter().map(Some).chain([None]) {
        for (level, (target, goal)) in [Level::Default, Level::Strict]
            .into_iter()
            .flat_map(|level| GOALS.map(|it| (level, it)))
        {
            let own = counts(rows, level, |cell| {
                cell.target == target && name.is_none_or(|name| name == cell.workload)
            });
            let (silent, strikes, name) = (own.silent, own.strikes(), name.unwrap_or("All models"));
            if binomial_tail(silent, strikes, goal * rigour.slack) < rigour.chance {
                failures.push(format!("{name}, {target:?}, {level:?}: {silent} of {strikes} were silent, and the goal is {goal}"));
            }
        }
    }
    let off = counts(rows, Level::Off, |cell| {
        cell.target == Target::Vector && !cell.workload.ends_with("-1-threads")
    });
    if off.strikes() >= 1000 && off.silent == 0 {
        failures.push(format!(
            "Models: none of {} strikes moved a score at Off, so the harness is blind",
            off.strikes()
        ));
    }
    failures
}

#[test]
fn a_model_above_its_goal_or_a_blind_harness_fails() {
    let fails = |check, target, silent| {
        let (operator, on_fault) = (Operator::Model, crate::args::Response::Report);
        let cell = Cell { operator, workload: "", backend: "", check, on_fault, target };
        let counts = Counts { silent, masked: 20_000 - silent, ..Counts::default() };
        !failures(&[Row { cell, counts }], crate::goals::BEYOND_NOISE).is_empty()
    };
    assert!(!fails(Level::Default, Target::Vector, 4) && fails(Level::Default, Target::Vector, 10));
    assert!(!fails(Level::Strict, Target::Stack, 25) && fails(Level::Strict, Target::Stack, 40));
    assert!(!fails(Level::Off, Target::Vector, 500) && fails(Level::Off, Target::Vector, 0));
}
