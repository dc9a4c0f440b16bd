//! One ranker from PyTorch, scored from Python, Rust and C.

use crate::cross::toolchain::executables;
use crate::python;
use crate::shell::{Run, cargo, command, root};
use anyhow::{Result, ensure};
use std::path::Path;

/// The examples are meant to be read at a glance.
const MOST_LINES: usize = 29;

const SOURCES: [&str; 3] = [
    "crates/abft-py/examples/ranker/score.py",
    "crates/abft-model/examples/ranker.rs",
    "crates/abft-capi/examples/ranker.c",
];

/// Runs the examples, which must print the same bits. The C library is installed at `prefix`.
pub fn run(prefix: &Path, work: &Path) -> Result<()> {
    for source in SOURCES {
        let lines = std::fs::read_to_string(root().join(source))?.lines().count();
        ensure!(lines <= MOST_LINES, "{source} has {lines} lines, above {MOST_LINES}");
    }
    let (python, file, c) =
        (python::for_tests()?, work.join("ranker.safetensors"), work.join("ranker"));
    python::install_abft(&python)?;
    command(&python, "crates/abft-py/examples/ranker/train.py").arg(&file).run()?;
    // Naming `abft-py` gives the dependencies its features, so that this reuses the wheel's build.
    let mut build = cargo("build --release -p abft-model -p abft-py --example ranker");
    let rust = executables(&mut build, &["ranker"])?.remove(0);
    let mut compile = command("cc", &format!("-Wall -Wextra -Werror {} -o", SOURCES[2]));
    compile
        .arg(&c)
        .arg("-I")
        .arg(prefix.join("include/abft"))
        .arg(prefix.join("lib/libabft.so"))
        .run()?;

    let without_torch =
        "import runpy, sys; sys.modules['torch'] = None; runpy.run_path(sys.argv.pop(1))";
    let texts = [
        command(&python, "-c").args([without_torch, SOURCES[0]]).arg(&file).text()?,
        command(&rust, "").arg(&file).text()?,
        command(&c, "").arg(&file).env("LD_LIBRARY_PATH", prefix.join("lib")).text()?,
    ];
    let scores =
        texts[0].lines().next().filter(|line| line.starts_with("scores [")).unwrap_or("scores");
    let expected = format!("{scores}\nusers failed for request 1\n{scores}\n");
    for (source, text) in SOURCES.iter().zip(&texts) {
        ensure!(*text == expected, "{source} printed\n{text}and not\n{expected}");
    }
    print!("Python, Rust and C all print:\n{expected}");
    Ok(())
}
