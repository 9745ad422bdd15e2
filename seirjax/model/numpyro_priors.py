"""NumPyro distributions as priors. They are kept as text, so that files and caches hold them."""

import ast
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from seirjax.errors import InputError, import_extra
from seirjax.model.arrays import Array, namespace

PREFIX = "numpyro."
# The arguments that NumPyro keeps under another name, and those that change no density.
_KEPT_AS = {"base_distribution": "base_dist"}
_IDLE = ("validate_args", "domain", "support")


def _classes() -> dict[str, type]:
    """NumPyro's distributions and transforms by name, which are all that a text may call."""
    import_extra("numpyro", "nuts", "A NumPyro prior")
    from numpyro import distributions as module

    return {
        name: kind
        for part in (module, module.transforms)
        for name, kind in vars(part).items()
        if isinstance(kind, type)
        and issubclass(kind, module.Distribution | module.transforms.Transform)
    }


def written(prior: Any) -> str:
    """Write a distribution as the call that makes it, such as `numpyro.HalfNormal(scale=2.0)`."""
    classes = _classes()

    def write(value: Any) -> str:
        kind = type(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(write, value))}]"
        if classes.get(kind.__name__) is not kind:
            return repr(np.asarray(value, float).tolist()).replace("inf", "1e999")
        names = [name for name in inspect.signature(kind).parameters if name not in _IDLE]
        parts = (f"{name}={write(getattr(value, _KEPT_AS.get(name, name)))}" for name in names)
        return f"{kind.__name__}({', '.join(parts)})"

    try:
        text = PREFIX + write(prior)
    except (AttributeError, TypeError, ValueError):
        text = ""
    if not text or not np.allclose(functions_of(text)[0], _support(prior)):
        raise InputError(
            f"This {type(prior).__name__} cannot be a prior, since a saved fit could not keep it. "
            "Build it from NumPyro's own distributions and transforms, and plain numbers."
        )
    return text


def _support(prior: Any) -> tuple[float, float]:
    low = getattr(prior.support, "lower_bound", -np.inf)
    return float(low), float(getattr(prior.support, "upper_bound", np.inf))


def _built(node: ast.expr, classes: dict[str, type]) -> Any:
    if isinstance(node, ast.Call):
        named: Any = {each.arg: _built(each.value, classes) for each in node.keywords}
        return classes[ast.unparse(node.func)](*(_built(x, classes) for x in node.args), **named)
    if isinstance(node, ast.List) and any(isinstance(each, ast.Call) for each in node.elts):
        return [_built(each, classes) for each in node.elts]
    return np.asarray(ast.literal_eval(node), float)[()]


@cache
def functions_of(text: str) -> tuple[tuple[float, float], Callable, Callable]:
    """Read what `written` wrote, and give its support, log density and distribution function."""
    classes = _classes()

    def build() -> Any:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return _built(ast.parse(text.removeprefix(PREFIX), mode="eval").body, classes)

    def method(name: str) -> Callable[[Array], Array]:
        # Built afresh for each trace, since NumPyro keeps what it works out on the way.
        compiled = jax.jit(lambda x: getattr(build(), name)(x))

        def call(x: Array) -> Array:
            with jax.enable_x64(True):
                return namespace(x).asarray(compiled(x))

        return call

    log_density, cdf = method("log_prob"), method("cdf")
    try:
        prior = build()
        if prior.is_discrete or prior.shape():
            raise ValueError("it must be of one continuous number")
        low, high = _support(prior)
        inside = np.clip([low + 1e-3, high - 1e-3], -1e3, 1e3).clip(low, high)
        if np.isnan([log_density(inside), cdf(inside)]).all(axis=1).any():
            raise ValueError("its arguments are out of range")
    except NotImplementedError:
        reason = "NumPyro has no cdf for it, which is needed to normalise it within the bounds"
    except KeyError as error:
        reason = f"NumPyro has no distribution {error}"
    except (SyntaxError, TypeError, ValueError, AttributeError) as error:
        reason = str(error).rstrip(".")
    else:
        return (low, high), log_density, cdf
    raise InputError(f"{text} cannot be a prior: {reason}.")
