//! Walks the nodes that an output depends on, and drafts their steps. It recognizes the patterns that
//! span several nodes. One that it misses still runs, and is still checked.

use super::chains::Chain;
use super::draft::{Draft, Drafts};
use super::ids::Ids;
use super::layers::{self, Codes};
use super::lookups;
use super::view::View;
use crate::Error;
use crate::graph::spec::{CodeSpec, InputSpec, Op, Unary};
use crate::graph::{Element, Typed};
use crate::part::Part;
use crate::program::{CONSTANT, INPUT, Kind, Place, SCALAR};
use abft_core::interaction::pairs;
use abft_kernels::Kernels;
use abft_kernels::gemm::Finish;
use std::collections::HashMap;

pub(super) struct Lowering<'a> {
    pub(super) graph: &'a Typed,
    parts: &'a [Part],
    kernels: Kernels,
    /// For each node, those that read it. An output counts as a reader that is no node.
    pub(super) readers: Vec<Vec<Option<usize>>>,
    views: Vec<Option<View>>,
    /// The nodes that their readers compute.
    pub(super) chains: Vec<Option<Chain>>,
    /// What dynamic layers have made of a node, so that others on the same node can share it.
    quantized: HashMap<(usize, [bool; 3]), [View; 2]>,
    pub(super) drafts: Drafts,
}

pub(super) fn lower(graph: &Typed, parts: &[Part], kernels: Kernels) -> Result<Drafts, Error> {
    let (nodes, drafts) = (&graph.spec.nodes, Drafts::default());
    let (readers, views) = (vec![Vec::new(); nodes.len()], vec![None; nodes.len()]);
    let mut it = Lowering {
        graph,
        parts,
        kernels,
        readers,
        views,
        chains: vec![None; nodes.len()],
        quantized: HashMap::new(),
        drafts,
    };
    graph.spec.outputs.iter().for_each(|output| it.readers[output.node].push(None));
    for node in (0..nodes.len()).rev() {
        if !it.readers[node].is_empty() {
            let shortcut = it.pairs_of(node).map(|found| found.0).or_else(|| it.same_codes(node));
            let operands = shortcut.map_or_else(|| it.operands(node), |only| vec![only]);
            operands.into_iter().for_each(|operand| it.readers[operand].push(Some(node)));
        }
    }
    for (node, spec) in nodes.iter().enumerate() {
        if !it.readers[node].is_empty() && it.views[node].is_none() {
            let view = if it.is_elementwise(node) {
                it.elementwise(node)
            } else {
                it.lower(node).map(Some)
            };
            it.views[node] = view.map_err(|error| error.within(spec.name.escape_debug()))?;
        }
    }
    for output in &graph.spec.outputs {
        // An output is verified by the digest of one step. Lookups keep the NaNs that a CPU gives them.
        let view = it.view(output.node);
        let tensor = match it.drafts.whole(&view) {
            Some((tensor, step)) if step.lookups.is_empty() => tensor,
            _ => it.drafts.copy(&output.name, &view)?.place.start as usize,
        };
        it.drafts.outputs.push(tensor);
    }
    Ok(it.drafts)
}

