//! Making and running a layer.

use crate::boundary::{DONE, Failure, Outcome, enter, enter_running, outcome, require};
use crate::handle::{answer, create, exclusive, free, shared};
use crate::memory::{Growable, array, growable, known_flags, optional};
use crate::types::{type_changed, typed, wrong_type};
use crate::{
    ABFT_F32, ABFT_I8, ABFT_I32, ABFT_PER_ROW, ABFT_REDUCE_RANGE, ABFT_U8, abft_flags, abft_input,
    abft_options, abft_output, abft_report, abft_status, abft_threads, abft_type, options, quant,
    threads,
};
use abft_ops::{Code, Dynamic, Linear, LinearBuilder, Weights};
use std::ffi::c_void;
use std::hint::black_box;

/// A fully connected layer with 8-bit weights, packed once and under checksums.
#[derive(Debug)]
pub struct abft_linear(pub(crate) Linear);

impl AsRef<Linear> for abft_linear {
    fn as_ref(&self) -> &Linear {
        &self.0
    }
}

impl AsMut<Linear> for abft_linear {
    fn as_mut(&mut self) -> &mut Linear {
        &mut self.0
    }
}

/// In `abft_linear_config.flags` or `abft_float_weights.flags`: the weights have one row for each
/// input, not for each output.
pub const ABFT_WEIGHTS_KN: abft_flags = 1 << 3;
/// In `abft_linear_config.flags`: negative outputs become 0, unless they are `ABFT_I32`.
pub const ABFT_RELU: abft_flags = 1 << 4;

/// The parts of a layer. A weight b stands for `scale * (b - zero_point)`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct abft_linear_config {
    /// `sizeof(abft_linear_config)`.
    pub size: usize,
    /// The number of outputs: at most 262,144.
    pub n: usize,
    /// The number of inputs: at most 32,768, or 1,048,576 with weights that cannot overflow 32 bits.
    pub k: usize,
    /// Contiguous rows, one for each output as in PyTorch.
    pub weights: *const c_void,
    /// `n * k`.
    pub weights_len: usize,
    /// A scale for each output, or null.
    pub scales: *const f32,
    /// `n`, or 0.
    pub scales_len: usize,
    /// A zero point for each output, or null.
    pub zero_points: *const i32,
    /// `n`, or 0.
    pub zero_points_len: usize,
    /// A bias for each output, or null.
    pub bias: *const c_void,
    /// `n`, or 0.
    pub bias_len: usize,
    /// The one scale of all weights, which has no default. It is 0 if there are `scales`.
    pub scale: f32,
    /// The one zero point of all weights. It is 0 if there are `zero_points`.
    pub zero_point: i32,
    /// `ABFT_I8` or `ABFT_U8`.
    pub weight_type: abft_type,
    /// With a bias: `ABFT_F32` for real values, or `ABFT_I32` to add it to the integer product.
    pub bias_type: abft_type,
    /// Any of `ABFT_WEIGHTS_KN` and `ABFT_RELU`.
    pub flags: abft_flags,
    /// 0.
    pub reserved: u32,
}

// SAFETY: it is `repr(C)`, starts with its size, and is eleven words and six numbers of 4 bytes.
unsafe impl Growable for abft_linear_config {
    const FIRST_SIZE: usize = size_of::<[usize; 11]>() + 6 * 4;
}

