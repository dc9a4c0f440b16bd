//! `cargo xtask loops`: finds each backend's inner loop in the compiled code, checks that it has no
//! call and no spill, and writes what `llvm-mca` makes of it into `docs/internals/loops.md`. It holds the
//! main pooling loops of x86 to the same rule.

use crate::cross::toolchain::{AARCH64, X86, cargo_for};
use crate::shell::{Run, command, find, target};
use anyhow::{Context, Result, ensure};
use std::cmp::Reverse;
use std::path::Path;

struct Tile {
    name: &'static str,
    triple: &'static str,
    /// The instruction that multiplies, with its multiply-adds.
    multiply: (&'static str, usize),
    /// Words that tell this loop from others that multiply the same way. It has each of them,
    /// except those behind a `!`.
    markers: &'static [&'static str],
    /// The other instructions that each multiplication needs.
    helpers: &'static [&'static str],
    cores: &'static [&'static str],
}

#[rustfmt::skip]
const TILES: [Tile; 11] = [
    Tile { name: "`avx2`, small quads", triple: X86, multiply: ("vpmaddubsw", 32), markers: &["ymm", "vpaddw"],
        helpers: &["vpaddw", "vpmaddwd", "vpaddd"], cores: &["skylake", "znver3"] },
    Tile { name: "`avx2`, small pairs", triple: X86, multiply: ("vpmaddubsw", 32), markers: &["ymm", "!vpaddw"],
        helpers: &["vpmaddwd", "vpaddd"], cores: &["skylake", "znver3"] },
    Tile { name: "`avx2`, words", triple: X86, multiply: ("vpmaddwd", 16), markers: &["vpmovsxbw", "!vpmovzxbw", "!zmm"],
        helpers: &["vpaddd"], cores: &["skylake", "znver3"] },
    Tile { name: "`avx512`, small quads", triple: X86, multiply: ("vpmaddubsw", 64), markers: &["zmm", "vpaddw"],
        helpers: &["vpaddw", "vpmaddwd", "vpaddd"], cores: &["skylake-avx512"] },
    Tile { name: "`avx512`, small pairs", triple: X86, multiply: ("vpmaddubsw", 64), markers: &["zmm", "!vpaddw"],
        helpers: &["vpmaddwd", "vpaddd"], cores: &["skylake-avx512"] },
    Tile { name: "`avx512`, words", triple: X86, multiply: ("vpmaddwd", 32), markers: &["vpmovsxbw", "!vpmovzxbw", "zmm"],
        helpers: &["vpaddd"], cores: &["skylake-avx512"] },
    Tile { name: "`avx-vnni`", triple: X86, multiply: ("{vex}", 32), markers: &["vpdpbusd"],
        helpers: &[], cores: &["alderlake"] },
    Tile { name: "`avx512-vnni`", triple: X86, multiply: ("vpdpbusd", 64), markers: &["zmm"],
        helpers: &[], cores: &["cascadelake", "icelake-server", "znver4"] },
    Tile { name: "`neon`", triple: AARCH64, multiply: ("umull", 8), markers: &["uadalp"],
        helpers: &["uadalp"], cores: &["cortex-a72", "neoverse-n1"] },
    Tile { name: "`neon-dotprod`", triple: AARCH64, multiply: ("udot", 16), markers: &["udot"],
        helpers: &[], cores: &["neoverse-n1", "neoverse-v2"] },
    Tile { name: "`neon-i8mm`", triple: AARCH64, multiply: ("usmmla", 32), markers: &["usmmla"],
        helpers: &[], cores: &["neoverse-v1", "neoverse-n2"] },
];

fn assembly(triple: &str, folder: &Path) -> Result<String> {
    // A new path makes cargo compile again.
    let file = folder.join(triple).with_extension("s");
    let mut rustc = cargo_for(triple, "rustc")?;
    rustc.args("--release -p abft-kernels --lib -- -Ccodegen-units=1".split(' '));
    // These names have the generic arguments, which tell the pooling loops apart.
    rustc.args(["-Csymbol-mangling-version=v0", "--emit"]);
    rustc.arg(format!("asm={}", file.display())).run()?;
    Ok(std::fs::read_to_string(file)?)
}

