//! Floats in *short* vectors, for loops whose rows would leave much of a whole vector empty.
//!
//! A short vector is the first 8 or 16 lanes of a whole one, as [`Simd::Short`] says. Each operation
//! is that of the whole vector, from which the compiler drops the registers that nothing reads.

use super::common::Simd;

/// The operations on [`Simd::Short`], which every backend has.
pub(crate) trait ShortOps: Simd {
    /// The lanes of a short vector.
    const SHORT: usize = size_of::<Self::Short>() / size_of::<f32>();

    /// The first lanes of `a`.
    #[inline(always)]
    fn shorten(self, a: Self::F) -> Self::Short {
        // SAFETY: by the contract of `Simd`, a `Short` is the first lanes of an `F`.
        unsafe { std::mem::transmute_copy(&a) }
    }

    /// `a`, continued with −0, which changes no sum.
    #[inline(always)]
    fn lengthen(self, a: Self::Short) -> Self::F {
        let mut whole = self.fsplat(-0.0);
        // SAFETY: by the contract of `Simd`, a `Short` is the first lanes of an `F`.
        unsafe { (&raw mut whole).cast::<Self::Short>().write_unaligned(a) };
        whole
    }

    /// # Safety
    /// `from` must be readable for [`Self::SHORT`] values.
    #[inline(always)]
    unsafe fn short_load(self, from: *const f32) -> Self::Short {
        // SAFETY: a `Short` is that many values of plain data.
        unsafe { from.cast::<Self::Short>().read_unaligned() }
    }

    /// # Safety
    /// `to` must be writable for [`Self::SHORT`] values.
    #[inline(always)]
    unsafe fn short_store(self, to: *mut f32, a: Self::Short) {
        // SAFETY: a `Short` is that many values of plain data.
        unsafe { to.cast::<Self::Short>().write_unaligned(a) }
    }

    /// The first `len` of `values`, continued with zeros. Any later ones may be read too, which is
    /// quicker than padding.
    #[inline(always)]
    fn short_prefix(self, values: &[f32], len: usize) -> Self::Short {
        if values.len() < Self::SHORT {
            std::hint::cold_path();
            return self.shorten(self.padded_floats(&values[..len]));
        }
        // SAFETY: the slice has a whole short vector.
        let all = self.bits(self.lengthen(unsafe { self.short_load(values.as_ptr()) }));
        self.shorten(self.floats(self.and(all, self.first_lanes(len))))
    }

    #[inline(always)]
    fn short_splat(self, x: f32) -> Self::Short {
        self.shorten(self.fsplat(x))
    }

    shortened! {
        short_add = fadd(a, b);
        short_sub = fsub(a, b);
        short_fma = fma(a, b, c);
        short_abs = fabs(a);
    }
}

impl<S: Simd> ShortOps for S {}

/// Defines methods that apply one of [`Simd`] to short vectors.
macro_rules! shortened {
    ($($name:ident = $whole:ident($($arg:ident),*);)*) => {$(
        #[inline(always)]
        fn $name(self, $($arg: Self::Short),*) -> Self::Short {
            self.shorten(self.$whole($(self.lengthen($arg)),*))
        }
    )*};
}
use shortened;
