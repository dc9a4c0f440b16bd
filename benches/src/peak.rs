//! Bare loops of a backend's multiply instructions, on registers alone.

use abft_ops::Backend;

/// A loop that does about the given number of multiply-adds, if `backend` has one and can run.
pub fn bare_loop(backend: Backend) -> Option<fn(usize)> {
    match Backend::available().find(|&available| available == backend)? {
        #[cfg(target_arch = "x86_64")]
        Backend::Avx2 => Some(x86::madd),
        #[cfg(target_arch = "x86_64")]
        Backend::Avx512 => Some(x86::wide_madd),
        #[cfg(target_arch = "x86_64")]
        Backend::Avx512Vnni => Some(x86::dpbusd),
        _ => None,
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    /// Repeats `$line` on twelve independent accumulators, for `$macs` multiply-adds at `$each`.
    macro_rules! repeat {
        ($macs:expr, $each:literal, $($line:literal),*) => {
            // SAFETY: `bare_loop` found the backend. The loop touches no memory, and only
            // registers that are declared.
            unsafe {
                std::arch::asm!(
                    "vzeroall",
                    "2:",
                    ".irp sum, 0,1,2,3,4,5,6,7,8,9,10,11",
                    $($line,)*
                    ".endr",
                    "dec rax",
                    "jnz 2b",
                    "vzeroupper",
                    inout("rax") ($macs / (12 * $each)).max(1) => _,
                    clobber_abi("sysv64"),
                    options(nomem, nostack),
                );
            }
        };
    }

    pub fn madd(macs: usize) {
        repeat!(macs, 16, "vpmaddwd ymm12, ymm13, ymm14", "vpaddd ymm\\sum, ymm\\sum, ymm12");
    }

    pub fn wide_madd(macs: usize) {
        repeat!(macs, 32, "vpmaddwd zmm12, zmm13, zmm14", "vpaddd zmm\\sum, zmm\\sum, zmm12");
    }

    pub fn dpbusd(macs: usize) {
        repeat!(macs, 64, "vpdpbusd zmm\\sum, zmm13, zmm14");
    }
}
