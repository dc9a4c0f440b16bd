//! Reads the runtime's graphs and tensors into plain data.

use super::api::{self, Outcome, Text, api, string};
use super::status::{check, get};
use crate::failure::Failure;
use crate::kernel::Given;
use crate::onnx::{Array, Attribute, Declared, Dim, Graph, Node, Type};
use std::ptr::{null, null_mut};

type Count<T> = unsafe extern "C" fn(*const T, *mut usize) -> Outcome;
type Fill<T, U> = unsafe extern "C" fn(*const T, *mut *const U, usize) -> Outcome;

/// # Safety
/// `owner` must be alive, and the functions those of one of its lists.
unsafe fn list<T, U>(
    owner: *const T,
    count: Count<T>,
    fill: Fill<T, U>,
) -> Result<Vec<*const U>, Failure> {
    let mut len = 0;
    // SAFETY: the list has room for as many as the owner has said.
    unsafe {
        check(count(owner, &raw mut len))?;
        let mut all = vec![null(); len];
        check(if len == 0 { null_mut() } else { fill(owner, all.as_mut_ptr(), len) }).map(|()| all)
    }
}

/// # Safety
/// `graph` must be alive.
pub unsafe fn nodes(graph: *const api::Graph) -> Result<Vec<*const api::Node>, Failure> {
    // SAFETY: these functions list the nodes of a graph.
    unsafe { list(graph, api().Graph_GetNumNodes, api().Graph_GetNodes) }
}

/// The type and the sizes, which are negative where they are free.
///
/// # Safety
/// `info` must be alive.
unsafe fn layout(info: *const api::TensorInfo) -> Result<(Type, Vec<i64>), Failure> {
    // SAFETY: `sizes` has room for the rank of `info`.
    unsafe {
        let mut sizes = vec![0; get!(GetDimensionsCount(info))?];
        check((api().GetDimensions)(info, sizes.as_mut_ptr(), sizes.len()))?;
        Ok((Type::of(get!(GetTensorElementType(info))?.into()), sizes))
    }
}

/// It has no bytes if its type is not one that we read.
///
/// # Safety
/// `value` must be a tensor in the CPU's memory, which stays alive and unchanged for `'a`.
pub unsafe fn tensor<'a>(value: *const api::Value) -> Result<Given<'a>, Failure> {
    // SAFETY: the description is ours to release. A tensor has the bytes that its type and shape need.
    unsafe {
        let info = get!(GetTensorTypeAndShape(value))?;
        let found = layout(info);
        (api().ReleaseTensorTypeAndShapeInfo)(info);
        let (element, sizes) = found?;
        let shape = Vec::from_iter(sizes.into_iter().map(|size| size as usize));
        let bytes = match shape.iter().product::<usize>() * element.bytes() {
            0 => &[],
            len => std::slice::from_raw_parts(get!(GetTensorData(value))?.cast(), len),
        };
        Ok(Given { element, shape, bytes })
    }
}

/// # Safety
/// `value` must be alive.
unsafe fn declared(value: *const api::ValueInfo) -> Result<Option<Declared>, Failure> {
    // SAFETY: the descriptions belong to `value`, and `names` has room for the rank.
    unsafe {
        let Some(kind) = get!(GetValueInfoTypeInfo(value)).ok().filter(|it| !it.is_null()) else {
            return Ok(None);
        };
        if get!(GetOnnxTypeFromTypeInfo(kind))? != api::ONNX_TYPE_TENSOR {
            return Ok(None);
        }
        let info = get!(CastTypeInfoToTensorInfo(kind))?;
        let (element, sizes) = layout(info)?;
        let mut names: Vec<Text> = vec![null(); sizes.len()];
        check((api().GetSymbolicDimensions)(info, names.as_mut_ptr(), names.len()))?;
        let dim = |(size, name)| {
            usize::try_from(size).map_or_else(|_| Dim::Free(string(name)), Dim::Fixed)
        };
        Ok(Some(Declared { element, dims: sizes.into_iter().zip(names).map(dim).collect() }))
    }
}

/// # Safety
/// `attribute` must be alive, and have the type `kind`, whose values are `T`.
unsafe fn values<T: bytemuck::Pod>(
    attribute: *const api::OpAttr,
    kind: i32,
) -> Result<Vec<T>, Failure> {
    let mut len = 0;
    // SAFETY: each call is told how many bytes it may write. The first fails, and gives their number.
    unsafe {
        drop(check((api().ReadOpAttr)(attribute, kind, null_mut(), 0, &raw mut len)));
        let mut all = vec![T::zeroed(); len.div_ceil(size_of::<T>())];
        check((api().ReadOpAttr)(attribute, kind, all.as_mut_ptr().cast(), len, &raw mut len))
            .map(|()| all)
    }
}