/// The instructions of every innermost loop, without its branches. Only a tile's loop may have a
/// branch inside, which leads to more prefetches. A loop ends at the first branch back to its start.
fn loops(assembly: &str) -> Vec<Vec<&str>> {
    // The lines since the last loop or unconditional jump.
    let (mut found, mut lines) = (Vec::new(), Vec::<&str>::new());
    let is_branch = |line: &str| line.contains(".LBB") && !line.ends_with(':');
    let is_instruction =
        |line: &str| line.starts_with(|first: char| first.is_ascii_lowercase() || first == '{');
    for line in assembly.lines().map(str::trim) {
        let is_target = |label: &&str| label.strip_suffix(':').is_some_and(|it| line.ends_with(it));
        if let Some(start) = is_branch(line).then(|| lines.iter().position(is_target)).flatten() {
            let body = lines[start..].iter().copied().filter(|line| is_instruction(line));
            let (branches, body): (Vec<_>, Vec<_>) = body.partition(|line| is_branch(line));
            let prefetches = body.iter().any(|line| line.starts_with("prefetch"));
            found.extend((branches.len() <= prefetches.into()).then_some(body));
            lines.clear();
        } else if ["jmp", "b\t", "ret"].iter().any(|jump| line.starts_with(jump)) {
            lines.clear();
        } else {
            lines.push(line);
        }
    }
    found
}

/// Whether `name` is a pooling loop whose sums and constants fit the registers: for any one width on
/// AVX-512, and on AVX2 for up to four vectors, or two in a second computation.
fn is_main_pooling_loop(name: &str) -> bool {
    // `Kj` marks the width, which is 0 for any, and `Kh2_` and `Kh3_` the second computations.
    let width = |widths: &[u8]| widths.iter().any(|width| name.contains(&format!("Kj{width:x}_")));
    let avx2: &[u8] =
        if name.contains("Kh2_") || name.contains("Kh3_") { &[1, 2] } else { &[1, 2, 3, 4] };
    name.contains("4pool5loops")
        && (name.contains("6avx512") && !width(&[0]) || name.contains("4avx2") && width(avx2))
}

/// Fails if one of the main pooling loops has a call, or a vector on the stack. These loops branch, so
/// their whole functions are searched. Returns how many there are.
fn check_pooling(assembly: &str) -> Result<usize> {
    let (mut function, mut count) = (None, 0);
    for line in assembly.lines() {
        if let Some(name) = line.strip_suffix(':').filter(|name| name.starts_with("_R")) {
            let wanted = is_main_pooling_loop(name);
            (function, count) = (wanted.then_some(name), count + usize::from(wanted));
        } else if let Some(name) = function {
            let spills = line.contains("%rsp") && (line.contains("%ymm") || line.contains("%zmm"));
            let calls = line.trim_start().starts_with("call");
            ensure!(!spills && !calls, "the pooling loop {name} has {:?}", line.trim());
        }
    }
    ensure!(count > 0, "no pooling loop was found");
    Ok(count)
}

/// The cycles of one pass: as simulated, and as bounded by the execution units alone.
fn cycles(tile: &Tile, core: &str, body: &[&str], folder: &Path) -> Result<(f64, f64)> {
    let names =
        ["llvm-mca".to_owned()].into_iter().chain((19..30).map(|v| format!("llvm-mca-{v}")));
    let mca = names.rev().find_map(|name| find(&name)).context("install llvm-19 or later")?;
    let file = folder.join("loop.s");
    std::fs::write(&file, body.join("\n") + "\n")?;
    let flags = format!(
        "-mtriple={} -mcpu={core} -iterations=1000 -all-views=0 -summary-view",
        tile.triple
    );
    let report = command(mca, &flags).arg(file).text()?;
    let field = |name: &str| {
        let value = report.lines().find_map(|line| line.strip_prefix(name));
        anyhow::Ok(
            value.with_context(|| format!("llvm-mca gave no {name}"))?.trim().parse::<f64>()?,
        )
    };
    Ok((field("Total Cycles:")? / 1000.0, field("Block RThroughput:")?))
}

