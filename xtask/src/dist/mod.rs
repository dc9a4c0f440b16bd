//! `cargo xtask dist`: the wheel, the sdist and an archive of the C library, in `target/dist`.

pub mod trial;

use crate::capi::install;
use crate::python;
use crate::shell::{Run, command, root, target};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

pub struct Packages {
    wheel: PathBuf,
    sdist: PathBuf,
    archive: PathBuf,
}

/// Runs a Python module that makes packages. Their programs are on its search path.
fn tool(words: &str) -> Result<std::process::Command> {
    let python = python::environment("venv-dist", "maturin auditwheel patchelf")?;
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = python.parent().map(Path::to_owned).into_iter();
    let mut tool = command(&python, &format!("-m {words}"));
    tool.env("PATH", std::env::join_paths(folders.chain(std::env::split_paths(&path)))?);
    Ok(tool)
}

/// The file that `make` writes into a new folder.
fn made_in(folder: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    fs::create_dir_all(folder)?;
    let fresh = tempfile::tempdir_in(folder)?;
    make(fresh.path())?;
    let file = fs::read_dir(&fresh)?.next().context("the tool has written no package")??;
    let path = folder.join(file.file_name());
    fs::rename(file.path(), &path)?;
    Ok(path)
}

fn output() -> PathBuf {
    target().join("dist")
}

/// The wheel of the source as it is now. It is built once for each run.
pub fn wheel() -> Result<&'static Path> {
    static WHEEL: OnceLock<PathBuf> = OnceLock::new();
    if let Some(wheel) = WHEEL.get() {
        return Ok(wheel);
    }
    let work = tempfile::tempdir()?;
    let build = "pip wheel --quiet --no-deps ./crates/abft-py --wheel-dir";
    let mut wheel = made_in(work.path(), |to| tool(build)?.arg(to).run())?;
    // auditwheel finds the oldest manylinux that all three binaries run on, and tags the wheel so.
    wheel = made_in(&output(), |to| tool("auditwheel repair -w")?.arg(to).arg(&wheel).run())?;
    Ok(WHEEL.get_or_init(|| wheel))
}

/// What `cargo xtask install` writes, for unpacking anywhere.
fn archive(to: &Path, companions: &str) -> Result<()> {
    let name = format!("libabft-{}-{}-linux", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH);
    let work = tempfile::tempdir()?;
    let prefix = work.path().join(&name);
    install::run(&install::Args::at(&prefix), companions)?;
    let description = prefix.join("lib/pkgconfig/abft.pc");
    let text = fs::read_to_string(&description)?;
    let (_prefix, rest) = text.split_once('\n').context("abft.pc is empty")?;
    fs::write(description, format!("prefix=${{pcfiledir}}/../..\n{rest}"))?;
    for license in ["LICENSE-APACHE", "LICENSE-MIT"] {
        fs::copy(root().join(license), prefix.join(license))?;
    }
    let mut tar = command("tar", "--owner=0 --group=0 -czf");
    tar.arg(to.join(format!("{name}.tar.gz"))).arg(name).current_dir(&work).run()
}

/// `companions` are other packages to name in the build of the C library.
pub fn run(companions: &str) -> Result<Packages> {
    ensure!(cfg!(target_os = "linux"), "the packages can be built on Linux only");
    let sdist = "maturin sdist --manifest-path crates/abft-py/Cargo.toml --out";
    let packages = Packages {
        wheel: wheel()?.into(),
        sdist: made_in(&output(), |to| tool(sdist)?.arg(to).run())?,
        archive: made_in(&output(), |to| archive(to, companions))?,
    };
    for path in [&packages.wheel, &packages.sdist, &packages.archive] {
        println!("wrote {}", path.display());
    }
    Ok(packages)
}
