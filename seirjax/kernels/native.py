"""Compiling LLVM's text for this processor, loading the machine code, and calling it."""

import ctypes
import threading
from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from seirjax.kernels.ir import ALIGNMENT, UnsupportedError

# Programs on arrays this large are XLA's strength.
_MOST_SCRATCH = 2**28
_MOST_KEPT = 2**26
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_lock, _libraries = threading.RLock(), count()

ArrayType = tuple[tuple[int, ...], str]


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The width of a vector. Arm's registers hold 16 bytes, and two are used as one."""
        return 64 if "+avx512dq" in self.features else 32

    @property
    def links_whole(self) -> bool:
        """Whether to use LLVM's newer linker, which is not ready for Windows.

        It keeps code beside its constants.
        """
        return "windows" not in self.triple

    def machine(self, optimized: bool = True) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        addressing = ("pic", "small") if self.links_whole else ("default", "large")
        return target.create_target_machine(
            self.name, self.features, 1 if optimized else 0, *addressing, jit=True
        )


@cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


class MachineCode(NamedTuple):
    """An object file with all that it takes to call it. It can be kept on disk."""

    content: bytes
    constants: bytes
    scratch_size: int
    arguments: Sequence[ArrayType]
    results: Sequence[ArrayType]


def compile_jaxpr(
    jaxpr: Any, lanes: int | None = None, hot: bool = True, processor: Processor | None = None
) -> MachineCode:
    """Compile a jaxpr to machine code, or raise `UnsupportedError`.

    An axis of length `lanes` is put in the vector lanes.
    """
    from seirjax.kernels.graph import graph_of
    from seirjax.kernels.lower import lower

    processor = processor or host()
    if jaxpr.effects:
        raise UnsupportedError("a side effect, such as a callback")
    graph = graph_of(jaxpr)
    x86 = processor.triple.startswith("x86_64")
    text, constants, scratch_size = lower(graph, lanes or processor.vector_bytes // 8, x86)
    if scratch_size > _MOST_SCRATCH:
        raise UnsupportedError("arrays this large")
    with _lock:
        machine = processor.machine(hot)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = processor.triple, str(machine.target_data)
            module.verify()
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_aggressive_dce_pass()
            with llvm.create_pass_builder(
                machine, llvm.create_pipeline_tuning_options()
            ) as builder:
                passes.run(module, builder)
            passes.close()
            content = machine.emit_object(module)
    types = ([(x.shape, x.dtype.name) for x in xs] for xs in (graph.parameters, graph.results))
    return MachineCode(content, constants, scratch_size, *types)


@cache
def _linker() -> Any:
    machine, newer = host().machine(), host().links_whole
    return llvm.create_lljit_compiler(machine, use_jit_link=newer, suppress_errors=True)


def _aligned(size: int) -> np.ndarray:
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size]


def _addresses(arrays: Sequence[np.ndarray]) -> list[int]:
    return [array.ctypes.data for array in arrays]


class Kernel:
    """Loaded machine code. Threads may call it at once, and a call releases the GIL."""

    def __init__(self, code: MachineCode) -> None:
        self.code = code
        with _lock:
            library = llvm.JITLibraryBuilder().add_object_img(code.content).add_current_process()
            try:
                self._library = library.export_symbol("kernel").link(_linker(), next(_libraries))
            except RuntimeError as error:
                raise UnsupportedError(f"code that cannot be linked here ({error})") from error
        self._function = _SIGNATURE(self._library["kernel"])
        self._constants = _aligned(len(code.constants))
        self._constants[:] = np.frombuffer(code.constants, np.uint8)
        self._spare: list[np.ndarray] = []

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        given = []
        for argument, (shape, dtype) in zip(arguments, self.code.arguments, strict=True):
            array = np.asarray(argument, dtype, order="C")
            if array.shape != shape:
                raise TypeError(f"A kernel for the shape {shape} was given {array.shape}.")
            given.append(array if array.flags.aligned else array.copy())
        results = [np.empty(shape, dtype) for shape, dtype in self.code.results]
        try:
            scratch = self._spare.pop()
        except IndexError:
            scratch = _aligned(self.code.scratch_size)
        tables = [(ctypes.c_void_p * len(xs))(*_addresses(xs)) for xs in (given, results)]
        self._function(*tables, *_addresses([scratch, self._constants]))
        if scratch.size <= _MOST_KEPT:
            self._spare.append(scratch)
        return results
