//! What layers, tables and models share: a lock for the calls that change them, counts, scrubbing.

use crate::errors::{Failure, Result, soft_error};
use crate::fork::guarded;
use crate::threads::Threads;
use abft_ops::{Error, Fault, Persistence, Verdict};
use pyo3::prelude::*;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

pub type Ops<T> = std::result::Result<T, Error>;

/// An operator that threads share, and whose errors are `E`. Its lock is taken only inside [`guarded`].
pub struct Shared<T, E = Error> {
    lock: RwLock<T>,
    /// About how long one thread takes for one row of activations, one index or one request.
    pub nanoseconds: f32,
    error: PhantomData<fn() -> E>,
}

impl<T: Send + Sync, E: Send + Into<Failure>> Shared<T, E> {
    pub fn new(nanoseconds: f32, operator: T) -> Self {
        Self { lock: RwLock::new(operator), nanoseconds, error: PhantomData }
    }

    /// Calls the operator on `count` rows, indices or requests, on up to `threads`.
    pub fn run<R: Send>(
        &self,
        py: Python<'_>,
        (threads, count): (usize, usize),
        work: impl FnOnce(&T) -> R + Send,
    ) -> R {
        let threads = Threads::choose(py, threads, (count as f32 * self.nanoseconds) as usize);
        guarded(py, || {
            let operator = &*self.get();
            threads.run(|| work(operator))
        })
    }

    pub fn get(&self) -> RwLockReadGuard<'_, T> {
        self.lock.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn read<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&T) -> std::result::Result<R, E> + Send,
    ) -> Result<R> {
        guarded(py, || work(&self.get())).map_err(E::into)
    }

    pub fn write<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut T) -> std::result::Result<R, E> + Send,
    ) -> Result<R> {
        guarded(py, || work(&mut self.lock.write().unwrap_or_else(PoisonError::into_inner)))
            .map_err(E::into)
    }

    /// No other thread may know `fresh` yet, so that the two locks need no order.
    pub fn swap(&self, py: Python<'_>, fresh: &Self) -> Result<()> {
        if std::ptr::eq(self, fresh) {
            return Ok(());
        }
        self.write(py, |own| {
            std::mem::swap(own, &mut fresh.lock.write().unwrap_or_else(PoisonError::into_inner));
            Ok(())
        })
    }
}

/// The calls that were checked, found a fault, and recovered from it.
#[pyclass(frozen)]
#[derive(Default)]
pub struct Counts([AtomicU64; 3]);

/// A fault that a call recovered from.
pub type Recovered<'py> = Option<Bound<'py, PyAny>>;

#[pymethods]
impl Counts {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// Counts a fault in a call that is counted already.
    pub fn add_fault(&self, recovered: bool) {
        self.0[1].fetch_add(1, Relaxed);
        self.0[2].fetch_add(recovered.into(), Relaxed);
    }

    /// Counts a call that Python has had checked.
    fn add_check(&self) {
        self.add(None);
    }

    fn read(&self) -> [u64; 3] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }
}

impl Counts {
    /// Counts a checked call, and the fault that it met.
    pub fn add(&self, fault: Option<&Fault>) {
        self.0[0].fetch_add(1, Relaxed);
        if let Some(fault) = fault {
            self.0[1].fetch_add(1, Relaxed);
            self.0[2].fetch_add((fault.persistence == Persistence::Transient).into(), Relaxed);
        }
    }

    pub fn record<'py>(&self, py: Python<'py>, result: Ops<Verdict>) -> Result<Recovered<'py>> {
        let fault = fault_of(&result);
        if fault.is_some() || matches!(result, Ok(Verdict::Clean)) {
            self.add(fault);
        }
        recovered(py, result)
    }
}

pub fn fault_of(result: &Ops<Verdict>) -> Option<&Fault> {
    match result {
        Ok(Verdict::Recovered(fault)) | Err(Error::Fault(fault)) => Some(fault),
        _ => None,
    }
}

