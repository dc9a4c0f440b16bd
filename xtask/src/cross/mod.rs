//! `cargo xtask cross`: executes every backend, on hardware or under an emulator.

mod bochs;
pub mod firmware;
pub mod toolchain;

use crate::shell::{Run, command, join, need};
use anyhow::{Context, Result, anyhow, ensure};
use std::path::PathBuf;
use std::thread;
use toolchain::{AARCH64, X86, arch, cargo_for, executables, is_native};

#[derive(Clone, Copy, Debug)]
enum Cpu {
    Host,
    Qemu(&'static str),
    Bochs(&'static str),
}

/// A backend, and an emulated CPU that has it.
struct Backend {
    name: &'static str,
    triple: &'static str,
    emulator: Cpu,
    dispatch: Dispatch,
}

/// What the choice of a backend on the emulated CPU shows.
#[derive(Clone, Copy, PartialEq)]
enum Dispatch {
    /// The CPU lacks what the next backend needs, so dispatch must stop at this one.
    Stops,
    /// No backend is better, so it is picked on any CPU that has it.
    Last,
    /// No emulator has AVX-VNNI. There, and on a host without it, the same tile runs in its
    /// AVX-512VL encoding, on a CPU that has a better backend.
    Unseen,
}

#[rustfmt::skip]
const BACKENDS: [Backend; 8] = {
    use {Cpu::*, Dispatch::*};
    [
        Backend { name: "scalar", triple: X86, emulator: Qemu("SandyBridge,check=off"), dispatch: Stops },
        Backend { name: "avx2", triple: X86, emulator: Qemu("Haswell,check=off"), dispatch: Stops },
        Backend { name: "avx512", triple: X86, emulator: Bochs("corei7_skylake_x"), dispatch: Stops },
        Backend { name: "avx-vnni", triple: X86, emulator: Bochs("corei7_icelake_u"), dispatch: Unseen },
        Backend { name: "avx512-vnni", triple: X86, emulator: Bochs("corei7_icelake_u"), dispatch: Last },
        Backend { name: "neon", triple: AARCH64, emulator: Qemu("cortex-a53"), dispatch: Stops },
        Backend { name: "neon-dotprod", triple: AARCH64, emulator: Qemu("neoverse-n1"), dispatch: Stops },
        Backend { name: "neon-i8mm", triple: AARCH64, emulator: Qemu("max,pauth=off"), dispatch: Last },
    ]
};

/// Whether this CPU has AVX-VNNI itself, and so the VEX encoding of `vpdpbusd`.
fn host_has_vex() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::arch::is_x86_feature_detected!("avxvnni");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// Whether this CPU can run a backend.
fn host_has(backend: &str) -> bool {
    #[cfg(target_arch = "aarch64")]
    use std::arch::is_aarch64_feature_detected as has;
    #[cfg(target_arch = "x86_64")]
    use std::arch::is_x86_feature_detected as has;
    match backend {
        #[cfg(target_arch = "x86_64")]
        "avx2" => has!("avx2"),
        #[cfg(target_arch = "x86_64")]
        "avx512" => has!("avx512bw"),
        #[cfg(target_arch = "x86_64")]
        "avx-vnni" => host_has_vex() || has!("avx512vnni"),
        #[cfg(target_arch = "x86_64")]
        "avx512-vnni" => has!("avx512vnni"),
        #[cfg(target_arch = "aarch64")]
        "neon-dotprod" => has!("dotprod"),
        #[cfg(target_arch = "aarch64")]
        "neon-i8mm" => has!("i8mm"),
        _ => backend == "scalar" || backend == "neon",
    }
}

/// Runs the backends of one triple.
struct Cross {
    emulate: bool,
    programs: Vec<PathBuf>,
}

/// Builds the test programs for `triple`.
fn test_programs(triple: &str) -> Result<Vec<PathBuf>> {
    // Natively, this is what `cargo test --workspace` builds too.
    let which =
        if is_native(triple) { "--workspace" } else { "-p abft-kernels -p abft-ops -p abft-model" };
    let mut build = cargo_for(triple, "test")?;
    build
        .args(which.split(' '))
        .args(["--no-run", "--test", "kernels", "--test", "ops", "--test", "model"]);
    executables(&mut build, &["kernels", "ops", "model"])
}

impl Cross {
    /// Runs the tests that match `filter`, with `backend` forced, and returns their output.
    fn tests(&self, backend: &Backend, cpu: Cpu, filter: &str) -> Result<String> {
        let triple = backend.triple;
        let (programs, args) = (&self.programs, format!("--nocapture {filter}"));
        let emulated = match cpu {
            Cpu::Host => "",
            Cpu::Qemu(_) => "ABFT_EMULATED=qemu",
            Cpu::Bochs(_) => "ABFT_EMULATED=bochs",
        };
        let environment = format!("ABFT_BACKEND={} {emulated}", backend.name);
        let runner = match cpu {
            Cpu::Bochs(model) => return bochs::run(model, programs, &environment, &args),
            Cpu::Host => String::new(),
            Cpu::Qemu(model) => {
                let qemu = format!("qemu-{}", arch(triple));
                need(&qemu, "qemu-user")?;
                let libraries = format!("-L /usr/{}-linux-gnu", arch(triple));
                format!("{qemu} -cpu {model} {}", if is_native(triple) { "" } else { &libraries })
            }
        };
        let run = |program| {
            let mut env = command("env", &format!("{environment} {runner}"));
            env.arg(program).args(args.split_whitespace()).text()
        };
        programs.iter().map(run).collect()
    }

    /// Tests a backend and the dispatch to it, and returns its digest.
    fn backend(&self, backend: &Backend) -> Result<String> {
        let name = backend.name;
        let native = !self.emulate && is_native(backend.triple) && host_has(name);
        let cpu = if native { Cpu::Host } else { backend.emulator };
        let mut output = self.tests(backend, cpu, "")?;
        let digest = after(&output, &format!("digest {name} "))?.to_owned();
        let counts = output.lines().filter_map(|line| line.strip_prefix("test result: ok. "));
        let passed: usize =
            counts.filter_map(|rest| rest.split(' ').next()?.parse::<usize>().ok()).sum();
        eprintln!("{name}: {passed} tests passed on {cpu:?}; digest {digest}");

        if backend.dispatch == Dispatch::Unseen {
            let encoding = if native && host_has_vex() { "AVX-VNNI" } else { "AVX-512VL" };
            eprintln!("{name}: its tile ran in the {encoding} encoding");
            return Ok(digest);
        }
        let has_better = backend.dispatch == Dispatch::Stops;
        if native && has_better {
            output = self.tests(backend, backend.emulator, "dispatch")?;
        }
        let best = after(&output, "best ")?;
        eprintln!(
            "{name}: dispatch picks {best} on {:?}",
            if has_better { backend.emulator } else { cpu }
        );
        ensure!(best == name, "dispatch picked {best}");
        Ok(digest)
    }
}

/// The rest of the line that starts with `prefix`.
fn after<'a>(output: &'a str, prefix: &str) -> Result<&'a str> {
    let found = output.lines().find_map(|line| line.strip_prefix(prefix));
    found.with_context(|| format!("the tests did not print {prefix:?}"))
}

