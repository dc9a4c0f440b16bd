"""Where PyTorch's encoder has two answers."""

import warnings

from torch import nn


def warn_of_padding(module: nn.Module, path: str) -> None:
    """The fast path depends on the masks of the whole batch, so no conversion can follow it."""
    if isinstance(module, nn.TransformerEncoder) and module.use_nested_tensor:
        warnings.warn(
            f"{path or 'the encoder'} may give zeros at padded positions under no_grad, and "
            "converted by abft it gives what it does in training. Scores differ if they read those "
            "positions. To compare, and to end this warning, set its use_nested_tensor to False",
            stacklevel=2,
        )
