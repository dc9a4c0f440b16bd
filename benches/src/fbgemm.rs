//! FBGEMM in this process, through `peers/fbgemm_shim.cc`.

use abft_ops::{Backend, RowFormat};
use anyhow::{Context, Result, ensure};
use std::ffi::{c_int, c_void};

type Handle = *mut c_void;

pub struct Fbgemm {
    linear_new: unsafe extern "C" fn(*const i8, c_int, c_int) -> Handle,
    linear_free: unsafe extern "C" fn(Handle),
    gemm_i32: unsafe extern "C" fn(Handle, *const u8, c_int, *mut i32),
    linear_u8: unsafe extern "C" fn(
        Handle,
        *const u8,
        c_int,
        i32,
        *const i32,
        f32,
        i32,
        *mut i32,
        *mut u8,
    ),
    bag_new: unsafe extern "C" fn(c_int, i64, bool, c_int) -> Handle,
    bag_free: unsafe extern "C" fn(Handle),
    bag_sum: unsafe extern "C" fn(
        Handle,
        *const u8,
        i64,
        *const i64,
        *const i64,
        i64,
        *const f32,
        *mut f32,
    ) -> bool,
}

impl Fbgemm {
    /// Loads the shim that `cargo xtask bench --peers` built. Call it before starting any thread.
    pub fn load(backend: Backend) -> Result<Self> {
        let path = std::env::var_os("ABFT_FBGEMM_SHIM")
            .context("run this as `cargo xtask bench --peers`")?;
        // SAFETY: no other thread reads the environment yet. The library is our shim, whose
        // functions have these types, and it is never unloaded.
        unsafe {
            if backend == Backend::Avx2 {
                std::env::set_var("FBGEMM_ENABLE_INSTRUCTIONS", "AVX2");
            }
            let shim = Box::leak(Box::new(libloading::Library::new(path)?));
            Ok(Self {
                linear_new: *shim.get(b"peer_linear_new")?,
                linear_free: *shim.get(b"peer_linear_free")?,
                gemm_i32: *shim.get(b"peer_gemm_i32")?,
                linear_u8: *shim.get(b"peer_linear_u8")?,
                bag_new: *shim.get(b"peer_bag_new")?,
                bag_free: *shim.get(b"peer_bag_free")?,
                bag_sum: *shim.get(b"peer_bag_sum")?,
            })
        }
    }

    /// Packs `[k, n]` weights.
    pub fn linear(&self, b: &[i8], n: usize, k: usize) -> Linear<'_> {
        assert_eq!(b.len(), n * k);
        // SAFETY: `b` has the size that the shim reads, and is copied.
        let handle = unsafe { (self.linear_new)(b.as_ptr(), n as c_int, k as c_int) };
        Linear { shim: self, handle, n, k }
    }

    /// Generates a pooling kernel, with PyTorch's prefetch distance or none.
    pub fn bag(&self, format: RowFormat, weighted: bool, prefetch: bool) -> Bag<'_> {
        let (bits, distance) = (format.bits.get() as c_int, if prefetch { 16 } else { 0 });
        // SAFETY: the call takes no pointer.
        let handle = unsafe { (self.bag_new)(bits, format.dim as i64, weighted, distance) };
        Bag { shim: self, handle, format, weighted }
    }
}

pub struct Linear<'a> {
    shim: &'a Fbgemm,
    handle: Handle,
    n: usize,
    k: usize,
}

/// What turns a product into u8.
pub struct Requantization {
    pub input_zero: i32,
    pub bias: Vec<i32>,
    pub multiplier: f32,
    pub output_zero: i32,
}

impl Linear<'_> {
    pub fn to_i32(&self, a: &[u8], m: usize, c: &mut [i32]) {
        assert!(a.len() == m * self.k && c.len() == m * self.n);
        // SAFETY: the handle is live, and the slices have the sizes that the shim uses.
        unsafe { (self.shim.gemm_i32)(self.handle, a.as_ptr(), m as c_int, c.as_mut_ptr()) }
    }

    pub fn to_u8(&self, a: &[u8], m: usize, q: &Requantization, scratch: &mut [i32], c: &mut [u8]) {
        assert!(a.len() == m * self.k && q.bias.len() == self.n);
        assert!(scratch.len() == m * self.n && c.len() == m * self.n);
        let (a, bias, scratch, c) =
            (a.as_ptr(), q.bias.as_ptr(), scratch.as_mut_ptr(), c.as_mut_ptr());
        // SAFETY: the handle is live, and the slices have the sizes that the shim uses.
        unsafe {
            (self.shim.linear_u8)(
                self.handle,
                a,
                m as c_int,
                q.input_zero,
                bias,
                q.multiplier,
                q.output_zero,
                scratch,
                c,
            );
        }
    }
}

impl Drop for Linear<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.shim.linear_free)(self.handle) }
    }
}

pub struct Bag<'a> {
    shim: &'a Fbgemm,
    handle: Handle,
    format: RowFormat,
    weighted: bool,
}

impl Bag<'_> {
    pub fn sum(&self, table: &[u8], batch: &crate::bag::Batch, out: &mut [f32]) -> Result<()> {
        let (bags, len) = (batch.offsets.len() - 1, batch.indices.len());
        assert!(batch.offsets[bags] == len as i64 && out.len() == bags * self.format.dim);
        assert_eq!(batch.weights.as_ref().map(Vec::len), self.weighted.then_some(len));
        let rows = (table.len() / self.format.row_bytes()) as i64;
        let (indices, offsets) = (batch.indices.as_ptr(), batch.offsets.as_ptr());
        let weights = batch.weights.as_ref().map_or(std::ptr::null(), Vec::as_ptr);
        // SAFETY: the handle is live and the sizes match. FBGEMM checks each index and offset.
        let valid = unsafe {
            (self.shim.bag_sum)(
                self.handle,
                table.as_ptr(),
                rows,
                indices,
                offsets,
                bags as i64,
                weights,
                out.as_mut_ptr(),
            )
        };
        ensure!(valid, "FBGEMM refused the batch");
        Ok(())
    }
}

impl Drop for Bag<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { (self.shim.bag_free)(self.handle) }
    }
}
