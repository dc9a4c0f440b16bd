//! Programs that are built against an installed C library, and run.

use super::inspect::{EXAMPLES, dynamic_section};
use super::install::soname;
use crate::python;
use crate::shell::{Run, command, need, root};
use anyhow::{Result, ensure};
use std::fs;
use std::path::Path;

const SANITIZED: &str = "-fsanitize=address -Wall -Wextra -Wpedantic -Werror";

/// The model that `model.c` is written for.
const MODEL: &str = "crates/abft-model/tests/data/model-v4.safetensors";

/// Builds a copy of the examples' CMake project, and runs each program under AddressSanitizer.
pub fn cmake(prefix: &Path, work: &Path) -> Result<()> {
    let (cmake, project) = (need("cmake", "cmake make pkg-config")?, work.join("project"));
    fs::create_dir(&project)?;
    for name in ["CMakeLists.txt", "score.c", "model.c", "serve.cc"] {
        fs::copy(root().join(EXAMPLES).join(name), project.join(name))?;
    }
    let mut configure = command(&cmake, "-S . -B build --log-level=WARNING");
    configure.env("CMAKE_PREFIX_PATH", prefix).env_remove("PKG_CONFIG_PATH");
    configure.envs([("CFLAGS", SANITIZED), ("CXXFLAGS", SANITIZED)]).current_dir(&project).run()?;
    command(&cmake, "--build build").current_dir(&project).run()?;

    let model = root().join(MODEL);
    // Each program, its argument, and something that it must print.
    let programs = [
        ("score", work, "corrupted stored rows [2]"),
        ("model", model.as_path(), "request 1 has no score"),
        ("serve", work, "all as expected"),
    ];
    for kind in ["shared", "static"] {
        for (name, argument, line) in programs {
            let program = project.join(format!("build/{name}_{kind}"));
            let needs = dynamic_section(&program)?;
            let as_named = needs.contains(&soname()) == (kind == "shared");
            ensure!(as_named && needs.contains("libasan"), "{name}_{kind} is linked to\n{needs}");
            let mut run = command(&program, "");
            let text = run
                .arg(argument)
                .env_remove("ASAN_OPTIONS")
                .env_remove("LD_LIBRARY_PATH")
                .text()?;
            ensure!(text.contains(line), "{name}_{kind} did not say {line:?}, but\n{text}");
            print!("{name}_{kind}:\n{text}");
        }
    }
    Ok(())
}

/// Links an example with `-static` and the flags of `pkg-config --static`, and runs it.
pub fn all_static(prefix: &Path, work: &Path) -> Result<()> {
    let mut flags = command("pkg-config", "--static --cflags --libs abft");
    let flags = flags.env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig")).text()?;
    let (program, source) = (work.join("all_static"), root().join(EXAMPLES).join("score.c"));
    // The shell undoes the escapes of pkg-config.
    let mut compile = command("sh", "-c");
    compile.arg(format!(r#"cc -static "$0" -o "$1" {flags}"#)).arg(source).arg(&program).run()?;
    command(&program, "").arg(work).text().map(drop)
}

/// Runs the layer and the lookup of `docs/reference/fbgemm.md` through both libraries, which must agree.
pub fn fbgemm(prefix: &Path, work: &Path) -> Result<()> {
    let (folder, program) = (root().join(EXAMPLES).join("fbgemm"), work.join("compare"));
    let mut compile = python::compiler("-Wall -Werror");
    compile.args(["before.cc", "after.cc", "compare.cc"].map(|name| folder.join(name)));
    compile.arg("-I").arg(prefix.join("include/abft")).arg(prefix.join("lib/libabft.so"));
    python::with_fbgemm(compile.arg("-o").arg(&program), &python::torch()?).run()?;
    command(&program, "").env("LD_LIBRARY_PATH", prefix.join("lib")).run()
}
