"""Finds the quantized layers and the tables in a graph from ``convert_pt2e``, and replaces them."""

import itertools
import operator
from typing import Any

import torch
from torch import Tensor, fx, nn

import abft

from .._convert.adapters.job import Job
from .._core.tensors import array, floats
from .._modules.packed.lowered import LoweredLinear

_MODES = ("sum", "mean")


def name_of(node: Any) -> str:
    """As in ``aten.linear``, without the overload."""
    is_operator = isinstance(node, fx.Node) and hasattr(node.target, "_schema")
    return str(node.target).rpartition(".")[0] if is_operator else ""


def is_quantized(module: nn.Module) -> bool:
    nodes = module.graph.nodes if isinstance(module, fx.GraphModule) else ()
    return any(name_of(it) == "aten.linear" and _is_dequantized(it.args[1]) for it in nodes)


def _is_dequantized(node: Any) -> bool:
    return name_of(node).startswith("quantized_decomposed.dequantize_per")


def _arguments(node: Any) -> dict[str, Any]:
    schema = node.target._schema.arguments
    defaults = {it.name: it.default_value for it in schema}
    return {**defaults, **dict(zip(defaults, node.args, strict=False)), **node.kwargs}


def _constant(graph: fx.GraphModule, node: Any) -> Any:
    """The value of a node that does not depend on the input."""
    if not isinstance(node, fx.Node):
        return node
    if node.op == "get_attr":
        return operator.attrgetter(node.target)(graph)  # type: ignore[arg-type]
    if node.op != "call_function":
        raise ValueError("its weight or its bias depends on the input")
    args, kwargs = fx.map_arg((node.args, node.kwargs), lambda it: _constant(graph, it))
    return node.target(*args, **kwargs)  # type: ignore[operator]


def _range(node: fx.Node) -> tuple[Any, Any, int]:
    """The scale, zero point and largest code of activations."""
    given = _arguments(node)
    if "per_tensor" not in name_of(node) or given["dtype"] is not torch.uint8 or given["quant_min"]:
        raise ValueError("its activations are not uint8 from 0 up, with one scale")
    if given.get("out_dtype") not in (None, torch.float32):
        raise ValueError(f"its activations are dequantized to {given['out_dtype']}")
    return given["scale"], given["zero_point"], given["quant_max"]


def _input(node: Any) -> tuple[fx.Node, float, int, int, bool]:
    """What a layer reads, with its scale, zero point and largest code, and if those are dynamic."""
    if not _is_dequantized(node):
        raise ValueError("its activations are not quantized")
    (scale, zero_point, top), source = _range(node), node.args[0]
    is_quantizer = name_of(source) == "quantized_decomposed.quantize_per_tensor"
    if is_quantizer and _range(source) == (scale, zero_point, top):
        if getattr(source.args[0].meta.get("val"), "dtype", torch.float32) is torch.float32:
            source = source.args[0]
    if not isinstance(scale, fx.Node):
        return source, scale, zero_point, top, False
    chooser: Any = scale.args[0] if scale.target is operator.getitem else None
    is_chosen = name_of(chooser) == "quantized_decomposed.choose_qparams"
    if not is_chosen or chooser.args[:3] != (source, 0, top):
        raise ValueError("the scale of its activations is not from choose_qparams")
    return source, chooser.args[3], 0, top, True


def _only_user(node: fx.Node, *names: str) -> fx.Node | None:
    return next((it for it in node.users if len(node.users) == 1 and name_of(it) in names), None)


def _operator(graph: fx.GraphModule, node: fx.Node, relu: bool, job: Job) -> abft.Linear:
    given, bias = _arguments(node.args[1]), _constant(graph, _arguments(node)["bias"])
    scale, zero_point = (given.get(it, given.get(f"{it}s")) for it in ("scale", "zero_point"))
    codes, scale, zero_point = (_constant(graph, it) for it in (given["input"], scale, zero_point))
    is_by_output = given.get("axis", 0) in (0, -2) and "group" not in name_of(node.args[1])
    if codes.ndim != 2 or codes.dtype not in (torch.int8, torch.uint8) or not is_by_output:
        raise ValueError("its weights are not 8-bit, with a scale for each output or for all")
    scale = floats(scale) if isinstance(scale, Tensor) else scale
    zero_point = array(zero_point) if isinstance(zero_point, Tensor) else zero_point or 0
    how: Any = {"scale": scale, "zero_point": zero_point, "relu": relu, "options": job.options}
    return abft.Linear(array(codes), bias=None if bias is None else floats(bias), **how)


def _place(graph: fx.GraphModule, node: fx.Node, module: nn.Module, kind: str) -> str:
    """Adds a module under the name that the node's own had, as far as that is free."""
    stack = [path for path, _ in node.meta.get("nn_module_stack", {}).values()]
    wanted = f"{stack[-1] if stack else ''}.{kind}".lstrip(".")
    taken = dict(graph.named_modules(remove_duplicate=False))
    names = (wanted + f"_{n}" * bool(n) for n in itertools.count())
    path = next(it for it in names if it not in taken)
    if not graph.add_submodule(path, module):
        graph.add_submodule(path := f"{kind}_{node.name}", module)
    return path


