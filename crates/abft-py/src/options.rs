//! Options, by the names that Python uses for them.

use crate::errors::{Result, value_error};
use abft_ops::{Backend, Check, OnFault};
use pyo3::prelude::*;

const CHECKS: [(&str, Check); 4] = [
    ("off", Check::Off),
    ("paper", Check::Paper),
    ("default", Check::Default),
    ("strict", Check::Strict),
];
const RESPONSES: [(&str, OnFault); 2] = [("raise", OnFault::Report), ("recover", OnFault::Recover)];

/// The choice that is called `name`.
pub fn choose<T: Copy, const N: usize>(
    what: &str,
    name: &str,
    choices: [(&str, T); N],
) -> Result<T> {
    let found = choices.iter().find(|(known, _)| *known == name).map(|&(_, choice)| choice);
    found.ok_or_else(|| {
        value_error(format!("{what} is {name:?}, not one of {:?}", choices.map(|c| c.0)))
    })
}

#[pyclass(frozen)]
pub struct Options(pub abft_ops::Options);

#[pymethods]
impl Options {
    #[new]
    fn new(
        check: &str,
        on_fault: &str,
        backend: Option<&str>,
        prefetch: bool,
        paper_bound: f32,
    ) -> Result<Self> {
        let mut options = abft_ops::Options::new().prefetch(prefetch).paper_bound(paper_bound);
        options.check = choose("check", check, CHECKS)?;
        options.on_fault = choose("on_fault", on_fault, RESPONSES)?;
        options.backend =
            backend.map(str::parse::<Backend>).transpose().map_err(abft_ops::Error::from)?;
        Ok(Self(options))
    }
}
