//! `cargo xtask ci`: every check but `cargo test --workspace`.

use crate::cross::firmware;
use crate::cross::toolchain::{AARCH64, THUMB, built_as_tested, cargo_for, executables};
use crate::shell::{Run, cargo, command, join, root};
use crate::{api, capi, cross, dist, fuzz, onnx, python};
use abft_report::reference_data;
use anyhow::{Context, Result, ensure};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Instant;

/// The oldest `torch` and `onnxruntime` that the package admits.
const OLDEST_PACKAGES: &str =
    "torch==2.14.1 onnxruntime==1.23.2 onnx onnxscript numpy prometheus-client pytest";

const OTHER_TARGETS: [&str; 3] =
    ["aarch64-apple-darwin", "x86_64-pc-windows-msvc", "wasm32-unknown-unknown"];

/// Named together, these packages share one optimized build of the kernels.
const WITHOUT_INJECT: &str = "-p abft-strike -p abft-testkit";

const SHORT_FUZZ: fuzz::Args =
    fuzz::Args { seconds: NonZeroU32::new(10).unwrap(), target: Vec::new(), seed: 1 };

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Step {
    /// rustfmt, clippy on every architecture, and rustdoc
    Lint,
    /// The DLRM example, seeded and on the recorded model
    Example,
    /// The library crates as they would be published
    Package,
    /// ruff, mypy, and pytest on the Python package and on the scanner's OCP output
    Python,
    /// The provider for ONNX Runtime: its examples in Python and C, and its declarations
    Onnx,
    /// Every backend
    Cross,
    /// A short seeded pass
    Fuzz,
    /// A short campaign of blind faults
    Strike,
    /// The operators as users build them: optimized, and without `inject`
    Plain,
    /// The C library: its header, an installation, and programs that use it, one with a ranker from PyTorch
    C,
    /// The wheel, the sdist and the C archive, used outside the checkout and without Rust
    Dist,
    /// The public API of the crates, and the flags of the commands, against the releases
    Api,
    /// The libraries compile for macOS, Windows and WebAssembly
    Targets,
}

/// What a step could not run, and why. A step that returns none has run in full.
type Skipped = Vec<String>;

/// A file of the reference data. If it is missing, the check that needs it is skipped.
fn data(name: &str, skipped: &mut Skipped) -> Option<PathBuf> {
    let path = std::path::absolute(reference_data(name)).ok().filter(|path| path.exists());
    if path.is_none() {
        skipped
            .push(format!("the check that needs {name}: set ABFT_DATA to the folder that has it"));
    }
    path
}

fn lint() -> Result<()> {
    const DENY: [&str; 3] = ["--", "-D", "warnings"];
    cargo("fmt --all --check").run()?;
    cargo("fmt --check --manifest-path").arg(firmware::MANIFEST).run()?;
    // Nothing is linked here, so the build script of libFuzzer's crate need not compile its C++.
    let unlinked = |words| {
        let mut cargo = cargo(words);
        cargo.env("CUSTOM_LIBFUZZER_PATH", "/dev/null");
        cargo
    };
    unlinked("clippy --workspace --all-targets --all-features").args(DENY).run()?;
    cargo("clippy -p abft-ops -p abft-model").args(DENY).run()?;
    cargo_for(AARCH64, "clippy")?
        .args(["-p", "abft-kernels", "--all-features"])
        .args(DENY)
        .run()?;
    let manifest = ["--release", "--manifest-path", firmware::MANIFEST];
    cargo_for(THUMB, "clippy")?.args(manifest).args(DENY).run()?;
    let mut doc = unlinked("doc --workspace --lib --no-deps --all-features");
    doc.env("RUSTDOCFLAGS", "-D warnings").run()
}

fn example(skipped: &mut Skipped) -> Result<()> {
    // Naming `abft-py` gives the dependencies its features, so that the wheel reuses this build.
    let mut build =
        cargo("build --release -p abft-model -p abft-py -p abft-onnxruntime --example dlrm");
    let example = executables(&mut build, &["dlrm"])?.remove(0);
    command(&example, "").run()?;
    data("movielens-dlrm.safetensors", skipped)
        .map_or(Ok(()), |file| command(&example, "").arg(file).run())
}

fn package() -> Result<()> {
    // Cargo builds each crate on the others from a registry in the target folder, and unpacks a
    // version from there only once. In a folder that it has seen, it would use their old sources.
    let folder = tempfile::tempdir()?;
    let mut package =
        cargo("package --allow-dirty -p abft-core -p abft-kernels -p abft-ops -p abft-model");
    package.arg("--target-dir").arg(folder.path()).env("CARGO_PROFILE_DEV_DEBUG", "false").run()
}

