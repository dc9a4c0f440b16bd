//! The part of version 23 of the C API that we use. A test holds it to the real header.

#![expect(non_snake_case, reason = "the names are those of the header")]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::OnceLock;

pub const VERSION: u32 = 23;

macro_rules! opaque {
    ($($name:ident)*) => {$(
        #[repr(C)]
        pub struct $name([u8; 0]);
    )*};
}
opaque! {
    Status Env SessionOptions Logger KeyValuePairs HardwareDevice EpDevice GraphSupportInfo
    Graph Node ValueInfo OpAttr TypeInfo TensorInfo Value KernelContext
}

/// Null for success.
pub type Outcome = *mut Status;
pub type Text = *const c_char;

/// Declares the functions of a table by their positions in it.
macro_rules! table {
    ($type:ident { $($slot:literal $name:ident($($argument:ty),*) $(-> $result:ty)?;)* }) => {
        pub struct $type {
            $(pub $name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl $type {
            #[cfg(test)]
            pub const SLOTS: &[(&str, usize)] = &[$((stringify!($name), $slot)),*];

            /// # Safety
            /// `table` must be ONNX Runtime's table of this name, in version 23 or later.
            unsafe fn load(table: *const *const c_void) -> Self {
                // SAFETY: that version has a function of this type in each of these slots.
                unsafe { Self { $($name: table.add($slot).cast::<unsafe extern "C" fn($($argument),*) $(-> $result)?>().read(),)* } }
            }
        }
    };
}

table! { OrtApi {
    0 CreateStatus(c_int, Text) -> Outcome;
    2 GetErrorMessage(*const Status) -> Text;
    3 CreateEnv(c_int, Text, *mut *mut Env) -> Outcome;
    51 GetTensorMutableData(*mut Value, *mut *mut c_void) -> Outcome;
    55 CastTypeInfoToTensorInfo(*const TypeInfo, *mut *const TensorInfo) -> Outcome;
    56 GetOnnxTypeFromTypeInfo(*const TypeInfo, *mut c_int) -> Outcome;
    60 GetTensorElementType(*const TensorInfo, *mut c_int) -> Outcome;
    61 GetDimensionsCount(*const TensorInfo, *mut usize) -> Outcome;
    62 GetDimensions(*const TensorInfo, *mut i64, usize) -> Outcome;
    63 GetSymbolicDimensions(*const TensorInfo, *mut Text, usize) -> Outcome;
    65 GetTensorTypeAndShape(*const Value, *mut *mut TensorInfo) -> Outcome;
    90 KernelContext_GetInput(*const KernelContext, usize, *mut *const Value) -> Outcome;
    91 KernelContext_GetOutput(*mut KernelContext, usize, *const i64, usize, *mut *mut Value) -> Outcome;
    92 ReleaseEnv(*mut Env);
    93 ReleaseStatus(*mut Status);
    96 ReleaseValue(*mut Value);
    99 ReleaseTensorTypeAndShapeInfo(*mut TensorInfo);
    247 Logger_LogMessage(*const Logger, c_int, Text, Text, c_int, Text) -> Outcome;
    272 ReadOpAttr(*const OpAttr, c_int, *mut c_void, usize, *mut usize) -> Outcome;
    274 KernelContext_ParallelFor(*const KernelContext, unsafe extern "C" fn(*mut c_void, usize), usize, usize, *mut c_void) -> Outcome;
    289 GetValueInfoName(*const ValueInfo, *mut Text) -> Outcome;
    290 GetValueInfoTypeInfo(*const ValueInfo, *mut *const TypeInfo) -> Outcome;
    298 GetKeyValuePairs(*const KeyValuePairs, *mut *const Text, *mut *const Text, *mut usize);
    300 ReleaseKeyValuePairs(*mut KeyValuePairs);
    301 RegisterExecutionProviderLibrary(*mut Env, Text, Text) -> Outcome;
    303 GetEpDevices(*const Env, *mut *const *const EpDevice, *mut usize) -> Outcome;
    304 SessionOptionsAppendExecutionProvider_V2(*mut SessionOptions, *mut Env, *const *const EpDevice, usize, *const Text, *const Text, usize) -> Outcome;
    307 HardwareDevice_Type(*const HardwareDevice) -> c_int;
    312 EpDevice_EpName(*const EpDevice) -> Text;
    317 GetEpApi() -> *const *const c_void;
    318 GetTensorSizeInBytes(*const Value, *mut usize) -> Outcome;
    326 ValueInfo_GetInitializerValue(*const ValueInfo, *mut *const Value) -> Outcome;
    331 ValueInfo_IsConstantInitializer(*const ValueInfo, *mut bool) -> Outcome;
    338 Graph_GetNumInputs(*const Graph, *mut usize) -> Outcome;
    339 Graph_GetInputs(*const Graph, *mut *const ValueInfo, usize) -> Outcome;
    340 Graph_GetNumOutputs(*const Graph, *mut usize) -> Outcome;
    341 Graph_GetOutputs(*const Graph, *mut *const ValueInfo, usize) -> Outcome;
    344 Graph_GetNumNodes(*const Graph, *mut usize) -> Outcome;
    345 Graph_GetNodes(*const Graph, *mut *const Node, usize) -> Outcome;
    346 Graph_GetParentNode(*const Graph, *mut *const Node) -> Outcome;
    349 Node_GetName(*const Node, *mut Text) -> Outcome;
    350 Node_GetOperatorType(*const Node, *mut Text) -> Outcome;
    351 Node_GetDomain(*const Node, *mut Text) -> Outcome;
    352 Node_GetSinceVersion(*const Node, *mut c_int) -> Outcome;
    353 Node_GetNumInputs(*const Node, *mut usize) -> Outcome;
    354 Node_GetInputs(*const Node, *mut *const ValueInfo, usize) -> Outcome;
    355 Node_GetNumOutputs(*const Node, *mut usize) -> Outcome;
    356 Node_GetOutputs(*const Node, *mut *const ValueInfo, usize) -> Outcome;
    357 Node_GetNumImplicitInputs(*const Node, *mut usize) -> Outcome;
    358 Node_GetImplicitInputs(*const Node, *mut *const ValueInfo, usize) -> Outcome;
    359 Node_GetNumAttributes(*const Node, *mut usize) -> Outcome;
    360 Node_GetAttributes(*const Node, *mut *const OpAttr, usize) -> Outcome;
    362 OpAttr_GetTensorAttributeAsOrtValue(*const OpAttr, *mut *mut Value) -> Outcome;
    363 OpAttr_GetType(*const OpAttr, *mut c_int) -> Outcome;
    364 OpAttr_GetName(*const OpAttr, *mut Text) -> Outcome;
    365 Node_GetNumSubgraphs(*const Node, *mut usize) -> Outcome;
    366 Node_GetSubgraphs(*const Node, *mut *const Graph, usize, *mut Text) -> Outcome;
    368 Node_GetEpName(*const Node, *mut Text) -> Outcome;
    378 GetTensorData(*const Value, *mut *const c_void) -> Outcome;
    379 GetSessionOptionsConfigEntries(*const SessionOptions, *mut *mut KeyValuePairs) -> Outcome;
}}

table! { OrtEpApi {
    0 CreateEpDevice(*mut OrtEpFactory, *const HardwareDevice, *const KeyValuePairs, *const KeyValuePairs, *mut *mut EpDevice) -> Outcome;
    2 EpGraphSupportInfo_AddNodesToFuse(*mut GraphSupportInfo, *const *const Node, usize, *const OrtNodeFusionOptions) -> Outcome;
}}

/// Declares structs of the header. A field whose name starts with `_` stands for several.
macro_rules! structs {
    ($($type:ident { $($field:ident: $of:ty,)* })*) => {
        $(
            #[repr(C)]
            pub struct $type {
                $(pub $field: $of,)*
            }
        )*

        #[cfg(test)]
        pub const FIELDS: &[(&str, &str, usize)] =
            &[$($((stringify!($type), stringify!($field), std::mem::offset_of!($type, $field)),)*)*];
    };
}

structs! {
    OrtApiBase {
        GetApi: unsafe extern "C" fn(u32) -> *const *const c_void,
        GetVersionString: unsafe extern "C" fn() -> Text,
    }
    OrtNodeFusionOptions {
        ort_version_supported: u32,
        drop_constant_initializers: bool,
    }
    OrtNodeComputeInfo {
        ort_version_supported: u32,
        CreateState: unsafe extern "C" fn(*mut OrtNodeComputeInfo, *mut c_void, *mut *mut c_void) -> Outcome,
        Compute: unsafe extern "C" fn(*mut OrtNodeComputeInfo, *mut c_void, *mut KernelContext) -> Outcome,
        ReleaseState: extern "C" fn(*mut OrtNodeComputeInfo, *mut c_void),
    }
    OrtEp {
        ort_version_supported: u32,
        GetName: extern "C" fn(*const c_void) -> Text,
        GetCapability: unsafe extern "C" fn(*mut OrtEp, *const Graph, *mut GraphSupportInfo) -> Outcome,
        Compile: unsafe extern "C" fn(*mut OrtEp, *const *const Graph, *const *const Node, usize, *mut *mut OrtNodeComputeInfo, *mut *mut Node) -> Outcome,
        ReleaseNodeComputeInfos: unsafe extern "C" fn(*mut OrtEp, *mut *mut OrtNodeComputeInfo, usize),
        _optional: [usize; 32],
    }
    OrtEpFactory {
        ort_version_supported: u32,
        GetName: extern "C" fn(*const c_void) -> Text,
        GetVendor: extern "C" fn(*const c_void) -> Text,
        GetSupportedDevices: unsafe extern "C" fn(*mut OrtEpFactory, *const *const HardwareDevice, usize, *mut *mut EpDevice, usize, *mut usize) -> Outcome,
        CreateEp: unsafe extern "C" fn(*mut OrtEpFactory, *const c_void, *const c_void, usize, *const SessionOptions, *const Logger, *mut *mut OrtEp) -> Outcome,
        ReleaseEp: unsafe extern "C" fn(*mut OrtEpFactory, *mut OrtEp),
        GetVendorId: extern "C" fn(*const c_void) -> u32,
        GetVersion: extern "C" fn(*const c_void) -> Text,
        _optional: [usize; 3],
        CreateDataTransfer: unsafe extern "C" fn(*mut OrtEpFactory, *mut *mut c_void) -> Outcome,
        IsStreamAware: extern "C" fn(*const c_void) -> bool,
        _later: [usize; 32],
    }
}

macro_rules! constants {
    ($($name:ident = $value:literal;)*) => {
        $(#[allow(non_upper_case_globals)] pub const $name: c_int = $value;)*

        #[cfg(test)]
        pub const CONSTANTS: &[(&str, c_int)] = &[$((stringify!($name), $value)),*];
    };
}

constants! {
    ORT_FAIL = 1;
    ORT_INVALID_ARGUMENT = 2;
    ORT_LOGGING_LEVEL_INFO = 1;
    ORT_LOGGING_LEVEL_WARNING = 2;
    ORT_LOGGING_LEVEL_ERROR = 3;
    ONNX_TYPE_TENSOR = 1;
    OrtHardwareDeviceType_CPU = 0;
    ORT_OP_ATTR_INT = 1;
    ORT_OP_ATTR_INTS = 2;
    ORT_OP_ATTR_FLOAT = 3;
    ORT_OP_ATTR_STRING = 5;
    ORT_OP_ATTR_TENSOR = 8;
}

pub struct Runtime {
    pub api: OrtApi,
    pub provider_api: OrtEpApi,
    /// Its major and minor version.
    pub version: [u32; 2],
    /// The address of its base table, which tells it from another copy in the process.
    base: usize,
}

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

/// The runtime that has loaded the library.
///
/// # Panics
/// Before [`connect`] has succeeded. Both entry points call that first.
pub fn runtime() -> &'static Runtime {
    RUNTIME.get().expect("the library has been registered")
}

pub fn api() -> &'static OrtApi {
    &runtime().api
}

/// A copy of a string. A null pointer gives an empty one.
///
/// # Safety
/// `text` must be null, or end with a NUL.
pub unsafe fn string(text: Text) -> String {
    if text.is_null() {
        String::new()
    } else {
        // SAFETY: it is not null there, so it ends with a NUL.
        unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
    }
}

/// Finds the tables of the runtime, or gives the status that says why it cannot be used.
///
/// # Safety
/// `base` must come from ONNX Runtime, which must stay loaded.
pub unsafe fn connect(base: *const OrtApiBase) -> Result<(), Outcome> {
    // SAFETY: the base has these two functions in every version, and the second gives a string.
    let (table, text) =
        unsafe { (((*base).GetApi)(VERSION), string(((*base).GetVersionString)())) };
    let refuse = |why: String| {
        let why = std::ffi::CString::new(why).unwrap_or_default();
        // SAFETY: every runtime has version 1 of the table, which starts with `CreateStatus`.
        unsafe {
            ((*base).GetApi)(1).cast::<unsafe extern "C" fn(c_int, Text) -> Outcome>().read()(
                ORT_FAIL,
                why.as_ptr(),
            )
        }
    };
    if table.is_null() {
        return Err(refuse(format!(
            "abft needs ONNX Runtime 1.{VERSION} or later, and this is {text}"
        )));
    }
    let runtime = RUNTIME.get_or_init(|| {
        let mut numbers = text.split('.').map(|it| it.parse().unwrap_or(0));
        // SAFETY: the runtime has given this table for version 23.
        let api = unsafe { OrtApi::load(table) };
        // SAFETY: that version gives this table too.
        let provider_api = unsafe { OrtEpApi::load((api.GetEpApi)()) };
        Runtime {
            api,
            provider_api,
            version: [(); 2].map(|()| numbers.next().unwrap_or(0)),
            base: base.addr(),
        }
    });
    if runtime.base != base.addr() {
        return Err(refuse(
            "abft's provider serves another copy of ONNX Runtime in this process".into(),
        ));
    }
    Ok(())
}
