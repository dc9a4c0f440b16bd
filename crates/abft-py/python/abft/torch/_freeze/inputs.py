"""What each tensor of a call is to the model: a row for each request, or a part of jagged bags."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._modules.frozen.signature import Leaves, Tree, subtrees
from .draft import Refused
from .values import Jagged, Place, Value, context, without_values


@dataclass
class Role:
    kind: str = "rows"
    """Or ``"ids"``, ``"weights"``, ``"offsets"``, ``"starts"`` or ``"lengths"`` of jagged bags."""
    features: int = 1

    def rows(self, batch: Any) -> Any:
        """Its first size in a trace, which has offsets for lengths. Jagged ids have any."""
        if self.kind in ("ids", "weights"):
            return None
        bags = batch if self.features == 1 else self.features * batch
        return bags + 1 if self.kind in ("offsets", "lengths") else bags


class Lookup(NamedTuple):
    """A call of a bag, with the positions of the inputs that it reads, or `None` for others."""

    ids: int | None
    offsets: int | None
    weights: int | None
    bags: int
    features: int


def roles_of(tree: Tree, leaves: Leaves, lookups: list[Lookup], read: Container[int]) -> list[Role]:
    """``read`` has the positions of the tensors whose values the model reads."""
    tensors, roles = leaves.tensors, [Role() for _ in leaves.tensors]
    for ids, offsets, weights, bags, features in lookups:
        if ids is None or (
            offsets is None and (tensors[ids].ndim > 1 or len(tensors[ids]) == bags)
        ):
            continue
        for position, kind in (ids, "ids"), (weights, "weights"):
            if position is not None and tensors[position].ndim == 1:
                roles[position] = Role(kind)
        if offsets is not None and tensors[offsets].ndim == 1:
            roles[offsets] = Role("offsets" if len(tensors[offsets]) > bags else "starts", features)
    for each in subtrees(tree):
        for method, child in each.get("keyed", ()):
            roles[child["tensor"]] = Role(
                "ids" if method == "values" else method, len(each["keys"])
            )
    sizes = {
        _requests(tensors[at], it) for at, it in enumerate(roles) if at in read or it.kind != "rows"
    }
    for at, (tensor, role) in enumerate(zip(tensors, roles, strict=True)):
        if (
            tensor.ndim
            and at not in read
            and role.kind == "rows"
            and sizes
            and len(tensor) not in sizes
        ):
            roles[at] = Role("ids")  # It may have any length, which nothing may then depend on.
    return roles


def _requests(tensor: Tensor, role: Role) -> int | None:
    if not tensor.ndim or role.rows(1) is None:
        return None
    return (len(tensor) - (role.kind == "offsets")) // role.features


def batch_of(leaves: Leaves, roles: list[Role]) -> int:
    """The number of requests in the example."""
    first: tuple[str, int] | None = None
    for name, tensor, role in zip(leaves.names, leaves.tensors, roles, strict=True):
        if not tensor.ndim:
            raise Refused(f"{name} has no axes, but each tensor needs a row for each request")
        if (count := _requests(tensor, role)) is not None:
            own = name, count
            if (first := first or own)[1] != own[1]:
                raise Refused(
                    f"{name} is for {own[1]} requests and {first[0]} for {first[1]}, but each "
                    "tensor needs a row for each request, unless it is the jagged input of a bag"
                )
    if first is None:
        raise Refused("it takes no tensor that has a row for each request")
    return first[1]


def examples(leaves: Leaves, roles: list[Role], batch: int) -> list[Tensor]:
    """Tensors for a batch of this size, whose values do not matter."""
    return [
        torch.zeros(role.rows(batch) or 11, *it.shape[1:], dtype=it.dtype, device="cpu")
        for it, role in zip(leaves.tensors, roles, strict=True)
    ]


def symbol(leaves: Leaves, role: Role, slot: int) -> Tensor:
    """What stands for one of the tensors in a translation."""
    now, name, tensor = context(), leaves.names[slot], leaves.tensors[slot]
    if role.kind != "rows":
        about = {"role": role.kind, "features": role.features, "label": name, "slot": slot}
        return Jagged([role.rows(now.batch) or 11], tensor.dtype, **about)  # type: ignore[no-any-return]
    shape, holds = tuple(tensor.shape[1:]), "floats" if tensor.is_floating_point() else "ids"
    if 0 in shape:
        return without_values((now.batch, *shape), tensor.dtype)
    now.draft.step = name
    node = now.draft.node(
        "input", shape, holds, input=now.draft.input(name, {holds: {"shape": shape}}, slot)
    )
    bound = (
        torch.iinfo(tensor.dtype).max
        if holds == "ids" and tensor.dtype is not torch.bool
        else float("inf")
    )
    return Value.of(node, (1, *shape), Place(0), tensor.dtype, bound=bound)
