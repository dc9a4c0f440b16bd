//! The Python that has PyTorch, and the FBGEMM inside it.

use crate::shell::{Run, cache, command, root, target};
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::process::Command;

/// FBGEMM's package loads only on the `torch` that it was built for, so they change together.
const PACKAGES: &str = "torch==2.16.0 fbgemm-gpu-nightly-cpu==2026.10.16 torchao==0.18.0 \
    tensordict torchmetrics==1.0.3 tqdm pyre-extensions torch-rechub==0.9.0 deepctr-torch==0.3.0 \
    transformers numpy onnx onnxruntime onnxscript prometheus-client pytest hypothesis ruff mypy \
    maturin jsonschema";

/// It asks for the GPU build of FBGEMM. What else it needs is listed above.
const TORCHREC: &str = "--no-deps torchrec==1.9.2";

/// The interpreter with all that the tests import, other than abft.
pub fn for_tests() -> Result<PathBuf> {
    interpreter(PACKAGES).and_then(|_| interpreter(TORCHREC))
}

/// Installs the package as it is now, from the wheel that users get.
pub fn install_abft(python: &Path) -> Result<()> {
    let install = "-m pip install --quiet --force-reinstall --no-deps --no-index";
    command(python, install).arg(crate::dist::wheel()?).run()
}

/// `$ABFT_PYTHON`, or else an environment in the cache. Into that one, `packages` are installed.
pub fn interpreter(packages: &str) -> Result<PathBuf> {
    if let Some(python) = std::env::var_os("ABFT_PYTHON") {
        let python = PathBuf::from(python);
        // A bare name is looked up on the search path; commands run in another folder.
        return Ok(if python.components().count() > 1 {
            std::path::absolute(python)?
        } else {
            python
        });
    }
    environment("venv", packages)
}

/// The interpreter of the environment `name` in the cache, with `packages` installed.
pub fn environment(name: &str, packages: &str) -> Result<PathBuf> {
    let environment = cache()?.join(name);
    let python = environment.join("bin/python");
    if !python.exists() {
        command("python3", "-m venv").arg(&environment).run()?;
    }
    // Most of these modules are never imported, and Python compiles the others on first use.
    command(&python, &format!("-m pip install --quiet --no-compile {packages}")).run()?;
    Ok(python)
}

/// The folder of a `torch` that has FBGEMM.
pub fn torch() -> Result<PathBuf> {
    let python = interpreter("torch")?;
    let locate =
        "import importlib.util as u; s = u.find_spec('torch'); print(s.origin if s else '')";
    let origin = command(&python, "-c").arg(locate).text()?;
    let torch = Path::new(origin.trim())
        .parent()
        .with_context(|| format!("{} has no torch", python.display()))?;
    ensure!(
        torch.join("include/fbgemm").exists(),
        "the torch in {} has no FBGEMM",
        torch.display()
    );
    Ok(torch.into())
}

/// A C++ compiler for the dialect of FBGEMM's headers.
pub fn compiler(words: &str) -> Command {
    command(std::env::var_os("CXX").unwrap_or("g++".into()), &format!("-std=c++20 {words}"))
}

/// Ends a compiler's arguments with the headers and the library of the FBGEMM in `torch`.
pub fn with_fbgemm<'c>(compile: &'c mut Command, torch: &Path) -> &'c mut Command {
    compile.arg("-isystem").arg(torch.join("include")).arg("-L").arg(torch.join("lib"));
    compile.args(["-ltorch_cpu", "-Xlinker", "-rpath", "-Xlinker"]).arg(torch.join("lib"))
}

/// Builds the C interface to the FBGEMM in PyTorch, unless it is up to date.
pub fn fbgemm_shim() -> Result<PathBuf> {
    let torch = torch()?;
    let (source, folder) = (root().join("benches/peers/fbgemm_shim.cc"), target().join("peers"));
    let (shim, stamp) = (folder.join("libfbgemm_shim.so"), folder.join("inputs"));
    let modified = |path: &Path| path.metadata().and_then(|metadata| metadata.modified()).ok();
    let inputs =
        format!("{torch:?} {:?} {:?}", modified(&torch.join("__init__.py")), modified(&source));
    if !shim.exists() || std::fs::read_to_string(&stamp).ok().as_ref() != Some(&inputs) {
        std::fs::create_dir_all(&folder)?;
        with_fbgemm(compiler("-O2 -shared -fPIC").arg(source).arg("-o").arg(&shim), &torch)
            .run()?;
        std::fs::write(stamp, inputs)?;
    }
    Ok(shim)
}
