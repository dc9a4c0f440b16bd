//! A random graph with a batch for it, and how it is held to the reference.
//!
//! Each node is first compared alone: a model that has every node as an output gives its operands, and
//! the reference computes it from those. Then a model with few outputs, which the planner fuses, must
//! give the same bits.

use super::array::{Array, indices};
use super::{Data, Requests};
use crate::{float_bits, pick, seeded};
use abft_model::{Backend, Check, Error, Graph, Model, Options, Value};
use rand::Rng;

/// What the reference says of one value.
#[derive(Clone, Copy)]
pub(super) enum Want {
    Exactly(f32),
    /// A value in f64, and how far off the model may be. Nothing is required if either is NaN.
    Near(f64, f64),
}

type Build = Box<dyn Fn(&mut Graph, &[Value]) -> Result<Value, Error>>;

/// Gives the value at an index, from the arrays of all earlier nodes.
type Reference = Box<dyn Fn(&[Array], &[usize]) -> Want>;

pub(super) struct Node {
    pub(super) shape: Vec<usize>,
    /// Whether it holds floats, and not codes or ids.
    pub(super) floats: bool,
    build: Build,
    reference: Reference,
}

/// A graph and one batch.
pub struct GraphCase {
    pub(super) nodes: Vec<Node>,
    /// The number of requests.
    pub count: usize,
    /// Their inputs.
    pub requests: Requests,
    /// The nodes that the fused model has as outputs.
    outputs: Vec<usize>,
    /// Whether NaN, infinities and extreme sizes occur.
    pub(super) wild: bool,
}

impl std::fmt::Debug for GraphCase {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} nodes for {} requests", self.nodes.len(), self.count)
    }
}

impl GraphCase {
    /// `choices` decides the graph, and seeds the data.
    pub fn generate(choices: &mut impl Rng) -> Self {
        let most = pick(choices, &[1, 3, 3, 9, 9, 60]);
        let (count, wild) = (choices.random_range(0..=most), choices.random_bool(0.3));
        let mut case = Self {
            nodes: Vec::new(),
            count,
            requests: Requests::default(),
            outputs: Vec::new(),
            wild,
        };
        let (len, rng) = (choices.random_range(2..30), &mut seeded(choices.random()));
        case.input(rng);
        while case.nodes.len() < len {
            case.grow(rng);
        }
        let floats = Vec::from_iter((0..case.nodes.len()).filter(|&node| case.nodes[node].floats));
        case.outputs = vec![floats[floats.len() - 1], pick(rng, &floats), pick(rng, &floats)];
        case
    }

    /// Adds a node of floats, and returns its position.
    pub(super) fn push(
        &mut self,
        shape: &[usize],
        build: impl Fn(&mut Graph, &[Value]) -> Result<Value, Error> + 'static,
        reference: impl Fn(&[Array], &[usize]) -> Want + 'static,
    ) -> usize {
        let (build, reference) = (Box::new(build), Box::new(reference));
        self.nodes.push(Node { shape: shape.to_vec(), floats: true, build, reference });
        self.nodes.len() - 1
    }

    /// Adds an input of the call, and returns its name.
    pub(super) fn give(&mut self, data: Data) -> String {
        let name = format!("input {}", self.requests.0.len());
        self.requests.0.push((name.clone(), data));
        name
    }

    /// The model with these nodes as its outputs.
    fn with_outputs(&self, outputs: &[usize], options: Options) -> Model {
        let (mut graph, mut values) = (Graph::new(), Vec::new());
        for (at, node) in self.nodes.iter().enumerate() {
            let value = (node.build)(&mut graph, &values)
                .unwrap_or_else(|error| panic!("node {at}: {error}"));
            assert_eq!(graph.shape(value).expect("it is of this graph"), node.shape, "node {at}");
            values.push(value);
        }
        for (at, &node) in outputs.iter().enumerate() {
            graph.output(&format!("output {at}"), values[node]).expect("it holds floats");
        }
        graph.build(options).expect("the graph is valid")
    }

    /// The model with a few outputs.
    pub fn build(&self, options: Options) -> Model {
        self.with_outputs(&self.outputs, options)
    }

    /// The bits that [`GraphCase::build`] must give. It panics unless each node that they come from
    /// is what the reference says.
    pub fn expected(&self) -> Vec<Vec<u32>> {
        let floats = Vec::from_iter((0..self.nodes.len()).filter(|&node| self.nodes[node].floats));
        let model =
            self.with_outputs(&floats, Options::new().backend(Backend::Scalar).check(Check::Off));
        let (mut found, mut arrays) =
            (self.requests.bits(&model, self.count).into_iter(), Vec::new());
        for (at, node) in self.nodes.iter().enumerate() {
            let shape = [&[self.count], &node.shape[..]].concat();
            let (mut own, mut values) =
                (node.floats.then(|| found.next()).flatten().map(Vec::into_iter), Vec::new());
            for index in indices(&shape) {
                let want = (node.reference)(&arrays, &index);
                let got = match (own.as_mut().and_then(Iterator::next), want) {
                    (Some(bits), _) => f32::from_bits(bits),
                    (None, Want::Exactly(value)) => value,
                    (None, Want::Near(..)) => unreachable!("codes and ids are exact"),
                };
                let (right, wanted) = match want {
                    Want::Exactly(value) => (float_bits(value) == float_bits(got), value.into()),
                    Want::Near(value, off) => {
                        let open = value.is_nan() || off.is_nan();
                        (
                            open || value as f32 == got || (f64::from(got) - value).abs() <= off,
                            value,
                        )
                    }
                };
                assert!(
                    right,
                    "node {at} has {got:e} at {index:?}, expected {wanted:e}, in {model}"
                );
                assert!(
                    !got.is_nan() || !node.floats || got.to_bits() == 0x7fc0_0000,
                    "node {at} has another NaN"
                );
                values.push(got);
            }
            arrays.push(Array { shape, values });
        }
        let bits =
            |&node: &usize| arrays[node].values.iter().map(|value| value.to_bits()).collect();
        self.outputs.iter().map(bits).collect()
    }

    /// Panics unless `model` gives `expected`, and raises no alarm.
    pub fn assert_gives(&self, expected: &[Vec<u32>], model: &Model) {
        assert!(
            self.requests.bits(model, self.count) == expected,
            "wrong outputs for {self:?} from {model}"
        );
    }
}
