//! What the translation knows of an ONNX value.

use super::{Outcome, decline, require};
use crate::onnx::{Array, Size, Type};
use abft_model::plumbing::spec::CodeSpec;

/// Where the requests are in a tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Batch {
    /// It comes from constants alone, and is the same for all requests.
    Shared,
    /// It comes from inputs of fixed shapes, so all of it is one request.
    Whole,
    /// The size of this axis is B times that of one request, where B is the first size of the input
    /// `source`. A reshape may have merged the batch with other axes. Those before it had `before` values.
    Along { axis: usize, before: usize, source: usize },
}

impl Batch {
    pub fn first(source: usize) -> Self {
        Self::Along { axis: 0, before: 1, source }
    }

    pub fn axis(self) -> Option<usize> {
        if let Self::Along { axis, .. } = self { Some(axis) } else { None }
    }

    /// The same after its axis has got another number.
    pub fn moved(self, to: impl FnOnce(usize) -> usize) -> Self {
        match self {
            Self::Along { axis, before, source } => Self::Along { axis: to(axis), before, source },
            other => other,
        }
    }

    /// That of a result of two tensors of the same rank.
    pub fn joined(self, other: Self) -> Outcome<Self> {
        match (self, other) {
            (it, Self::Shared) | (Self::Shared, it) | (it @ Self::Whole, Self::Whole) => Ok(it),
            (Self::Along { axis, before, .. }, Self::Along { axis: a, before: b, .. }) => {
                require!((axis, before) == (a, b), "it mixes requests");
                Ok(self)
            }
            _ => decline!("only some of its inputs have a free batch size"),
        }
    }
}

/// What the node of a tensor holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Float,
    /// Ids. If they count booleans they are small, and the node may hold them as floats.
    Int {
        element: Type,
        counts: bool,
    },
    /// 0 and 1, as ids or as floats.
    Bool,
    /// The floats that 8-bit codes stand for. Signed codes are taken as unsigned ones, 128 higher.
    Codes {
        element: Type,
        coding: CodeSpec,
    },
}

impl Kind {
    pub fn of(element: Type) -> Outcome<Self> {
        Ok(match element {
            Type::F32 => Self::Float,
            Type::I32 | Type::I64 => Self::Int { element, counts: false },
            Type::Bool => Self::Bool,
            Type::U8 | Type::I8 => Self::Codes { element, coding: coding(1.0, 0, element) },
            Type::Size => decline!("it computes with the batch size"),
            Type::Other(number) => decline!("abft does not compute in ONNX's type {number}"),
        })
    }

    pub fn element(self) -> Type {
        match self {
            Self::Float => Type::F32,
            Self::Bool => Type::Bool,
            Self::Int { element, .. } | Self::Codes { element, .. } => element,
        }
    }
}

/// What is added to a code of this type to make it unsigned.
pub fn shift(element: Type) -> i32 {
    if element == Type::I8 { 128 } else { 0 }
}

/// `zero_point` must be a code of the type `element`.
pub fn coding(scale: f32, zero_point: i32, element: Type) -> CodeSpec {
    let zero_point = (zero_point + shift(element)) as u8;
    CodeSpec { scale_bits: scale.to_bits(), zero_point, limits: [0, 255], divides: true }
}

/// A value that is computed in each run.
#[derive(Clone, Debug, PartialEq)]
pub struct Tensor {
    /// It has the values of one request in order, but perhaps in another shape.
    pub node: usize,
    /// With the rank that it has in ONNX, for one request.
    pub shape: Vec<usize>,
    pub batch: Batch,
    pub kind: Kind,
}

impl Tensor {
    pub fn with(&self, node: usize, kind: Kind) -> Self {
        Self { node, kind, ..self.clone() }
    }

    /// Its shape in ONNX.
    pub fn sizes(&self) -> Vec<Size> {
        let mut sizes = Vec::from_iter(self.shape.iter().map(|&size| Size::of_axis(size)));
        if let Batch::Along { axis, source, .. } = self.batch {
            sizes[axis] = Size { factor: sizes[axis].rest, rest: 0, source, ..sizes[axis] };
        }
        sizes
    }

    pub fn require_own_axis(&self, axis: usize) -> Outcome<()> {
        require!(self.batch.axis() != Some(axis), "it mixes requests");
        Ok(())
    }
}

/// A piece of a dynamic int8 layer, which ONNX spreads over five nodes. Each has the layer's input.
#[derive(Clone, Debug)]
pub enum Dynamic<'a> {
    Codes,
    ZeroPoint,
    /// The scale of the input, times these floats.
    Scale(Array<'a>),
    /// The integer product with these weights, and whether it has been cast to floats.
    Product(Array<'a>, bool),
}

/// Where each bag starts among flattened ids.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The input that has them, or whose rows are the bags.
    pub source: usize,
    /// The length of every bag, unless they are jagged.
    pub len: Option<usize>,
    /// How many are left out at the start.
    pub skipped: i64,
    /// What is appended.
    pub end: Option<Size>,
}

impl Bounds {
    pub fn count(self) -> Size {
        Size {
            factor: 1,
            source: self.source,
            ..Size::fixed(i64::from(self.end.is_some()) - self.skipped)
        }
    }
}

#[derive(Clone, Debug)]
pub enum Value<'a> {
    Constant(Array<'a>),
    Tensor(Tensor),
    Dynamic(Tensor, Dynamic<'a>),
    Bounds(Bounds),
    /// Whether this is above 0.
    IsPositive(Size),
    /// An empty sequence, or one with each request's part of a tensor.
    Sequence(Option<Tensor>),
    /// An output that we do not compute.
    Missing,
}

impl<'a> Value<'a> {
    pub fn constant(&self) -> Option<&Array<'a>> {
        if let Self::Constant(array) = self { Some(array) } else { None }
    }

    /// Its shape in ONNX.
    pub fn sizes(&self) -> Outcome<Vec<Size>> {
        Ok(match self {
            Self::Constant(it) => it.shape.iter().map(|&size| Size::fixed(size as i64)).collect(),
            Self::Tensor(tensor) | Self::Dynamic(tensor, Dynamic::Codes) => tensor.sizes(),
            Self::Bounds(bounds) => vec![bounds.count()],
            _ => decline!("the shape of its input is not known"),
        })
    }

    pub fn rank(&self) -> Outcome<usize> {
        Ok(self.sizes()?.len())
    }
}

impl From<Tensor> for Value<'_> {
    fn from(tensor: Tensor) -> Self {
        Self::Tensor(tensor)
    }
}

impl<'a> From<Array<'a>> for Value<'a> {
    fn from(array: Array<'a>) -> Self {
        Self::Constant(array)
    }
}

impl From<f32> for Value<'_> {
    fn from(value: f32) -> Self {
        Array::scalar(value).into()
    }
}
