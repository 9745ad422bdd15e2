"""Strata: groups, such as ages, that each hold a copy of every compartment."""

import re
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from seirjax.errors import InputError
from seirjax.model.arrays import Array

# The ratios from which a contact matrix gets a note: if transposing it would help, and if not.
_IMBALANCE_IF_TRANSPOSED, _IMBALANCE = 1.5, 4.0


@dataclass(frozen=True)
class Strata:
    """Groups with sizes, of which a person of i meets `contacts[i][j]` of j in a day."""

    names: tuple[str, ...]
    sizes: tuple[float, ...]
    contacts: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        names = tuple(map(str, self.names))
        if len(names) < 2 or len(set(names)) < len(names):
            raise InputError(f"Strata need two or more different names, not {list(names)}.")
        for name in names:
            if not re.fullmatch(r"\w[\w+\-]*", name):
                raise InputError(f"A stratum's name is letters, digits, _, + and -, not {name!r}.")
        sizes = matrix_of_numbers("The sizes of the strata", self.sizes, (len(names),))
        if not sizes.all():
            raise InputError(f"Stratum {names[int(sizes.argmin())]} is empty. Leave it out.")
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "sizes", tuple(sizes.tolist()))
        if self.contacts is not None:
            contacts = matrix_of_numbers(
                "The contact matrix", self.contacts, (len(names), len(names))
            )
            object.__setattr__(self, "contacts", tuple(map(tuple, contacts.tolist())))

    @classmethod
    def of(cls, sizes: Any, contacts: Any = None) -> "Strata":
        """Make strata from sizes by name, and a matrix in their order or labelled with them."""
        if not hasattr(sizes, "items"):
            raise InputError("Give the strata as names with sizes, like high = 1653, low = 30729.")
        by_name = {str(name): size for name, size in sizes.items()}
        names = tuple(map(str, dict(sizes)))
        return cls(names, tuple(by_name.values()), in_order("The contact matrix", contacts, names))

    @property
    def shares(self) -> np.ndarray:
        return np.array(self.sizes) / sum(self.sizes)

    def met(
        self, people: Float[Array, " strata"], shares: Float[Array, " strata"] | None = None
    ) -> Float[Array, " strata"]:
        """How many of `people` each stratum meets, scaled so that N stands for one contact.

        `beta * S * I / N` with this for I is beta S_i Σ_j C_ij I_j / N_j. With no contact
        matrix everyone meets everyone alike, and it is the plain sum. `shares` are the strata's
        shares of the population, if movement has changed them.
        """
        if self.contacts is None:
            return jnp.broadcast_to(jnp.sum(people), people.shape)
        weights = np.array(self.contacts) / (self.shares[None, :] if shares is None else 1)
        people = people if shares is None else people / shares
        # By default, recent GPUs round the factors of a float32 product to three digits (TF32).
        return jnp.matmul(jnp.asarray(weights, people.dtype), people, precision="highest")


def contact_notes(strata: Strata | None) -> list[str]:
    """A note if the contact matrix is far from reciprocal, as a transposed one is.

    Meetings are mutual, so N_i C_ij should equal N_j C_ji. Surveys miss that by tens of percent.
    """
    if not (strata and strata.contacts):
        return []
    contacts = np.array(strata.contacts)
    given, transposed = (_imbalance(strata.shares, each) for each in (contacts, contacts.T))
    better = transposed < np.sqrt(given)
    if given < (_IMBALANCE_IF_TRANSPOSED if better else _IMBALANCE):
        return []
    advice = "It looks transposed: a" if better else "Check it against the sizes. A"
    return [
        f"By the contact matrix, two strata typically differ {given:.3g}-fold on how often they "
        f"meet. {advice} row is a person, and its columns are those whom that person meets."
    ]


def _imbalance(shares: np.ndarray, contacts: np.ndarray) -> float:
    """The ratio of two strata's counts of their meetings: its geometric mean over all meetings."""
    meetings = shares[:, None] * contacts
    mutual = np.triu(meetings * meetings.T > 0, 1)
    one, other = meetings[mutual], meetings.T[mutual]
    return np.exp(np.average(abs(np.log(one / other)), weights=one + other)) if one.size else 1.0


def in_order(what: str, matrix: Any, names: tuple[str, ...]) -> Any:
    """Put a DataFrame's rows and columns in the strata's order. Anything else stays as it is."""
    if not (hasattr(matrix, "columns") and matrix.shape == (len(names), len(names))):
        return matrix
    rows, columns = (_places(what, labels, names) for labels in matrix.axes)
    return matrix.iloc[rows, columns]


def _places(what: str, labels: Any, names: tuple[str, ...]) -> list[int]:
    """Where each name stands along one axis of a labelled matrix."""
    given = list(map(str, labels))
    if sorted(given) == sorted(names):
        return [given.index(name) for name in names]
    if list(labels) == list(range(len(names))):
        return list(labels)
    raise InputError(
        f"{what} is labelled {', '.join(given)}, but the strata are "
        f"{', '.join(names)}. Use the same names in both."
    )


def matrix_of_numbers(what: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    wanted = " by ".join(map(str, shape))
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be {wanted} numbers, for {shape[0]} strata.") from None
    if numbers.shape != shape:
        found = " by ".join(map(str, numbers.shape)) or "1"
        raise InputError(f"{what} must be {wanted} numbers, for {shape[0]} strata, not {found}.")
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise InputError(f"{what} must be finite and not negative.")
    return numbers
