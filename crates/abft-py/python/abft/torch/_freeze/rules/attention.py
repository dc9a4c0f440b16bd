"""Fused attention. Where it is written out, ``abft-model`` recognizes it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..draft import MAX_RANK, Refused, bits_of
from ..values import MIXES, Value, aligned, context, in_few_axes, joint, node_of, require_floats
from .functions import TRAINS
from .registry import rule


def _attend(operands: list[Tensor], scale: float | None, is_causal: bool) -> Value:
    """``operands`` are q, k, v, and perhaps what is added to the logits."""
    for each in operands:
        require_floats(each.dtype, each)
    # As shapes of [..., queries, keys, depth, width], they broadcast.
    new_axes = (-3, -1), (-4, -1), (-4, -2), (-2, -1)
    spread = []
    for each, (first, second) in zip(operands, new_axes, strict=False):
        spread.append(each.unsqueeze(first + 1).unsqueeze(second))
    found, owns, place = aligned(spread)
    own, draft = joint(owns), context().draft
    if place.axis >= len(own) - 4:
        raise Refused(MIXES)
    heads = in_few_axes([it[:-4] for it in owns], MAX_RANK - 2)
    nodes = [
        draft.reshape(
            node_of(each, "floats"), (*outer, *(shape[at] for at in range(-4, 0) if at not in new))
        )
        for each, outer, shape, new in zip(found, heads, owns, new_axes, strict=False)
    ]
    fields = dict(zip(("q", "k", "v", "bias"), (*nodes, None), strict=False))
    scale, matrix = 1 / math.sqrt(own[-2]) if scale is None else scale, (own[-4], own[-1])
    how = {"keep": None, "scale_bits": bits_of(scale), "causal": is_causal, "zeros": "if_masked"}
    node = draft.node("attention", (*joint(heads[:3]), *matrix), **fields, **how)
    return Value.of(node, (*own[:-4], *matrix), place, torch.float32)


@rule("scaled_dot_product_attention")
def _attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None,
    dropout: float,
    is_causal: bool,
    scale: float | None = None,
    **_: Any,
) -> Tensor:
    if dropout:
        raise Refused(TRAINS)
    if mask is not None and mask.dtype is torch.bool:
        mask = torch.where(mask, 0.0, -math.inf)
    masks = [] if mask is None else [mask[(None,) * (q.ndim - mask.ndim)]]
    if q.ndim < 4 or k.shape[-3] in (1, q.shape[-3]):
        return _attend([q, k, v, *masks], scale, is_causal)
    # Each group of heads shares its keys and values.
    grouped = [it.unflatten(-3, (min(k.shape[-3], it.shape[-3]), -1)) for it in (q, k, v, *masks)]
    return _attend(grouped, scale, is_causal).flatten(-4, -3)


@rule("_scaled_dot_product_flash_attention_for_cpu")
def _flash(q: Tensor, k: Tensor, v: Tensor, dropout: float, is_causal: bool, **how: Any) -> Any:
    return _attention(q, k, v, how.get("attn_mask"), dropout, is_causal, how.get("scale")), None


@rule("_safe_softmax")
def _safe_softmax(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    return x.softmax(dim, dtype).masked_fill(x.amax(dim, keepdim=True) == -math.inf, 0)
