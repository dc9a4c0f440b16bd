//! Carries a thread's floating-point environment, such as flush-to-zero, to a worker of the pool.

use std::ffi::c_int;

/// Room for C's `fenv_t`, which has at most 32 bytes on x86 and Arm.
#[repr(C, align(16))]
pub struct FloatEnv([u8; 128]);

unsafe extern "C" {
    fn fegetenv(environment: *mut FloatEnv) -> c_int;
    fn fesetenv(environment: *const FloatEnv) -> c_int;
}

impl FloatEnv {
    pub fn current() -> Self {
        let mut environment = Self([0; _]);
        // SAFETY: the buffer is larger and more aligned than the `fenv_t` that is written to it.
        unsafe { fegetenv(&raw mut environment) };
        environment
    }

    fn set(&self) {
        // SAFETY: `fegetenv` filled the buffer, on a thread that was calling the same operators.
        unsafe { fesetenv(self) };
    }

    /// Runs `work` in this environment, and then restores the thread's own, even after a panic.
    pub fn apply<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Restore(FloatEnv);
        impl Drop for Restore {
            fn drop(&mut self) {
                self.0.set();
            }
        }
        let _restore = Restore(Self::current());
        self.set();
        work()
    }
}
