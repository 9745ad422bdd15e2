"""What a rate sees: named values, read as `y.S` or `y["S"]`."""

from collections.abc import Callable, Iterator, Mapping

from seirjax.errors import unknown
from seirjax.model.arrays import PerStratum, Scalar, Values


class Scope(Mapping[str, PerStratum]):
    """Named values. Those in `lazy` are computed when first read."""

    def __init__(
        self,
        kind: str,
        values: Values,
        *,
        lazy: Mapping[str, Callable[[], PerStratum]] | None = None,
        totals: Values | None = None,
        flows: Values | None = None,
    ) -> None:
        self._kind = kind
        self._values = dict(values)
        self._lazy = {} if lazy is None else lazy
        self._totals = totals or {}
        self._flows = flows or {}

    def __getitem__(self, name: str) -> PerStratum:
        if name not in self._values:
            if name not in self._lazy:
                raise unknown(self._kind, str(name), self)
            self._values[name] = self._lazy[name]()
        return self._values[name]

    def __getattr__(self, name: str) -> PerStratum:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values or name in self._lazy

    def __iter__(self) -> Iterator[str]:
        return iter({**self._values, **self._lazy})

    def __len__(self) -> int:
        return len({**self._values, **self._lazy})

    def total(self, name: str) -> Scalar:
        """A compartment, or N, summed over all strata and stages."""
        return self._totals[name] if name in self._totals else self[name]

    def cumulative(self, flow: str) -> Scalar:
        """How many people have taken a flow since day 0. Only outputs can read this."""
        if flow not in self._flows:
            raise unknown("flow", flow, self._flows)
        return self._flows[flow]
