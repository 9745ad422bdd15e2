"""The series that ship with the package. Their sources are in data/README.md."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Example:
    name: str
    region: str
    population: float
    about: str
    disease: str | None = None

    @property
    def path(self) -> Path:
        # A wheel holds the folder inside the package, and a checkout beside it.
        here = Path(__file__).resolve().parent
        inside = here / "packaged" / f"{self.name}.csv"
        return inside if inside.is_file() else here.parents[2] / "data" / inside.name


EXAMPLES = {
    example.name: example
    for example in (
        Example(
            "sars-hong-kong-2003",
            "Hong Kong",
            6_730_800,
            "SARS cases in Hong Kong in 2003 by day of onset, from the R package EpiEstim "
            "(Cori et al. 2009).",
            "sars",
        ),
        Example(
            "simulated-seiqrdp",
            "Simulated outbreak",
            5_000_000,
            "These counts are simulated from seiqrdp with known parameters. They are not real.",
        ),
    )
}
