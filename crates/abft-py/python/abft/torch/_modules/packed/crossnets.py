"""TorchRec's cross networks, with a quantized layer in the place of each kernel."""

from typing import Any

import torch
from torch import Tensor, nn


class _Cross(nn.Module):
    """Each step multiplies the input by a function of the state, and adds that to the state."""

    _BIASED: str | None
    """The list whose layers have the bias."""
    _num_layers: int

    def _step(self, layer: int, first: Tensor, state: Tensor) -> Any:
        raise NotImplementedError

    def forward(self, input: Tensor) -> Tensor:
        state = input
        for layer in range(self._num_layers):
            state = self._step(layer, input, state) + state
        return state


class CrossNet(_Cross):
    __module__ = "abft.torch._crossnets"
    _BIASED = "kernels"
    kernels: Any

    def _step(self, layer: int, first: Tensor, state: Tensor) -> Any:
        return first * self.kernels[layer](state)


class LowRankCrossNet(_Cross):
    __module__ = "abft.torch._crossnets"
    _BIASED = "W_kernels"
    V_kernels: Any
    W_kernels: Any

    def _step(self, layer: int, first: Tensor, state: Tensor) -> Any:
        return first * self.W_kernels[layer](self.V_kernels[layer](state))


class VectorCrossNet(_Cross):
    __module__ = "abft.torch._crossnets"
    _BIASED = None
    kernels: Any
    bias: Any

    def _step(self, layer: int, first: Tensor, state: Tensor) -> Any:
        return first * self.kernels[layer](state) + self.bias[layer][:, 0]


class LowRankMixtureCrossNet(_Cross):
    __module__ = "abft.torch._crossnets"
    _BIASED = "U_kernels"
    V_kernels: Any
    C_kernels: Any
    U_kernels: Any
    gates: Any
    _activation: Any

    def _step(self, layer: int, first: Tensor, state: Tensor) -> Any:
        act, kernels = self._activation, (self.V_kernels, self.C_kernels, self.U_kernels)
        chains = zip(*(it[layer] for it in kernels), strict=True)
        experts = [first * up(act(mix(act(down(state))))) for down, mix, up in chains]
        if self.gates is None:
            return experts[0]
        shares = torch.cat([gate(state) for gate in self.gates], 1).softmax(1)
        return (torch.stack(experts, 2) * shares[:, None]).sum(2)
