//! Verdicts, faults, and recovery by recomputation.

use crate::{Check, Error, OnFault, Options};
use std::fmt;
use std::ops::Range;

/// How a call that gave a result came by it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The check is [`Check::Off`].
    Unchecked,
    /// Every check passed.
    Clean,
    /// A check failed, the rows hit were computed again, and then every check passed.
    Recovered(Fault),
}

/// The operator that a [`Fault`] hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operator {
    /// [`Linear`](crate::Linear).
    Linear,
    /// [`EmbeddingBag`](crate::EmbeddingBag).
    EmbeddingBag,
}

/// The check that found a [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// Scales, zero points, bias, column sums or a pruning map do not match their checksum.
    Parameters,
    /// Stored weights do not match their checksum.
    Weights,
    /// A table row does not match its check word.
    TableRow,
    /// Activations do not match the checksum that came with them.
    Activations,
    /// The integer product is wrong: the arithmetic failed, or the weights are corrupted.
    Product,
    /// Two computations of an output differ.
    Requantization,
    /// The sums of a bag are further off than round-off can explain.
    Pooling,
}

/// Whether a [`Fault`] went away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Persistence {
    /// Nothing was computed again.
    Unknown,
    /// A second computation passed the check.
    Transient,
    /// It is in stored data, or every retry failed.
    Persistent,
}

/// A failed check.
///
/// When a call returns it as an error, the [`rows`](Self::rows) listed hold wrong values. The other
/// rows of the output passed their checks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The operator.
    pub operator: Operator,
    /// The check that failed. Of several, the one nearest to the stored data.
    pub cause: Cause,
    /// The rows of the output, which for a table are the bags, in order. A scrub lists none.
    pub rows: Vec<usize>,
    /// The stored rows that are corrupted, in order: rows of a table, or after a scrub the inputs
    /// of a layer whose weights are.
    pub stored_rows: Vec<usize>,
    /// See [`Persistence`].
    pub persistence: Persistence,
    /// In a call on many tables, the position of this one.
    pub table: Option<usize>,
    /// In a call on many tables, the faults of the others.
    pub others: Vec<Fault>,
}

impl Fault {
    /// A fault in stored data.
    pub(crate) fn stored(operator: Operator, cause: Cause, stored_rows: Vec<usize>) -> Self {
        let (rows, persistence) = (Vec::new(), Persistence::Persistent);
        Self { operator, cause, rows, stored_rows, persistence, table: None, others: Vec::new() }
    }

    fn of_rows(operator: Operator, hits: &[(usize, Cause)], persistence: Persistence) -> Self {
        let cause = hits.iter().map(|&(_, cause)| cause).min().unwrap_or(Cause::Product);
        let rows = hits.iter().map(|&(row, _)| row).collect();
        Self { rows, persistence, ..Self::stored(operator, cause, Vec::new()) }
    }
}

/// Gives each variant a name, which `Display` prints.
macro_rules! names {
    ($type:ty { $($variant:ident => $name:literal),* $(,)? }) => {
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $name),* })
            }
        }
    };
}
names!(Operator { Linear => "Linear", EmbeddingBag => "EmbeddingBag" });
names!(Persistence { Unknown => "unknown", Transient => "transient", Persistent => "persistent" });
names!(Cause {
    Parameters => "parameters",
    Weights => "weights",
    TableRow => "table-row",
    Activations => "activations",
    Product => "product",
    Requantization => "requantization",
    Pooling => "pooling",
});

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        if self.persistence != Persistence::Unknown {
            write!(f, "{} ", self.persistence)?;
        }
        write!(f, "soft error in {}", self.operator)?;
        if let Some(table) = self.table {
            write!(f, " table {table}")?;
        }
        write!(f, ": the {} check failed", self.cause)?;
        let outputs = if self.operator == Operator::Linear { "rows" } else { "bags" };
        for (what, list) in [(outputs, &self.rows), ("corrupted stored rows", &self.stored_rows)] {
            match list.len() {
                0 => {}
                1..=SHOWN => write!(f, "; {what} {list:?}")?,
                len => write!(f, "; {what} {:?} and {} more", &list[..SHOWN], len - SHOWN)?,
            }
        }
        self.others.iter().try_for_each(|other| write!(f, "; also a {other}"))
    }
}

impl std::error::Error for Fault {}

/// The rows that failed an attempt, in order.
pub(crate) type Hits = Vec<(usize, Cause)>;

/// How often [`OnFault::Recover`] computes a row again.
const RETRIES: usize = 3;

/// Runs `attempt` on rows `0..count`, and again on those that fail if `options` say so.
/// `attempt` numbers its hits from the start of its range.
#[inline]
pub(crate) fn checked(
    operator: Operator,
    options: &Options,
    count: usize,
    mut attempt: impl FnMut(Range<usize>) -> Result<Hits, Error>,
) -> Result<Verdict, Error> {
    let hits = attempt(0..count)?;
    if hits.is_empty() {
        return Ok(options.passed());
    }
    handle(operator, options.on_fault, &hits, &mut attempt)
}

#[cold]
fn handle(
    operator: Operator,
    on_fault: OnFault,
    first: &[(usize, Cause)],
    attempt: &mut dyn FnMut(Range<usize>) -> Result<Hits, Error>,
) -> Result<Verdict, Error> {
    if on_fault == OnFault::Report {
        return Err(Fault::of_rows(operator, first, Persistence::Unknown).into());
    }
    let mut left = first.to_vec();
    for _ in 0..RETRIES {
        for run in std::mem::take(&mut left).chunk_by(|a, b| a.0 + 1 == b.0) {
            let start = run[0].0;
            let again = attempt(start..start + run.len())?;
            left.extend(again.into_iter().map(|(row, cause)| (start + row, cause)));
        }
        if left.is_empty() {
            return Ok(Verdict::Recovered(Fault::of_rows(operator, first, Persistence::Transient)));
        }
    }
    Err(Fault::of_rows(operator, &left, Persistence::Persistent).into())
}

impl Options {
    #[inline]
    pub(crate) fn passed(&self) -> Verdict {
        if self.check == Check::Off { Verdict::Unchecked } else { Verdict::Clean }
    }
}
