"""``nn.MultiheadAttention`` with int8 layers in place of its four matrices."""

import math

import torch
from torch import Tensor, nn


def _as_bias(mask: Tensor, like: Tensor) -> Tensor:
    """What is added to the logits. In a mask of truth values, true hides a key."""
    if mask.is_floating_point():
        return mask
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)


class MultiheadAttention(nn.MultiheadAttention):
    """Calls ``q_proj``, ``k_proj``, ``v_proj`` and ``out_proj``, which are quantized and checked.

    The attention between them is PyTorch's own, and is checked only after `freeze`.
    """

    __module__ = "abft.torch"
    q_proj: nn.Module
    k_proj: nn.Module
    v_proj: nn.Module

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """As PyTorch's, where ``is_causal`` only says what ``attn_mask`` is."""
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is a hint, and needs an attn_mask")
        is_batched = query.ndim == 3
        turns = is_batched and not self.batch_first

        def by_head(x: Tensor) -> Tensor:
            x = x.transpose(0, 1) if turns else x
            return torch.unflatten(x, -1, (self.num_heads, self.head_dim)).transpose(-3, -2)

        q, k, v = map(by_head, (self.q_proj(query), self.k_proj(key), self.v_proj(value)))
        bias = None if attn_mask is None else _as_bias(attn_mask, q)
        if bias is not None and bias.ndim == 3 and is_batched:
            bias = bias.unflatten(0, (-1, self.num_heads))
        if key_padding_mask is not None:
            padding = _as_bias(key_padding_mask, q)[..., None, None, :]
            bias = padding if bias is None else bias + padding
        dropout, weights = self.dropout * self.training, None
        if need_weights:
            logits = q @ k.mT / math.sqrt(self.head_dim)
            weights = (logits if bias is None else logits + bias).softmax(-1)
            mixed = (weights := nn.functional.dropout(weights, dropout, self.training)) @ v
            weights = weights.mean(-3) if average_attn_weights else weights
        else:
            mixed = nn.functional.scaled_dot_product_attention(q, k, v, bias, dropout)
        result = self.out_proj(mixed.transpose(-3, -2).flatten(-2))
        return result.transpose(0, 1) if turns else result, weights
