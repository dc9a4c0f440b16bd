//! What can be told from the installed files and the docs without running the library.

use super::install::soname;
use crate::shell::{Run, command, root};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// The sources that CI compiles, and that the docs may quote.
pub const EXAMPLES: &str = "crates/abft-capi/examples";

/// Padding is refused too: a field that a later version put there would get an old caller's rubbish.
const WARNINGS: &str = "-Wall -Wextra -Wpedantic -Wpadded -Wconversion -Wshadow -Werror";

/// The name of each function in the header, and whether it returns a status.
fn functions(prefix: &Path) -> Result<Vec<(String, bool)>> {
    let header = fs::read_to_string(prefix.join("include/abft/abft.h"))?;
    let function = |line: &str| {
        let name = line.split_once('(')?.0.rsplit([' ', '*']).next()?;
        let declares = name.starts_with("abft_") && !line.starts_with(['/', ' ']);
        declares.then(|| (name.into(), line.starts_with("abft_status ")))
    };
    Ok(header.lines().filter_map(function).collect())
}

/// It compiles cleanly in both languages, and each function warns if its status is ignored.
pub fn header(prefix: &Path, work: &Path) -> Result<()> {
    let mut text = String::from("#include <abft.h>\n");
    for (name, _) in functions(prefix)?.iter().filter(|(_, has_status)| *has_status) {
        text += &format!(
            "typedef char warns_{name}[__builtin_has_attribute({name}, warn_unused_result) ? 1 : -1];\n"
        );
    }
    text += "#ifdef CARELESS\nvoid careless(void) { abft_quant_init(1, 0, NULL, NULL); }\n#endif\n";
    let source = work.join("header.c");
    fs::write(&source, text)?;
    for (compiler, language) in [("gcc", "-xc -std=c99"), ("g++", "-xc++ -std=c++17")] {
        let mut compile = command(compiler, &format!("{language} {WARNINGS} -c -o"));
        compile.arg(work.join("header.o")).arg("-I").arg(prefix.join("include/abft")).arg(&source);
        compile.run()?;
        let complaints = compile.arg("-DCARELESS").output()?.stderr;
        let warned = String::from_utf8_lossy(&complaints).contains("unused-result");
        ensure!(warned, "{compiler} lets a status be ignored");
    }
    Ok(())
}

/// The dynamic section of a program or a library.
pub fn dynamic_section(file: &Path) -> Result<String> {
    command("readelf", "--dynamic").arg(file).env("LC_ALL", "C").text()
}

/// It has its soname, and exports the header's functions and nothing else.
pub fn shared_library(prefix: &Path) -> Result<()> {
    let (library, soname) = (prefix.join("lib/libabft.so"), soname());
    let named = dynamic_section(&library)?.contains(&format!("soname: [{soname}]"));
    ensure!(named, "the shared library lacks the soname {soname}");
    let symbols = command("nm", "--dynamic --defined-only").arg(&library).text()?;
    let exported = BTreeSet::from_iter(symbols.lines().filter_map(|line| line.rsplit(' ').next()));
    let functions = functions(prefix)?;
    let declared = BTreeSet::from_iter(functions.iter().map(|(name, _)| name.as_str()));
    let odd = Vec::from_iter(exported.symmetric_difference(&declared));
    ensure!(odd.is_empty(), "only one of the header and the shared library has {odd:?}");
    Ok(())
}

/// Each block of C, C++ or CMake in the docs is part of a source that CI compiles.
pub fn quotations() -> Result<()> {
    let read = |folder: &str, name: &str| {
        let text = fs::read_to_string(root().join(folder).join(name));
        let text = text.with_context(|| format!("reading {folder}/{name}"))?;
        anyhow::Ok(Vec::from_iter(text.lines().map(str::trim_start)).join("\n") + "\n")
    };
    let names =
        ["score.c", "model.c", "serve.cc", "CMakeLists.txt", "fbgemm/before.cc", "fbgemm/after.cc"];
    let sources = names.iter().map(|name| read(EXAMPLES, name)).collect::<Result<Vec<_>>>()?;
    for page in ["c.md", "reference/c.md", "reference/fbgemm.md"] {
        let text = read("docs", page)?;
        let blocks = text.split("```").skip(1).step_by(2).filter_map(|it| it.split_once('\n'));
        let blocks =
            Vec::from_iter(blocks.filter(|(tag, _)| matches!(*tag, "c" | "cpp" | "cmake")));
        ensure!(!blocks.is_empty(), "docs/{page} quotes no example");
        for (_, code) in blocks {
            let found = sources.iter().any(|source| source.contains(code));
            ensure!(found, "docs/{page} has code that is not in {EXAMPLES}:\n{code}");
        }
    }
    Ok(())
}
