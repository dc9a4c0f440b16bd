//! The outcome of a strike, and their counts.

use crate::args::{Level, Response};
use crate::child::window::Ending;
use crate::strike::Target;
use crate::workloads::{Expected, Operator};
use serde::Serialize;

/// A score has moved if it is off by this share of the standard deviation of the model's scores.
const SCORE_TOLERANCE: f64 = 0.01;

/// Below `Strict`, a float sum is wrong if it is off by this share of the largest one.
const POOLING_TOLERANCE: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The output is right, and no check failed.
    Masked,
    /// The call returned a fault, or recovered the right output.
    Caught,
    /// A signal, a panic or a hang ended the call.
    Crashed,
    /// The call succeeded with an output that is wrong, but within the tolerance.
    Small,
    /// The call blamed its arguments, which were valid.
    Misreported,
    /// The call succeeded with a wrong output.
    Silent,
}

/// How an output differs from the reference's.
#[derive(Clone, Copy, Debug)]
pub struct Damage {
    /// The number of values with a changed bit, and the position of the first.
    pub values: usize,
    pub first: usize,
    /// The largest error, as a share of the largest right value. A NaN makes it infinite.
    pub error: f64,
    /// The largest error itself, in the unit of the workload.
    pub distance: f64,
}

impl Damage {
    pub fn of(output: &[u8], Expected { element, bytes, unit }: &Expected) -> Option<Self> {
        if output == bytes {
            return None;
        }
        let pairs = output.chunks(element.size()).zip(bytes.chunks(element.size()));
        let largest =
            pairs.clone().map(|(_, right)| element.value(right).abs()).fold(0.0, f64::max);
        let wrong = pairs.enumerate().filter(|(_, (got, right))| got != right);
        let each = wrong.map(|(first, (got, right))| {
            let distance = (element.value(got) - element.value(right)).abs();
            let [error, distance] = [distance / largest, distance / unit]
                .map(|x| if x.is_nan() { f64::INFINITY } else { x });
            Self { values: 1, first, error, distance }
        });
        each.reduce(|a, b| Self {
            values: a.values + 1,
            error: a.error.max(b.error),
            distance: a.distance.max(b.distance),
            ..a
        })
    }
}

/// One combination of the campaign's dimensions.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Cell {
    pub operator: Operator,
    pub workload: &'static str,
    pub backend: &'static str,
    pub check: Level,
    pub on_fault: Response,
    pub target: Target,
}

impl Cell {
    /// The outcome of a call that returned.
    pub fn judge(&self, ending: Ending, damage: Option<Damage>) -> Outcome {
        let tolerant = self.operator.has_bound() && self.check != Level::Strict;
        let is_small = |damage: Damage| match self.operator {
            Operator::Model => damage.distance <= SCORE_TOLERANCE,
            // A typical output of these layers is 1.
            Operator::Float32 => damage.distance < 0.002,
            Operator::Float16 => damage.distance < 0.15,
            _ => tolerant && damage.error <= POOLING_TOLERANCE,
        };
        match (ending, damage) {
            (Ending::Refused, _) => Outcome::Misreported,
            (Ending::Fault, _) | (Ending::Recovered, None) => Outcome::Caught,
            (Ending::Passed, None) => Outcome::Masked,
            (_, Some(damage)) if is_small(damage) => Outcome::Small,
            (_, Some(_)) => Outcome::Silent,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counts {
    pub masked: u64,
    pub caught: u64,
    pub crashed: u64,
    pub small: u64,
    pub misreported: u64,
    pub silent: u64,
}

impl Counts {
    pub fn add(&mut self, outcome: Outcome) {
        *match outcome {
            Outcome::Masked => &mut self.masked,
            Outcome::Caught => &mut self.caught,
            Outcome::Crashed => &mut self.crashed,
            Outcome::Small => &mut self.small,
            Outcome::Misreported => &mut self.misreported,
            Outcome::Silent => &mut self.silent,
        } += 1;
    }

    /// The sum over the rows whose cells are `wanted`.
    pub fn of(rows: &[Row], wanted: impl Fn(&Cell) -> bool) -> Self {
        let each = rows.iter().filter(|row| wanted(&row.cell)).map(|row| row.counts);
        each.fold(Self::default(), |a, b| Self {
            masked: a.masked + b.masked,
            caught: a.caught + b.caught,
            crashed: a.crashed + b.crashed,
            small: a.small + b.small,
            misreported: a.misreported + b.misreported,
            silent: a.silent + b.silent,
        })
    }

    pub fn strikes(self) -> u64 {
        self.masked + self.crashed + self.small + self.decided()
    }

    /// The strikes that a check should have caught, and did not.
    pub fn escaped(self) -> u64 {
        self.silent + self.misreported
    }

    /// The strikes that escaped or were caught.
    pub fn decided(self) -> u64 {
        self.escaped() + self.caught
    }

    /// The share of the decided strikes that escaped.
    pub fn figure(self) -> Option<f64> {
        (self.decided() > 0).then(|| self.escaped() as f64 / self.decided() as f64)
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub cell: Cell,
    #[serde(flatten)]
    pub counts: Counts,
}

#[test]
fn only_float_sums_below_strict_tolerate_a_small_error() {
    use Operator::{EmbeddingBag, Linear};
    let bytes = |values: [f32; 2]| values.map(f32::to_le_bytes).concat();
    let expected = Expected::new(crate::workloads::Element::F32, bytes([1.0, -100.0]));
    let judge = |operator, check, ending, first| {
        let (on_fault, target) = (Response::Recover, Target::Vector);
        let cell = Cell { operator, workload: "", backend: "", check, on_fault, target };
        cell.judge(ending, Damage::of(&bytes([first, -100.0]), &expected))
    };
    assert_eq!(judge(EmbeddingBag, Level::Default, Ending::Passed, 1.0), Outcome::Masked);
    assert_eq!(judge(EmbeddingBag, Level::Default, Ending::Passed, 1.9), Outcome::Small);
    assert_eq!(judge(EmbeddingBag, Level::Default, Ending::Passed, 2.1), Outcome::Silent);
    assert_eq!(judge(EmbeddingBag, Level::Default, Ending::Passed, f32::NAN), Outcome::Silent);
    assert_eq!(judge(EmbeddingBag, Level::Strict, Ending::Passed, 1.001), Outcome::Silent);
    assert_eq!(judge(Linear, Level::Default, Ending::Recovered, 1.001), Outcome::Silent);
    assert_eq!(judge(Linear, Level::Default, Ending::Recovered, 1.0), Outcome::Caught);
    assert_eq!(judge(Linear, Level::Default, Ending::Refused, 1.0), Outcome::Misreported);
    assert_eq!(judge(Operator::Model, Level::Strict, Ending::Passed, 1.009), Outcome::Small);
    assert_eq!(judge(Operator::Model, Level::Off, Ending::Passed, 1.011), Outcome::Silent);
}
