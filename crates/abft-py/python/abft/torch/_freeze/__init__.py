"""From a PyTorch model to an `abft.Model`. `freeze` is the way in.

`twins` makes a copy of the model that can be traced, and `trace` exports it. `translate` runs that
graph on `values`, which stand for tensors, and each of the `rules` adds one operator's nodes to the
`draft`. `lengths` merges those of several lengths, and `assemble` then copies the weights.
"""
