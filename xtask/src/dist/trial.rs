//! `cargo xtask ci dist`: uses the packages as a newcomer does, outside the checkout and without Rust.

use super::Packages;
use crate::python;
use crate::shell::{Run, cargo, command, root};
use anyhow::{Result, ensure};
use std::fs;
use std::path::Path;
use std::process::Command;

/// A program of the environment `work/venv`. It runs in `work`, and can find no other program.
fn installed(work: &Path, program: &str, words: &str) -> Command {
    let mut command = command(work.join("venv/bin").join(program), words);
    command.current_dir(work).env("PATH", work.join("venv/bin")).env_remove("PYTHONPATH");
    command
}

fn wheel(wheel: &Path, work: &Path) -> Result<()> {
    let name = wheel.file_name().unwrap_or_default().to_string_lossy();
    ensure!(name.contains("-abi3-manylinux"), "{name} is no manylinux abi3 wheel");
    let for_tests = python::for_tests()?;
    command(&for_tests, "-m venv").arg(work.join("venv")).run()?;
    installed(work, "python", "-m pip install --quiet").arg(wheel).run()?;

    for extra in ["torch", "onnxruntime", "prometheus"] {
        let import =
            installed(work, "python", "-c").arg(format!("import abft.{extra}")).output()?;
        let message = String::from_utf8_lossy(&import.stderr);
        ensure!(message.contains(&format!("'abft[{extra}]'")), "abft.{extra} says: {message}");
    }
    let drill = "--duration 1s --memory 1MiB --inject 0 --fail-fast";
    let status = installed(work, "abft-scan", drill).output()?.status;
    ensure!(status.code() == Some(1), "`abft-scan {drill}` ended with {status}");

    // The extras are gigabytes, so they are lent by the tests' environment. It comes after our own.
    let locate = "import sysconfig; print(sysconfig.get_path('platlib'))";
    let lent = command(&for_tests, "-c").arg(locate).text()?;
    let own = installed(work, "python", "-c").arg(locate).text()?;
    fs::write(Path::new(own.trim()).join("extras.pth"), lent)?;
    let readme = fs::read_to_string(root().join("README.md"))?;
    let blocks = readme.split("```").filter_map(|block| block.strip_prefix("python\n"));
    let script = format!(
        "{}import abft, sys\nassert abft.__file__.startswith(sys.prefix)\n",
        String::from_iter(blocks)
    );
    let printed = installed(work, "python", "-c").arg(script).text()?;
    ensure!(printed.matches("soft error").count() == 2, "the README's drills print {printed:?}");
    Ok(())
}

fn unpack(archive: &Path, folder: &Path) -> Result<()> {
    fs::create_dir(folder)?;
    command("tar", "--strip-components=1 -xzf").arg(archive).current_dir(folder).run()
}

/// Building it would take minutes. What usually breaks an sdist is a crate that it lacks.
fn sdist(sdist: &Path, folder: &Path) -> Result<()> {
    unpack(sdist, folder)?;
    let mut tree = cargo("tree -p abft-py -p abft-onnxruntime -p abft-scan");
    tree.current_dir(folder).text().map(drop)
}

fn archive(archive: &Path, folder: &Path) -> Result<()> {
    unpack(archive, folder)?;
    let build = "cc \"$0\" $(pkg-config --cflags --libs abft) -o score && ./score";
    let mut shell = command("sh", "-c");
    shell.arg(build).arg(root().join("crates/abft-capi/examples/score.c")).current_dir(folder);
    shell.env("PKG_CONFIG_PATH", "lib/pkgconfig").env("LD_LIBRARY_PATH", "lib").run()
}

pub fn run(packages: &Packages) -> Result<()> {
    let work = tempfile::tempdir()?;
    wheel(&packages.wheel, work.path())?;
    sdist(&packages.sdist, &work.path().join("sdist"))?;
    archive(&packages.archive, &work.path().join("archive"))
}