def _lower_layer(graph: fx.GraphModule, node: fx.Node, job: Job) -> None:
    source, scale, zero_point, top, is_dynamic = _input(node.args[0])
    relu = _only_user(node, "aten.relu", "aten.relu_")
    last, scales, codes = relu or node, [scale], [zero_point, top]
    if quantizer := _only_user(last, "quantized_decomposed.quantize_per_tensor"):
        given = _arguments(quantizer)
        is_unsigned = given["dtype"] is torch.uint8 and not given["quant_min"]
        if is_unsigned and isinstance(given["scale"], float):
            last, scales = quantizer, [scale, given["scale"]]
            codes += [given["zero_point"], given["quant_max"]]
    layer = LoweredLinear(_operator(graph, node, relu is not None, job), scales, codes, is_dynamic)
    layer.op.name = path = _place(graph, node, layer, "lowered")
    with graph.graph.inserting_before(node):
        call = graph.graph.call_module(path, (source,))
    call.meta = dict(last.meta)
    last.replace_all_uses_with(call)
    for each in dict.fromkeys([last, relu or node, node]):
        graph.graph.erase_node(each)


def _lower_table(graph: fx.GraphModule, node: fx.Node, job: Job) -> None:
    given, is_bag = _arguments(node), "bag" in name_of(node)
    weight = _constant(graph, given["weight"]) if given["weight"].op == "get_attr" else None
    if not isinstance(weight, nn.Parameter):
        raise ValueError("its table is not a parameter")
    if any(name_of(it) == "aten.embedding_renorm_" for it in given["weight"].users):
        raise ValueError("it has a max_norm")
    table: nn.Module
    inputs: tuple[Any, ...]
    rows, dim = weight.shape
    with torch.device("meta"):
        if not is_bag:
            table, inputs, results = nn.Embedding(rows, dim), (given["indices"],), [node]
        else:
            results = [it for it in node.users if it.users]
            if given["mode"] >= len(_MODES) or any(it.args[1:] != (0,) for it in results):
                raise ValueError("it does more than sum or average")
            settings: Any = {key: given.get(key) for key in ("include_last_offset", "padding_idx")}
            table = nn.EmbeddingBag(rows, dim, mode=_MODES[given["mode"]], **settings)
            inputs = given["indices"], given["offsets"], given["per_sample_weights"]
    table.weight = weight
    path = given["weight"].target.rpartition(".")[0]
    owner = graph.get_submodule(path)
    if path and type(owner) is nn.Module and list(owner.state_dict()) == ["weight"]:
        graph.set_submodule(path, table)  # It keeps its key in a state_dict.
    else:
        path = _place(graph, node, table, "table")
    with graph.graph.inserting_before(node):
        call = graph.graph.call_module(path, inputs)
    for each in results:
        each.replace_all_uses_with(call)
    for each in [*node.users, node]:
        graph.graph.erase_node(each)


def _spell_out(graph: fx.GraphModule, node: fx.Node) -> None:
    """The same arithmetic in ATen's operators, which will outlast those of ``torch.ao``."""
    given, aten = _arguments(node), torch.ops.aten
    x, scale, zero_point = node.args[0], given["scale"], given["zero_point"]
    if not isinstance(scale, float):
        return
    steps: list[tuple[Any, ...]] = [(aten.to.dtype, given.get("out_dtype") or torch.float32)]
    if _is_dequantized(node):
        steps += [(aten.sub.Tensor, zero_point), (aten.mul.Tensor, scale)]
    else:
        limits = aten.clamp.default, given["quant_min"], given["quant_max"]
        steps += [(aten.mul.Tensor, 1.0 / scale), (aten.round.default,)]
        steps += [(aten.add.Tensor, zero_point), limits, (aten.to.dtype, given["dtype"])]
    with graph.graph.inserting_before(node):
        for function, *arguments in steps:
            x = graph.graph.call_function(function, (x, *arguments))
    node.replace_all_uses_with(x)  # type: ignore[arg-type]
    graph.graph.erase_node(node)


def _tidy(graph: fx.GraphModule, before: set[str]) -> None:
    """Drops what only the replaced nodes used, and the float weights that quantizing left."""
    for node in reversed(graph.graph.nodes):
        is_pure = node.op == "get_attr" or node.target is operator.getitem
        if not node.users and (is_pure or name_of(node).startswith("quantized_decomposed.")):
            graph.graph.erase_node(node)
    used = [str(it.target) for it in graph.graph.nodes if it.op in ("get_attr", "call_module")]
    for path in before:
        if not any(path == it or path.startswith(f"{it}.") for it in used):
            owner, _, name = path.rpartition(".")
            delattr(graph.get_submodule(owner), name)


def convert(graph: fx.GraphModule, job: Job) -> dict[str, str]:
    """Gives the reason for each layer or table that is left, by the name of its node."""
    reasons = {}
    for node in list(graph.graph.nodes):
        try:
            if name_of(node) == "aten.linear" and _is_dequantized(node.args[1]):
                _lower_layer(graph, node, job)
            elif name_of(node) in ("aten.embedding", "aten.embedding_bag"):
                _lower_table(graph, node, job)
        except ValueError as error:
            reasons[node.name] = str(error)
    listings = graph.named_parameters, graph.named_buffers
    _tidy(graph, {path for named in listings for path, _ in named(remove_duplicate=False)})
    for node in list(graph.graph.nodes):
        is_left = any(name_of(it) == "aten.linear" for it in node.users)
        kind = name_of(node)
        if kind.endswith("quantize_per_tensor") and "decomposed" in kind and not is_left:
            _spell_out(graph, node)
    graph.recompile()
    return reasons


def other_parameters(graph: fx.GraphModule) -> set[int]:
    """The ids of the parameters that only a table reads, or an operator that nothing verifies."""
    others = "conv norm lstm gru rnn embedding attention quantize bilinear".split()
    nodes = [it for it in graph.graph.nodes if it.op == "get_attr"]
    left = {id(it) for it in graph.parameters()} - {id(_constant(graph, it)) for it in nodes}
    for node in nodes:
        if any(word in name_of(user) for user in node.users for word in others):
            left.add(id(_constant(graph, node)))
    return left
