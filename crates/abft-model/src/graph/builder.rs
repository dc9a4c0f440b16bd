//! The builder: inputs, outputs, constants and names.

use super::infer::{Typed, validate_shape};
use super::spec::{Input, InputSpec, Node, Op, Output, PartKind, PartSpec};
use crate::error::ensure;
use crate::part::{Floats, Part, crc_of};
use crate::{Error, Model, Options};
use abft_kernels::Kernels;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Describes a model, one node at a time, for any batch size.
///
/// **Shapes and axes are those of one request**, and leave out the batch. So 13 dense features have
/// the shape `[13]`, a score has `[1]` or `[]`, and axis 0 is the first one after the batch.
///
/// Each method checks its arguments at once. Its error names the node, and leaves the graph usable.
///
/// ```
/// use abft_model::{Graph, Options};
///
/// let mut graph = Graph::new();
/// let x = graph.input("x", &[2])?;
/// let layer = graph.float_layer("head", &[1.0, 10.0], [1, 2], Some(&[0.5]))?;
/// let y = graph.linear(layer, x)?;
/// graph.output("y", y)?;
/// let (model, mut y) = (graph.build(Options::new())?, [0.0; 2]);
/// model.run(&[("x", (&[1.0, 2.0, 3.0, 4.0]).into())], &mut [("y", &mut y)])?;
/// assert_eq!(y, [21.5, 43.5]);
/// # Ok::<(), abft_model::Error>(())
/// ```
#[derive(Debug)]
pub struct Graph {
    id: usize,
    pub(super) typed: Typed,
    parts: Vec<Part>,
    /// The name of the next node.
    name: Option<String>,
}

/// A position in one of the lists of a graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle {
    graph: usize,
    index: usize,
}

/// The result of a node: floats, u8 codes, or ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Value(Handle);

impl Default for Graph {
    fn default() -> Self {
        Self::new()
    }
}

impl Graph {
    /// The most nodes. It is also the most inputs, the most outputs, and the most layers, tables and
    /// constants together.
    pub const MAX_NODES: usize = 1 << 16;

    /// The most axes of a request's value.
    pub const MAX_RANK: usize = 4;

    /// The most values that a node has for one request.
    pub const MAX_VALUES: usize = 1 << 24;

    /// The most bytes in a name.
    pub const MAX_NAME: usize = 256;

    /// The most indices of [`Graph::take`], ids of [`Graph::id_constant`] and parts of
    /// [`Graph::concat`], over all nodes.
    pub(super) const MAX_LISTED: usize = 1 << 20;

    /// An empty graph.
    #[must_use]
    pub fn new() -> Self {
        static GRAPHS: AtomicUsize = AtomicUsize::new(0);
        let id = GRAPHS.fetch_add(1, Ordering::Relaxed);
        Self { id, typed: Typed::default(), parts: Vec::new(), name: None }
    }

    /// Names the next node, for faults and profiles: `graph.named("gate").softmax(x, 0)`. Otherwise
    /// a node has the name of its layer or table, or else one such as `softmax_12`.
    pub fn named(&mut self, name: &str) -> &mut Self {
        self.name = Some(name.to_owned());
        self
    }

    /// An input of floats.
    ///
    /// # Errors
    /// If the name is taken, or the shape is empty or above a limit.
    pub fn input(&mut self, name: &str, shape: &[usize]) -> Result<Value, Error> {
        self.shaped_input(name, InputSpec::Floats { shape: shape.to_vec() })
    }

    /// An input of ids, which a call gives as `i64` or `i32`.
    ///
    /// # Errors
    /// As for [`Graph::input`].
    pub fn ids(&mut self, name: &str, shape: &[usize]) -> Result<Value, Error> {
        self.shaped_input(name, InputSpec::Ids { shape: shape.to_vec() })
    }

    fn shaped_input(&mut self, name: &str, kind: InputSpec) -> Result<Value, Error> {
        let input = self.typed.add_input(Input { name: name.to_owned(), kind })?;
        self.named(name).node("input", |_| Ok(Op::Input { input }))
    }

