"""Copies of a model that can be traced. They share its weights, and the model stays as it is."""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import abft
from abft._faults import found_fault

from .. import _torch_private as private
from .._convert.adapters import torchao, torchrec
from .._convert.adapters.job import Job
from .._convert.replace import HOOK_FLAGS, HOOKS
from .._core.walk import UNUSED, Modules
from .._modules.base import ProtectedModule
from .._modules.floats.checked import Checked
from .._modules.floats.interaction_arch import InteractionArch
from .._modules.floats.parameters import FloatLinear
from .._modules.frozen.convert import same_bits
from .._modules.frozen.module import Frozen
from .._modules.packed.linear import Linear
from .._modules.tables.floats import FloatEmbedding, FloatEmbeddingBag
from .._modules.tables.module import KeptModule
from . import stand_ins
from .translate import Refusal
from .values import Makers

Dequantize = Callable[[], tuple[Tensor, Tensor | None]]
"""Gives a layer's weight and bias in floats."""

_CLASSES = {
    FloatLinear: nn.Linear,
    FloatEmbedding: nn.Embedding,
    FloatEmbeddingBag: nn.EmbeddingBag,
    Linear: stand_ins.StaticLinear,
    nn.TransformerEncoder: stand_ins.Encoder,
    nn.TransformerDecoder: stand_ins.Decoder,
}
# The modules of `torch.ao` that hold no packed weights, and call only what can be traced.
_TRACEABLE = "DeQuantize Dropout FloatFunctional FXFloatFunctional QFunctional LeakyReLU".split()


def uncompiled(module: Any) -> Any:
    """The module that ``torch.compile`` has wrapped, or else ``module``."""
    return dict(getattr(module, "_modules", {}).items()).get("_orig_mod", module)


