//! FBGEMM's int8 layer.

use super::{Fbgemm, Handle};
use crate::memory::Aligned;
use abft_kernels::Buffer;
use anyhow::Result;
use std::ffi::c_int;

pub(super) struct Functions {
    new: unsafe extern "C" fn(*const i8, c_int, c_int) -> Handle,
    free: unsafe extern "C" fn(Handle),
    image_bytes: unsafe extern "C" fn(Handle) -> usize,
    image_write: unsafe extern "C" fn(Handle, *const u8, *mut u8),
    quantize: unsafe extern "C" fn(*const f32, i64, f32, i32, *mut u8),
    to_i32: unsafe extern "C" fn(Handle, *const u8, *const u8, c_int, *mut i32),
    to_u8: unsafe extern "C" fn(Handle, *const u8, *const u8, c_int, &Stage, *mut i32, *mut u8),
}

impl Functions {
    /// # Safety
    /// `shim` must be our shim.
    pub(super) unsafe fn find(shim: &'static libloading::Library) -> Result<Self> {
        // SAFETY: the shim's functions have the types of these fields.
        unsafe {
            Ok(Self {
                new: *shim.get(b"peer_linear_new")?,
                free: *shim.get(b"peer_linear_free")?,
                image_bytes: *shim.get(b"peer_image_bytes")?,
                image_write: *shim.get(b"peer_image_write")?,
                quantize: *shim.get(b"peer_quantize")?,
                to_i32: *shim.get(b"peer_gemm_i32")?,
                to_u8: *shim.get(b"peer_linear_u8")?,
            })
        }
    }
}

impl Fbgemm {
    pub fn quantize(&self, values: &[f32], quant: abft_ops::Quant, codes: &mut [u8]) {
        assert_eq!(values.len(), codes.len());
        let (len, scale, zero) = (values.len() as i64, quant.scale(), quant.zero_point());
        // SAFETY: both slices have `len` values.
        unsafe { (self.linear.quantize)(values.as_ptr(), len, scale, zero, codes.as_mut_ptr()) }
    }
}

/// What turns a product into u8.
pub struct Requantization {
    /// One for the layer, or one for each output if there are `scales`.
    pub multipliers: Vec<f32>,
    /// The input's scale times each output's, which goes with a float bias.
    pub scales: Option<Vec<f32>>,
    pub input_zero: i32,
    pub output_zero: i32,
    pub relu: bool,
}

/// The shim's `Requantization`.
#[repr(C)]
struct Stage {
    multipliers: *const f32,
    scales: *const f32,
    input_zero: i32,
    output_zero: i32,
    relu: bool,
}

/// One copy of a layer's packed weights, column sums and bias.
pub enum Image {
    Ordinary(Aligned<u8>),
    HugePages(Buffer),
}

pub struct Linear<'a> {
    shim: &'a Functions,
    handle: Handle,
    shape: (usize, usize),
    bias: &'a [u8],
    image_bytes: usize,
}

impl<'a> Linear<'a> {
    /// Packs `[n, k]` weights. `bias` holds the bytes of n values of i32 or f32.
    pub fn new(fbgemm: &'a Fbgemm, b: &[i8], (n, k): (usize, usize), bias: &'a [u8]) -> Self {
        assert!(b.len() == n * k && bias.len() == 4 * n);
        let shim = &fbgemm.linear;
        // SAFETY: `b` has the size that the shim reads, and is packed into memory of its own.
        let handle = unsafe { (shim.new)(b.as_ptr(), n as c_int, k as c_int) };
        // SAFETY: the handle is live.
        let image_bytes = unsafe { (shim.image_bytes)(handle) };
        Self { shim, handle, shape: (n, k), bias, image_bytes }
    }

    pub fn image(&self, huge_pages: bool) -> Result<Image> {
        let mut image = if huge_pages {
            Image::HugePages(crate::memory::huge_pages(self.image_bytes)?)
        } else {
            Image::Ordinary(Aligned::zeroed(self.image_bytes))
        };
        let start = match &mut image {
            Image::Ordinary(bytes) => bytes.as_mut_ptr(),
            Image::HugePages(bytes) => bytes.as_mut_ptr(),
        };
        // SAFETY: the handle is live, and the bias and the image are as long as the shim needs.
        unsafe { (self.shim.image_write)(self.handle, self.bias.as_ptr(), start) };
        Ok(image)
    }

    /// Checks the sizes of a call, and returns the start of the image.
    fn start(&self, image: &Image, a: &[u8], m: usize, sums: &[i32]) -> *const u8 {
        let bytes: &[u8] = match image {
            Image::Ordinary(bytes) => bytes,
            Image::HugePages(bytes) => bytes,
        };
        let (n, k) = self.shape;
        assert!(bytes.len() >= self.image_bytes && a.len() == m * k && sums.len() == m * n);
        bytes.as_ptr()
    }

    pub fn to_i32(&self, image: &Image, (a, m): (&[u8], usize), c: &mut [i32]) {
        let image = self.start(image, a, m, c);
        // SAFETY: the handle is live, and the slices have the sizes that the shim uses.
        unsafe { (self.shim.to_i32)(self.handle, image, a.as_ptr(), m as c_int, c.as_mut_ptr()) }
    }

    pub fn to_u8(
        &self,
        image: &Image,
        (a, m): (&[u8], usize),
        q: &Requantization,
        scratch: &mut [i32],
        c: &mut [u8],
    ) {
        let image = self.start(image, a, m, scratch);
        let each = if q.scales.is_some() { self.shape.0 } else { 1 };
        assert!(c.len() == scratch.len() && q.multipliers.len() == each);
        assert!(q.scales.as_ref().is_none_or(|scales| scales.len() == each));
        let stage = Stage {
            multipliers: q.multipliers.as_ptr(),
            scales: q.scales.as_ref().map_or(std::ptr::null(), Vec::as_ptr),
            input_zero: q.input_zero,
            output_zero: q.output_zero,
            relu: q.relu,
        };
        let (a, scratch, c) = (a.as_ptr(), scratch.as_mut_ptr(), c.as_mut_ptr());
        // SAFETY: the handle is live, and the slices have the sizes that the shim uses.
        unsafe { (self.shim.to_u8)(self.handle, image, a, m as c_int, &stage, scratch, c) }
    }
}

impl Drop for Linear<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.shim.free)(self.handle) }
    }
}
