"""Check words beside PyTorch's tensors. They belong to the memory, and not to a module.

`extent` says which bytes a tensor has, and the `guard` of a storage has their words. Only `writes`
renews those. A `hold` follows one tensor as it is moved or replaced, for a `follower`. `keeper`
watches saving and loading.
"""