/// # Safety
/// `attribute` must be alive.
unsafe fn attribute<'a>(attribute: *const api::OpAttr) -> Result<Attribute<'a>, Failure> {
    // SAFETY: each kind is read as its own type. A tensor is ours to release, once it is copied.
    unsafe {
        Ok(match get!(OpAttr_GetType(attribute)).unwrap_or(0) {
            kind @ (api::ORT_OP_ATTR_INT | api::ORT_OP_ATTR_INTS) => {
                Attribute::Ints(values(attribute, kind)?)
            }
            kind @ api::ORT_OP_ATTR_FLOAT => values(attribute, kind)?
                .first()
                .map_or(Attribute::Other, |&it| Attribute::Float(it)),
            kind @ api::ORT_OP_ATTR_STRING => Attribute::Text(
                String::from_utf8_lossy(&values(attribute, kind)?)
                    .trim_end_matches('\0')
                    .to_owned(),
            ),
            api::ORT_OP_ATTR_TENSOR => {
                let value = get!(OpAttr_GetTensorAttributeAsOrtValue(attribute))?;
                let array = tensor(value).map(|it| Array::new(it.element, &it.shape, it.bytes));
                (api().ReleaseValue)(value);
                Attribute::Array(array?)
            }
            _ => Attribute::Other,
        })
    }
}

/// The names of some values. It adds all else that is known of them to `graph`.
///
/// # Safety
/// Each must be null, or stay alive for `'a`.
unsafe fn names<'a>(
    values: Vec<*const api::ValueInfo>,
    graph: &mut Graph<'a>,
) -> Result<Vec<String>, Failure> {
    let name = |value: *const api::ValueInfo| {
        if value.is_null() {
            return Ok(String::new());
        }
        // SAFETY: the value is alive. An initializer is on the CPU, and lives as long as its value.
        unsafe {
            let name = string(get!(GetValueInfoName(value))?);
            if get!(ValueInfo_IsConstantInitializer(value))? {
                let initializer = get!(ValueInfo_GetInitializerValue(value))?;
                if !initializer.is_null() {
                    let Given { element, shape, bytes } = tensor(initializer)?;
                    graph.constants.insert(name.clone(), Array::lent(&name, element, shape, bytes));
                }
            } else if let Some(declared) = declared(value)? {
                graph.declared.insert(name.clone(), declared);
            }
            Ok(name)
        }
    };
    values.into_iter().map(name).collect()
}

/// The names of the inputs of a node, and those of its outputs.
///
/// # Safety
/// `node` must be alive.
pub unsafe fn signature(node: *const api::Node) -> Result<[Vec<String>; 2], Failure> {
    let api = api();
    // SAFETY: each pair of functions lists values of the node, which are null or alive.
    let of = |count, fill| unsafe {
        let name = |it: *const api::ValueInfo| {
            if it.is_null() { Ok(String::new()) } else { Ok(string(get!(GetValueInfoName(it))?)) }
        };
        list(node, count, fill)?.into_iter().map(name).collect::<Result<_, Failure>>()
    };
    Ok([
        of(api.Node_GetNumInputs, api.Node_GetInputs)?,
        of(api.Node_GetNumOutputs, api.Node_GetOutputs)?,
    ])
}

/// # Safety
/// `from` must stay alive for `'a`.
unsafe fn node<'a>(from: *const api::Node, owner: &mut Graph<'a>) -> Result<Node<'a>, Failure> {
    let api = api();
    // SAFETY: all of these belong to the node, and the two lists of subgraphs have room for all.
    unsafe {
        let (domain, operator) =
            (string(get!(Node_GetDomain(from))?), string(get!(Node_GetOperatorType(from))?));
        let mut node = Node {
            name: string(get!(Node_GetName(from))?),
            operator: if matches!(&*domain, "" | "ai.onnx") {
                operator
            } else {
                format!("{domain}.{operator}")
            },
            version: get!(Node_GetSinceVersion(from))?,
            inputs: names(list(from, api.Node_GetNumInputs, api.Node_GetInputs)?, owner)?,
            outputs: names(list(from, api.Node_GetNumOutputs, api.Node_GetOutputs)?, owner)?,
            captures: names(
                list(from, api.Node_GetNumImplicitInputs, api.Node_GetImplicitInputs)?,
                owner,
            )?,
            provider: string(get!(Node_GetEpName(from))?),
            ..Node::default()
        };
        if node.name.is_empty() {
            node.name = format!("{} to {}", node.operator, node.outputs.join(", "));
        }
        for each in list(from, api.Node_GetNumAttributes, api.Node_GetAttributes)? {
            node.attributes.insert(string(get!(OpAttr_GetName(each))?), attribute(each)?);
        }
        let count = get!(Node_GetNumSubgraphs(from))?;
        let (mut graphs, mut keys) = (vec![null(); count], vec![null(); count]);
        if count > 0 {
            check((api.Node_GetSubgraphs)(from, graphs.as_mut_ptr(), count, keys.as_mut_ptr()))?;
        }
        for (inner, key) in graphs.into_iter().zip(keys) {
            node.attributes.insert(string(key), Attribute::Graph(graph(inner)?));
        }
        Ok(node)
    }
}

/// Its nodes are in the order of [`nodes`].
///
/// # Safety
/// `from` must stay alive for `'a`.
pub unsafe fn graph<'a>(from: *const api::Graph) -> Result<Graph<'a>, Failure> {
    let (api, mut graph) = (api(), Graph::default());
    // SAFETY: the values and the nodes of a graph live as long as it does.
    unsafe {
        graph.inputs = names(list(from, api.Graph_GetNumInputs, api.Graph_GetInputs)?, &mut graph)?;
        graph.outputs =
            names(list(from, api.Graph_GetNumOutputs, api.Graph_GetOutputs)?, &mut graph)?;
        graph.nodes =
            nodes(from)?.into_iter().map(|it| node(it, &mut graph)).collect::<Result<_, _>>()?;
    }
    Ok(graph)
}