class Twins:
    def __init__(self, found: Modules) -> None:
        self._root, self._job = found[0][1], Job("freeze", set(), abft.Options())
        self.makers: Makers = {}
        self.refusals: list[Refusal] = []
        self._stand_ins: dict[int, nn.Module] = {}
        self._dequantized: list[tuple[str, nn.Linear, Dequantize]] = []
        inside: set[int] = set()
        for path, module in found:
            try:
                if id(module) in inside or (new := self._stand_in(module, path)) is None:
                    continue
                self._stand_ins[id(module)] = new
            except (ValueError, IndexError) as error:
                if "cannot allocate" in str(error):
                    raise
                self.refusals.append(Refusal(type(module).__name__, path, str(error)))
            inside.update(map(id, [*module.modules(), *vars(module).get("_emb_modules", ())]))

    def _stand_in(self, module: Any, path: str) -> nn.Module | None:
        kind = type(module)
        if isinstance(module, Frozen | torch.jit.ScriptModule):
            raise ValueError("it cannot be traced: freeze the model that it was made from")
        if isinstance(module, InteractionArch):
            return module.inner
        if (kind.__module__, kind.__name__) == (
            "torchrec.quant.embedding_modules",
            "EmbeddingBagCollection",
        ):
            return stand_ins.QuantizedCollection(module, self.makers)
        if torchrec.is_table_batched(module) or (
            isinstance(module, ProtectedModule) and hasattr(module, "weights_host")
        ):
            return stand_ins.Batched(
                module, stand_ins.tables_of(module, self.makers), list(module.feature_table_map)
            )
        if torchao.accepts(module):
            return self._for_torchao(module, path)
        is_quantized = (
            kind.__module__.startswith("torch.ao.nn.") and ".quantized" in kind.__module__
        )
        return (
            self._for_torch_ao(module, path)
            if is_quantized and kind.__name__ not in _TRACEABLE
            else None
        )

    def _float_layer(self, path: str, dequantize: Dequantize) -> nn.Linear:
        """For a layer whose weights alone are quantized. PyTorch computes that in floats too."""
        layer: Any = nn.Linear(1, 1, device="meta")
        layer.weight, layer.bias = (
            it if it is None else nn.Parameter(it.detach()) for it in dequantize()
        )
        layer.out_features, layer.in_features = layer.weight.shape
        self._dequantized.append((path, layer, dequantize))
        return layer  # type: ignore[no-any-return]

    def verify(self) -> None:
        """Dequantizes each such layer again, since all translations read the same floats."""
        for path, layer, dequantize in self._dequantized:
            pairs = zip((layer.weight, layer.bias), dequantize(), strict=True)
            if not all(a is None or same_bits(a, b) for a, b in pairs):  # type: ignore[arg-type]
                raise found_fault("Model", "parameters", "unknown", f"two copies of {path} differ")

    def _for_torchao(self, module: Any, path: str) -> nn.Module:
        if module.weight.act_quant_kwargs is None and module.weight.act_pre_scale is None:
            return self._float_layer(path, lambda: (module.weight.dequantize(), module.bias))
        return torchao.convert(module, path, self._job)

    def _for_torch_ao(self, module: Any, path: str) -> nn.Module:
        from .._convert.adapters import torch_ao

        if type(module).__name__ == "Quantize":
            return stand_ins.Quantize(float(module.scale), int(module.zero_point), module.dtype)
        if torch_ao.accepts(module):
            twin = torch_ao.convert(module, path, self._job)
            if isinstance(table := twin.op, abft.EmbeddingBag):
                self.makers[table] = lambda: table._native
            return twin  # type: ignore[no-any-return]
        if type(module).__name__ == "Linear" and module._packed_params.dtype is torch.float16:
            return self._float_layer(path, module._weight_bias)
        raise ValueError("no checked step computes this quantized module")

    def make(self) -> nn.Module:
        """A new copy, since a trace may leave fake tensors in the one that it runs."""
        twin: nn.Module = self._copy(self._root, {})
        return twin

    def _copy(self, value: Any, made: dict[int, Any]) -> Any:
        if id(value) in made:
            return made[id(value)]
        if isinstance(value, nn.Module):
            return self._module(value, made)
        # An export would ask for the gradients of a weight that was made in inference mode.
        if type(value) is Checked or (type(value) is nn.Parameter and value.is_inference()):
            with private.no_subclasses():
                new: Any = nn.Parameter(value.detach(), requires_grad=False)
            vars(new).update({key: it for key, it in vars(value).items() if key != "_abft"})
            return made.setdefault(id(value), new)
        if isinstance(value, types.MethodType) and isinstance(value.__self__, nn.Module):
            owner = self._copy(value.__self__, made)
            is_same = type(owner) is type(value.__self__)
            return (
                types.MethodType(value.__func__, owner)
                if is_same
                else getattr(owner, value.__name__, value)
            )
        if type(value) is tuple:
            return tuple(self._copy(it, made) for it in value)
        if type(value).__module__ in ("builtins", "collections") and isinstance(value, list | dict):
            new = made[id(value)] = copy.copy(value)
            for key, each in list(value.items() if isinstance(value, dict) else enumerate(value)):
                new[key] = self._copy(each, made)
            return new
        return value

    def _module(self, module: nn.Module, made: dict[int, Any]) -> nn.Module:
        if (inner := uncompiled(module)) is not module:
            return self._copy(inner, made)  # type: ignore[no-any-return]
        source = self._stand_ins.get(id(module), module)
        kind: Any = _CLASSES.get(type(source), type(source))
        twin = made[id(module)] = object.__new__(kind)
        # Whatever the model does when it is saved, an export must not set it off.
        state = {
            **vars(source),
            "_state_dict_hooks": {},
            "_state_dict_pre_hooks": {},
            "_travels": False,
        }
        state.update({it: vars(module)[it] for it in (*HOOKS, *HOOK_FLAGS)})
        state["_parameters"] = dict(source._parameters.items())
        gone = {*UNUSED, "_load_from_state_dict", "_compiled_call_impl"}
        if isinstance(source, KeptModule):
            gone |= {"_handle", "_target"}
        vars(twin).update(
            {key: self._copy(it, made) for key, it in state.items() if key not in gone}
        )
        made[id(state)] = state  # Or the ids of its entries could be used again.
        if isinstance(source, ProtectedModule):
            vars(twin)["_save_to_state_dict"] = functools.partial(
                nn.Module._save_to_state_dict, twin
            )
        return twin  # type: ignore[no-any-return]
