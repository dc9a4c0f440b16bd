//! An ONNX graph as plain data. The bytes of its weights stay where ONNX Runtime has them.

mod array;

pub use array::{Array, Quantization, Size, Type};

use std::collections::{BTreeMap, HashMap, HashSet};

/// One size of a value that is not constant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Dim {
    Fixed(usize),
    /// It may differ from run to run. Its name may be empty.
    Free(String),
}

/// What is known of a value before any run. An unknown rank has no sizes, like a scalar.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Declared {
    pub element: Type,
    pub dims: Vec<Dim>,
}

pub type Declarations = HashMap<String, Declared>;

#[derive(Debug)]
pub enum Attribute<'a> {
    Ints(Vec<i64>),
    Float(f32),
    Text(String),
    Array(Array<'a>),
    Graph(Graph<'a>),
    Other,
}

#[derive(Debug, Default)]
pub struct Node<'a> {
    pub name: String,
    /// With its domain and a dot before it, unless that is ONNX's own.
    pub operator: String,
    /// The opset in which its operator last changed.
    pub version: i32,
    /// The names of values. One that is left out is empty.
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    /// The values from outside that its subgraphs read.
    pub captures: Vec<String>,
    pub attributes: BTreeMap<String, Attribute<'a>>,
    /// The provider that has taken it already, or else empty.
    pub provider: String,
}

impl<'a> Node<'a> {
    /// All values that it reads.
    pub fn reads(&self) -> impl Iterator<Item = &str> {
        self.inputs.iter().chain(&self.captures).map(String::as_str).filter(|it| !it.is_empty())
    }

    pub fn subgraphs(&self) -> impl Iterator<Item = &Graph<'a>> {
        let all = self.attributes.values();
        all.filter_map(|it| if let Attribute::Graph(graph) = it { Some(graph) } else { None })
    }
}

#[derive(Debug, Default)]
pub struct Graph<'a> {
    pub nodes: Vec<Node<'a>>,
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    pub constants: HashMap<String, Array<'a>>,
    /// Of the values that are tensors.
    pub declared: Declarations,
}

impl Graph<'_> {
    /// The position of the node that writes each value.
    pub fn producers(&self) -> HashMap<&str, usize> {
        let nodes = self.nodes.iter().enumerate();
        nodes.flat_map(|(at, node)| node.outputs.iter().map(move |it| (it.as_str(), at))).collect()
    }

    /// Whether it reads a value of a graph around it.
    pub fn is_nested(&self) -> bool {
        let (producers, inputs) =
            (self.producers(), HashSet::<&str>::from_iter(self.inputs.iter().map(String::as_str)));
        let is_own = |it: &str| {
            producers.contains_key(it) || inputs.contains(it) || self.constants.contains_key(it)
        };
        !self.nodes.iter().flat_map(Node::reads).all(is_own)
    }

    /// The positions of the nodes, each after all that it reads from.
    pub fn order(&self) -> Vec<usize> {
        let (producers, mut seen, mut order) = (self.producers(), HashSet::new(), Vec::new());
        let mut stack = Vec::from_iter((0..self.nodes.len()).rev().map(|at| (at, false)));
        while let Some((at, is_ready)) = stack.pop() {
            if is_ready {
                order.push(at);
            } else if seen.insert(at) {
                stack.push((at, true));
                let before = self.nodes[at].reads().filter_map(|it| producers.get(it));
                stack.extend(before.map(|&it| (it, false)));
            }
        }
        order
    }
}
