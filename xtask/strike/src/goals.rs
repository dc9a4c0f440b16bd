//! What the figures must be, and whether a sample shows that they are not.

use crate::args::{Level, Response, every};
use crate::strike::Target;
use crate::tally::{Counts, Row};
use crate::workloads::Operator;

/// How much evidence it takes to fail.
#[derive(Clone, Copy, Debug)]
pub struct Rigour {
    /// A figure is tested against this multiple of its goal.
    pub slack: f64,
    /// The chance that a figure which is just that high fails.
    pub chance: f64,
}

pub const BEYOND_NOISE: Rigour = Rigour { slack: 1.0, chance: 1e-3 };

/// The slack allows for other CPUs and for busy machines, where strikes fall at other moments.
pub const CLEAR_REGRESSION: Rigour = Rigour { slack: 2.0, chance: 1e-6 };

/// How many strikes at `Off` are sure to change an output. Unchecked code may keep nothing that
/// matters in memory, so no number is enough there.
fn enough_to_see(target: Target) -> Option<u64> {
    match target {
        Target::Vector | Target::General => Some(280),
        Target::Lane => Some(14),
        Target::Scratch | Target::Stack => None,
    }
}

/// The highest figure allowed.
pub fn goal(target: Target, level: Level) -> Option<f64> {
    let default = match target {
        Target::Vector | Target::Scratch => 0.005,
        Target::General => 0.02,
        Target::Stack | Target::Lane => return None,
    };
    match level {
        Level::Off | Level::Paper => None,
        Level::Default => Some(default),
        Level::Strict => Some(default / 2.0),
    }
}

/// The chance of at least `hits` in `trials` that each hit with chance `p`.
pub fn binomial_tail(hits: u64, trials: u64, p: f64) -> f64 {
    let (mut log_term, mut tail) = (trials as f64 * (1.0 - p).ln(), 0.0);
    for count in 0..=trials {
        if count >= hits {
            tail += log_term.exp();
        }
        log_term += ((trials - count) as f64 / (count + 1) as f64 * p / (1.0 - p)).ln();
    }
    tail
}

/// Tests each level with and without recovery, and also both together, which is a larger sample.
fn above_goals(rows: &[Row], operator: Operator, target: Target, rigour: Rigour) -> Vec<String> {
    let failure = |level: Level, responses: &[Response]| {
        let counts = Counts::of(rows, |cell| {
            (cell.operator, cell.target, cell.check) == (operator, target, level)
                && responses.contains(&cell.on_fault)
        });
        let (goal, escaped, decided) = (goal(target, level)?, counts.escaped(), counts.decided());
        (binomial_tail(escaped, decided, goal * rigour.slack) < rigour.chance).then(|| {
            format!(
                "{operator:?}, {target:?}, {level:?}: {escaped} of {decided} escaped with \
                 {responses:?}, and the goal is {}%",
                100.0 * goal
            )
        })
    };
    let samples: [&[Response]; 3] =
        [&[Response::Report, Response::Recover], &[Response::Report], &[Response::Recover]];
    every().filter_map(|level| samples.iter().find_map(|sample| failure(level, sample))).collect()
}

/// Complains if the strikes on `target` changed no output even without a check.
fn blindness(rows: &[Row], operator: Operator, target: Target) -> Option<String> {
    let counts = Counts::of(rows, |cell| {
        cell.operator == operator && cell.check == Level::Off && cell.target == target
    });
    (counts.strikes() >= enough_to_see(target)? && counts.silent + counts.small == 0).then(|| {
        format!(
            "{operator:?}, {target:?}: none of {} strikes changed an output at Off, so the \
             harness is blind",
            counts.strikes()
        )
    })
}

/// Every reason why the campaign fails.
pub fn failures(rows: &[Row], rigour: Rigour) -> Vec<String> {
    let mut failures = Vec::new();
    for operator in Operator::ALL {
        failures.extend(every().flat_map(|target| above_goals(rows, operator, target, rigour)));
        failures.extend(every().filter_map(|target| blindness(rows, operator, target)));
    }
    failures
}

#[test]
fn noise_passes_but_a_regression_or_a_blind_harness_fails() {
    assert!((binomial_tail(8, 10, 0.5) - 56.0 / 1024.0).abs() < 1e-12);
    let fails = |check, counts: Counts, rigour| {
        let (operator, on_fault, target) = (Operator::Linear, Response::Report, Target::Vector);
        let cell =
            crate::tally::Cell { operator, workload: "", backend: "", check, on_fault, target };
        !failures(&[Row { cell, counts }], rigour).is_empty()
    };
    let of_2000 = |silent| Counts { silent, caught: 2000 - silent, ..Counts::default() };
    assert!(!fails(Level::Default, of_2000(16), BEYOND_NOISE));
    assert!(fails(Level::Strict, of_2000(16), BEYOND_NOISE));
    assert!(fails(Level::Default, of_2000(30), BEYOND_NOISE));
    assert!(!fails(Level::Default, of_2000(30), CLEAR_REGRESSION));
    assert!(fails(Level::Default, of_2000(60), CLEAR_REGRESSION));
    assert!(fails(Level::Off, Counts { masked: 1000, ..Counts::default() }, CLEAR_REGRESSION));
}