    /// Floats that are the same for every request, such as the scales of a batch norm.
    ///
    /// # Errors
    /// If a layer, a table or a constant has this name, or the values do not fit the shape.
    pub fn constant(
        &mut self,
        name: &str,
        values: &[f32],
        shape: &[usize],
    ) -> Result<Value, Error> {
        let part = self.part(name, PartKind::Constant { shape: shape.to_vec() }, |kernels| {
            let len = values.len();
            ensure!(
                len == validate_shape(shape)?,
                Shape,
                "{name:?} has {len} values for the shape {shape:?}"
            );
            Floats::constant((kernels, name), values, crc_of(kernels, &[values])).map(Part::Floats)
        })?;
        self.node("constant", |_| Ok(Op::Constant { part: part.index }))
    }

    /// One number, with the shape `[]`.
    ///
    /// # Errors
    /// If the graph has [`Graph::MAX_NODES`].
    pub fn scalar(&mut self, value: f32) -> Result<Value, Error> {
        self.node("scalar", |_| Ok(Op::Scalar { bits: value.to_bits() }))
    }

    /// Makes floats an output.
    ///
    /// # Errors
    /// If another output has this name, or the value holds codes or ids.
    pub fn output(&mut self, name: &str, value: Value) -> Result<(), Error> {
        let node = self.index(value)?;
        self.typed.add_output(Output { name: name.to_owned(), node })
    }

    /// The shape that a value has for one request.
    ///
    /// # Errors
    /// If it belongs to another graph.
    pub fn shape(&self, value: Value) -> Result<&[usize], Error> {
        Ok(&self.typed.node(self.index(value)?)?.shape)
    }

    /// Plans the graph: fuses its nodes into steps, and lays out their memory. The model's options
    /// replace those of its layers and tables.
    ///
    /// # Errors
    /// If it has no output or no input, a request needs more than [`Model::MAX_REQUEST_BYTES`], the
    /// scales of a layer cannot be combined in f32, or the options are not valid.
    /// [`Check::Paper`](crate::Check::Paper) is for single operators, and is refused.
    pub fn build(self, options: Options) -> Result<Model, Error> {
        let text = serde_json::to_vec(&self.typed.spec).expect("a graph has only numbers and text");
        Model::assemble(&text, self.parts, options)
    }

    /// Adds the node that `describe` gives. Unless it has a name, it is named after its part or `kind`.
    pub(super) fn node(
        &mut self,
        kind: &str,
        describe: impl FnOnce(&Self) -> Result<Op, Error>,
    ) -> Result<Value, Error> {
        let (name, op) = (self.name.take(), describe(self)?);
        let of_part = op.part().map(|part| self.typed.spec.parts[part].name.clone());
        let name = name.or(of_part).unwrap_or_else(|| format!("{kind}_{}", self.typed.types.len()));
        let index = self.typed.add_node(Node { name, op })?;
        Ok(Value(self.handle(index)))
    }

    /// The name for all nodes that one method adds.
    pub(super) fn shared_name(&mut self, kind: &str) -> String {
        self.name.take().unwrap_or_else(|| format!("{kind}_{}", self.typed.types.len()))
    }

    /// Adds the part that `make` gives, once its name and sizes are found valid.
    pub(super) fn part(
        &mut self,
        name: &str,
        kind: PartKind,
        make: impl FnOnce(Kernels) -> Result<Part, Error>,
    ) -> Result<Handle, Error> {
        let spec = PartSpec { name: name.to_owned(), kind };
        self.typed.validate_part(&spec)?;
        let part = make(abft_ops::plumbing::kernels(&Options::new())?)?;
        let index = self.typed.add_part(spec)?;
        self.parts.push(part);
        Ok(self.handle(index))
    }

    pub(super) fn handle(&self, index: usize) -> Handle {
        Handle { graph: self.id, index }
    }

    pub(super) fn own(&self, handle: Handle) -> Result<usize, Error> {
        ensure!(handle.graph == self.id, Value, "an argument belongs to another graph");
        Ok(handle.index)
    }

    pub(super) fn index(&self, Value(handle): Value) -> Result<usize, Error> {
        self.own(handle)
    }
}
