//! Entering code that is compiled with a backend's target features.
//!
//! A function has the features of its own attributes, so a generic kernel runs as a closure inside a
//! *trampoline* that has them. The compiler names an instance after the function, and builds it with
//! the module of that function. So [`enter!`] defines trampolines anew wherever it is used: a profile
//! then names each kernel, and the kernels compile side by side.

/// Gives `$each` the name and the target features of every x86 trampoline.
macro_rules! x86_features {
    ($($each:ident)::+) => {
        $($each)::+!(avx2: "avx2", "fma", "f16c", "sse4.2", "popcnt");
        $($each)::+!(avx512: "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx2", "fma", "f16c",
            "sse4.2", "bmi2", "popcnt");
        $($each)::+!(vnni: "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx2", "fma", "f16c",
            "sse4.2", "bmi2", "popcnt", "avx512vnni");
    };
}
pub(crate) use x86_features;

macro_rules! declare {
    ($name:ident: $($feature:tt),*) => {
        /// # Safety
        /// The function of the same name in [`detected`] must have returned true.
        #[cfg(target_arch = "x86_64")]
        unsafe fn $name<R>(f: impl FnOnce() -> R) -> R;
    };
}

/// Functions that call a closure, and are never inlined.
pub(crate) trait Trampolines {
    /// With the features that every CPU of the target has.
    fn baseline<R>(f: impl FnOnce() -> R) -> R;
    x86_features!(declare);
}

/// Whether this CPU has all the features of each trampoline.
#[cfg(target_arch = "x86_64")]
pub(crate) mod detected {
    macro_rules! detect {
        ($name:ident: $($feature:tt),*) => {
            pub(crate) fn $name() -> bool {
                $(is_x86_feature_detected!($feature))&&*
            }
        };
    }
    x86_features!(detect);
}

macro_rules! trampoline {
    ($name:ident: $($feature:tt),*) => {
        #[cfg(target_arch = "x86_64")]
        #[inline(never)]
        $(#[target_feature(enable = $feature)])*
        unsafe fn $name<R>(f: impl FnOnce() -> R) -> R {
            f()
        }
    };
}
pub(crate) use trampoline;

/// Calls `$closure` in a function of its own, which has the target features of the backend `$s`.
macro_rules! enter {
    ($s:expr, $closure:expr $(,)?) => {{
        struct Kernel;
        impl $crate::enter::Trampolines for Kernel {
            #[inline(never)]
            fn baseline<R>(f: impl FnOnce() -> R) -> R {
                f()
            }
            $crate::enter::x86_features!(crate::enter::trampoline);
        }
        $s.enter::<Kernel, _>(
            #[inline(always)]
            $closure,
        )
    }};
}
pub(crate) use enter;
