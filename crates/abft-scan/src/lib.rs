//! `abft-scan` is a command, and has no Rust API. Only a library can be a dependency, and only a
//! dependency's source goes into the sdist of the Python package, which ships this command.
