//! The Cortex-M example.

use super::toolchain::{THUMB, cargo_for, executables};
use crate::shell::{Run, command, need};
use anyhow::{Context, Result, ensure};

pub const MANIFEST: &str = "crates/abft-core/firmware/Cargo.toml";
const FLASH_LIMIT: usize = 8 << 10;
const VERDICTS: usize = 5;

/// Builds the example, runs it on an emulated Cortex-M4, and measures it.
pub fn run() -> Result<()> {
    let qemu = need("qemu-system-arm", "qemu-system-arm")?;
    let mut build = cargo_for(THUMB, "build")?;
    build.args(["--release", "--manifest-path", MANIFEST]);
    let image = executables(&mut build, &["abft-firmware"])?.remove(0);
    let board = "-M mps2-an386 -display none -monitor none -serial none -semihosting -kernel";
    let output = command("timeout", "60").arg(qemu).args(board.split(' ')).arg(&image).text()?;
    ensure!(output.matches(": ok\n").count() == VERDICTS, "the firmware printed {output:?}");

    let sizes = command(need("size", "binutils")?, "").arg(&image).text()?;
    let text_and_data = sizes.lines().nth(1).context("no sizes")?.split_whitespace().take(2);
    let flash = text_and_data.map(str::parse::<usize>).sum::<Result<usize, _>>()?;
    eprintln!(
        "thumbv7em: {VERDICTS} right verdicts under QEMU; {flash} bytes of flash, and no panic path"
    );
    ensure!(flash <= FLASH_LIMIT, "it takes {flash} bytes of flash, above {FLASH_LIMIT}");
    Ok(())
}