impl abft_linear_config {
    /// # Safety
    /// `weights` must hold as many values as it claims.
    unsafe fn weights<T: Code>(&self) -> Result<Weights<'_>, Failure> {
        // SAFETY: a code is one byte, so the array has that many whatever their sign.
        let codes = unsafe { array::<T>("config.weights", self.weights.cast(), self.weights_len) }?;
        Ok(match self.flags & ABFT_WEIGHTS_KN {
            0 => Weights::nk(codes, self.n, self.k),
            _ => Weights::kn(codes, self.k, self.n),
        })
    }

    /// # Safety
    /// Each array must hold as many values as it claims, of the type that it claims.
    unsafe fn builder(&self) -> Result<LinearBuilder<'_>, Failure> {
        let Self { scale, zero_point, bias, bias_len, .. } = *self;
        known_flags("config.flags", self.flags, ABFT_WEIGHTS_KN | ABFT_RELU)?;
        known_flags("config.reserved", self.reserved, 0)?;
        // SAFETY: each array is read with its own length, and as the type that the caller names.
        unsafe {
            let mut builder = Linear::builder(match self.weight_type {
                ABFT_I8 => self.weights::<i8>()?,
                ABFT_U8 => self.weights::<u8>()?,
                other => return Err(wrong_type("config.weights", other, &[ABFT_I8, ABFT_U8])),
            });
            builder = builder.scale(scale).zero_point(zero_point).relu(self.flags & ABFT_RELU != 0);
            if let Some(each) = optional("config.scales", self.scales, self.scales_len)? {
                require!(scale == 0.0, "config has both scales and a scale of {scale}");
                builder = builder.scales(each);
            }
            let name = "config.zero_points";
            if let Some(each) = optional(name, self.zero_points, self.zero_points_len)? {
                require!(zero_point == 0, "config has both zero_points and one of {zero_point}");
                builder = builder.zero_points(each);
            }
            Ok(match self.bias_type {
                0 | ABFT_F32 | ABFT_I32 if bias.is_null() && bias_len == 0 => builder,
                ABFT_F32 => builder.bias(array("config.bias", bias.cast(), bias_len)?),
                ABFT_I32 => builder.bias_i32(array("config.bias", bias.cast(), bias_len)?),
                other => return Err(wrong_type("config.bias", other, &[ABFT_F32, ABFT_I32])),
            })
        }
    }
}

/// Packs a layer, and takes its checksums.
///
/// # Safety
/// The layer copies all that it needs. The caller owns `*layer`, and frees it with
/// `abft_linear_free`. Any thread may call this.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_new(
    config: *const abft_linear_config,
    options: *const abft_options,
    layer: *mut *mut abft_linear,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the structs and their arrays are as long as they claim, and
    // the last two pointers are writable.
    unsafe {
        create(("layer", layer), report, || {
            let (config, options) = (growable("config", config)?, options::read(options)?);
            Ok(abft_linear(config.builder()?.options(options).build()?))
        })
    }
}

/// Frees a layer. Null is allowed.
///
/// # Safety
/// Any thread may free it, once no other uses it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_free(layer: *mut abft_linear) {
    // SAFETY: only `create` makes layers, and the caller gives this one up.
    unsafe { free(layer) }
}

/// Gives the numbers of outputs and of inputs.
///
/// # Safety
/// Threads may share the layer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_shape(
    layer: *const abft_linear,
    n: *mut usize,
    k: *mut usize,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the layer is live and the other pointers are writable.
    unsafe {
        enter(report, || {
            let abft_linear(layer) = shared("layer", layer)?;
            answer([("n", n, layer.n()), ("k", k, layer.k())])
        })
    }
}

/// Replaces all settings. A change of backend, or to or from `ABFT_CHECK_PAPER`, verifies the
/// weights and packs them again. After a failure, the layer is unchanged.
///
/// # Safety
/// No other thread may use the layer meanwhile. It keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_set_options(
    layer: *mut abft_linear,
    options: *const abft_options,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: the layer is live and this thread's alone, and `options` is as long as it claims.
    unsafe {
        enter(report, || {
            exclusive("layer", layer)?.0.set_options(options::read(options)?)?;
            DONE
        })
    }
}

