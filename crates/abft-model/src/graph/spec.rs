//! A graph as data. Its JSON form is a stored format: variants and fields may be added, and none
//! may change.
//!
//! Shapes and axes are those of one request. A node refers to others by their positions, and only
//! to earlier ones, so no graph has a cycle.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub inputs: Vec<Input>,
    pub parts: Vec<PartSpec>,
    pub nodes: Vec<Node>,
    pub outputs: Vec<Output>,
    /// The most tokens of a sequence. Unless it is 0, sizes may hold [`LENGTH`](super::length::LENGTH).
    #[serde(default, skip_serializing_if = "is_zero")]
    pub max_length: usize,
    /// The fewest, if that is more than 1. A front end may have a graph that is wrong for fewer.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub min_length: usize,
    /// Text that a front end keeps with the graph, such as how its own language calls the model.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub note: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Input {
    pub name: String,
    pub kind: InputSpec,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum InputSpec {
    Floats {
        shape: Vec<usize>,
    },
    Ids {
        shape: Vec<usize>,
    },
    /// The ids of all bags of some features.
    JaggedIds,
    /// What divides the input `ids` into bags.
    Bags {
        ids: usize,
        division: Division,
        features: usize,
    },
    /// A factor for each id of the input `ids`.
    JaggedWeights {
        ids: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Division {
    Offsets,
    Starts,
    Lengths,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartSpec {
    pub name: String,
    pub kind: PartKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum PartKind {
    Layer { n: usize, k: usize },
    FloatLayer { n: usize, k: usize },
    Table { dim: usize },
    Constant { shape: Vec<usize> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub name: String,
    pub op: Op,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Output {
    pub name: String,
    pub node: usize,
}

/// The meaning of u8 codes. Floats are stored as their bits, which no parser can round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CodeSpec {
    pub scale_bits: u32,
    pub zero_point: u8,
    pub limits: [u8; 2],
    /// Whether quantizing divides by the scale, as in ONNX, or multiplies by its reciprocal.
    #[serde(default, skip_serializing_if = "is_false")]
    pub divides: bool,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

fn is_zero(number: &usize) -> bool {
    *number == 0
}

impl CodeSpec {
    pub fn scale(self) -> f32 {
        f32::from_bits(self.scale_bits)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unary {
    Relu,
    Sigmoid,
    Tanh,
    Exp,
    Sqrt,
    Abs,
    Log,
    Erf,
    Gelu,
    Round,
    RoundToF16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Maximum,
    Minimum,
    Prelu,
    Less,
    Equal,
    Mask,
}

/// Arithmetic on two ids a and b, for [`Graph::combine_ids`](crate::Graph::combine_ids). It wraps
/// around in 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IdOp {
    /// `a + b`.
    Add,
    /// `a − b`.
    Sub,
    /// `a·b`.
    Mul,
    /// `a / b` rounded down, as in Python. For a b of 0 it is `i64::MIN`, which no table has.
    FloorDiv,
    /// What that leaves, with the sign of b. For a b of 0 it is `i64::MIN`.
    Remainder,
    /// The greater.
    Maximum,
    /// The lesser.
    Minimum,
    /// 1 where `a < b`, and else 0.
    Less,
    /// 1 where `a = b`, and else 0.
    Equal,
    /// The bits that both have.
    And,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reduction {
    Sum,
    Mean,
    Max,
    Norm,
}

/// Which queries give zeros, where the softmax alone would give NaN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Zeros {
    Never,
    IfMasked,
    IfNan,
}

/// `softmax(scale·q·kᵀ + bias)·v`, with 0 for each product whose `keep` is not positive. The first five
/// fields are nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AttentionSpec {
    pub q: usize,
    pub k: usize,
    pub v: usize,
    pub bias: Option<usize>,
    pub keep: Option<usize>,
    pub scale_bits: u32,
    pub causal: bool,
    pub zeros: Zeros,
}

/// Layer or RMS normalization along the last axis. The first three fields are nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NormSpec {
    pub x: usize,
    pub weight: Option<usize>,
    pub bias: Option<usize>,
    pub centres: bool,
    pub epsilon_bits: u32,
}

/// The fields `x`, `a`, `b`, `ids` and `parts` are nodes, and `part` is a part.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Op {
    Input {
        input: usize,
    },
    Constant {
        part: usize,
    },
    Scalar {
        bits: u32,
    },

    IdConstant {
        values: Vec<i64>,
        shape: Vec<usize>,
    },
    /// The ids from 0 up to `count`.
    Positions {
        count: usize,
    },
    CombineIds {
        function: IdOp,
        a: usize,
        b: usize,
    },
    ToIds {
        x: usize,
    },
    ToFloats {
        ids: usize,
    },

    Quantize {
        x: usize,
        to: CodeSpec,
    },
    Dequantize {
        x: usize,
    },
    /// A float layer on floats, or an int8 layer on codes. It gives floats unless it has `to`.
    Linear {
        part: usize,
        x: usize,
        to: Option<CodeSpec>,
    },
    DynamicLinear {
        part: usize,
        x: usize,
        per_row: bool,
        reduce_range: bool,
        /// Whether it follows ONNX's `DynamicQuantizeLinear`, and not PyTorch's rule.
        #[serde(default, skip_serializing_if = "is_false")]
        onnx: bool,
    },

    Embedding {
        part: usize,
        ids: usize,
        /// Whether a negative id counts from the end of the table.
        #[serde(default, skip_serializing_if = "is_false")]
        from_end: bool,
    },
    /// Pools over the last axis of `ids`. The `weights` are a node.
    PaddedBag {
        part: usize,
        ids: usize,
        weights: Option<usize>,
        padding: Option<i64>,
        mean: bool,
        #[serde(default, skip_serializing_if = "is_false")]
        from_end: bool,
    },
    /// Pools one feature of the input `bags`. The `weights` are an input.
    JaggedBag {
        part: usize,
        bags: usize,
        feature: usize,
        weights: Option<usize>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        padding: Option<u32>,
        mean: bool,
    },

    Unary {
        function: Unary,
        x: usize,
    },
    Binary {
        function: Binary,
        a: usize,
        b: usize,
    },
    Reduce {
        function: Reduction,
        x: usize,
        axis: usize,
    },
    BatchRange {
        x: usize,
    },
    Softmax {
        x: usize,
        axis: usize,
    },
    MatMul {
        a: usize,
        b: usize,
    },
    Interaction {
        x: usize,
    },
    Attention(AttentionSpec),
    Norm(NormSpec),

    Reshape {
        x: usize,
        shape: Vec<usize>,
    },
    Expand {
        x: usize,
        shape: Vec<usize>,
    },
    Transpose {
        x: usize,
        axes: [usize; 2],
    },
    Slice {
        x: usize,
        axis: usize,
        start: usize,
        end: usize,
    },
    Take {
        x: usize,
        axis: usize,
        indices: Vec<usize>,
    },
    Concat {
        parts: Vec<usize>,
        axis: usize,
    },
}

impl Op {
    /// The nodes that it reads.
    pub fn operands(&self) -> Vec<usize> {
        self.clone().operands_mut().into_iter().map(|node| *node).collect()
    }

    pub fn operands_mut(&mut self) -> Vec<&mut usize> {
        match self {
            Self::Input { .. }
            | Self::Constant { .. }
            | Self::Scalar { .. }
            | Self::IdConstant { .. }
            | Self::Positions { .. }
            | Self::JaggedBag { .. } => Vec::new(),
            Self::Quantize { x, .. }
            | Self::Dequantize { x }
            | Self::Linear { x, .. }
            | Self::DynamicLinear { x, .. }
            | Self::Embedding { ids: x, .. }
            | Self::ToIds { x }
            | Self::ToFloats { ids: x }
            | Self::BatchRange { x }
            | Self::Unary { x, .. }
            | Self::Reduce { x, .. }
            | Self::Softmax { x, .. }
            | Self::Interaction { x }
            | Self::Reshape { x, .. }
            | Self::Expand { x, .. }
            | Self::Transpose { x, .. }
            | Self::Slice { x, .. }
            | Self::Take { x, .. } => vec![x],
            Self::PaddedBag { ids, weights, .. } => std::iter::once(ids).chain(weights).collect(),
            Self::Binary { a, b, .. } | Self::CombineIds { a, b, .. } | Self::MatMul { a, b } => {
                vec![a, b]
            }
            Self::Attention(AttentionSpec { q, k, v, bias, keep, .. }) => {
                [q, k, v].into_iter().chain(bias).chain(keep).collect()
            }
            Self::Norm(NormSpec { x, weight, bias, .. }) => {
                std::iter::once(x).chain(weight).chain(bias).collect()
            }
            Self::Concat { parts, .. } => parts.iter_mut().collect(),
        }
    }

    /// The part that it reads, if any.
    pub fn part(&self) -> Option<usize> {
        self.clone().part_mut().copied()
    }

    pub fn part_mut(&mut self) -> Option<&mut usize> {
        match self {
            Self::Constant { part }
            | Self::Linear { part, .. }
            | Self::DynamicLinear { part, .. }
            | Self::Embedding { part, .. }
            | Self::PaddedBag { part, .. }
            | Self::JaggedBag { part, .. } => Some(part),
            _ => None,
        }
    }

    /// The inputs that it names.
    pub(crate) fn inputs_mut(&mut self) -> Vec<&mut usize> {
        match self {
            Self::Input { input } => vec![input],
            Self::JaggedBag { bags, weights, .. } => std::iter::once(bags).chain(weights).collect(),
            _ => Vec::new(),
        }
    }
}
