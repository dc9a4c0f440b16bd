//! The floating-point mode of a thread: how it rounds, and whether it flushes subnormals to zero.
//!
//! A host may change the mode of one thread, as `torch.set_flush_denormal` does. If workers kept
//! their own mode, a result would depend on which thread happened to compute it. Results and
//! round-off bounds are defined for rounding to nearest, so the operators compute in that.

/// The mode that some thread was in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FloatMode(register::Bits);

impl FloatMode {
    /// The mode of this thread.
    #[must_use]
    pub fn current() -> Self {
        Self(register::read())
    }

    /// The direction in which it rounds, unless that is to nearest.
    #[doc(hidden)]
    #[must_use]
    pub fn direction(self) -> Option<&'static str> {
        let field = (self.0 & register::ROUNDING).checked_shr(register::ROUNDING.trailing_zeros());
        register::DIRECTIONS.get((field? as usize).checked_sub(1)?).copied()
    }

    /// Runs `work` with rounding to nearest. Subnormals are treated as this thread treats them.
    #[doc(hidden)]
    #[inline]
    pub fn nearest<R>(work: impl FnOnce() -> R) -> R {
        let own = Self::current();
        Self(own.0 & !register::ROUNDING).instead_of(own, work)
    }

    /// Runs `work` with subnormals kept as they are.
    #[doc(hidden)]
    pub fn without_flushing<R>(work: impl FnOnce() -> R) -> R {
        let own = Self::current();
        Self(own.0 & !register::FLUSHING).instead_of(own, work)
    }

    /// Runs `work` with rounding to nearest, and with subnormals kept as they are.
    #[doc(hidden)]
    #[inline]
    pub fn standard<R>(work: impl FnOnce() -> R) -> R {
        let own = Self::current();
        Self(own.0 & !(register::ROUNDING | register::FLUSHING)).instead_of(own, work)
    }

    /// Runs `work` in this mode, and then restores the thread's own, even after a panic.
    pub fn apply<R>(self, work: impl FnOnce() -> R) -> R {
        self.instead_of(Self::current(), work)
    }

    #[inline]
    fn instead_of<R>(self, own: Self, work: impl FnOnce() -> R) -> R {
        struct Restore(FloatMode);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: this thread was in that mode before.
                unsafe { register::write(self.0.0) };
            }
        }
        /// The compiler does not know that arithmetic depends on the mode. The call keeps it from
        /// moving any across the writes to the register.
        #[inline(never)]
        fn apart<R>(work: impl FnOnce() -> R) -> R {
            std::hint::black_box(std::hint::black_box(work)())
        }
        let _restore = (own != self).then(|| {
            // SAFETY: some thread was in this mode, or in one that is further from Rust's default.
            unsafe { register::write(self.0) };
            Restore(own)
        });
        apart(work)
    }
}

#[cfg(all(any(target_arch = "x86", target_arch = "x86_64"), target_feature = "sse"))]
mod register {
    use std::arch::asm;

    pub(super) type Bits = u32;
    /// The bits of MXCSR that record past exceptions, and are no part of the mode.
    const FLAGS: Bits = 0x3f;
    pub(super) const ROUNDING: Bits = 3 << 13;
    /// Flush to zero, and denormals are zero.
    pub(super) const FLUSHING: Bits = 1 << 15 | 1 << 6;
    pub(super) const DIRECTIONS: &[&str] = &["downward", "upward", "toward zero"];

    pub(super) fn read() -> Bits {
        with_flags() & !FLAGS
    }

