//! The verifier of a float layer that something else computes.

use crate::boundary::{Failure, Outcome, enter, enter_running, outcome, refuse, require};
use crate::handle::{create, free, shared};
use crate::maintain::scrub;
use crate::memory::{Growable, growable, known_flags, slice};
use crate::types::{FLOATS, type_changed, typed};
use crate::{
    ABFT_BF16, ABFT_F16, ABFT_F32, ABFT_WEIGHTS_KN, abft_cursor, abft_flags, abft_input,
    abft_options, abft_report, abft_status, abft_threads, abft_type, options, threads,
};
use abft_ops::{FloatBatch, FloatElement, FloatWeights, LinearVerifier, Precision, bf16, f16};
use std::ffi::c_void;
use std::hint::black_box;

/// Verifies the products `y = x * W + bias` of one float layer, whatever computed them. It keeps
/// checksums of the weights and not the weights, so each call is given them again.
#[derive(Debug)]
pub struct abft_verifier(LinearVerifier);

/// In `abft_input.flags`, for a verifier: float operands may have been rounded to TensorFloat-32
/// first. Only far larger errors are seen then.
pub const ABFT_ROUNDED_TO_TF32: abft_flags = 1 << 11;
/// In `abft_input.flags`, for a verifier: the same for bfloat16.
pub const ABFT_ROUNDED_TO_BF16: abft_flags = 1 << 12;

/// The weights and the bias of a float layer.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_float_weights {
    /// `sizeof(abft_float_weights)`.
    pub size: usize,
    /// The number of outputs: at most 16,777,216.
    pub n: usize,
    /// The number of inputs: at most 1,048,576.
    pub k: usize,
    /// One row for each output, as in PyTorch.
    pub data: *const c_void,
    /// The number of values. Without a stride, it is `n * k`.
    pub len: usize,
    /// The values from the start of one row to the next, or 0 for contiguous rows.
    pub stride: usize,
    /// A bias for each output, or null.
    pub bias: *const c_void,
    /// `n`, or 0.
    pub bias_len: usize,
    /// The type of both: `ABFT_F32`, `ABFT_F16` or `ABFT_BF16`.
    pub r#type: abft_type,
    /// `ABFT_WEIGHTS_KN`, or 0.
    pub flags: abft_flags,
}

// SAFETY: it is `repr(C)`, starts with its size, and is eight words and two numbers of 4 bytes.
unsafe impl Growable for abft_float_weights {
    const FIRST_SIZE: usize = size_of::<[usize; 8]>() + 2 * 4;
}