pub fn recovered(py: Python<'_>, result: Ops<Verdict>) -> Result<Recovered<'_>> {
    match result? {
        Verdict::Recovered(fault) => Ok(Some(soft_error(py, &fault)?)),
        _ => Ok(None),
    }
}

/// How far a scrub of one layer, table or model has come.
#[pyclass(module = "abft")]
#[derive(Default)]
pub struct ScrubCursor(pub abft_ops::ScrubCursor);

#[pymethods]
impl ScrubCursor {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    /// How many times the scrub has reached the end and started over.
    #[getter]
    fn passes(&self) -> u64 {
        self.0.passes()
    }
}

/// The `#[pymethods]` of `$class`: those given, and those that layers, tables and models all have.
macro_rules! methods {
    ($operator:ty, impl $class:ident { $($own:tt)* }) => {
        #[pymethods]
        impl $class {
            $($own)*

            #[staticmethod]
            fn load(py: Python<'_>, path: std::path::PathBuf, options: &Options) -> Result<Self> {
                Ok(Self::wrap(py.detach(|| <$operator>::load(path, options.0))?))
            }

            #[staticmethod]
            fn from_bytes(py: Python<'_>, bytes: Flat<'_, u8>, options: &Options) -> Result<Self> {
                let bytes = bytes.as_slice()?;
                Ok(Self::wrap(py.detach(|| <$operator>::from_bytes(bytes, options.0))?))
            }

            fn save(&self, py: Python<'_>, path: std::path::PathBuf) -> Result<()> {
                self.0.read(py, |operator| operator.save(path))
            }

            fn to_bytes<'py>(&self, py: Python<'py>) -> Result<Bound<'py, numpy::PyArray1<u8>>> {
                Ok(numpy::PyArray1::from_vec(py, self.0.read(py, |operator| operator.to_bytes())?))
            }

            fn scrub(
                &self,
                py: Python<'_>,
                cursor: &mut $crate::shared::ScrubCursor,
                size: usize,
            ) -> Result<()> {
                self.0.read(py, |operator| operator.scrub(&mut cursor.0, size))
            }

            fn verify(&self, py: Python<'_>) -> Result<()> {
                self.0.read(py, |operator| operator.verify())
            }

            /// Exchanges their contents. Batches that hold either see the change.
            fn swap(&self, py: Python<'_>, fresh: &Self) -> Result<()> {
                self.0.swap(py, &fresh.0)
            }

            fn set_options(&self, py: Python<'_>, options: &Options) -> Result<()> {
                self.0.write(py, |operator| operator.set_options(options.0))
            }

            fn backend(&self, py: Python<'_>) -> Result<&'static str> {
                self.0.read(py, |operator| Ok(operator.backend().name()))
            }

            fn size_bytes(&self, py: Python<'_>) -> Result<usize> {
                self.0.read(py, |operator| Ok(operator.size_bytes()))
            }

            /// Makes the next `calls` computations of row, bag or request 0 wrong.
            fn corrupt_next(&self, py: Python<'_>, calls: u64) -> Result<()> {
                self.0.write(py, |operator| Self::corrupt(operator, calls))
            }
        }
    };
}
pub(crate) use methods;

/// An array of any rank, whose values are read in order.
pub type Flat<'py, T> = numpy::PyReadonlyArrayDyn<'py, T>;
pub type FlatMut<'py, T> = numpy::PyReadwriteArrayDyn<'py, T>;

/// A hook that corrupts the next `calls` computations, unless that is none.
pub fn corrupting(calls: u64) -> Option<abft_ops::inject::Hook> {
    use abft_ops::inject::{Hook, Site};
    let left = AtomicU64::new(calls);
    let due = move || left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
    let hook = Hook::new(move |site| match site {
        Site::Accumulators { row: 0, column: 0, values, .. } if due() => values[0] ^= 1 << 20,
        Site::Pooling { bag: 0, values, .. } if due() => values[0] = f32::NAN,
        _ => {}
    });
    (calls > 0).then_some(hook)
}
