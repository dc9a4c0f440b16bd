//! What a model tells about itself: its inputs, its outputs, its steps and their times.

use crate::graph::Typed;
use crate::graph::length::shown;
use crate::graph::spec::{Division, InputSpec};
use crate::{Check, Model};
use std::fmt;
use std::time::Duration;

/// What an input holds, for a batch of B requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InputKind {
    /// `f32`, with B times the input's shape.
    Floats,
    /// `i64` or `i32`, with B times the input's shape.
    Ids,
    /// Any number of `i64` or `i32`: the ids of all bags of some jagged features.
    JaggedIds,
    /// One `f32` for each of those ids.
    JaggedWeights,
    /// F·B + 1 `i64` or `i32`, for F features: where each bag starts, and where the last ends.
    Offsets,
    /// F·B of them: where each bag starts.
    Starts,
    /// F·B of them: the length of each bag.
    Lengths,
}

/// `floats`, `ids`, `jagged-ids`, `jagged-weights`, `offsets`, `starts` or `lengths`.
impl fmt::Display for InputKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Floats => "floats",
            Self::Ids => "ids",
            Self::JaggedIds => "jagged-ids",
            Self::JaggedWeights => "jagged-weights",
            Self::Offsets => "offsets",
            Self::Starts => "starts",
            Self::Lengths => "lengths",
        })
    }
}

/// An input of a model.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct InputInfo {
    /// Its name.
    pub name: String,
    /// What it holds.
    pub kind: InputKind,
    /// For floats and ids, the shape of one request. For offsets, starts and lengths, `[F]`. Otherwise `[]`.
    /// A size may hold [`Graph::LENGTH`](crate::Graph::LENGTH).
    pub shape: Vec<usize>,
}

/// An output of a model, which holds `f32`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OutputInfo {
    /// Its name.
    pub name: String,
    /// The shape of one request. See [`Graph::size_at`](crate::Graph::size_at) if the length varies.
    pub shape: Vec<usize>,
}

/// A step of a model, after fusion. Its texts are for people, and may change in any release.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StepInfo {
    /// The name of its node, or of its first and its last lookup.
    pub name: String,
    /// What it computes.
    pub operation: String,
    /// How that is checked at [`Check::Default`]. Its outputs also wait under a digest.
    pub check: &'static str,
    /// The bytes of the weights or tables that it reads.
    pub stored_bytes: usize,
    /// The bytes that it writes for each request.
    pub output_bytes: usize,
    /// Those of one request, in layers and products. A value that is read from a table counts as
    /// one, and a jagged bag as one row.
    pub multiply_adds: usize,
}

/// The times of one call, from [`Model::profile`]. Printing it gives a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// Each step, and its time with that of its checks.
    pub steps: Vec<(StepInfo, Duration)>,
    /// The whole call, which also validates the arguments and verifies the plan and the outputs.
    pub total: Duration,
}

#[derive(Debug)]
pub(crate) struct Signature {
    pub(crate) inputs: Vec<InputInfo>,
    outputs: Vec<OutputInfo>,
}

impl Signature {
    pub(crate) fn of(graph: &Typed) -> Self {
        let inputs = graph.spec.inputs.iter().map(|input| {
            let (kind, shape) = match input.kind.clone() {
                InputSpec::Floats { shape } => (InputKind::Floats, shape),
                InputSpec::Ids { shape } => (InputKind::Ids, shape),
                InputSpec::JaggedIds => (InputKind::JaggedIds, Vec::new()),
                InputSpec::JaggedWeights { .. } => (InputKind::JaggedWeights, Vec::new()),
                InputSpec::Bags { division: Division::Offsets, features, .. } => {
                    (InputKind::Offsets, vec![features])
                }
                InputSpec::Bags { division: Division::Starts, features, .. } => {
                    (InputKind::Starts, vec![features])
                }
                InputSpec::Bags { division: Division::Lengths, features, .. } => {
                    (InputKind::Lengths, vec![features])
                }
            };
            InputInfo { name: input.name.clone(), kind, shape }
        });
        let outputs = graph.spec.outputs.iter();
        let outputs = outputs.map(|it| OutputInfo {
            name: it.name.clone(),
            shape: graph.types[it.node].shape.clone(),
        });
        Self { inputs: inputs.collect(), outputs: outputs.collect() }
    }
}

impl Model {
    /// Its inputs, in the order in which they were added. A call that keeps it saves a search.
    #[must_use]
    pub fn inputs(&self) -> &[InputInfo] {
        &self.signature.inputs
    }

    /// Its outputs, in the order in which they were added.
    #[must_use]
    pub fn outputs(&self) -> &[OutputInfo] {
        &self.signature.outputs
    }

    /// Its steps, in the order in which they run. If the length varies, their sizes are for the greatest.
    #[must_use]
    pub fn steps(&self) -> &[StepInfo] {
        &self.plan.steps
    }
}

/// Writes aligned columns. The first `texts` are flush left, and the others flush right.
fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    (header, texts): ([&str; N], usize),
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows = Vec::from_iter(std::iter::once(header.map(str::to_owned)).chain(rows));
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter().map(|row| row[at].chars().count()).fold(0, usize::max)
    });
    for row in &rows {
        f.write_str("\n")?;
        for (at, (cell, width)) in row.iter().zip(widths).enumerate() {
            if at < texts { write!(f, "  {cell:<width$}") } else { write!(f, "  {cell:>width$}") }?;
        }
    }
    Ok(())
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (check, steps) = (self.options.check, self.steps());
        write!(
            f,
            "a model of {} steps and {} bytes, on {} at {check:?}",
            steps.len(),
            self.size_bytes(),
            self.backend()
        )?;
        if let Some(most) = self.max_length() {
            write!(f, "\n  length: 1 to {most}")?;
        }
        for InputInfo { name, kind, shape } in self.inputs() {
            let shape = if matches!(kind, InputKind::JaggedIds | InputKind::JaggedWeights) {
                String::new()
            } else {
                format!(" {}", shown(shape))
            };
            write!(f, "\n  input {name:?}: {kind}{shape}")?;
        }
        for OutputInfo { name, shape } in self.outputs() {
            write!(f, "\n  output {name:?}: floats {}", shown(shape))?;
        }
        let row = |step: &StepInfo| {
            let [stored, out] =
                [step.stored_bytes, step.output_bytes].map(|bytes| bytes.to_string());
            let check = if check == Check::Off { "none" } else { step.check };
            [
                step.name.escape_debug().to_string(),
                step.operation.clone(),
                check.to_owned(),
                stored,
                out,
            ]
        };
        table(
            f,
            (["step", "operation", "check", "stored bytes", "bytes/request"], 3),
            steps.iter().map(row),
        )
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let microseconds = |time: Duration| 1e6 * time.as_secs_f64();
        write!(f, "a call of {:.1} µs", microseconds(self.total))?;
        let row = |(step, time): &(StepInfo, Duration)| {
            let share = format!("{:.1}%", 100.0 * time.div_duration_f64(self.total));
            [
                step.name.escape_debug().to_string(),
                step.operation.clone(),
                format!("{:.2}", microseconds(*time)),
                share,
            ]
        };
        table(f, (["step", "operation", "µs", "share"], 2), self.steps.iter().map(row))
    }
}
