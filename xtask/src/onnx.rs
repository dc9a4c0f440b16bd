//! `cargo xtask ci onnx`: the provider's examples, and its declarations against ONNX Runtime's header.

use crate::python;
use crate::shell::{Run, cache, cargo, command, find};
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};

/// ONNX Runtime's wheels have no headers.
const PACKAGE: &str = "onnxruntime-cpp=1.24.2=*cpu";

/// The folders with the headers and the library of ONNX Runtime, if it is to be had.
fn runtime() -> Result<Option<[PathBuf; 2]>> {
    let prefix = match (std::env::var_os("ABFT_ONNXRUNTIME_PREFIX"), find("micromamba")) {
        (Some(prefix), _) => std::path::absolute(prefix)?,
        (None, Some(micromamba)) => {
            let prefix = cache()?.join("onnxruntime");
            if !prefix.join("lib/libonnxruntime.so").exists() {
                command(
                    micromamba,
                    &format!("create --yes --quiet -c conda-forge {PACKAGE} --prefix"),
                )
                .arg(&prefix)
                .run()?;
            }
            prefix
        }
        (None, None) => return Ok(None),
    };
    let folders = ["include", "include/onnxruntime", "include/onnxruntime/core/session"]
        .map(|it| prefix.join(it));
    let include = folders.into_iter().find(|it| it.join("onnxruntime_c_api.h").exists());
    Ok(Some([
        include.with_context(|| format!("{} has no onnxruntime_c_api.h", prefix.display()))?,
        prefix.join("lib"),
    ]))
}

fn scores(output: &str) -> Result<&str> {
    output
        .lines()
        .find(|line| line.starts_with("scores:"))
        .with_context(|| format!("no scores in {output:?}"))
}

/// What the C program prints for a model, with the provider of the Python package.
fn score_in_c(python: &Path, [include, lib]: &[PathBuf; 2], model: &Path) -> Result<String> {
    let program = model.with_file_name("score");
    let mut compile = command(
        "cc",
        "-std=c11 -Wall -Wextra -Werror crates/abft-onnxruntime/examples/score.c -isystem",
    );
    compile.arg(include).arg("-L").arg(lib).args([
        "-lonnxruntime",
        "-Xlinker",
        "-rpath",
        "-Xlinker",
    ]);
    compile.arg(lib).arg("-o").arg(&program).run()?;
    let library = command(python, "-c")
        .arg("import abft.onnxruntime as it; print(it.get_library_path())")
        .text()?;
    command(program, "").arg(library.trim()).arg(model).text()
}

/// It returns what it had to skip.
pub fn ci() -> Result<Option<String>> {
    let (python, folder) = (python::for_tests()?, tempfile::tempdir()?);
    python::install_abft(&python)?;
    let model = folder.path().join("ranker.onnx");
    let in_python =
        command(&python, "crates/abft-py/examples/onnx_session.py").arg(&model).text()?;
    let Some(runtime) = runtime()? else {
        return Ok(Some(
            "the C program and the header: install micromamba, or set ABFT_ONNXRUNTIME_PREFIX"
                .into(),
        ));
    };
    let in_c = score_in_c(&python, &runtime, &model)?;
    ensure!(scores(&in_c)? == scores(&in_python)?, "C gives {in_c:?}, but Python {in_python:?}");
    let mut test = cargo("test --workspace --lib -- --ignored the_declarations_match_the_header");
    let report = test.env("ABFT_ONNXRUNTIME_INCLUDE", &runtime[0]).text()?;
    ensure!(report.contains("1 passed"), "the test of the header did not run");
    Ok(None)
}
