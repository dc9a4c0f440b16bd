//! What a session checks, and what it leaves to other providers.

use crate::onnx::{Declarations, Dim, Graph, Node};
use crate::partition::Partition;
use serde::Serialize;
use std::collections::HashMap;
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Unchecked {
    pub name: String,
    pub operator: String,
    pub reason: String,
    pub multiply_adds: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Coverage {
    pub checked_nodes: usize,
    pub checked_multiply_adds: f64,
    pub unchecked: Vec<Unchecked>,
    /// Whether the checks are off, so that not even our nodes are checked.
    pub is_off: bool,
}

/// An estimate of a node's multiply-adds, with every free size taken as 1. A value that is read from a
/// table counts as one, and a subgraph as one round.
fn multiply_adds(graph: &Graph<'_>, declared: &Declarations, node: &Node<'_>) -> f64 {
    let shape =
        |name: Option<&String>| match name.map(|it| (graph.constants.get(it), declared.get(it))) {
            Some((Some(array), _)) => array.shape.iter().map(|&it| it as f64).collect(),
            Some((_, Some(it))) => it
                .dims
                .iter()
                .map(|dim| if let &Dim::Fixed(size) = dim { size as f64 } else { 1.0 })
                .collect(),
            _ => Vec::<f64>::new(),
        };
    let (input, output) = (|at: usize| shape(node.inputs.get(at)), shape(node.outputs.first()));
    let (len, operator) = (|shape: &[f64]| shape.iter().product::<f64>(), &node.operator);
    let weights =
        input(if operator.contains("QLinear") || operator.contains("QGemm") { 3 } else { 1 });
    if operator.contains("MatMul") || operator.contains("Gemm") {
        let depth = input(0).last().copied().unwrap_or(1.0);
        return (len(&output) * depth).max(len(&weights));
    }
    if operator.contains("Conv") {
        return (len(&output) * len(weights.get(1..).unwrap_or_default())).max(len(&weights));
    }
    if operator == "Gather" {
        return if input(0).len() > 1 && !graph.constants.contains_key(&node.inputs[1]) {
            len(&output)
        } else {
            0.0
        };
    }
    if ["Einsum", "Attention", "LSTM", "GRU", "RNN"].iter().any(|it| operator.contains(it)) {
        return (0..node.inputs.len()).map(|at| len(&input(at))).sum();
    }
    node.subgraphs()
        .flat_map(|it| it.nodes.iter().map(|node| multiply_adds(it, &it.declared, node)))
        .sum()
}

impl Coverage {
    /// Adds our nodes of a graph, and lists its others, with the first causes first. ONNX Runtime may show
    /// a graph again after it has expanded some functions. The nodes that we took before are then fused,
    /// under the name `provider`.
    pub fn with(&self, graph: &Graph<'_>, partition: &Partition, provider: &str) -> Self {
        let work = |at: usize| multiply_adds(graph, &partition.declared, &graph.nodes[at]);
        let earlier = HashMap::<_, _>::from_iter(self.unchecked.iter().map(|it| (&it.name, it)));
        let others = partition.declined.iter().filter(|it| graph.nodes[it.0].provider != provider);
        let unchecked = others.map(|&(at, ref why)| {
            let Node { name, operator, .. } = &graph.nodes[at];
            let reason = earlier.get(name).map_or(&why.0, |it| &it.reason).clone();
            Unchecked {
                name: name.clone(),
                operator: operator.clone(),
                reason,
                multiply_adds: work(at),
            }
        });
        let ours = partition.groups.iter().flatten();
        Self {
            checked_nodes: self.checked_nodes + ours.clone().count(),
            checked_multiply_adds: self.checked_multiply_adds
                + ours.map(|&at| work(at)).sum::<f64>(),
            unchecked: unchecked.collect(),
            is_off: self.is_off,
        }
    }
}

/// One line.
impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 8;
        let (count, left) = (self.checked_nodes, self.unchecked.len());
        if self.is_off {
            return f.write_str("abft checks nothing, since its option check is off");
        }
        if left == 0 {
            return write!(f, "abft checks all {count} nodes");
        }
        let work = self.unchecked.iter().fold(0.0, |sum, it| sum + it.multiply_adds);
        // Rounded up, so that 0% means none.
        let share = (1000.0 * work / (work + self.checked_multiply_adds).max(1.0)).ceil() / 10.0;
        write!(
            f,
            "abft leaves {left} of {} nodes unchecked, with {share}% of the multiply-adds",
            count + left
        )?;
        for (at, Unchecked { name, operator, reason, .. }) in
            self.unchecked.iter().take(SHOWN).enumerate()
        {
            write!(
                f,
                "{} {name:?} ({}): {reason}",
                if at == 0 { ':' } else { ';' },
                operator.escape_debug()
            )?;
        }
        if left > SHOWN { write!(f, "; and {} more", left - SHOWN) } else { Ok(()) }
    }
}
