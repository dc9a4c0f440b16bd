//! Verdicts and faults.

use crate::{Cause, Persistence};
use abft_kernels::Failures;
use std::fmt;

/// How a call that gave all its scores came by them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Nothing was checked, as [`Check::Off`](crate::Check::Off) asks.
    Unchecked,
    /// Every check passed.
    Clean,
    /// A check failed, the batch was run again from unchanged input, and then every check passed.
    Recovered(Box<Fault>),
}

/// A failed check.
///
/// When [`Model::run`](crate::Model::run) returns it as an error, the outputs of its
/// [`requests`](Self::requests) are NaN. All other requests have their scores, which passed every check.
#[derive(Clone, Debug, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The name of the first step that failed, or of the layer, table or constant that is corrupted.
    /// It is `(plan)` if the plan or the graph is, and `(call)` for what belongs to no one step.
    pub step: String,
    /// The check that failed.
    pub cause: Cause,
    /// All requests that have no score, in order. A scrub lists none. If memory is too short for
    /// the list, it is empty too, and all outputs are NaN.
    pub requests: Vec<usize>,
    /// The corrupted rows of a table, or after a scrub the inputs of an int8 layer whose weights are.
    pub stored_rows: Vec<usize>,
    /// The CPUs that computed the part that failed, in order, by the numbers that `abft-scan` takes.
    /// `==` leaves them out, since they change with the scheduling.
    pub cpus: Vec<usize>,
    /// Whether it went away.
    pub persistence: Persistence,
    /// Further steps that failed. Each lists only the requests that failed there.
    pub others: Vec<Fault>,
}

/// The name in a fault of the plan, and in one of the call as a whole.
pub(crate) const PLAN: &str = "(plan)";
pub(crate) const CALL: &str = "(call)";

impl PartialEq for Fault {
    fn eq(&self, other: &Self) -> bool {
        let Self { step, cause, requests, stored_rows, cpus: _, persistence, others } = self;
        (step, *cause, *persistence) == (&other.step, other.cause, other.persistence)
            && (requests, stored_rows, others)
                == (&other.requests, &other.stored_rows, &other.others)
    }
}

impl Fault {
    /// A fault of the first `requests` requests.
    #[cold]
    pub(crate) fn new(step: &str, cause: Cause, requests: usize) -> Self {
        Self {
            step: step.to_owned(),
            cause,
            requests: Failures::from_iter(0..requests).into_all().unwrap_or_default(),
            stored_rows: Vec::new(),
            cpus: Vec::new(),
            persistence: Persistence::Unknown,
            others: Vec::new(),
        }
    }

    /// A fault in stored data.
    #[cold]
    pub(crate) fn stored(name: &str, cause: Cause) -> Self {
        Self { persistence: Persistence::Persistent, ..Self::new(name, cause, 0) }
    }

    #[cold]
    pub(crate) fn of_operator(name: &str, fault: abft_ops::Fault) -> Self {
        let abft_ops::Fault { cause, stored_rows, cpus, persistence, .. } = fault;
        Self { stored_rows, cpus, persistence, ..Self::new(name, cause, 0) }
    }

    /// Writes what the person on call should do.
    fn advise(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lasts = self.persistence != Persistence::Transient;
        match self.cause {
            Cause::TableRow if !self.stored_rows.is_empty() => {
                return f.write_str("repair the model");
            }
            Cause::Weights | Cause::Checksums | Cause::Plan | Cause::Parameters if lasts => {
                return f.write_str("repair the model");
            }
            Cause::Arguments => f.write_str("if nothing else wrote to the input, ")?,
            // A call cannot tell corrupted weights or factors from wrong arithmetic.
            Cause::Product | Cause::Output if lasts => {
                f.write_str("repair the model, and if that finds nothing, ")?;
            }
            _ => {}
        }
        f.write_str("run `abft-scan")?;
        for (position, cpu) in self.cpus.iter().enumerate() {
            write!(f, "{}{cpu}", if position == 0 { " --cpus " } else { "," })?;
        }
        f.write_str("`")
    }
}

/// One line, which ends with what to do next. `{:#}` leaves that out.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        write!(f, "{}: ", self.step.escape_debug())?;
        if self.persistence != Persistence::Unknown {
            write!(f, "{} ", self.persistence)?;
        }
        write!(f, "soft error: the {} check failed", self.cause)?;
        for (what, list) in
            [("requests", &self.requests), ("corrupted stored rows", &self.stored_rows)]
        {
            match list.len() {
                0 => {}
                1..=SHOWN => write!(f, "; {what} {list:?}")?,
                len => write!(f, "; {what} {:?} and {} more", &list[..SHOWN], len - SHOWN)?,
            }
        }
        for other in self.others.iter().take(SHOWN) {
            write!(f, "; also {other:#}")?;
        }
        if !f.alternate() {
            f.write_str("; ")?;
            self.advise(f)?;
        }
        Ok(())
    }
}

impl std::error::Error for Fault {}
