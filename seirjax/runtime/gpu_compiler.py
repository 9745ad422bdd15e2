"""XLA's compiler for NVIDIA cards, run with no card, and what its programs would cost one."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from seirjax.errors import InputError, NoResultError
from seirjax.runtime import devices

# Each card's name, compute capability, multiprocessors, units in each, bytes a second, L2 cache,
# GHz, and shared memory by multiprocessor and by block.
CARDS = {
    "h100": ("H100 80GB HBM3", 9, 132, 128, 3352320000000, 52428800, 1.98, 233472, 232448),
    "a100": ("A100-SXM4-80GB", 8, 108, 64, 2039000000000, 41943040, 1.41, 167936, 166912),
}
_TARGET = """
device_description_str: "NVIDIA %s" platform_name: "CUDA"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }
gpu_device_info {
  cuda_compute_capability { major: %d } core_count: %d fpus_per_core: %d memory_bandwidth: %d
  l2_cache_size: %d clock_rate_ghz: %f shared_memory_per_core: %d shared_memory_per_block_optin: %d
  shared_memory_per_block: 49152 threads_per_block_limit: 1024 threads_per_warp: 32
  threads_per_core_limit: 2048 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 device_memory_size: 84929347584 registers_per_core_limit: 65536
  registers_per_block_limit: 65536
}"""
# Instructions that only name memory.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*?[\]})] ([a-z][a-z-]*)\(")


class Cost(NamedTuple):
    """What one call of a program asks of a GPU.

    Args:
        launches: Kernels and copies.
        waits: The times that the host must read a result before it can launch more.
        exact: False if the data decide a loop's length or a branch. Such a loop counts as one
            turn, and such a branch as its cheapest side.
    """

    launches: int = 0
    waits: int = 0
    exact: bool = True

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        launches, waits = self.launches + times * other.launches, self.waits + times * other.waits
        return Cost(launches, waits, self.exact and other.exact)


def cost_of(hlo: str) -> Cost:
    """Count the launches and waits in the text of a compiled program."""
    found = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in found}

    def called(line: str, keys: str) -> list[Cost]:
        lists = re.findall(rf"\b(?:{keys})=(\{{[^}}]*\}}|%[\w.-]+)", line)
        return [of(name) for name in re.findall(r"%([\w.-]+)", " ".join(lists))]

    @cache
    def of(name: str) -> Cost:
        total, wait = Cost(), Cost(0, 1, False)
        for line in bodies[name].splitlines():
            operation = match[1] if (match := _OPERATION.search(line)) else "tuple"
            if operation == "while":
                (test,), (body,) = called(line, "condition"), called(line, "body")
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total = total.plus(body, int(turns[1])) if turns else total.plus(body)
                total = total if turns else total.plus(test.plus(wait), 2)
            elif operation == "conditional":
                sides = called(line, "branch_computations|true_computation|false_computation")
                total = total.plus(min(sides)).plus(wait)
            elif operation == "call":
                total = total.plus(called(line, "to_apply")[0])
            elif operation not in _FREE and not operation.endswith("-done"):
                total = total.plus(Cost(1))
        return total

    return of(next(name for entry, name, _ in found if entry))


@cache
def card_device(card: str) -> Any:
    """Describe a card to XLA. JAX must be kept to the CPU, or its plugin looks for a real one."""
    if not any("cuda" in name for name in devices.plugins()):
        raise InputError(
            'Compiling for a GPU needs the `cuda` extra, though no card: pip install ".[cuda]" in '
            "the seirjax folder."
        )
    target = _TARGET % CARDS[card]
    try:
        found = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    except (RuntimeError, NotImplementedError) as error:
        raise NoResultError(f"JAX's CUDA plugin cannot describe the {card}: {error}") from error
    return found.devices[0]


def compile_for(card: str, function: Callable[..., Any], arguments: Any) -> tuple[Cost, int]:
    """Compile a function for a card, for its cost and the bytes that it needs there."""
    on = jax.sharding.SingleDeviceSharding(card_device(card))

    def placed(x: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(x)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=on, weak_type=kind.weak_type)

    lowered = jax.jit(function, out_shardings=on).lower(*jax.tree.map(placed, arguments))
    # Tuning would run trials on the card.
    options: Any = {"xla_gpu_autotune_level": 0}
    compiled = lowered.compile(options)
    memory: Any = compiled.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return cost_of(compiled.as_text() or ""), size
