//! What the x86-64 backends share.

/// The methods of [`Simd`](crate::simd::Simd) that do not depend on the vector width.
macro_rules! scalar_methods {
    () => {
        $crate::simd::intrinsic_methods! {
            fn halves(bits: u32) -> [f32; 2] {
                let floats = _mm_cvtph_ps(_mm_cvtsi32_si128(bits.cast_signed()));
                [_mm_cvtss_f32(floats), _mm_cvtss_f32(_mm_movehdup_ps(floats))]
            }
            fn pair(lanes: [f64; 2]) -> __m128d { _mm_setr_pd(lanes[0], lanes[1]) }
            fn pair_lanes(a: __m128d) -> [f64; 2] { std::mem::transmute::<__m128d, _>(a) }
            fn widen_pair(lanes: [f32; 2]) -> __m128d {
                _mm_cvtps_pd(_mm_setr_ps(lanes[0], lanes[1], 0.0, 0.0))
            }
            fn pair_mul(a: __m128d, b: __m128d) -> __m128d { _mm_mul_pd(a, b) }
            fn pair_mul_add(a: __m128d, b: __m128d, c: __m128d) -> __m128d { _mm_fmadd_pd(a, b, c) }
            fn crc64(state: u64, x: u64) -> u64 { _mm_crc32_u64(state, x) }
            fn crc32(state: u32, x: u32) -> u32 { _mm_crc32_u32(state, x) }
            fn crc8(state: u32, x: u8) -> u32 { _mm_crc32_u8(state, x) }
        }

        #[inline(always)]
        fn prefetch<const FAR: bool>(self, address: *const u8) {
            // SAFETY: every x86-64 CPU has these hints, and they never fault.
            unsafe {
                if FAR {
                    _mm_prefetch::<_MM_HINT_T1>(address.cast());
                } else {
                    _mm_prefetch::<_MM_HINT_T0>(address.cast());
                }
            }
        }
    };
}
pub(super) use scalar_methods;

/// Defines a token that only feature detection can make, and its `with_features`, from one list.
macro_rules! token {
    ($(#[$doc:meta])* $name:ident: $($feature:tt),*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct $name(());

        impl $name {
            pub(crate) fn detect() -> Option<Self> {
                ($(is_x86_feature_detected!($feature))&&*).then_some(Self(()))
            }

            #[inline(always)]
            fn with_features<R>(self, f: impl FnOnce() -> R) -> R {
                #[inline(never)]
                $(#[target_feature(enable = $feature)])*
                fn enabled<R>(f: impl FnOnce() -> R) -> R {
                    f()
                }
                // SAFETY: only `detect` makes a token, and it found each of these features.
                unsafe { enabled(f) }
            }
        }
    };
}
pub(super) use token;
