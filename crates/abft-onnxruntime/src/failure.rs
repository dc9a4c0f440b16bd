//! Why a session cannot be made, or a run has failed.

use abft_model::{Cause, Error, Fault, InputErrorKind, Persistence};

#[derive(Debug)]
pub enum Failure {
    /// The caller's input or option is wrong.
    Argument(String),
    /// A check has failed.
    Fault(Box<Fault>),
    Other(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Fault(fault) => Self::Fault(fault),
            Error::Input(it) if it.kind() != InputErrorKind::Limit => {
                Self::Argument(it.to_string())
            }
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<abft_model::ops::Error> for Failure {
    fn from(error: abft_model::ops::Error) -> Self {
        Error::from(error).into()
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let fault = match self {
            Self::Argument(text) | Self::Other(text) => return f.write_str(text),
            Self::Fault(fault) => fault,
        };
        // A model's own advice is to repair it from its file, and a session has none.
        let advice = match (fault.cause, fault.persistence) {
            (Cause::Arguments, _) => "if nothing else wrote to the input,",
            (_, Persistence::Transient) => "to test the CPU,",
            _ => "create the session again, and if the fault comes back,",
        };
        write!(f, "{fault:#}; {advice} run `abft-scan")?;
        for (position, cpu) in fault.cpus.iter().enumerate() {
            write!(f, "{}{cpu}", if position == 0 { " --cpus " } else { "," })?;
        }
        f.write_str("`")
    }
}

impl Failure {
    /// The fault of something that the provider itself has computed twice.
    pub fn mismatch(name: &str, cause: Cause) -> Self {
        Self::Fault(Box::new(abft_model::plumbing::fault(name, cause)))
    }
}