pub fn run() -> Result<()> {
    std::fs::create_dir_all(target())?;
    let folder = tempfile::tempdir_in(target())?;
    let (x86, aarch64) = (assembly(X86, folder.path())?, assembly(AARCH64, folder.path())?);
    println!("{} pooling loops have no call and no spill\n", check_pooling(&x86)?);
    let mut lines = Vec::new();
    for tile in &TILES {
        let (multiply, each) = tile.multiply;
        let count = |body: &[&str]| body.iter().filter(|line| line.starts_with(multiply)).count();
        let mut candidates = loops(if tile.triple == X86 { &x86 } else { &aarch64 });
        let marked = |body: &[&str], marker: &str| {
            body.iter().any(|line| line.contains(marker.trim_start_matches('!')))
                != marker.starts_with('!')
        };
        candidates.retain(|body| count(body) > 0 && tile.markers.iter().all(|it| marked(body, it)));
        let strays = ["%rsp", "[sp", "call", "bl\t"];
        let stray =
            candidates.iter().flatten().find(|line| strays.iter().any(|s| line.contains(s)));
        ensure!(stray.is_none(), "a loop of {} has {stray:?}", tile.name);
        // The full tile has the most multiplications, on the most rows, with the fewest loads.
        let rows = |body: &[&str]| body.iter().filter(|line| line.contains("broadcast")).count();
        let body =
            candidates.iter().max_by_key(|body| (count(body), rows(body), Reverse(body.len())));
        let body = body.with_context(|| format!("no loop of {} was found", tile.name))?;
        let needed =
            |line: &&str| tile.helpers.iter().chain([&multiply]).any(|name| line.starts_with(name));
        let arithmetic: Vec<&str> = body.iter().copied().filter(needed).collect();
        for core in tile.cores {
            let work = (each * count(body)) as f64;
            let ours = work / cycles(tile, core, body, folder.path())?.0;
            let peak = work / cycles(tile, core, &arithmetic, folder.path())?.1;
            let share = format!("{:.0}%", 100.0 * ours / peak);
            let (name, core) = (tile.name.to_owned(), (*core).to_owned());
            lines.push(vec![name, core, format!("{ours:.1}"), format!("{peak:.1}"), share]);
        }
    }
    let table =
        abft_report::table(&["Tile", "Core", "Multiply-adds per cycle", "Peak", "Share"], 2, lines);
    println!("{table}");
    abft_report::splice("internals/loops.md", "loops", &table)
}

#[test]
fn a_spill_fails_only_a_pooling_loop_of_one_width() {
    let function =
        |width: &str, line: &str| format!("_R4pool5loops4bags4avx2Kj{width}_:\n\t{line}\n");
    let (clean, spill) = ("movq %rax, 8(%rsp)", "vmovups %ymm1, 32(%rsp)");
    assert_eq!(check_pooling(&(function("4", clean) + &function("0", spill))).unwrap(), 1);
    assert!(check_pooling(&function("4", spill)).is_err());
    assert!(check_pooling(&function("4", "callq memcpy")).is_err());
    assert!(check_pooling(&function("0", clean)).is_err());
}

#[test]
fn a_loop_that_prefetches_may_have_a_branch_but_no_inner_loop() {
    let assembly = "f:\n.LBB0_1:\n\touter\n.LBB0_2:\n\tfirst\n\tje\t.LBB0_4\n.LBB0_3:\n\tprefetcht1\n\
        \tjb\t.LBB0_2\n.LBB0_4:\n\tjne\t.LBB0_1\n";
    assert_eq!(loops(assembly), [["first", "prefetcht1"]]);
}
