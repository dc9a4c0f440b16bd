"""Every private name of PyTorch that abft uses. Look here first when a new release breaks it."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensor as FakeTensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils import _named_member_accessor
from torch.utils import _python_dispatch, _pytree

EXTENSION: Any = torch._C
no_subclasses = torch._C.DisableTorchFunctionSubclass
no_overrides = torch._C.DisableTorchFunction
with_overrides = torch._C._EnableTorchFunction
no_dispatch = torch._C._DisableTorchDispatch
no_transforms = torch._C._DisableFuncTorch
no_view_tracking = torch._C._AutoDispatchBelowADInplaceOrView
inference_mode = torch._C._InferenceMode
push_mode, pop_mode = torch._C._push_on_torch_dispatch_stack, torch._C._pop_torch_dispatch_stack
mode_stack = _python_dispatch._get_current_dispatch_mode_stack
is_functional = torch._is_functional_tensor
DispatchMode = _python_dispatch.TorchDispatchMode
dispatch_modes = torch._C._len_torch_dispatch_stack
has_function_mode = torch._C._is_torch_function_mode_enabled
has_transform = torch._C._are_functorch_transforms_active
has_autocast = torch._C._is_any_autocast_enabled
jit_trace = torch._C._get_tracing_state
is_key_included = torch._C._dispatch_tls_is_dispatch_key_included
PRE_DISPATCH = torch._C.DispatchKey.PreDispatch
fp32_precision = torch._C._get_fp32_precision_getter
has_storage = torch._C._has_storage
to_dlpack = torch._C._to_dlpack
set_versions = torch._C._autograd._unsafe_set_version_counter
swap_contents = torch._C._swap_tensor_impl
swap_member = _named_member_accessor.swap_tensor
LEGACY_LOAD = torch.serialization._legacy_load.__code__
make_wrapper = torch.Tensor._make_wrapper_subclass
per_tensor_quantized = torch._make_per_tensor_quantized_tensor
per_channel_quantized = torch._make_per_channel_quantized_tensor
empty_per_channel_quantized = torch._empty_per_channel_affine_quantized
tree_map_only = _pytree.tree_map_only
tree_leaves, tree_unflatten = _pytree.tree_leaves, _pytree.tree_unflatten
PackageLoader: Any = torch._C._aoti.AOTIModelPackageLoader
PT2E_OPERATORS = "torch.ao.quantization.fx._decomposed"

ATTRIBUTES = {
    "nn.Linear(1, 1)": """_apply _buffers _forward_hooks _forward_hooks_always_called
        _forward_hooks_with_kwargs _forward_pre_hooks _forward_pre_hooks_with_kwargs
        _load_from_state_dict _modules _non_persistent_buffers_set _parameters
        _register_state_dict_hook _save_to_state_dict _state_dict_hooks _version""",
    "torch.ones(1).untyped_storage()": "_cdata",
    "torch.storage": "_share_memory_lock _share_memory_map",
    "torch.autograd.forward_ad": "_current_level",
    "torch.ops.aten.mm.default": "_opname _schema",
    "torch.fx.Graph()": "_codegen",
    "DispatchMode": "_should_skip_dynamo",
    "torch.compiler.assume_constant_result(lambda: 0)": "_dynamo_marked_constant",
    "torch.nested.nested_tensor([torch.ones(1)], layout=torch.jagged)": """_maybe_max_seqlen
        _maybe_min_seqlen _ragged_idx""",
    "torch.ao.nn.quantized.Linear(1, 1)": "_packed_params _weight_bias",
    "torch.ao.nn.quantized.Embedding(1, 1)._packed_params": "_packed_weight",
}
"""The private attributes that abft reads or overrides, under an object that has them."""


def sharded(shards: list[Any], metadata: Any) -> Any:
    from torch.distributed._shard.sharded_tensor.api import ShardedTensorBase

    return ShardedTensorBase._init_from_local_shards_and_global_metadata(shards, metadata)


@contextlib.contextmanager
def quiet_tracers() -> Iterator[None]:
    """One logs each error before it raises it, and the other warns of a call of TorchRec's."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    with contextlib.ExitStack() as stack:
        for name in "torch._subclasses.fake_tensor", "torch.fx._symbolic_trace":
            (logger := logging.getLogger(name)).addFilter(drop)
            stack.callback(logger.removeFilter, drop)
        yield


def fake_mode() -> Any:
    """In it, operators compute only shapes. Writing a number to a real tensor does change it."""
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    return FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv())


def assumptions(sizes: list[Any]) -> tuple[str, Callable[[list[int]], bool]]:
    """What a trace has assumed of some symbolic sizes: as Python code, and as a test of others."""
    shapes = sizes[0].node.shape_env
    code = shapes.produce_guards_expression(sizes) or "True"
    compiled = compile(code, "<guards>", "eval")
    return code, lambda numbers: bool(shapes.evaluate_guards_expression(compiled, numbers))


def decomposition_of(operator: Any) -> Any:
    """The function that defines an operator by simpler ones, if PyTorch has one."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operator)


def unwrapped(value: Any) -> Any:
    """The tensor that holds the values of one of ``torch.func.functionalize``."""
    while isinstance(value, torch.Tensor) and is_functional(value):
        torch._utils._functionalize_sync(value)
        value = torch._from_functional_tensor(value)
    return value


class Mode(DispatchMode):
    """Sees each operator of this thread, on behalf of ``target``."""

    def __init__(self, target: Any) -> None:
        super().__init__()
        self.target = target

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or its first use would import the compiler, which takes seconds."""
        return False
