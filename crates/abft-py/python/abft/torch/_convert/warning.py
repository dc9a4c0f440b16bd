"""What ``protect`` and ``quantize`` say about a model that they did not cover whole."""

from torch import nn
from torch.nn.parameter import is_lazy

from .._core.walk import Modules, own_tensors
from .._export import pt2e
from .._inspect.report import Census, census, kind_of
from .._modules.floats.interaction_arch import InteractionArch
from .._modules.packed.linear import Layer
from .adapters import advice_for
from .adapters.job import Job

_NAMES_SHOWN, _GROUPS_SHOWN = 4, 4


def _is_table(module: nn.Module) -> bool:
    kind = type(module)
    has_rows = hasattr(module, "embedding_dim") or "weights_host" in vars(module)
    return "Embedding" in kind.__name__ and has_rows and not kind.__module__.startswith("torchrec.")


def _layers(module: nn.Module) -> int:
    """A bare matrix counts as a layer."""
    is_packed = hasattr(module, "in_features") and hasattr(module, "_packed_params")
    if is_packed or isinstance(module, Layer | nn.Linear):
        return 1
    own = () if _is_table(module) else (it for _, it in own_tensors(module))
    return sum(isinstance(it, nn.Parameter) and not is_lazy(it) and it.ndim > 1 for it in own)


def _share(left: int, total: int, noun: str) -> str:
    if total == 1:
        return f"its one {noun} is not checked"
    if left == total:
        return f"none of its {total} {noun}s is checked"
    return f"{left} of its {total} {noun}s {'is' if left == 1 else 'are'} not checked"


def _lead(every: Modules, found: Census) -> str:
    parts = []
    for noun, count in ("layer", _layers), ("table", lambda it: int(_is_table(it))):
        if left := sum(map(count, found.left.values())):
            parts.append(_share(left, sum(count(it) for _, it in every), noun))
    if not found.left:
        return "abft found no weights that it can check"
    what = ", and ".join(parts) or "some weights that are in no layer or table are not checked"
    return f"abft left a part of this model unprotected: {what}"


def _groups(found: Census, reasons: dict[str, str]) -> list[str]:
    """A line with the commonest kinds of module, and one for the modules that were refused."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, module in found.left.items():
        groups.setdefault((kind_of(module), reasons.get(name, "")), []).append(name or "the model")
    plain, refused = list[str](), list[str]()
    for (kind, reason), names in sorted(groups.items(), key=lambda it: -len(it[1])):
        more = f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
        text = f"{', '.join(names[:_NAMES_SHOWN])}{more} ({kind}{f': {reason}' if reason else ''})"
        (refused if reason else plain).append(text)
    hidden = sum(len(each[_GROUPS_SHOWN:]) for each in (plain, refused))
    lines = [", ".join(each[:_GROUPS_SHOWN]) for each in (plain, refused) if each]
    lines += [f"{hidden} more kinds, which abft.torch.unprotected(model) lists"] * bool(hidden)
    return [f"  unprotected: {line}" for line in lines]


def _attention(every: Modules) -> list[str]:
    """Other libraries call PyTorch's function, so their modules are known only by their names."""
    kinds = (kind for _, module in every for kind in type(module).__mro__)
    return [
        "Attention is not checked: its two products, its softmax, the norms around it, and any "
        "layer inside PyTorch's fused kernels. abft.torch.freeze checks all of those."
    ] * any(it.__name__.endswith("Attention") for it in kinds)


def warning(every: Modules, reasons: dict[str, str], job: Job) -> str | None:
    found = census(every)
    if found.checked and not found.left:
        return "".join(_attention(every)) or None
    # Rounded down, so that 100% means all.
    total = found.checked + found.unchecked
    share = f"A scrub checks {int(found.share * 1000) / 10}% of {total:,} bytes of weights"
    if not found.checked:
        archs = (it for _, it in every if isinstance(it, InteractionArch))
        verifies = any(it.op.options.check in ("default", "strict") for it in archs)
        share = f"{'Only the interaction' if verifies else 'Nothing'} is protected: it checks 0%"
    names = [name for name in found.left if name not in reasons]
    # The weights of a cross network are in lists below it.
    names += [name.rpartition(".")[0] for name in names]
    wanted = set(names) - set(reasons)
    left = (module for name, module in every if name in wanted)
    advice = dict.fromkeys(tip for module in left for tip in advice_for(module, job))
    if not job.is_lowered and any(pt2e.is_quantized(it) for _, it in every):
        advice = {"abft.torch.lower checks the quantized layers of a PT2E graph": None}
    first = ". ".join([_lead(every, found), share, *advice]) + "."
    last = ["abft.torch.audit(model, *inputs) shows how much of a call is checked."]
    return "\n".join(
        [first, *_groups(found, reasons), *_attention(every), *last * bool(found.left)]
    )
