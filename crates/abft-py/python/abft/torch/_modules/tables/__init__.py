"""Tables that read the rows in PyTorch's tensor: `floats` and `table_batched`.

Both are a `module` with a `lender`, which keeps the checked `operators` on its tensors.
"""