/// Multiplies rows of `k` inputs, and writes `n` outputs for each.
///
/// An input of `ABFT_U8` or `ABFT_I8` codes can give three types of output. `ABFT_I32` is the exact
/// integer product, less the zero points and without scales, bias or ReLU. `ABFT_U8` is the codes of
/// the layer's outputs, and `ABFT_F32` their real values.
///
/// An input of `ABFT_F32` must be finite. It is quantized on each call, and gives `ABFT_F32`.
///
/// # Safety
/// Threads may share the layer and the input. The call keeps no pointer.
#[must_use]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn abft_linear_run(
    layer: *const abft_linear,
    input: *const abft_input,
    output: *const abft_output,
    threads: *const abft_threads,
    report: *mut *mut abft_report,
) -> abft_status {
    // SAFETY: by the header's rules, the layer is live, the structs and arrays are as long as they
    // claim, and no other thread writes them. `run` comes after `inspect`.
    unsafe {
        enter_running(report, || {
            let abft_linear(layer) = shared("layer", layer)?;
            let (input, output) = (growable("input", input)?, growable("output", output)?);
            inspect(&input, &output)?;
            threads::on(threads, || run(layer, black_box(&*input), black_box(&*output)))
        })
    }
}

/// # Safety
/// The quants of both must be as many as they claim.
#[inline]
unsafe fn inspect(input: &abft_input, output: &abft_output) -> Result<(), Failure> {
    let values = (input.data, input.len, input.r#type);
    let values = typed("input.data", values, &[ABFT_U8, ABFT_I8, ABFT_F32])?;
    // SAFETY: each array of quants is inspected with its own length.
    let written = unsafe {
        if input.r#type == ABFT_F32 {
            input.inspect_floats("input", ABFT_F32, ABFT_PER_ROW | ABFT_REDUCE_RANGE)?;
            output.inspect(&[ABFT_F32])?
        } else {
            known_flags("input.flags", input.flags, 0)?;
            let (set, count) = (!input.quants.is_null(), input.quants_len);
            let forgotten = set && count == 0 && input.rows != 0;
            require!(!forgotten, "input.quants is set, but input.quants_len is 0");
            let written = output.inspect(&[ABFT_I32, ABFT_U8, ABFT_F32])?;
            let quants = quant::inspect("input.quants", input.quants, count)?;
            quants.apart_from(written, "input.quants")?;
            written
        }
    };
    values.apart_from(written, "input.data")
}

/// # Safety
/// [`inspect`] must have accepted the arguments, and no other thread may write their arrays.
#[inline]
unsafe fn run(layer: &Linear, input: &abft_input, output: &abft_output) -> Outcome {
    // SAFETY: each array is viewed as the type that it was inspected as.
    unsafe {
        match input.r#type {
            ABFT_U8 => run_codes::<u8>(layer, input, output),
            ABFT_I8 => run_codes::<i8>(layer, input, output),
            ABFT_F32 if output.r#type == ABFT_F32 => {
                let mut how = Dynamic::default().reduce_range(input.flags & ABFT_REDUCE_RANGE != 0);
                how.per_row = input.flags & ABFT_PER_ROW != 0;
                outcome(layer.run_dynamic(input.view(), how, output.view()))
            }
            _ => Err(type_changed()),
        }
    }
}

/// # Safety
/// As for [`run`], with an input of `A`.
#[inline]
unsafe fn run_codes<A: Code>(layer: &Linear, input: &abft_input, output: &abft_output) -> Outcome {
    // SAFETY: each array is viewed as the type that it was inspected as, and an output of codes was
    // found to have a quant.
    unsafe {
        let codes = match quant::sealed(input.quants, input.quants_len) {
            [] => input.view::<A>(),
            &[one] => input.view().quant(one),
            each => input.view().row_quants(each),
        };
        outcome(match output.r#type {
            ABFT_I32 => layer.run_i32(codes, output.view()),
            ABFT_U8 => layer.run_u8(codes, quant::sealed(output.quant, 1)[0], output.view()),
            ABFT_F32 => layer.run_f32(codes, output.view()),
            _ => return Err(type_changed()),
        })
    }
}
