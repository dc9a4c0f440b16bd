//! Verdicts and faults.

use abft_kernels::Failures;
use std::fmt;

/// How a call that gave a result came by it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Some of the result was not checked, as with [`Check::Off`](crate::Check::Off).
    Unchecked,
    /// Every check passed.
    Clean,
    /// A check failed, the output was computed again from unchanged input, and then every check
    /// passed. It says nothing of a table in the same call whose checks are off.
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
    /// [`Interaction`](crate::Interaction).
    Interaction,
    /// [`Quant::quantize_checked`](crate::Quant::quantize_checked) or its inverse.
    Conversion,
    /// Data between two operators, under a [`Seal`](crate::Seal).
    Seal,
    /// A float layer under a [`LinearVerifier`](crate::LinearVerifier).
    FloatLinear,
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
    /// The integer product is wrong: the arithmetic failed, or the weights are corrupted. Or a float
    /// product is further off than round-off can explain.
    Product,
    /// Two computations of an output differ.
    Requantization,
    /// The outputs of a bag are further off than round-off can explain, or two computations of
    /// them differ.
    Pooling,
    /// Two computations of the codes of float activations, or of the values of codes, differ.
    Quantization,
    /// The call's own indices, sizes, addresses or copies of its arguments went wrong.
    Bookkeeping,
    /// The caller's input changed in memory while the call ran, so no retry can be trusted.
    Arguments,
    /// The dot products of a request are further off than round-off can explain, or two
    /// computations of its outputs differ.
    Interaction,
    /// What a [`LinearVerifier`](crate::LinearVerifier) itself stores is corrupted.
    Checksums,
    /// The outputs of a model's step, where they lie in memory, are not those that its check accepted.
    Output,
    /// A model's plan or graph does not match its checksum.
    Plan,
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
/// When a call returns it as an error, the [`rows`](Self::rows) listed may hold wrong values. The
/// other rows of the output passed their checks, though a fault in an address can overwrite a row
/// after its check.
///
/// Its message ends with what to do next. `{:#}` leaves that out.
#[derive(Clone, Debug, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// The operator.
    pub operator: Operator,
    /// The check that failed. Of several, the one nearest to the stored data.
    pub cause: Cause,
    /// The rows of the output, which for a table are the bags, in order. A scrub lists none.
    /// If memory is too short for the list, it is empty too, and any row may be wrong.
    pub rows: Vec<usize>,
    /// The stored rows that are corrupted, in order: rows of a table, or after a scrub the inputs
    /// of a layer whose weights are. For a float layer, they are the rows of its weight matrix.
    pub stored_rows: Vec<usize>,
    /// The CPUs that computed the part that failed, in order, and by the numbers that `abft-scan`
    /// takes. It is empty after a scrub, for a product that another library computed, for a fault
    /// in the bookkeeping of several threads, and where the system cannot tell. `==` leaves it out,
    /// since it changes with the scheduling.
    pub cpus: Vec<usize>,
    /// See [`Persistence`].
    pub persistence: Persistence,
    /// In a call on many tables, the position of this lookup or feature.
    pub table: Option<usize>,
    /// In a call on many tables, the faults of the others.
    pub others: Vec<Fault>,
}

impl PartialEq for Fault {
    fn eq(&self, other: &Self) -> bool {
        let Self { operator, cause, rows, stored_rows, cpus: _, persistence, table, others } = self;
        (*operator, *cause, *persistence, *table)
            == (other.operator, other.cause, other.persistence, other.table)
            && (rows, stored_rows, others) == (&other.rows, &other.stored_rows, &other.others)
    }
}

/// What failed in one attempt.
#[derive(Default)]
pub(crate) struct Hits {
    /// In order.
    pub(crate) rows: Failures<(usize, Cause)>,
    /// Those that computed the rows, in any order.
    pub(crate) cpus: Vec<usize>,
}

impl Hits {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(crate) fn add_cpus(&mut self, cpus: impl IntoIterator<Item = usize>) {
        for cpu in cpus {
            if !self.cpus.contains(&cpu) {
                self.cpus.push(cpu);
            }
        }
    }
}

/// All of `rows`, or none if there is no memory for them.
#[cold]
pub(crate) fn all_or_none(rows: impl Iterator<Item = usize>) -> Vec<usize> {
    Failures::from_iter(rows).into_all().unwrap_or_default()
}

