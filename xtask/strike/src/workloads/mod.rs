//! The calls that are struck. To add one, add a line to the table in its operator's file.

mod bag;
mod floats;
mod interaction;
mod linear;
mod model;
mod through_c;

use crate::args::Level;
use crate::child::window::Ending;
use crate::strike::Target;
use abft_ops::{Error, Options, Verdict};
use abft_testkit::Seeded;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Operator {
    Linear,
    EmbeddingBag,
    Interaction,
    /// A verified layer in f32.
    Float32,
    /// A verified layer in bf16 or f16.
    Float16,
    /// A whole model, which has figures and goals of its own.
    #[serde(rename = "dlrm")]
    Model,
}

impl Operator {
    /// The single operators.
    pub const ALL: [Self; 5] =
        [Self::Linear, Self::EmbeddingBag, Self::Interaction, Self::Float32, Self::Float16];

    /// Whether it can run at this level. A model has no counterpart of the paper's checks.
    pub fn has_level(self, level: Level) -> bool {
        (self, level) != (Self::Model, Level::Paper)
    }

    /// Whether it is checked against a round-off bound, at least below `Strict`.
    pub fn has_bound(self) -> bool {
        matches!(self, Self::EmbeddingBag | Self::Interaction | Self::Float32 | Self::Float16)
    }
}

/// How large a call is, which decides how it is struck.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// Some thousands of instructions, which is few enough to single-step.
    Stepped,
    OneThread,
    /// Large enough for the library to split it.
    TwoThreads,
}

impl Scale {
    pub fn suits(self, target: Target) -> bool {
        (self == Self::Stepped) == (target == Target::Lane)
    }

    pub fn threads(self) -> usize {
        if self == Self::TwoThreads { 2 } else { 1 }
    }
}

/// The type of an output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    U8,
    I32,
    Bf16,
    F16,
    F32,
}

impl Element {
    pub fn size(self) -> usize {
        match self {
            Self::U8 => 1,
            Self::Bf16 | Self::F16 => 2,
            Self::I32 | Self::F32 => 4,
        }
    }

    /// The number in the first bytes of `bytes`.
    pub fn value(self, bytes: &[u8]) -> f64 {
        let bytes = &bytes[..self.size()];
        match self {
            Self::U8 => bytes[0].into(),
            Self::I32 => bytemuck::pod_read_unaligned::<i32>(bytes).into(),
            Self::Bf16 => bytemuck::pod_read_unaligned::<abft_ops::bf16>(bytes).into(),
            Self::F16 => bytemuck::pod_read_unaligned::<abft_ops::f16>(bytes).into(),
            Self::F32 => bytemuck::pod_read_unaligned::<f32>(bytes).into(),
        }
    }
}

/// The reference's output.
pub struct Expected {
    pub element: Element,
    pub bytes: Vec<u8>,
    /// What errors are measured in: for a model, the standard deviation of its scores.
    pub unit: f64,
}

impl Expected {
    pub fn new(element: Element, bytes: Vec<u8>) -> Self {
        Self { element, bytes, unit: 1.0 }
    }
}

/// One call of an operator, into the given bytes. Strikes land in all of it, so it should do little
/// but call. It must not allocate, or that would pass for the library's scratch memory.
pub type Call<'a> = Box<dyn Fn(&mut [u8]) -> Ending + Send + Sync + 'a>;

/// The call of an operator. Its result is never dropped, since a strike may have garbled it.
fn boxed<'a>(call: impl Fn(&mut [u8]) -> Result<Verdict, Error> + Send + Sync + 'a) -> Call<'a> {
    Box::new(move |out| match &*ManuallyDrop::new(call(out)) {
        Ok(Verdict::Recovered(_)) => Ending::Recovered,
        Ok(_) => Ending::Passed,
        Err(Error::Fault(_)) => Ending::Fault,
        Err(_) => Ending::Refused,
    })
}

/// Two calls of one workload on different data.
pub type Calls<'a> = [Call<'a>; 2];

/// The data of a call.
pub trait Case: Sync {
    fn expected(&self) -> Expected;
    /// Builds the operator, and prepares the call's arguments.
    fn call(&self, options: Options) -> Result<Call<'_>, Error>;
}

type Generator = Box<dyn Fn(&mut Seeded) -> Box<dyn Case>>;

/// A kind of call.
pub struct Workload {
    pub name: &'static str,
    pub operator: Operator,
    pub scale: Scale,
    pub generate: Generator,
}

pub fn all() -> Vec<Workload> {
    let operators = linear::workloads().chain(bag::workloads()).chain(interaction::workloads());
    operators.chain(floats::workloads()).chain(model::workloads()).collect()
}
