//! `cargo xtask figures`: measures the published figures again, and writes them into the docs.

use crate::python;
use crate::shell::{Run, cargo, command};
use abft_report::{DETECTION, SPEED, headline, origin, splice};
use anyhow::{Result, bail};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Measure only these. All of them take hours, and the machine must be otherwise idle
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(FIGURES.iter().map(|it| it.0)))]
    names: Vec<String>,
}

enum Source {
    /// A task that writes its own sections.
    Task(&'static str),
    /// A script under `benches/`, whose output is the section of the figure's name in this page.
    Script(&'static str, &'static str),
}

use Source::{Script, Task};

const FIGURES: &[(&str, Source)] = &[
    ("fbgemm", Task("bench --peers")),
    ("fbgemm-avx2", Task("bench --peers --backend avx2")),
    ("verifier", Task("bench --floats")),
    ("c-calls", Task("bench --c-calls")),
    ("loops", Task("loops")),
    ("faults", Task("faults")),
    ("strikes", Task("strike")),
    ("frozen", Script(SPEED, "python/time_frozen.py")),
    ("onnx", Script(SPEED, "python/time_onnx.py")),
    ("sequences", Script(SPEED, "python/time_sequences.py")),
    ("float-layers", Script(SPEED, "peers/float_layers.py")),
    ("interaction", Script(SPEED, "peers/interaction.py")),
    ("protect", Script(SPEED, "python/time_dlrm.py")),
    ("torchrec", Script(SPEED, "python/time_torchrec.py")),
    ("float-cost", Script(SPEED, "python/float_cost.py")),
    ("pt2e", Script(SPEED, "python/pt2e.py")),
    ("scrubber", Script(SPEED, "python/scrub_cost.py")),
    ("memory", Script(SPEED, "python/memory.py")),
    ("memory-export", Script(SPEED, "python/memory.py --export")),
    ("memory-freeze", Script(SPEED, "python/memory.py --freeze")),
    ("soak", Script(DETECTION, "python/soak_sequences.py")),
    ("frozen-strikes", Script(DETECTION, "python/strike_frozen.py")),
    ("onnx-strikes", Script(DETECTION, "python/strike_onnx.py --strikes 3000")),
    ("sequence-strikes", Script(DETECTION, "python/strike_sequences.py")),
    ("protect-strikes", Script(DETECTION, "python/strike.py --strikes 15000")),
];

fn script(name: &str, page: &str, words: &str) -> Result<()> {
    let python = python::for_tests().and_then(|_| python::interpreter("openvino"))?;
    python::install_abft(&python)?;
    let mut text = format!("`python benches/{words}` {}.\n\n", origin());
    for line in command(python, &format!("benches/{words}")).text()?.lines() {
        println!("{line}");
        match line.strip_prefix("README: ") {
            Some(row) => headline(row)?,
            None => text.extend([line, "\n"]),
        }
    }
    splice(page, name, &text)
}

/// A figure that fails does not hold up the others.
pub fn run(Args { names }: &Args) -> Result<()> {
    let mut failed = Vec::new();
    let is_wanted = |name: &str| names.is_empty() || names.iter().any(|it| it == name);
    for (name, source) in FIGURES.iter().filter(|it| is_wanted(it.0)) {
        println!("measuring {name}");
        let result = match source {
            Task(words) => cargo(&format!("xtask {words}")).run(),
            Script(page, words) => script(name, page, words),
        };
        failed.extend(result.err().map(|error| format!("{name}: {error:#}")));
    }
    if !failed.is_empty() {
        bail!("some figures were not measured:\n{}", failed.join("\n"));
    }
    Ok(())
}

#[test]
fn each_script_exists_and_has_its_section() {
    for (name, source) in FIGURES {
        let Script(page, words) = source else { continue };
        let root = crate::shell::root();
        assert!(root.join("benches").join(words.split(' ').next().unwrap()).exists(), "{words}");
        let text = std::fs::read_to_string(root.join("docs").join(page)).unwrap();
        assert!(text.contains(&format!("<!-- /{name} -->")), "{page} has no section {name}");
    }
}