impl Fault {
    /// Names the CPU of this thread in [`cpus`](Self::cpus). Use it after verifying a product that
    /// this thread has just computed alone.
    #[must_use]
    pub fn on_this_cpu(self) -> Self {
        Self { cpus: Vec::from_iter(abft_kernels::current_cpu()), ..self }
    }

    /// A fault of a call whose rows there was no memory to list.
    pub(crate) fn unlisted(operator: Operator, cause: Cause) -> Self {
        Self { cause, ..Self::of_rows(operator, &Hits::default(), Persistence::Unknown) }
    }

    /// A fault in stored data.
    pub(crate) fn stored(operator: Operator, cause: Cause, stored_rows: Vec<usize>) -> Self {
        Self {
            cause,
            stored_rows,
            ..Self::of_rows(operator, &Hits::default(), Persistence::Persistent)
        }
    }

    pub(crate) fn of_rows(operator: Operator, hits: &Hits, persistence: Persistence) -> Self {
        let mut cpus = hits.cpus.clone();
        cpus.sort_unstable();
        cpus.dedup();
        let (listed, is_whole) = (hits.rows.listed(), !hits.rows.is_cut());
        Self {
            operator,
            cause: listed.iter().map(|&(_, cause)| cause).min().unwrap_or(Cause::Product),
            rows: all_or_none(listed.iter().filter(|_| is_whole).map(|&(row, _)| row)),
            stored_rows: Vec::new(),
            cpus,
            persistence,
            table: None,
            others: Vec::new(),
        }
    }

    /// Writes what the person on call should do.
    fn advise(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lasts = self.persistence != Persistence::Transient;
        let is_layer = self.operator == Operator::Linear;
        match self.cause {
            Cause::TableRow if !self.stored_rows.is_empty() => {
                return f.write_str("repair these rows");
            }
            Cause::Weights | Cause::Checksums => return f.write_str("load the weights again"),
            Cause::Parameters if self.persistence == Persistence::Persistent => {
                return f.write_str("load the weights and parameters again");
            }
            Cause::Arguments | Cause::Activations => {
                f.write_str("if nothing else wrote to the input, ")?;
            }
            // A call cannot tell corrupted weights from wrong arithmetic.
            Cause::Product if lasts && is_layer => f.write_str("scrub it, and if that passes, ")?,
            Cause::Parameters if lasts => f.write_str("scrub it, and if that passes, ")?,
            _ => {}
        }
        f.write_str("run `abft-scan")?;
        for (position, cpu) in self.cpus.iter().enumerate() {
            write!(f, "{}{cpu}", if position == 0 { " --cpus " } else { "," })?;
        }
        f.write_str("`")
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
names!(Operator {
    Linear => "Linear",
    EmbeddingBag => "EmbeddingBag",
    Interaction => "Interaction",
    Conversion => "Conversion",
    Seal => "Seal",
    FloatLinear => "FloatLinear",
});
names!(Persistence { Unknown => "unknown", Transient => "transient", Persistent => "persistent" });
names!(Cause {
    Parameters => "parameters",
    Weights => "weights",
    TableRow => "table-row",
    Activations => "activations",
    Product => "product",
    Requantization => "requantization",
    Pooling => "pooling",
    Quantization => "quantization",
    Bookkeeping => "bookkeeping",
    Arguments => "arguments",
    Interaction => "interaction",
    Checksums => "checksums",
    Output => "output",
    Plan => "plan",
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
        let outputs = if self.operator == Operator::EmbeddingBag { "bags" } else { "rows" };
        for (what, list) in [(outputs, &self.rows), ("corrupted stored rows", &self.stored_rows)] {
            match list.len() {
                0 => {}
                1..=SHOWN => write!(f, "; {what} {list:?}")?,
                len => write!(f, "; {what} {:?} and {} more", &list[..SHOWN], len - SHOWN)?,
            }
        }
        if !f.alternate() {
            f.write_str("; ")?;
            self.advise(f)?;
        }
        self.others
            .iter()
            .try_for_each(|other| f.write_str("; also a ").and_then(|()| other.fmt(f)))
    }
}

impl std::error::Error for Fault {}
