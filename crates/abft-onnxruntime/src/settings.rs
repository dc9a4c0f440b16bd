//! The options of a session.

use crate::failure::Failure;
use abft_model::{Check, OnFault, Options};

/// The first is ours. ONNX Runtime puts the second before the options of our provider.
const PREFIXES: [&str; 2] = ["ep.abft.", "ep.abftexecutionprovider."];

/// It has defaults as `key=value,key=value`, for servers that pass no options on.
pub const VARIABLE: &str = "ABFT_ONNXRUNTIME";

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub options: Options,
    /// Whether a node that is left to another provider is an error.
    pub require_all: bool,
    /// 0 for no scrubber.
    pub scrub_bytes_per_second: f64,
    /// The first runs that get a fault.
    pub drills: usize,
    /// The session's threads, if they are known.
    pub threads: usize,
    /// By this, the Python package finds its session.
    pub id: String,
}

impl Settings {
    /// From the text of [`VARIABLE`], and then the session's configuration.
    pub fn read(defaults: &str, entries: &[(String, String)]) -> Result<Self, Failure> {
        let mut settings = Self::default();
        for entry in defaults.split(',').map(str::trim).filter(|it| !it.is_empty()) {
            let (key, value) = entry.split_once('=').unwrap_or((entry, ""));
            settings
                .set(key.trim(), value.trim())
                .map_err(|why| Failure::Argument(format!("{VARIABLE}: {why}")))?;
        }
        for prefix in PREFIXES {
            for (key, value) in entries {
                // An entry cannot be removed from options that are used again, so it is emptied.
                if let Some(key) = key.strip_prefix(prefix).filter(|_| !value.is_empty()) {
                    settings.set(key, value).map_err(Failure::Argument)?;
                }
            }
        }
        Ok(settings)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let wrong =
            |expected: &str| format!("abft's option {key} is {value:?}, expected {expected}");
        let count =
            || value.parse::<u16>().map(usize::from).map_err(|_| wrong("a number from 0 to 65535"));
        match (key, value) {
            ("check", "off") => self.options.check = Check::Off,
            ("check", "default") => self.options.check = Check::Default,
            ("check", "strict") => self.options.check = Check::Strict,
            ("check", _) => return Err(wrong("off, default or strict")),
            ("on_fault", "raise") => self.options.on_fault = OnFault::Report,
            ("on_fault", "recover") => self.options.on_fault = OnFault::Recover,
            ("on_fault", _) => return Err(wrong("raise or recover")),
            ("backend", _) => {
                self.options =
                    self.options.backend(value.parse().map_err(|error| format!("{error}"))?)
            }
            ("require_all", "0" | "1") => self.require_all = value == "1",
            ("require_all", _) => return Err(wrong("0 or 1")),
            ("scrub_bytes_per_second", _) => {
                let rate = value.parse().ok().filter(|it| (0.0..f64::INFINITY).contains(it));
                self.scrub_bytes_per_second = rate.ok_or_else(|| wrong("a number from 0 on"))?;
            }
            ("drills", _) => self.drills = count()?,
            ("threads", _) => self.threads = count()?,
            ("id", _) => value.clone_into(&mut self.id),
            _ => {
                let known = "check, on_fault, require_all, scrub_bytes_per_second, drills, threads and backend";
                return Err(format!("abft has no option {key:?}; it has {known}"));
            }
        }
        Ok(())
    }
}
