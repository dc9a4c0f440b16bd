//! Drops all of a graph that no output depends on.

use super::spec::{InputSpec, Spec};

/// Keeps the items that are marked. It gives the new position of each, and the old ones of those kept.
fn keep<T>(items: &mut Vec<T>, marks: &[bool]) -> (Vec<usize>, Vec<usize>) {
    let mut each = marks.iter();
    items.retain(|_| each.next() == Some(&true));
    let kept = Vec::from_iter((0..marks.len()).filter(|&at| marks[at]));
    ((0..marks.len()).map(|at| kept.partition_point(|&it| it < at)).collect(), kept)
}

fn ids_of(kind: &mut InputSpec) -> Option<&mut usize> {
    match kind {
        InputSpec::Bags { ids, .. } | InputSpec::JaggedWeights { ids } => Some(ids),
        _ => None,
    }
}

impl Spec {
    /// Drops the nodes alone. The graph must be valid.
    pub(crate) fn prune_nodes(&mut self) {
        let mut used = vec![false; self.nodes.len()];
        self.outputs.iter().for_each(|output| used[output.node] = true);
        for (at, node) in self.nodes.iter_mut().enumerate().rev() {
            if used[at] {
                node.op.operands_mut().into_iter().for_each(|it| used[*it] = true);
            }
        }
        let (nodes, _) = keep(&mut self.nodes, &used);
        let operands = self.nodes.iter_mut().flat_map(|node| node.op.operands_mut());
        operands.for_each(|it| *it = nodes[*it]);
        self.outputs.iter_mut().for_each(|output| output.node = nodes[output.node]);
    }

    /// Returns the old positions of the inputs that are left, and those of the parts. The graph must
    /// be valid.
    #[doc(hidden)]
    pub fn prune(&mut self) -> [Vec<usize>; 2] {
        self.prune_nodes();
        let [mut inputs, mut parts] =
            [self.inputs.len(), self.parts.len()].map(|len| vec![false; len]);
        for node in &mut self.nodes {
            node.op.inputs_mut().into_iter().for_each(|it| inputs[*it] = true);
            node.op.part_mut().into_iter().for_each(|it| parts[*it] = true);
        }
        for (at, input) in self.inputs.iter_mut().enumerate() {
            if let Some(&mut ids) = ids_of(&mut input.kind) {
                inputs[ids] |= inputs[at];
            }
        }

        let (inputs, kept_inputs) = keep(&mut self.inputs, &inputs);
        let (parts, kept_parts) = keep(&mut self.parts, &parts);
        for node in &mut self.nodes {
            node.op.inputs_mut().into_iter().for_each(|it| *it = inputs[*it]);
            node.op.part_mut().into_iter().for_each(|it| *it = parts[*it]);
        }
        self.inputs
            .iter_mut()
            .filter_map(|it| ids_of(&mut it.kind))
            .for_each(|it| *it = inputs[*it]);
        [kept_inputs, kept_parts]
    }
}
