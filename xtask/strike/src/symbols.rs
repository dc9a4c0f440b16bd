//! Turns the addresses of strikes into offsets, functions and source lines.

use std::collections::{BTreeSet, HashMap};
use std::ffi::CStr;
use std::process::Command;

/// Where an instruction is.
#[derive(Clone, Debug, Default)]
pub struct Location {
    /// Its offset in the executable, or else its library and the offset there.
    pub offset: String,
    /// The function that it was compiled into, or its library.
    pub function: String,
    /// The lines of the library crates that it was inlined from, innermost first. The
    /// wrappers of single instructions in `simd.rs` say nothing, and are left out.
    pub lines: Vec<String>,
}

/// The file that is mapped at `address`, and where it begins. A child has its parent's layout.
fn object(address: usize) -> Option<(String, usize)> {
    // SAFETY: zeros are a valid `Dl_info`. `dladdr` does not read at the address, and on success
    // the name is a C string of an object that stays loaded.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        let found = libc::dladdr(std::ptr::without_provenance(address), &raw mut info) != 0;
        let name = (found && !info.dli_fname.is_null()).then(|| CStr::from_ptr(info.dli_fname))?;
        Some((name.to_string_lossy().rsplit('/').next()?.to_owned(), info.dli_fbase.addr()))
    }
}

/// Adds what `addr2line` knows of these offsets of the executable, which is loaded at `base`.
fn resolve(offsets: &[usize], base: usize, all: &mut HashMap<usize, Location>) -> Option<()> {
    let mut command = Command::new("addr2line");
    command.args(["-a", "-f", "-i", "-C", "-e"]).arg(std::env::current_exe().ok()?);
    let output = command.args(offsets.iter().map(|offset| format!("{offset:#x}"))).output().ok()?;
    let text = format!("\n{}", String::from_utf8_lossy(&output.stdout));
    for entry in text.split("\n0x").skip(1) {
        let mut lines = entry.lines();
        let location = all.get_mut(&(base + usize::from_str_radix(lines.next()?, 16).ok()?))?;
        while let (Some(function), Some(line)) = (lines.next(), lines.next()) {
            function.clone_into(&mut location.function);
            let ours = line.split_once("crates/abft-").and_then(|(_, rest)| rest.split(' ').next());
            let ours = ours.filter(|line| !line.contains("/simd.rs"));
            location.lines.extend(ours.map(|line| line.replace("/src/", "/")));
        }
    }
    Some(())
}

pub fn locate(addresses: impl Iterator<Item = usize>) -> HashMap<usize, Location> {
    /// This many offsets fit on any command line.
    const BATCH: usize = 4096;
    let own_base = object(object as *const () as usize).map_or(0, |(_, base)| base);
    let (mut all, mut own) = (HashMap::new(), Vec::new());
    for address in addresses.collect::<BTreeSet<_>>() {
        let (file, base) = object(address).unwrap_or_default();
        let offset = if base == own_base {
            own.push(address - base);
            format!("{:#x}", address - base)
        } else {
            format!("{file}+{:#x}", address - base)
        };
        all.insert(address, Location { offset, function: file, lines: Vec::new() });
    }
    if own.chunks(BATCH).try_for_each(|batch| resolve(batch, own_base, &mut all)).is_none() {
        eprintln!("addr2line did not run, so functions are not named: install binutils");
    }
    all
}
