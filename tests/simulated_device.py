"""A device that exists only in Python, to catch without a GPU the mistakes that a GPU would punish.

Its tensors wrap CPU tensors. As on CUDA, an operation refuses a mix of devices, apart from CPU scalars and indices, and
NumPy cannot read them. It counts the times that the host has to wait for data. It says nothing about speed.

A device cannot be unregistered, so tests reach it through `on_simulated_device`, which uses a process of its own.
"""

import pickle
import runpy
import traceback
from collections import Counter
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration

from tests.processes import start

NAME = "simulated"
host_copies = Counter()  # By the line of rrisk that caused them.

aten = torch.ops.aten
_PACKAGE = str(Path(__file__).parents[1] / "rrisk")
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host waits for these, as it needs their answer or its size.
_WAITING = {
    *(aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.allclose, aten.nonzero),
    *(aten.masked_select, aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.bincount),
}
_libraries = []


def on_simulated_device(function, folder):
    """What the module-level `function()` returns in a new process that has the device."""
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device in Python")
    output = folder / "simulated.pickle"
    process = start(_call, function.__code__.co_filename, function.__name__, output)
    process.join(480)
    process.kill()
    assert process.exitcode == 0
    return pickle.loads(output.read_bytes())


def trainer_options():
    """Arguments that put a Trainer on the device."""
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(f"{NAME}:0", accelerator=_Accelerator())}


def register():
    """Add the device to this process."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch.__future__.set_overwrite_module_params_on_conversion(True)  # A Parameter cannot change its class in place.
    torch.autograd.set_multithreading_enabled(False)
    library = torch.library.Library("aten", "IMPL")
    others = torch.library.Library("_", "IMPL")
    others.fallback(lambda operation, *given, **named: _dispatch(operation, given, named), "PrivateUse1")
    _libraries.extend([library, others])  # Their operations last only as long as they do.
    # Operations with no tensor of ours among their arguments, and those that torch.tensor calls below Python.
    for operation in (
        *(aten.empty.memory_format, aten.empty_strided.default, aten.copy_.default, aten.eye.default, aten.eye.m),
        *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default, aten.randperm.default),
    ):
        library.impl(operation, lambda *given, _run=operation, **named: _dispatch(_run, given, named), "PrivateUse1")


class SimulatedTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        with torch.inference_mode(held.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=f"{NAME}:0"
            )
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})

    def __repr__(self):
        return f"{NAME} {self.held!r}"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()


def _dispatch(operation, args, kwargs):
    kind = operation.overloadpacket
    tensors = []
    _each_tensor(tensors.append, (*args, *kwargs.values()))
    stays = torch.device(kwargs.get("device") or NAME).type == NAME
    if kind in (aten.to, aten.type_as):  # Inference mode hands these over whole.
        return operation.decompose(*args, **kwargs)
    if kind is aten.copy_:
        stays = isinstance(args[0], SimulatedTensor)
    elif kind is not aten._has_compatible_shallow_copy_type:
        _require_one_device(operation, args, tensors)
    masked = kind is aten.index and any(each is not None and each.dtype == torch.bool for each in args[1])
    repeated = operation is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
    if not stays or masked or repeated or kind in _WAITING:
        _count_copy()
    wrappers = {id(_held(each)): each for each in tensors}
    named = {name: "cpu" if name == "device" else _each_tensor(_held, value) for name, value in kwargs.items()}
    found = operation(*_each_tensor(_held, args), **named)

    def wrapped(each):
        if operation._schema.is_mutable and id(each) in wrappers:
            return _reshaped(wrappers[id(each)])
        return SimulatedTensor(each) if stays else each

    return _each_tensor(wrapped, found)


def _each_tensor(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_each_tensor(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _require_one_device(operation, args, tensors):
    if operation.overloadpacket in _INDEXING and isinstance(args[0], SimulatedTensor):
        tensors = args[2:3]
    written = operation._schema.is_mutable and args and isinstance(args[0], torch.Tensor)
    strays = [each for each in tensors if not isinstance(each, SimulatedTensor)]
    if any(each.dim() or (written and each is args[0]) for each in strays):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but found at least two devices, {NAME}:0 and cpu! "
            f"(in {operation})"
        )


def _held(each):
    return each.held if isinstance(each, SimulatedTensor) else each


def _reshaped(tensor):
    """After an operation such as `squeeze_`, the wrapper needs the new shape too."""
    held = _held(tensor)
    if tensor.shape != held.shape or tensor.stride() != held.stride():
        tensor.data = SimulatedTensor(held)
    return tensor


def _count_copy():
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None)]
    file, line = next((each for each in frames if each[0].startswith(_PACKAGE)), ("elsewhere", 0))
    host_copies[f"{file.removeprefix(_PACKAGE)}:{line}"] += 1


class _Accelerator(Accelerator):
    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device(NAME, 0)]

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def name():
        return NAME


def _call(file, name, output):
    register()
    output.write_bytes(pickle.dumps(runpy.run_path(file)[name]()))
