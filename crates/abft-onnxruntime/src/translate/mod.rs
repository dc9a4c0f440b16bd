//! From ONNX's nodes to a graph of `abft-model`.
//!
//! Each ONNX value becomes a [`Value`]: a constant, or a tensor with its node and the place of the
//! batch in its shape. `rules` has a function for each operator, which adds nodes to a [`Net`]. One that
//! cannot compute a node rightly *declines* it. `finish` keeps what the outputs need, and `weights`
//! builds the model.

mod finish;
mod floats;
mod net;
mod rules;
mod value;
mod weights;

pub use finish::{Feed, Role, Signature, Translation};
pub use weights::build;

use crate::onnx::{Declarations, Declared, Dim, Graph, Node};
use abft_model::plumbing::length::{LENGTH, varies};
use net::Net;
use rules::Call;
use std::collections::{HashMap, HashSet};
use value::{Batch, Value};

/// Why a node is left to another provider.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declined(pub String);

type Outcome<T> = Result<T, Declined>;

impl From<abft_model::Error> for Declined {
    fn from(error: abft_model::Error) -> Self {
        Self(error.to_string())
    }
}

macro_rules! decline {
    ($($reason:tt)*) => {
        return Err($crate::translate::Declined(format!($($reason)*)))
    };
}

macro_rules! require {
    ($condition:expr, $($reason:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            $crate::translate::decline!($($reason)*);
        }
    };
}
use {decline, require};

/// Translates some nodes of a graph. Whatever else they read is an input.
pub struct Translator<'g, 'a> {
    graph: &'g Graph<'a>,
    declared: &'g Declarations,
    net: Net<'a>,
    values: HashMap<&'g str, Value<'a>>,
    /// The values that have more than one reader.
    shared: HashSet<&'g str>,
}

impl<'g, 'a> Translator<'g, 'a> {
    pub fn new(graph: &'g Graph<'a>, declared: &'g Declarations) -> Self {
        let reads = graph.nodes.iter().flat_map(Node::reads);
        let (reads, mut seen) =
            (reads.chain(graph.outputs.iter().map(String::as_str)), HashSet::new());
        let shared = reads.filter(|&name| !seen.insert(name)).collect();
        Self { graph, declared, net: Net::default(), values: HashMap::new(), shared }
    }

    fn value(&mut self, name: &'g str) -> Outcome<Value<'a>> {
        if let Some(known) = self.values.get(name) {
            return Ok(known.clone());
        }
        let value = match (self.graph.constants.get(name), self.declared.get(name)) {
            (Some(array), _) => Value::Constant(array.clone()),
            (None, Some(declared)) => Value::Tensor(self.net.input(name, declared)?),
            (None, None) => decline!("{name:?} is no tensor"),
        };
        self.values.insert(name, value.clone());
        Ok(value)
    }

    /// Nodes must come after those that they read from.
    pub fn add(&mut self, node: &'g Node<'a>) -> Outcome<()> {
        require!(node.provider.is_empty(), "{} has taken it", node.provider);
        let rule = rules::of(&node.operator)?;
        self.net.name(&node.name);
        let optional = |name: &'g String| (!name.is_empty()).then(|| self.value(name)).transpose();
        let inputs = node.inputs.iter().map(optional).collect::<Outcome<_>>()?;
        let mut call = Call::new(node, inputs);
        for name in &node.captures {
            call.captures.insert(name, self.value(name)?);
        }
        call.is_sole_reader = node.inputs.iter().map(|it| !self.shared.contains(&**it)).collect();
        let results = call.apply(rule, &mut self.net)?;
        self.values.extend(node.outputs.iter().map(String::as_str).zip(results));
        Ok(())
    }

    /// The shapes that it has found. ONNX Runtime loses many of them at a `Reshape`.
    pub fn shapes(&self) -> impl Iterator<Item = (String, Declared)> {
        self.values.iter().filter_map(|(&name, value)| {
            let Value::Tensor(tensor) = value else { return None };
            let dim = |&size: &usize| match &self.net.length {
                Some(length) if size == LENGTH => length.clone(),
                _ if varies(size) => Dim::Free(String::new()),
                _ => Dim::Fixed(size),
            };
            let mut dims = Vec::from_iter(tensor.shape.iter().map(dim));
            if let Batch::Along { axis, source, .. } = tensor.batch {
                let same = self.net.sources[source].declared.dims[0].clone();
                dims[axis] = if tensor.shape[axis] == 1 { same } else { Dim::Free(String::new()) };
            }
            Some((name.to_owned(), Declared { element: tensor.kind.element(), dims }))
        })
    }
}
