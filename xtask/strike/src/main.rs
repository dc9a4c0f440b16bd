//! The program behind `cargo xtask strike`.

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
fn main() -> anyhow::Result<()> {
    abft_strike::run()
}

#[cfg(not(all(target_arch = "x86_64", target_os = "linux")))]
fn main() -> anyhow::Result<()> {
    use std::env::consts::{ARCH, OS};
    anyhow::bail!("`cargo xtask strike` needs x86_64 linux, and this is {ARCH} {OS}")
}
