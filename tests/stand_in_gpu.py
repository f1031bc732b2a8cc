"""A device written in Python, which stands in for a CUDA GPU.

Its tensors hold a CPU tensor. Like a GPU's, they refuse to meet a plain tensor or NumPy, draw other random numbers than
the CPU for one seed, and can run out of memory. A backend cannot be removed again, so call `install` in a new process.
"""

import math
import sys
from contextlib import contextmanager

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME = "standin"
aten = torch.ops.aten


class Backend(_DummyBackendModule):
    """What torch finds as `torch.standin`."""

    generator = torch.Generator()
    capacity = math.inf  # the most numbers in one result
    is_supported = True  # by this build of torch

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed + 1)

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend = Backend()


@contextmanager
def own_random_numbers():
    of_the_cpu = torch.get_rng_state()
    torch.set_rng_state(backend.get_rng_state())
    try:
        yield
    finally:
        backend.set_rng_state(torch.get_rng_state())
        torch.set_rng_state(of_the_cpu)


def refuse_plain_tensors(operation, values):
    """A GPU lets in only single numbers, and positions to index with."""
    if operation in (aten.index.Tensor, aten.index_put_.default) and isinstance(values[0], OnDevice):
        values = [values[0], *values[2:]]
    if any(isinstance(leaf, torch.Tensor) and leaf.is_cpu and leaf.ndim for leaf in tree_leaves(values)):
        raise RuntimeError(f"{operation}: expected all tensors to be on the same device")


def run(operation, *arguments, **keywords):
    """Do the operation on the held tensors."""
    if not backend.is_supported:
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore.")
    if operation is not aten.copy_.default:
        refuse_plain_tensors(operation, [*arguments, *keywords.values()])
    leaves_device = keywords.get("device") == torch.device("cpu")
    if keywords.get("device"):
        keywords["device"] = torch.device("cpu")
    plain, plain_keywords = tree_map_only(OnDevice, lambda tensor: tensor.held, (arguments, keywords))
    if torch.Tag.nondeterministic_seeded in operation.tags and not leaves_device:
        with own_random_numbers():
            result = operation(*plain, **plain_keywords)
    else:
        result = operation(*plain, **plain_keywords)
    if leaves_device:
        return result
    if plain and result is plain[0]:  # changed in place
        return arguments[0]
    if isinstance(result, torch.Tensor) and not operation.is_view and result.numel() > backend.capacity:
        raise torch.OutOfMemoryError("CUDA out of memory.")
    return tree_map_only(torch.Tensor, OnDevice, result)


class OnDevice(torch.Tensor):
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=f"{NAME}:0", **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **(kwargs or {}))

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunctionSubclass():
            if function not in (torch.lstm, torch.lstm_cell, torch.gru):
                return function(*args, **(kwargs or {}))
            # Off the CPU these call fused kernels, which the CPU lacks.
            refuse_plain_tensors(function, args)
            result = function(*tree_map_only(OnDevice, torch.Tensor.cpu, args))
            return tree_map(lambda tensor: tensor.to(NAME), result)

    def tolist(self):
        return self.held.tolist()


def copy_from(source, destination, non_blocking=False):
    destination.held.copy_(source)
    return destination


_library = torch.library.Library("aten", "IMPL")  # its kernels last as long as it does


def install():
    """Register the device, and let the package find it where it looks for CUDA."""
    from retail_nbdev.neural import devices

    _setup_privateuseone_for_python_backend(NAME, backend)
    sys.modules[f"torch.{NAME}"] = backend
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    makers = [aten.empty.memory_format, aten.empty_strided.default]
    makers += [aten.arange.default, aten.arange.start, aten.arange.start_step]
    for maker in makers:
        _library.impl(maker, lambda *args, maker=maker, **kwargs: run(maker, *args, **kwargs), "PrivateUse1")
    _library.impl("_copy_from", copy_from, "PrivateUse1")
    devices._listed = lambda kind: torch.device(NAME) if kind == "cuda" else None