impl Lowering<'_> {
    pub(super) fn op(&self, node: usize) -> &Op {
        &self.graph.spec.nodes[node].op
    }

    /// Those that have views. Ids have none.
    fn operands(&self, node: usize) -> Vec<usize> {
        let mut operands = self.op(node).operands();
        operands.retain(|&operand| self.graph.types[operand].element != Element::Id);
        operands
    }

    pub(super) fn view(&self, node: usize) -> View {
        self.views[node].clone().expect("a node is lowered before its readers")
    }

    pub(super) fn codes(&self, node: usize) -> CodeSpec {
        let Element::Code(codes) = self.graph.types[node].element else {
            unreachable!("the graph is typed")
        };
        codes
    }

    /// If `node` picks products of different vectors out of `x·xᵀ`: the node x, and the place of each
    /// product among those of its interaction.
    fn pairs_of(&self, node: usize) -> Option<(usize, Vec<usize>)> {
        let &Op::Take { x: flat, ref indices, .. } = self.op(node) else { return None };
        let (&Op::Reshape { x: products, .. }, [_]) =
            (self.op(flat), &self.graph.types[flat].shape[..])
        else {
            return None;
        };
        let &Op::MatMul { a: x, b } = self.op(products) else { return None };
        let &[count, dim] = &self.graph.types[x].shape[..] else { return None };
        let squares =
            matches!(*self.op(b), Op::Transpose { x: same, axes: [0, 1] | [1, 0] } if same == x);
        let place = |index: &usize| {
            let (row, column) = (index / count, index % count);
            (row != column).then(|| pairs(row.max(column)) + row.min(column))
        };
        let fits = squares && dim <= abft_core::interaction::MAX_DIM;
        Some((x, indices.iter().map(place).collect::<Option<_>>().filter(|_| fits)?))
    }

    /// If `node` quantizes floats back into the codes that they came from, the node with those.
    pub(super) fn same_codes(&self, node: usize) -> Option<usize> {
        let &Op::Quantize { x, to } = self.op(node) else { return None };
        let &Op::Dequantize { x: codes } = self.op(x) else { return None };
        survive(self.codes(codes), to).then_some(codes)
    }

    /// The node that is the only reader of `node`.
    fn sole_reader(&self, node: usize) -> Option<usize> {
        if let [only] = self.readers[node][..] { only } else { None }
    }

    fn relu_after(&self, node: usize) -> Option<usize> {
        let is_relu = |&it: &usize| matches!(self.op(it), Op::Unary { function: Unary::Relu, .. });
        self.sole_reader(node).filter(is_relu)
    }

    /// If the codes of `node` are only dequantized, rectified and quantized as before, the last of
    /// those three nodes.
    fn relu_on_codes(&self, node: usize) -> Option<usize> {
        let floats =
            self.sole_reader(node).filter(|&it| matches!(self.op(it), Op::Dequantize { .. }))?;
        let last = self.sole_reader(self.relu_after(floats)?)?;
        matches!(*self.op(last), Op::Quantize { to, .. } if survive(self.codes(node), to))
            .then_some(last)
    }

    /// Drafts a layer, with the ReLU and the quantization that alone read it.
    fn layer(&mut self, node: usize, part: usize, x: usize) -> Result<View, Error> {
        let (graph, stored) = (self.graph, self.parts[part].size_bytes());
        let (name, shape) = (&graph.spec.nodes[node].name, &graph.types[node].shape);
        let relu = self.relu_after(node).or_else(|| self.relu_on_codes(node));
        let (site, mut last) = (
            layers::Site { name, part, stored, shape, relu: relu.is_some() },
            relu.unwrap_or(node),
        );
        let input = self.view(x);
        let out = match (&self.parts[part], &graph.spec.nodes[node].op) {
            (Part::Layer(layer), &Op::DynamicLinear { per_row, reduce_range, onnx, .. }) => {
                let key = (x, [per_row, reduce_range, onnx]);
                if !self.quantized.contains_key(&key) {
                    self.quantized
                        .insert(key, self.drafts.quantize_dynamically(name, &input, key.1)?);
                }
                let codes = Codes::Dynamic(&self.quantized[&key]);
                self.drafts.int8_layer(
                    (site, self.kernels),
                    layer,
                    &codes,
                    (Finish::Floats, None),
                )?
            }
            (Part::Layer(layer), &Op::Linear { to, .. }) => {
                let finish = match (to, self.sole_reader(last).map(|next| (next, self.op(next)))) {
                    (Some(_), _) => (Finish::Requantize, to),
                    (None, Some((next, &Op::Quantize { to, .. }))) if !to.divides => {
                        last = next;
                        (Finish::Quantize, Some(to))
                    }
                    (None, _) => (Finish::Floats, None),
                };
                let codes = Codes::Static(&input, self.codes(x));
                self.drafts.int8_layer((site, self.kernels), layer, &codes, finish)?
            }
            _ => self.drafts.float_layer(&site, &input)?,
        };
        let mut fused = node;
        while fused != last {
            fused = self.sole_reader(fused).expect("each fused node alone reads the one before it");
            self.views[fused] = Some(out.clone());
        }
        Ok(out)
    }

    fn interaction(&mut self, name: &str, x: usize) -> Result<View, Error> {
        let (x, shape) = (self.view(x), &self.graph.types[x].shape);
        // Its kernels want the requests apart, which those of a constant are not.
        let is_shared = matches!(x.place.space, CONSTANT | SCALAR);
        let x = if is_shared { self.drafts.copy(name, &x) } else { self.drafts.dense(name, &x) }?;
        let (out, operation) =
            (self.drafts.tensor(4, &[pairs(shape[0])]), format!("interaction of {shape:?}"));
        let text = (operation.as_str(), "checksum, and computed again if in doubt");
        let mut draft = Draft::new(Kind::Interaction, name, text, &out, 1).reading(&[&x]);
        draft.info.multiply_adds = out.len() * shape[1];
        let nanoseconds = out.len() * (shape[1] + 16) / 50;
        self.drafts
            .push(Draft { nanoseconds, ..draft.with_words(&[shape[0] as u32, shape[1] as u32]) })?;
        Ok(out)
    }

    fn lower(&mut self, node: usize) -> Result<View, Error> {
        let graph = self.graph;
        let (name, shape) = (graph.spec.nodes[node].name.as_str(), &graph.types[node].shape[..]);
        if let Some(codes) = self.same_codes(node) {
            return Ok(self.view(codes));
        }
        if let Some((x, places)) = self.pairs_of(node) {
            let all = self.interaction(name, x)?;
            let in_order = places.iter().copied().eq(0..all.len());
            return if in_order { Ok(all) } else { self.drafts.take(name, &all, 0, &places) };
        }
        let op = &graph.spec.nodes[node].op;
        let operands =
            Vec::from_iter(self.operands(node).into_iter().map(|operand| self.view(operand)));
        let (views, drafts) = (Vec::from_iter(&operands), &mut self.drafts);
        let table = |part: usize, mean, from_end| lookups::Site {
            name,
            part,
            stored: self.parts[part].size_bytes(),
            shape,
            mean,
            from_end,
        };
        match *op {
            Op::Input { input } => {
                let pitch = (4 * shape.iter().product::<usize>()) as u32;
                Ok(View::dense(Place { pitch, ..Place::new(INPUT, input) }, 4, shape))
            }
            Op::Constant { part } => Ok(View::dense(Place::new(CONSTANT, part), 4, shape)),
            Op::Scalar { bits } => {
                drafts.scalars.push(bits);
                Ok(View::dense(Place::new(SCALAR, drafts.scalars.len() - 1), 4, shape))
            }

            Op::ToFloats { ids: node } => drafts.ids_to_floats(name, Ids { graph, node }),
            Op::IdConstant { .. }
            | Op::Positions { .. }
            | Op::CombineIds { .. }
            | Op::ToIds { .. } => {
                unreachable!("ids have no readers that need a view")
            }

            Op::Unary { .. } | Op::Binary { .. } | Op::Quantize { .. } | Op::Dequantize { .. } => {
                unreachable!("elementwise nodes are lowered as chains")
            }
            Op::Linear { part, x, .. } | Op::DynamicLinear { part, x, .. } => {
                self.layer(node, part, x)
            }

            Op::Embedding { part, ids: node, from_end } => {
                drafts.embedding(&table(part, false, from_end), Ids { graph, node })
            }
            Op::PaddedBag { part, ids: node, padding, mean, from_end, .. } => {
                let bags = (Ids { graph, node }, views.first().copied());
                drafts.padded_bag(&table(part, mean, from_end), bags, padding)
            }
            Op::JaggedBag { part, bags, feature, weights, padding, mean } => {
                let InputSpec::Bags { ids, .. } = graph.spec.inputs[bags].kind else {
                    unreachable!("the graph is typed")
                };
                let feature = (feature, padding.map(i64::from));
                drafts.jagged_bag(&table(part, mean, false), (ids, bags, weights), feature)
            }

            Op::Reduce { function, axis, .. } => drafts.reduce(name, function, views[0], axis),
            Op::BatchRange { .. } => drafts.batch_range(name, views[0]),
            Op::Softmax { axis, .. } => drafts.softmax(name, views[0], axis),
            Op::MatMul { .. } => drafts.matmul(name, views[0], views[1]),
            Op::Interaction { x } => self.interaction(name, x),
            Op::Attention(attention) => drafts.attention(name, attention, &views, shape),
            Op::Norm(norm) => drafts.norm(name, norm, &views),

            Op::Reshape { .. } => match views[0].reshape(shape) {
                Some(view) => Ok(view),
                None => Ok(View::dense(drafts.copy(name, views[0])?.place, 4, shape)),
            },
            Op::Expand { .. } => Ok(views[0].expand(shape)),
            Op::Transpose { axes, .. } => Ok(views[0].transpose(axes)),
            Op::Slice { axis, start, end, .. } => Ok(views[0].slice(axis, start, end)),
            Op::Take { axis, ref indices, .. } => drafts.take(name, views[0], axis, indices),
            Op::Concat { axis, .. } => drafts.concat(name, &views, axis, shape),
        }
    }
}

/// Whether codes stay the same if they are dequantized and then quantized.
fn survive(from: CodeSpec, to: CodeSpec) -> bool {
    // At these scales, no step of the round trip overflows or loses more than round-off.
    from == to && (1e-30..1e30).contains(&to.scale())
}
