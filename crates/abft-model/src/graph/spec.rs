//! A graph as data. Its JSON form is a stored format: variants and fields may be added, and none
//! may change.
//!
//! Shapes and axes are those of one request. A node refers to others by their positions, and only
//! to earlier ones, so no graph has a cycle.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Spec {
    pub(crate) inputs: Vec<Input>,
    pub(crate) parts: Vec<PartSpec>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) outputs: Vec<Output>,
    /// Text that a front end keeps with the graph, such as how its own language calls the model.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) note: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Input {
    pub(crate) name: String,
    pub(crate) kind: InputSpec,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum InputSpec {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Division {
    Offsets,
    Starts,
    Lengths,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PartSpec {
    pub(crate) name: String,
    pub(crate) kind: PartKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum PartKind {
    Layer { n: usize, k: usize },
    FloatLayer { n: usize, k: usize },
    Table { dim: usize },
    Constant { shape: Vec<usize> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) op: Op,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Output {
    pub(crate) name: String,
    pub(crate) node: usize,
}

/// The meaning of u8 codes. Floats are stored as their bits, which no parser can round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CodeSpec {
    pub(crate) scale_bits: u32,
    pub(crate) zero_point: u8,
    pub(crate) limits: [u8; 2],
}

impl CodeSpec {
    pub(crate) fn scale(self) -> f32 {
        f32::from_bits(self.scale_bits)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unary {
    Relu,
    Sigmoid,
    Tanh,
    Exp,
    Sqrt,
    Abs,
    Log,
    Erf,
    Round,
    RoundToF16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Binary {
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reduction {
    Sum,
    Mean,
    Max,
    Norm,
}

/// The fields `x`, `a`, `b`, `ids` and `parts` are nodes, and `part` is a part.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Op {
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
    },

    Embedding {
        part: usize,
        ids: usize,
    },
    /// Pools over the last axis of `ids`. The `weights` are a node.
    PaddedBag {
        part: usize,
        ids: usize,
        weights: Option<usize>,
        padding: Option<i64>,
        mean: bool,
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
    pub(crate) fn operands(&self) -> Vec<usize> {
        match *self {
            Self::Input { .. }
            | Self::Constant { .. }
            | Self::Scalar { .. }
            | Self::IdConstant { .. }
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
            Self::Concat { ref parts, .. } => parts.clone(),
        }
    }

    /// The part that it reads, if any.
    pub(crate) fn part(&self) -> Option<usize> {
        match *self {
            Self::Constant { part }
            | Self::Linear { part, .. }
            | Self::DynamicLinear { part, .. }
            | Self::Embedding { part, .. }
            | Self::PaddedBag { part, .. }
            | Self::JaggedBag { part, .. } => Some(part),
            _ => None,
        }
    }
}