/// The name of a backend, and its digest if it passed.
type Outcome = (&'static str, Result<String>);

/// An emulator uses one core, so the backends run side by side.
fn backends_of(triple: &str, emulate: bool) -> Vec<Outcome> {
    let cross = &test_programs(triple).map(|programs| Cross { emulate, programs });
    let run = |backend: &Backend| {
        let work = || cross.as_ref().map_err(|error| anyhow!("{error:#}"))?.backend(backend);
        (backend.name, logged(backend.name, work))
    };
    thread::scope(|scope| {
        let own = BACKENDS.iter().filter(|backend| backend.triple == triple);
        let started = Vec::from_iter(own.map(|backend| scope.spawn(move || run(backend))));
        started.into_iter().map(join).collect()
    })
}

fn logged<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    eprintln!("{name}: started");
    work().inspect_err(|error| eprintln!("{name}: {error:#}"))
}

/// Fails each backend whose digest is not that of the first one that passed.
fn compare_digests(outcomes: Vec<Outcome>) -> Vec<(&'static str, Result<()>)> {
    let mut first = None;
    let mut compare = |name, digest: String| {
        let (first, expected) = first.get_or_insert((name, digest.clone()));
        ensure!(digest == *expected, "its digest is {digest}, but that of {first} is {expected}");
        Ok(())
    };
    let judge = |(name, digest): Outcome| (name, digest.and_then(|digest| compare(name, digest)));
    outcomes.into_iter().map(judge).collect()
}

/// With `emulate`, emulators are used even where the hardware would do.
pub fn run(emulate: bool) -> Result<()> {
    // Bochs and the build for Arm each take minutes, so they run side by side.
    let (outcomes, firmware) = thread::scope(|scope| {
        let x86 = scope.spawn(|| backends_of(X86, emulate));
        let (arm, firmware) = (backends_of(AARCH64, emulate), logged("thumbv7em", firmware::run));
        (join(x86).into_iter().chain(arm).collect(), firmware)
    });
    let mut results = compare_digests(outcomes);
    results.push(("thumbv7em", firmware));
    for (name, result) in &results {
        match result {
            Ok(()) => println!("{name}: ok"),
            Err(error) => {
                println!("{name}: FAILED: {}", error.to_string().lines().next().unwrap_or(""))
            }
        }
    }
    let failed = results.iter().filter(|(_, result)| result.is_err()).count();
    ensure!(failed == 0, "{failed} of {} targets failed", results.len());
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_backend_fails_with_another_digest_than_the_first_that_passed() {
        let passed = |name, digest: &str| (name, Ok(digest.to_owned()));
        let broken = ("a", Err(anyhow::anyhow!("no emulator")));
        let outcomes = vec![broken, passed("b", "1"), passed("c", "2"), passed("d", "1")];
        let results = super::compare_digests(outcomes).into_iter();
        let errors: Vec<_> = results.filter_map(|(_, result)| result.err()).collect();
        let errors: Vec<_> = errors.iter().map(ToString::to_string).collect();
        assert_eq!(errors, ["no emulator", "its digest is 2, but that of b is 1"]);
    }
}
