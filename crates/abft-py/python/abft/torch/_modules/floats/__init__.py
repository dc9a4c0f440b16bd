"""Modules in which PyTorch computes, and abft verifies the result.

TorchRec's interaction is in `interaction_arch` and `verifier`. Float layers, from the bottom up:

- `precision`: whether PyTorch may compute with fewer bits than a type has.
- `products`: any call of ``linear``, ``matmul``, ``einsum`` and the like, as matrix products.
- `weight`: a parameter's check words, and the checksums that are derived from them.
- `check`: runs a product or another operator on a weight, and verifies it.
- `checked`: the tensor classes that catch such calls, and `traced`, their operators in a graph.
- `parameters`: the modules that have such parameters.
"""
