"""AOTInductor packages, as servers use them."""

import pytest
import torch
from abft.torch import protect, quantize
from test_export import program
from test_process import run
from torch import nn


@pytest.mark.parametrize("convert", [quantize, lambda it: protect(it, floats=True)])
def test_calls_from_threads_and_new_constants(convert, tmp_path):
    model = convert(nn.Sequential(nn.Linear(13, 64), nn.ReLU(), nn.Linear(64, 4)))
    x, path = torch.rand(8, 13), str(tmp_path / "model.pt2")
    with torch.no_grad():
        exported = program(model, x)
        torch._inductor.aoti_compile_and_package(exported, package_path=path)
        weights = {key: it.detach().clone() for key, it in exported.state_dict.items()}
        torch.save((x, model(x), weights), tmp_path / "case.pt")
    # A deadlock on the GIL would stop the tests too, so this has a process of its own.
    script = """
        import sys, torch, abft.torch
        from concurrent.futures import ThreadPoolExecutor
        package = torch._inductor.aoti_load_package(sys.argv[1])
        x, expected, weights = torch.load(sys.argv[2])
        with ThreadPoolExecutor(2) as pool:
            assert all(torch.equal(it, expected) for it in pool.map(package, [x] * 200))
        weights = {key: weights[key] for key in weights.keys() & package.get_constant_fqns()}
        package.load_constants(weights, check_full_update=False)
        assert all(torch.equal(package(x), expected) for _ in range(3))
        if sys.argv[3] == "quantize":  # Its weights are constants that have no names of their own.
            sys.exit()
        weights["0.weight"] += 1
        package.load_constants(weights, check_full_update=False)
        try:
            package(x)
        except RuntimeError as error:
            assert "export it again" in str(error) or "API call failed" in str(error), error
        else:
            sys.exit("other weights passed with the old check words")
    """
    run(script, path, tmp_path / "case.pt", convert.__name__)
