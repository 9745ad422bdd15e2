"""A measure that switches on and off at thresholds."""

from dataclasses import dataclass

import jax.numpy as jnp

from seirjax.model.arrays import Scalar, Values
from seirjax.model.formulas.formula import Formula
from seirjax.model.parameter import Parameter, held
from seirjax.model.strata import Strata


@dataclass(frozen=True)
class Measure:
    """Multiply `targets` from when `watch` rises to one threshold until it falls to a lower one.

    Its numbers are parameters, such as `name.on`. Its state is 1 or 0 for on or off, which formulas
    read as `name_active`, and the days that it has been on, `name_days`.
    """

    name: str
    watch: Formula
    targets: tuple[str, ...]

    ordered = (("off", "on"),)

    def __post_init__(self) -> None:
        object.__setattr__(self, "watch", Formula(str(self.watch)))
        object.__setattr__(self, "targets", tuple(self.targets))

    @property
    def active(self) -> str:
        return f"{self.name}_active"

    @property
    def days(self) -> str:
        return f"{self.name}_days"

    @property
    def tracked(self) -> tuple[str, ...]:
        """The measure's keys in the state."""
        return self.active, self.days

    @property
    def readings(self) -> tuple[str, ...]:
        """The names that the measure gives to formulas."""
        return self.tracked

    def parameters(self, strata: Strata | None) -> tuple[Parameter, ...]:
        return (
            held("on", 0.0, "number", f"it switches on when {self.watch} rises to this"),
            held("off", 0.0, "number", f"it switches off when {self.watch} falls to this"),
            held("factor", 1.0, "factor", f"the multiplier on {', '.join(self.targets)}"),
            held("start", 0.0, "day", "the first time that it may switch on"),
        )

    def excess(self, watched: Scalar, active: Scalar, own: Values) -> Scalar:
        """How far `watched` is past the threshold that comes next. From 0 up, a switch is due."""
        return jnp.where(active > 0.5, own["off"] - watched, watched - own["on"])
