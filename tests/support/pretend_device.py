"""A pretend CUDA or MPS device. Its tensors live on the CPU with a mark on their storage, and keep a GPU's rules."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_MOVES = {"to", "cpu", "type_as", "as_tensor"}
_BLIND_TO_DEVICES = {"__get__", "__set__", "_parse_to", "_has_compatible_shallow_copy_type", "size", "dim", "__len__"}
_FOLLOW_THEIR_FIRST = {"copy_", "expand_as", "view_as", "reshape_as", "__getitem__", "__setitem__"}


class DeviceFault(BaseException):
    """Not an `Exception`, so that no fallback in the code under test can swallow it."""


def on_device(value):
    return isinstance(value, Tensor) and getattr(value.untyped_storage(), "on_pretend_device", False)


def _is_place(value):
    return isinstance(value, str | torch.device)


class PretendDevice(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device, self.operations = torch.device(kind, 0), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if function == Tensor.device.__get__ and on_device(args[0]):
            return self.device
        if function == Tensor.is_cpu.__get__:
            return not on_device(args[0])
        if function is torch.autograd.grad:  # Each gradient is where its input is.
            gradients = function(*args, **kwargs)
            for gradient, source in zip(gradients, args[1], strict=True):
                gradient.untyped_storage().on_pretend_device = on_device(source)
            return gradients
        if name in _BLIND_TO_DEVICES or function is torch.device:
            return function(*args, **kwargs)
        place = next(filter(_is_place, [kwargs.get("device"), *(args if name == "to" else ())]), None)
        if place is not None and torch.device(place).type == "meta":
            return function(*args, **kwargs)

        leaves = tree_leaves((args, kwargs))
        there = self._result_is_on_device(name, place, args, leaves)
        if place is not None:
            args = ["cpu" if value is place else value for value in args]
            kwargs = {key: "cpu" if value is place else value for key, value in kwargs.items()}
        result = function(*args, **kwargs)
        if name in _MOVES and result is args[0] and on_device(result) != there:
            result = result.clone()
        if there:
            self.operations += 1
            for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
                tensor.untyped_storage().on_pretend_device = True
                if tensor.dtype == torch.float64 and self.device.type == "mps":
                    raise DeviceFault(f"{name} makes float64 on MPS")
        return result

    def _result_is_on_device(self, name, place, args, leaves):
        """Raises where a real device would."""
        # A scalar may be on either side.
        sides = {on_device(leaf) for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim}
        there = any(map(on_device, leaves))
        if place is not None or name == "cpu":
            there = name != "cpu" and torch.device(place).type == self.device.type
        elif name in ("to", "type_as") and len(args) > 1 and isinstance(args[1], Tensor):
            there = on_device(args[1])
        elif name in _FOLLOW_THEIR_FIRST:
            there = on_device(args[0])
            if name.endswith("item__"):
                self._check_indexing(there, *args[1:])
        elif len(sides) > 1 or (there and sides == {False}):
            raise DeviceFault(f"{name} mixes tensors of the CPU and the device")
        if there and (name == "numpy" or any(isinstance(leaf, torch.Generator) for leaf in leaves)):
            raise DeviceFault(f"{name} needs a tensor on the CPU")
        return there

    @staticmethod
    def _check_indexing(there, index, value=None):
        parts = index if isinstance(index, tuple) else (index,)
        if not there and any(on_device(part) and part.ndim for part in parts):
            raise DeviceFault("a tensor on the CPU is indexed by one on the device")
        scatters = any(isinstance(part, list | Tensor) for part in parts)
        if scatters and isinstance(value, Tensor) and value.ndim and on_device(value) != there:
            raise DeviceFault("values are scattered from another device")