impl abft_float_weights {
    #[inline]
    fn inspect(&self) -> Result<(), Failure> {
        known_flags("weights.flags", self.flags, ABFT_WEIGHTS_KN)?;
        typed("weights.data", (self.data, self.len, self.r#type), &FLOATS)?;
        typed("weights.bias", (self.bias, self.bias_len, self.r#type), &FLOATS).map(drop)
    }

    /// # Safety
    /// The arrays must have been inspected as `T`, and must not change during the call.
    #[inline]
    unsafe fn view<T: FloatElement>(&self) -> FloatWeights<'_, T> {
        // SAFETY: the inspection had `Span` accept both.
        let (values, bias) =
            unsafe { (slice(self.data.cast(), self.len), slice(self.bias.cast(), self.bias_len)) };
        let weights = match self.flags & ABFT_WEIGHTS_KN {
            0 => FloatWeights::nk(values, self.n, self.k),
            _ => FloatWeights::kn(values, self.k, self.n),
        };
        let weights = if self.stride == 0 { weights } else { weights.stride(self.stride) };
        if self.bias.is_null() { weights } else { weights.bias(bias) }
    }
}

/// Evaluates `$work` with `$T` as the type of float that `$type` names.
macro_rules! with_float {
    ($type:expr, $T:ident => $work:expr) => {
        match $type {
            ABFT_F32 => with_float!(as f32, $T => $work),
            ABFT_F16 => with_float!(as f16, $T => $work),
            ABFT_BF16 => with_float!(as bf16, $T => $work),
            _ => return Err(type_changed()),
        }
    };
    (as $float:ty, $T:ident => $work:expr) => {{
        type $T = $float;
        $work
    }};
}

/// The matrices of one product.
struct Product<'a> {
    weights: &'a abft_float_weights,
    input: &'a abft_input,
    addend: Option<&'a abft_input>,
    outputs: &'a abft_input,
}

impl Product<'_> {
    #[inline]
    fn inspect(&self) -> Result<(), Failure> {
        const ROUNDED: abft_flags = ABFT_ROUNDED_TO_TF32 | ABFT_ROUNDED_TO_BF16;
        self.weights.inspect()?;
        let (r#type, rows) = (self.weights.r#type, self.input.rows);
        self.input.inspect_floats("input", r#type, ROUNDED)?;
        self.outputs.inspect_floats("outputs", r#type, 0)?;
        let own = self.outputs.rows;
        require!(own == rows, "outputs has {own} rows, but input has {rows}");
        let Some(addend) = self.addend else { return Ok(()) };
        addend.inspect_floats("addend", r#type, 0)?;
        match addend.rows {
            own if own == 1 || own == rows => Ok(()),
            own => refuse!("addend has {own} rows, expected 1 or {rows}"),
        }
    }

    /// # Safety
    /// The arrays must have been inspected as `T`, and must not change during the call.
    #[inline]
    unsafe fn verify<T: FloatElement>(&self, verifier: &LinearVerifier) -> Outcome {
        let Self { weights, input, addend, outputs } = *self;
        // SAFETY: all four are viewed as the type that they were inspected as.
        unsafe {
            let mut batch = FloatBatch::<T>::new(input.values(), input.rows);
            if input.stride != 0 {
                batch = batch.stride(input.stride);
            }
            if outputs.stride != 0 {
                batch = batch.output_stride(outputs.stride);
            }
            // The bound for bf16 also holds for the finer type.
            if input.flags & ABFT_ROUNDED_TO_BF16 != 0 {
                batch = batch.precision(Precision::Bf16);
            } else if input.flags & ABFT_ROUNDED_TO_TF32 != 0 {
                batch = batch.precision(Precision::Tf32);
            }
            batch = match addend {
                None => batch,
                Some(one @ abft_input { rows: 1, stride: 0, .. }) => batch.addend(one.values()),
                Some(one @ abft_input { rows: 1, .. }) => {
                    batch.addend(one.values().get(..weights.n).unwrap_or(one.values()))
                }
                Some(each @ abft_input { stride: 0, .. }) => {
                    batch.addend_rows(each.values(), weights.n)
                }
                Some(each) => batch.addend_rows(each.values(), each.stride),
            };
            let found = verifier.verify(weights.view(), batch, outputs.values());
            outcome(found.map(|found| found.verdict))
        }
    }
}

/// Takes the checksums of weights, which it trusts.
///
/// # Safety
/// The caller owns `*verifier`, and frees it with `abft_verifier_free`. It keeps no pointer. Any
/// thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_verifier_new(
    weights: *const abft_float_weights,
    options: *const abft_options,
    verifier: *mut *mut abft_verifier,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the structs and their arrays are as long as they claim, and
    // the last two pointers are writable. The weights are viewed as they were inspected.
    unsafe {
        create(("verifier", verifier), report, || {
            let (weights, options) = (growable("weights", weights)?, options::read(options)?);
            weights.inspect()?;
            let made =
                with_float!(weights.r#type, T => LinearVerifier::new(weights.view::<T>(), options));
            Ok(abft_verifier(made?))
        })
    }
}

/// Frees a verifier. Null is allowed.
///
/// # Safety
/// Any thread may free it, once no other uses it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_verifier_free(verifier: *mut abft_verifier) {
    // SAFETY: only `create` makes verifiers, and the caller gives this one up.
    unsafe { free(verifier) }
}

/// Checks the `outputs` that something else has computed. It may have summed in any order, in float
/// or wider. Each row is screened against checksums. Only one that the screen doubts is computed
/// again and held to a proven bound, and only then are the weights read. Unless `addend` is null, it
/// was added in place of a bias: one row for all, or one for each. All matrices have the type of the
/// weights.
///
/// The status is `ABFT_UNCHECKED` if a row is not finite or may overflow, and no other fails. The
/// outputs are never rewritten, and `ABFT_CHECK_STRICT` and `ABFT_ON_FAULT_RECOVER` add nothing here.
///
/// # Safety
/// Threads may share the verifier and the matrices. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_verifier_verify(
    verifier: *const abft_verifier,
    weights: *const abft_float_weights,
    input: *const abft_input,
    addend: *const abft_input,
    outputs: *const abft_input,
    threads: *const abft_threads,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the verifier is live, the structs and arrays are as long as
    // they claim, and no other thread writes them. All are inspected as the type of the weights.
    unsafe {
        enter_running(report, || {
            let abft_verifier(verifier) = shared("verifier", verifier)?;
            let (weights, input) = (&*growable("weights", weights)?, &*growable("input", input)?);
            let addend = (!addend.is_null()).then(|| growable("addend", addend)).transpose()?;
            let outputs = &*growable("outputs", outputs)?;
            let product = Product { weights, input, addend: addend.as_deref(), outputs };
            product.inspect()?;
            threads::on(threads, || {
                let product = black_box(&product);
                with_float!(product.weights.r#type, T => product.verify::<T>(verifier))
            })
        })
    }
}

/// Verifies about `bytes` of the weights from `cursor` on, exactly, and at the start of each pass
/// the bias and the verifier itself. `SIZE_MAX` verifies all the rest. The cursor moves on even after
/// `ABFT_FAULT`.
///
/// # Safety
/// Threads may share the verifier and the weights. Each needs a cursor of its own.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_verifier_scrub(
    verifier: *const abft_verifier,
    weights: *const abft_float_weights,
    cursor: *mut abft_cursor,
    bytes: usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the verifier is live, the weights are as long as they claim,
    // and the other pointers are writable. The weights are viewed as they were inspected.
    unsafe {
        enter(report, || {
            let abft_verifier(verifier) = shared("verifier", verifier)?;
            let weights = growable("weights", weights)?;
            weights.inspect()?;
            with_float!(weights.r#type, T => {
                scrub(cursor, |cursor| verifier.scrub(weights.view::<T>(), cursor, bytes))
            })
        })
    }
}