fn python(skipped: &mut Skipped) -> Result<()> {
    let python = python::for_tests()?;
    let module = |words: &str| command(&python, &format!("-m {words}"));
    module("ruff check .").run()?;
    module("ruff format --check .").run()?;
    module("mypy").current_dir(root().join("crates/abft-py")).run()?;
    let oldest = python::environment("venv-oldest", OLDEST_PACKAGES)?;
    for (python, tests) in [(&python, ""), (&oldest, "test_oldest.py onnx_provider")] {
        python::install_abft(python)?;
        let paths = tests.split(' ').map(|it| format!("crates/abft-py/tests/{it}"));
        command(python, "-m pytest -q").args(paths).run()?;
    }
    if let Some(schemas) = data("ocp-schema", skipped) {
        let scanner = built_as_tested("abft-scan")?;
        let mut pytest = module("pytest -q crates/abft-scan/tests");
        pytest.env("ABFT_SCAN", scanner).env("ABFT_OCP_SCHEMA", schemas).run()?;
    }
    Ok(())
}

fn strike(skipped: &mut Skipped) -> Result<()> {
    if !cfg!(all(target_arch = "x86_64", target_os = "linux")) {
        skipped.push("the blind faults, which need x86-64 Linux".into());
        return Ok(());
    }
    let mut build = cargo(&format!("build --release {WITHOUT_INJECT} --bin abft-strike"));
    command(executables(&mut build, &["abft-strike"])?.remove(0), "--quick").run()
}

fn plain() -> Result<()> {
    let features = cargo(&format!("tree {WITHOUT_INJECT} -e features -i abft-kernels")).text()?;
    // That of `abft-model`, which the C library has for its drills, puts no hook into a kernel.
    let has_hooks = features.contains("abft-kernels feature \"inject\"");
    ensure!(!has_hooks, "`{WITHOUT_INJECT}` turns on `inject`");
    cargo(&format!("test --release {WITHOUT_INJECT} --test plain")).run()
}

fn targets() -> Result<()> {
    OTHER_TARGETS.iter().try_for_each(|triple| {
        cargo_for(triple, "check")?
            .args(["-p", "abft-model", "-p", "abft-ops", "--all-features"])
            .run()
    })
}

/// Runs one step and reports it. `semver` is [`api::crates`], if it has started.
fn run_step(step: Step, semver: Option<ScopedJoinHandle<'_, Result<()>>>) -> Result<()> {
    let (start, mut skipped) = (Instant::now(), Skipped::new());
    let result = match step {
        Step::Lint => lint(),
        Step::Example => example(&mut skipped),
        Step::Package => package(),
        Step::Python => python(&mut skipped),
        Step::Onnx => onnx::ci().map(|part| skipped.extend(part)),
        Step::Cross => cross::run(false),
        Step::Fuzz => fuzz::run(&SHORT_FUZZ),
        Step::Strike => strike(&mut skipped),
        Step::Plain => plain(),
        Step::C => capi::ci(WITHOUT_INJECT),
        Step::Dist => dist::run(WITHOUT_INJECT).and_then(|it| dist::trial::run(&it)),
        Step::Api => semver.map_or_else(api::crates, join).and_then(|()| api::commands()),
        Step::Targets => targets(),
    };
    result.with_context(|| format!("step {step:?}"))?;
    match &skipped[..] {
        [] => println!("{step:?} passed in {} s", start.elapsed().as_secs()),
        parts => println!("{step:?} is incomplete. It skipped {}", parts.join("; and ")),
    }
    Ok(())
}

/// Starts `job` at a low priority, which the programs that it runs inherit.
fn in_background<'s, T: Send + 's>(
    scope: &'s Scope<'s, '_>,
    job: impl FnOnce() -> Result<T> + Send + 's,
) -> ScopedJoinHandle<'s, Result<T>> {
    scope.spawn(|| {
        // Only Linux gives each thread its own priority. A refusal costs nothing but time.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
        job()
    })
}

pub fn run(steps: &[Step]) -> Result<()> {
    let all = <Step as clap::ValueEnum>::value_variants();
    let steps = if steps.is_empty() { all } else { steps };
    // After a failure, the scope waits for the jobs in the background, so that none outlives us.
    thread::scope(|scope| {
        run_in(scope, steps).inspect_err(|error| eprintln!("{error:#}; waiting for other jobs"))
    })
}

/// Most steps leave a core idle for minutes, so work that does not depend on the clock runs beside
/// them. The lints come first, because they fail most often.
fn run_in<'s>(scope: &'s Scope<'s, '_>, steps: &[Step]) -> Result<()> {
    let mut semver = steps.contains(&Step::Api).then(|| in_background(scope, api::crates));
    if steps.contains(&Step::Lint) {
        run_step(Step::Lint, None)?;
    }
    let rest = steps.iter().filter(|&&step| step != Step::Lint);
    let (beside, in_turn): (Vec<Step>, Vec<Step>) =
        rest.partition(|step| matches!(step, Step::Cross | Step::Targets));
    let start = |step| in_background(scope, move || run_step(step, None));
    let started = Vec::from_iter(beside.into_iter().map(start));
    for step in in_turn {
        run_step(step, semver.take_if(|_| step == Step::Api))?;
    }
    started.into_iter().try_for_each(join)
}