    fn with_flags() -> Bits {
        let mut bits: Bits = 0;
        // SAFETY: it stores four bytes into `bits`, and the target has SSE.
        unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut bits, options(nostack, preserves_flags)) };
        bits
    }

    /// # Safety
    /// `bits` must be a valid mode, and the code that runs in it must be meant to.
    pub(super) unsafe fn write(bits: Bits) {
        // The host may test its flags after the call.
        let bits = bits | with_flags() & FLAGS;
        // SAFETY: it loads four bytes from `bits`, which are a valid mode and valid flags.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const bits, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod register {
    use std::arch::asm;

    pub(super) type Bits = u64;
    pub(super) const ROUNDING: Bits = 3 << 22;
    /// FZ, FZ16 and FIZ.
    pub(super) const FLUSHING: Bits = 1 << 24 | 1 << 19 | 1;
    pub(super) const DIRECTIONS: &[&str] = &["upward", "downward", "toward zero"];

    pub(super) fn read() -> Bits {
        let bits;
        // SAFETY: any program may read FPCR, and reading it changes nothing.
        unsafe { asm!("mrs {}, fpcr", out(reg) bits, options(nostack, preserves_flags)) };
        bits
    }

    /// # Safety
    /// `bits` must be a valid mode, and the code that runs in it must be meant to.
    pub(super) unsafe fn write(bits: Bits) {
        // SAFETY: any program may write FPCR, and `bits` is a valid mode.
        unsafe { asm!("msr fpcr, {}", in(reg) bits, options(nostack)) };
    }
}

/// On other targets, every thread keeps its own mode.
#[cfg(not(any(
    all(any(target_arch = "x86", target_arch = "x86_64"), target_feature = "sse"),
    target_arch = "aarch64"
)))]
mod register {
    pub(super) type Bits = u32;
    pub(super) const ROUNDING: Bits = 0;
    pub(super) const FLUSHING: Bits = 0;
    pub(super) const DIRECTIONS: &[&str] = &[];

    pub(super) fn read() -> Bits {
        0
    }

    /// # Safety
    /// There is no condition. It is `unsafe` to match the other targets.
    pub(super) unsafe fn write(_: Bits) {}
}

#[cfg(all(test, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod tests {
    use super::super::{concat, map_reduce, with_threads};
    use super::FloatMode;
    use super::register::Bits;
    use std::hint::black_box;

    const FLUSH_TO_ZERO: Bits = if cfg!(target_arch = "aarch64") { 1 << 24 } else { 1 << 15 };

    fn flushing() -> FloatMode {
        FloatMode(FloatMode::current().0 | FLUSH_TO_ZERO)
    }

    fn flushes() -> bool {
        black_box(black_box(f32::MIN_POSITIVE) / 2.0).to_bits() == 0
    }

    fn tasks_flush() -> Vec<bool> {
        map_reduce(2, 0..8, &|_| vec![flushes()], &concat)
    }

    #[test]
    fn a_team_computes_in_the_mode_of_the_caller_and_keeps_its_own() {
        /// One member, in the opposite mode to the caller, does all the work.
        fn contrary(_: usize, work: &(dyn Fn() + Sync)) {
            let own = FloatMode(FloatMode::current().0 ^ FLUSH_TO_ZERO);
            let member = || {
                work();
                assert_eq!(FloatMode::current(), own);
            };
            std::thread::scope(|scope| drop(scope.spawn(|| own.apply(member))));
        }
        assert_eq!(with_threads(2, contrary, tasks_flush), [false; 8]);
        assert_eq!(flushing().apply(|| with_threads(2, contrary, tasks_flush)), [true; 8]);
    }

    #[cfg(feature = "rayon")]
    #[test]
    fn rayon_computes_in_the_mode_of_the_caller_and_keeps_its_own() {
        // This starts the workers, which would otherwise inherit the changed mode.
        assert_eq!(tasks_flush(), [false; 8]);
        assert_eq!(flushing().apply(tasks_flush), [true; 8]);
        assert!(!rayon::broadcast(|_| flushes()).contains(&true));
    }

    #[test]
    fn a_panic_restores_the_mode() {
        assert!(std::panic::catch_unwind(|| flushing().apply(|| panic!("on purpose"))).is_err());
        assert!(!flushes());
    }
}
