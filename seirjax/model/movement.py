"""Movement between strata, such as ageing and travel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError, unknown
from seirjax.model.arrays import Array
from seirjax.model.strata import in_order, matrix_of_numbers

# Where those go who leave each stratum: so many strata further on, counting round from the last
# to the first; or by a matrix whose row i has the shares of stratum i's leavers.
Destinations: TypeAlias = int | Float[np.ndarray, "strata strata"]


@dataclass(frozen=True)
class Movement:
    """Movement of a person in `compartments` from stratum i to stratum j, at `rates[i][j]`.

    The parameter, covariate or definition called `name` multiplies those rates.
    """

    name: str
    rates: tuple[tuple[float, ...], ...]
    compartments: tuple[str, ...]

    @classmethod
    def of(
        cls, name: str, rates: Any, compartments: Sequence[str], strata: tuple[str, ...]
    ) -> "Movement":
        what, count = f"The rates of {name}", len(strata)
        if isinstance(rates, Mapping):
            rates = _from_pairs(what, rates, strata)
        rates = np.array(in_order(f"The matrix of {name}", rates, strata), object)
        if rates.shape == (count - 1,):
            rates = np.diag(rates, 1)
        elif rates.ndim == 1:
            raise InputError(
                f"{what} are a matrix, or a list of {count - 1}: from each stratum but the last "
                "to the next."
            )
        if rates.shape == (count, count):
            # Those who stay do not move, however the matrix counts them.
            np.fill_diagonal(rates, 0)
        matrix = matrix_of_numbers(what, rates, (count, count))
        if not matrix.any():
            raise InputError(f"{what} are all zero, so nobody would move.")
        return cls(name, tuple(map(tuple, matrix.tolist())), tuple(compartments))

    @cached_property
    def leaving(self) -> Float[np.ndarray, " strata"]:
        """The rate at which a person leaves each stratum."""
        return np.sum(self.rates, axis=1)

    @cached_property
    def destinations(self) -> Destinations:
        shares = np.array(self.rates) / np.where(self.leaving > 0, self.leaving, 1)[:, None]
        shifts = by_shift(shares)
        return next(iter(shifts)) if len(shifts) == 1 else shares


def _from_pairs(what: str, rates: Mapping[Any, Any], strata: tuple[str, ...]) -> np.ndarray:
    matrix = np.zeros((len(strata), len(strata)), object)

    def place(label: Any) -> int:
        if str(label) not in strata:
            raise unknown("stratum", str(label), strata)
        return strata.index(str(label))

    for origin, row in rates.items():
        if not isinstance(row, Mapping):
            raise InputError(
                f"{what} say where each stratum goes, like north = {{ south = 0.01 }}."
            )
        for destination, rate in row.items():
            matrix[place(origin), place(destination)] = rate
    return matrix


def by_shift(shares: Float[np.ndarray, "strata strata"]) -> dict[int, Float[np.ndarray, " strata"]]:
    """The share of each stratum's leavers who go so many strata further on, where any do."""
    rows = np.arange(len(shares))
    found = {shift: shares[rows, (rows + shift) % len(rows)] for shift in range(1, len(rows))}
    return {shift: part for shift, part in found.items() if part.any()}


def arrivals(leavers: Float[Array, " strata"], to: Destinations) -> Float[Array, " strata"]:
    if isinstance(to, int):
        return jnp.concatenate([leavers[-to:], leavers[:-to]]) if to else leavers
    return jnp.matmul(jnp.asarray(to.T, leavers.dtype), leavers, precision="highest")
