//! `cargo xtask install`: the C library in a prefix, laid out as `cargo cinstall` does it, and the
//! provider for ONNX Runtime beside it.

use crate::shell::{Run, cargo, command, root};
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf, absolute};

const VERSION: &str = env!("CARGO_PKG_VERSION");

const PROVIDER: &str = "libabft_onnxruntime.so";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where programs will find it
    #[arg(long, value_name = "FOLDER")]
    prefix: PathBuf,
    /// The folder of the libraries, within the prefix unless it is absolute
    #[arg(long, value_name = "FOLDER", default_value = "lib")]
    libdir: PathBuf,
    /// Write the files below this folder instead of /, as for making a package
    #[arg(long, value_name = "FOLDER")]
    destdir: Option<PathBuf>,
}

impl Args {
    pub fn at(prefix: &Path) -> Self {
        Self { prefix: prefix.into(), libdir: "lib".into(), destdir: None }
    }
}

/// The name that the crate's build script gives the shared library.
pub fn soname() -> String {
    match env!("CARGO_PKG_VERSION_MAJOR") {
        "0" => concat!("libabft.so.0.", env!("CARGO_PKG_VERSION_MINOR")).into(),
        major => format!("libabft.so.{major}"),
    }
}

/// Builds the shared library, the static one, and the provider.
fn build(companions: &str) -> Result<[PathBuf; 3]> {
    let mut build =
        cargo(&format!("build --release --lib -p abft-capi -p abft-onnxruntime {companions}"));
    let messages = build.arg("--message-format=json-render-diagnostics").text()?;
    let messages = messages.lines().filter_map(|line| serde_json::from_str(line).ok());
    let files = |message: serde_json::Value| message["filenames"].as_array().cloned();
    let files = Vec::from_iter(messages.filter_map(files).flatten());
    let find = |name: &str| {
        let mut paths = files.iter().filter_map(|file| file.as_str().map(PathBuf::from));
        paths.find(|path| path.ends_with(name)).with_context(|| format!("cargo built no {name}"))
    };
    Ok([find("libabft_capi.so")?, find("libabft_capi.a")?, find(PROVIDER)?])
}

/// What a program that takes the static library must also link, which is what Rust's own needs.
fn system_libraries() -> Result<String> {
    let folder = tempfile::tempdir()?;
    let list = folder.path().join("list");
    let mut rustc = command("rustc", "- --crate-type staticlib --out-dir");
    rustc.arg(folder.path()).arg(format!("--print=native-static-libs={}", list.display()));
    let output = rustc.output().context("running rustc")?;
    ensure!(output.status.success(), "rustc failed: {}", String::from_utf8_lossy(&output.stderr));
    // There is no static `libgcc_s`. The compiler adds the unwinder that suits the link by itself.
    let libraries = fs::read_to_string(list)?;
    Ok(Vec::from_iter(libraries.split_whitespace().filter(|&it| it != "-lgcc_s")).join(" "))
}

/// A path as a pkg-config file has it.
fn escaped(path: &Path) -> Result<String> {
    let plain = |text: &&str| !text.contains(|c: char| c.is_control() || "$#\\\"'".contains(c));
    let text = path.to_str().filter(plain);
    Ok(text
        .with_context(|| format!("pkg-config cannot hold the path {path:?}"))?
        .replace(' ', "\\ "))
}

fn pkg_config(prefix: &Path, libdir: &Path) -> Result<String> {
    let libdir = match libdir.strip_prefix(prefix) {
        Ok(within) => format!("${{exec_prefix}}/{}", escaped(within)?),
        Err(_) => escaped(libdir)?,
    };
    Ok(format!(
        "prefix={}\nexec_prefix=${{prefix}}\nlibdir={libdir}\nincludedir=${{prefix}}/include\n\n\
         Name: abft\nDescription: Checked int8 GEMM and EmbeddingBag\nVersion: {VERSION}\n\
         Libs: -L${{libdir}} -labft\nLibs.private: {}\nCflags: -I${{includedir}}/abft\n",
        escaped(prefix)?,
        system_libraries()?,
    ))
}

/// Has `make` write a new file, and renames it to `path`. A server that has the old library mapped
/// would crash if that were written in place.
fn put(path: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    let write = || {
        fs::create_dir_all(folder)?;
        let beside = tempfile::tempdir_in(folder)?;
        let new = beside.path().join("new");
        make(&new)?;
        anyhow::Ok(fs::rename(new, path)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    println!("installed {}", path.display());
    Ok(())
}

/// `companions` are other packages to name in the build.
pub fn run(args: &Args, companions: &str) -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "the C library can be installed on Linux only");
    let prefix = absolute(&args.prefix)?;
    let libdir = prefix.join(&args.libdir);
    let description = pkg_config(&prefix, &libdir)?;
    let [shared, archive, provider] = build(companions)?;

    let destdir = args.destdir.as_ref().map(absolute).transpose()?;
    let staged = |path: &Path| match &destdir {
        Some(destdir) => destdir.join(path.strip_prefix("/").unwrap_or(path)),
        None => path.into(),
    };
    let (include, lib) = (staged(&prefix.join("include/abft")), staged(&libdir));
    let file = |path: PathBuf, bytes: Vec<u8>, mode| {
        put(&path, |new| {
            fs::write(new, bytes)?;
            command("chmod", mode).arg(new).text().map(drop)
        })
    };
    let versioned = format!("libabft.so.{VERSION}");
    file(lib.join(&versioned), fs::read(shared)?, "755")?;
    for link in [soname(), "libabft.so".into()] {
        put(&lib.join(link), |new| command("ln", "-s").arg(&versioned).arg(new).text().map(drop))?;
    }
    file(lib.join("libabft.a"), fs::read(archive)?, "644")?;
    file(lib.join(PROVIDER), fs::read(provider)?, "755")?;
    file(include.join("abft.h"), fs::read(root().join("crates/abft-capi/include/abft.h"))?, "644")?;
    file(lib.join("pkgconfig/abft.pc"), description.into(), "644")
}
