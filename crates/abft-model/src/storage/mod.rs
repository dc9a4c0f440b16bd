//! A model as one safetensors file, which `docs/reference/storage.md` describes.
//!
//! It has the graph and portable weights, and never the plan. An int8 layer or a table is a tensor of
//! bytes that holds that operator's own file, with its own checksums. A list of each part's CRC binds
//! those to the graph, and the last CRC covers the header, that list and the graph.

mod load;
mod origin;
mod save;
mod source;

pub(crate) use origin::Origin;

use crate::graph::spec::{PartKind, PartSpec};
use safetensors::Dtype;

const FORMAT: &str = "abft-model";
const VERSION: &str = "4";

/// The last three tensors, in order.
const CHECKSUMS: &str = "checksums";
const GRAPH: &str = "graph";
const CRC: &str = "crc32c";

/// An operator's file is padded to a multiple of this, so that the next one starts on a cache line.
const ALIGNMENT: usize = 64;

/// What the list of checksums has for each part: the bytes of its data, and its CRC-32C.
type Entry = [u64; 2];

/// The name, the type and the shape of each tensor of a part whose data has `len` bytes. They follow
/// one another in the file.
fn tensors(PartSpec { name, kind }: &PartSpec, len: usize) -> Vec<(String, Dtype, Vec<usize>)> {
    let bytes = || vec![len.div_ceil(ALIGNMENT).saturating_mul(ALIGNMENT)];
    match *kind {
        PartKind::Layer { .. } => vec![(format!("layer.{name}"), Dtype::U8, bytes())],
        PartKind::Table { .. } => vec![(format!("table.{name}"), Dtype::U8, bytes())],
        PartKind::Constant { ref shape } => {
            vec![(format!("constant.{name}"), Dtype::F32, shape.clone())]
        }
        PartKind::FloatLayer { n, k } => {
            vec![
                (format!("weight.{name}"), Dtype::F32, vec![n, k]),
                (format!("bias.{name}"), Dtype::F32, vec![n]),
            ]
        }
    }
}

/// The CRC that an operator's file ends with.
fn own_crc(file: &[u8]) -> u64 {
    file.last_chunk().map_or(u64::MAX, |&crc| u32::from_le_bytes(crc).into())
}
