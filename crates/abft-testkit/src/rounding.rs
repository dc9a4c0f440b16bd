//! The rounding modes that a C host can set.

use std::ffi::c_int;
use std::hint::black_box;

unsafe extern "C" {
    fn fesetround(mode: c_int) -> c_int;
    fn feclearexcept(flags: c_int) -> c_int;
    fn fetestexcept(flags: c_int) -> c_int;
}

/// The name of each direction, and its constant in `fenv.h`.
pub const DIRECTIONS: [(&str, c_int); 3] = if cfg!(target_arch = "x86_64") {
    [("downward", 0x400), ("upward", 0x800), ("toward zero", 0xc00)]
} else {
    [("upward", 0x40_0000), ("downward", 0x80_0000), ("toward zero", 0xc0_0000)]
};

/// `FE_DIVBYZERO`.
const DIVISION_BY_ZERO: c_int = if cfg!(target_arch = "x86_64") { 4 } else { 2 };

/// Runs `work` in one of [`DIRECTIONS`], and then rounds to nearest again.
///
/// # Panics
/// If `mode` is none of them, or if `work` clears a status flag of the caller's.
pub fn rounding<R>(mode: c_int, work: &dyn Fn() -> R) -> R {
    // SAFETY: it changes only this thread's control register. The compiler cannot see into `work`,
    // so it moves none of that arithmetic across the two calls.
    assert_eq!(unsafe { fesetround(mode) }, 0, "there is no rounding mode {mode:#x}");
    // SAFETY: it changes only this thread's status flags.
    unsafe { feclearexcept(DIVISION_BY_ZERO) };
    black_box(black_box(1.0_f32) / black_box(0.0));
    let result = black_box(black_box(work)());
    // SAFETY: it only reads them.
    assert_ne!(unsafe { fetestexcept(DIVISION_BY_ZERO) }, 0, "a status flag was cleared");
    // SAFETY: 0 is `FE_TONEAREST`, the mode that Rust assumes.
    unsafe { fesetround(0) };
    result
}
