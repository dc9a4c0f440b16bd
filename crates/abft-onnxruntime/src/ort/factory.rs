//! The library's exports, and the factory that makes a provider for each session.

use super::api::{self, OrtApiBase, OrtEpFactory, Outcome, Text, api, connect, runtime};
use super::status::{Log, boundary, caught, check, get};
use super::{NAME, provider};
use crate::failure::Failure;
use crate::session::{answer, lock};
use std::ffi::{CStr, c_void};
use std::ptr::{null, null_mut};
use std::sync::Mutex;

#[repr(C)]
pub(super) struct Factory {
    /// First, so that a pointer to it is one to the factory.
    table: OrtEpFactory,
    /// That of the environment.
    pub(super) log: Log,
}

pub(super) extern "C" fn name(_: *const c_void) -> Text {
    NAME.as_ptr()
}

extern "C" fn vendor(_: *const c_void) -> Text {
    c"abft".as_ptr()
}

extern "C" fn vendor_id(_: *const c_void) -> u32 {
    0
}

extern "C" fn version(_: *const c_void) -> Text {
    concat!(env!("CARGO_PKG_VERSION"), '\0').as_ptr().cast()
}

extern "C" fn is_stream_aware(_: *const c_void) -> bool {
    false
}

/// The header calls it optional, but the runtime calls it without a test.
unsafe extern "C" fn no_data_transfer(_: *mut OrtEpFactory, made: *mut *mut c_void) -> Outcome {
    // SAFETY: the runtime passes room for one pointer.
    unsafe { made.write(null_mut()) };
    null_mut()
}

unsafe extern "C" fn supported_devices(
    factory: *mut OrtEpFactory,
    hardware: *const *const api::HardwareDevice,
    len: usize,
    devices: *mut *mut api::EpDevice,
    room: usize,
    count: *mut usize,
) -> Outcome {
    // SAFETY: the runtime passes `len` devices, and room for the count and for `room` of ours.
    boundary(|| unsafe {
        count.write(0);
        let is_cpu = |&it: &_| (api().HardwareDevice_Type)(it) == api::OrtHardwareDeviceType_CPU;
        if let Some(cpu) =
            (0..len).map(|at| hardware.add(at).read()).find(is_cpu).filter(|_| room > 0)
        {
            check((runtime().provider_api.CreateEpDevice)(factory, cpu, null(), null(), devices))?;
            count.write(1);
        }
        Ok(())
    })
}

/// The entry point of a plugin execution provider.
///
/// # Safety
/// Only ONNX Runtime may call it.
#[unsafe(no_mangle)]
unsafe extern "C" fn CreateEpFactories(
    _: Text,
    base: *const OrtApiBase,
    logger: *const api::Logger,
    factories: *mut *mut OrtEpFactory,
    room: usize,
    count: *mut usize,
) -> Outcome {
    // SAFETY: the runtime passes its own base.
    if let Err(status) = unsafe { connect(base) } {
        return status;
    }
    let table = OrtEpFactory {
        ort_version_supported: api::VERSION,
        GetName: name,
        GetVendor: vendor,
        GetSupportedDevices: supported_devices,
        CreateEp: provider::create,
        ReleaseEp: provider::release,
        GetVendorId: vendor_id,
        GetVersion: version,
        _optional: [0; _],
        CreateDataTransfer: no_data_transfer,
        IsStreamAware: is_stream_aware,
        _later: [0; _],
    };
    // SAFETY: the environment's logger outlives its factories and their providers.
    let factory = Factory { table, log: unsafe { Log::new(logger) } };
    // SAFETY: the runtime passes room for the count, and for `room` factories.
    unsafe {
        count.write(room.min(1));
        if room > 0 {
            factories.write(Box::into_raw(Box::new(factory)).cast());
        }
    }
    null_mut()
}

/// # Safety
/// `factory` must be from [`CreateEpFactories`], and no longer in use.
#[unsafe(no_mangle)]
unsafe extern "C" fn ReleaseEpFactory(factory: *mut OrtEpFactory) -> Outcome {
    // SAFETY: it is the box that was made there.
    drop(unsafe { Box::from_raw(factory.cast::<Factory>()) });
    null_mut()
}

/// Our device, if the library is registered in `env`.
///
/// # Safety
/// `env` must be alive.
unsafe fn device(env: *mut api::Env) -> Result<Option<*const api::EpDevice>, Failure> {
    let (mut devices, mut count) = (null(), 0);
    // SAFETY: the environment gives a list of `count` devices, each with a name.
    unsafe {
        check((api().GetEpDevices)(env, &raw mut devices, &raw mut count))?;
        let is_ours = |&it: &_| CStr::from_ptr((api().EpDevice_EpName)(it)) == NAME;
        Ok((0..count).map(|at| devices.add(at).read()).find(is_ours))
    }
}

fn own_path() -> Result<Text, Failure> {
    // SAFETY: `Dl_info` is only pointers. The name that it gets lives as long as the library.
    let path = unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(own_path as *const c_void, &raw mut info);
        info.dli_fname
    };
    if path.is_null() {
        Err(Failure::Other("abft cannot find the path of its library".into()))
    } else {
        Ok(path)
    }
}

/// The entry point of a library of custom operators, which is all that many servers can load. It
/// registers this library as a provider, and adds that to the options.
///
/// # Safety
/// Only ONNX Runtime may call it.
#[unsafe(no_mangle)]
unsafe extern "C" fn RegisterCustomOps(
    options: *mut api::SessionOptions,
    base: *const OrtApiBase,
) -> Outcome {
    /// A name can be registered only once.
    static TURN: Mutex<()> = Mutex::new(());
    // SAFETY: the runtime passes its own base.
    if let Err(status) = unsafe { connect(base) } {
        return status;
    }
    let _turn = lock(&TURN);
    // SAFETY: the options are the caller's. A process has one environment, and `CreateEnv` gives a
    // counted reference to that, which is released only if another of ours keeps it alive.
    boundary(|| unsafe {
        let env = get!(CreateEnv(api::ORT_LOGGING_LEVEL_WARNING, c"abft".as_ptr()))?;
        let is_known = device(env)?.is_some();
        if !is_known {
            check((api().RegisterExecutionProviderLibrary)(env, NAME.as_ptr(), own_path()?))?;
        }
        let ours = device(env)?
            .ok_or_else(|| Failure::Other("ONNX Runtime has found no CPU for abft".into()))?;
        let append = api().SessionOptionsAppendExecutionProvider_V2;
        let result = check(append(options, env, &raw const ours, 1, null(), null(), 0));
        if is_known {
            (api().ReleaseEnv)(env);
        }
        result
    })
}

/// For the Python package alone: it passes the answer to a request to `receive`.
///
/// # Safety
/// `request` must end with a NUL, and `receive` must read no more than the bytes that it is given.
#[unsafe(no_mangle)]
unsafe extern "C" fn abft_onnxruntime_request(
    request: Text,
    receive: unsafe extern "C" fn(*const u8, usize),
) {
    // SAFETY: the request ends with a NUL.
    let text = caught(|| Ok(answer(unsafe { CStr::from_ptr(request) }.to_bytes())));
    let text = text
        .unwrap_or_else(|failure| serde_json::json!({ "error": failure.to_string() }).to_string());
    // SAFETY: the text has this many bytes, and outlives the call.
    unsafe { receive(text.as_ptr(), text.len()) };
}
