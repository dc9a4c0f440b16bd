//! How an operator runs.

use crate::error::ensure;
use crate::{Backend, Error, Verdict};
use abft_kernels::Kernels;
use std::sync::OnceLock;

/// How much is checked on each call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Check {
    /// Nothing. Scrubbing still works.
    Off,
    /// Algorithms 1 and 2 of Li et al., for comparison. They miss some faults, and on tables they
    /// raise false alarms.
    Paper,
    /// Everything from a call's arguments to its outputs, and all stored bytes that it reads. The
    /// outputs of a table or an interaction are held to a round-off bound.
    #[default]
    Default,
    /// As [`Check::Default`]. Tables and interactions also compute every output twice, so that any
    /// changed bit shows. Every operator makes sure that its input did not change while it ran.
    Strict,
}

/// What a call does when a check fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnFault {
    /// Return the fault as an error.
    #[default]
    Report,
    /// Compute the rows or bags hit again, up to three times, and once they pass, the others too.
    /// Return [`Verdict::Recovered`] if all then pass and the input is what the first attempt saw, or
    /// else the fault. To know that, every call takes a digest of its input.
    Recover,
}

/// The settings of an operator. They are not saved with it.
///
/// ```
/// use abft_ops::{Check, OnFault, Options};
///
/// let options = Options::new().check(Check::Strict).on_fault(OnFault::Recover);
/// assert_eq!(options.check, Check::Strict);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[must_use]
pub struct Options {
    /// [`Check::Default`] unless changed.
    pub check: Check,
    /// [`OnFault::Report`] unless changed.
    pub on_fault: OnFault,
    /// A backend to force. Without one, it is that of [`backend`].
    pub backend: Option<Backend>,
    /// Whether table rows are requested ahead of their use. On unless changed.
    pub prefetch: bool,
    /// The relative bound of [`Check::Paper`] on tables. 1e-5 unless changed.
    pub paper_bound: f32,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults.
    pub const fn new() -> Self {
        Self {
            check: Check::Default,
            on_fault: OnFault::Report,
            backend: None,
            prefetch: true,
            paper_bound: abft_core::paper::BagCheck::BOUND,
        }
    }

    /// Sets the check.
    pub const fn check(self, check: Check) -> Self {
        Self { check, ..self }
    }

    /// Sets what happens on a fault.
    pub const fn on_fault(self, on_fault: OnFault) -> Self {
        Self { on_fault, ..self }
    }

    /// Forces a backend. Using one that the CPU lacks is an error.
    pub const fn backend(self, backend: Backend) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// Turns prefetching on or off.
    pub const fn prefetch(self, prefetch: bool) -> Self {
        Self { prefetch, ..self }
    }

    /// Sets the bound of the paper's check on tables.
    pub const fn paper_bound(self, paper_bound: f32) -> Self {
        Self { paper_bound, ..self }
    }

    /// Validates the options, and finds their kernels.
    pub(crate) fn kernels(&self) -> Result<Kernels, Error> {
        let bound = self.paper_bound;
        ensure!(
            bound >= 0.0 && bound.is_finite(),
            Value,
            "paper_bound is {bound}, not finite and at least 0"
        );
        self.backend.map_or_else(default_kernels, |backend| Ok(Kernels::new(backend)?))
    }

    /// Whether scales, zero points, bias, column sums and pruning maps are checked.
    #[inline]
    pub(crate) fn checks_parameters(&self) -> bool {
        matches!(self.check, Check::Default | Check::Strict)
    }

    /// Whether a call takes a digest of its input before it starts.
    #[inline]
    pub(crate) fn digests_input(&self) -> bool {
        self.check == Check::Strict || self.on_fault == OnFault::Recover && self.check != Check::Off
    }

    /// The verdict of a call in which no check failed.
    #[inline]
    pub(crate) fn passed(&self) -> Verdict {
        if self.check == Check::Off { Verdict::Unchecked } else { Verdict::Clean }
    }
}

/// The backend that operators use unless told otherwise: the one named by the environment variable
/// `ABFT_BACKEND`, which is read once, or else the fastest.
///
/// # Errors
/// If the variable names no backend, or one that this CPU cannot run.
pub fn backend() -> Result<Backend, Error> {
    default_kernels().map(Kernels::backend)
}

pub(crate) fn default_kernels() -> Result<Kernels, Error> {
    static CHOSEN: OnceLock<Result<Kernels, abft_kernels::Error>> = OnceLock::new();
    let chosen = CHOSEN.get_or_init(|| match std::env::var_os("ABFT_BACKEND") {
        Some(name) if !name.is_empty() => Kernels::new(name.to_string_lossy().parse()?),
        _ => Kernels::new(Backend::best()),
    });
    chosen.clone().map_err(|error| Error::from(error).within("ABFT_BACKEND"))
}
