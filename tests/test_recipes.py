"""The manual's recipes run as written, and SciPy confirms what they find."""

import re
from pathlib import Path

import jax
import make_manual as manual
import numpy as np
import pytest

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[1] / "docs/recipes.md"


def run(place):
    """The names that the shared loop and one recipe leave."""
    blocks, names = re.findall(r"(?ms)^```python\n(.*?)^```", PAGE.read_text("utf-8")), {}
    exec(blocks[0] + blocks[place], names)
    return names


def test_the_network_finds_the_control_of_sars():
    names = run(1)
    learnt, totals = names["learnt"], names["totals"]
    assert learnt["cases"].to_numpy()[::2] == pytest.approx(totals, abs=0.08 * totals[-1])
    # Riley et al. (2003) give 2.7 at first, and Wallinga and Teunis (2004) 0.7 under control.
    assert learnt["effective_r"][14] == pytest.approx(2.7, abs=0.8)
    assert learnt["effective_r"][56] == pytest.approx(0.7, abs=0.2)


def test_the_page_on_jax_finds_the_outbreak_that_it_made_up(request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    names = {}
    for example in manual.examples("docs/jax.md"):
        exec(example["code"], names)
    fit, draws = names["fit"], names["draws"]
    for name in fit.problem.names:
        assert names["best"][name] == pytest.approx(fit.parameters["estimate"][name], rel=0.01)
    lower, upper = np.quantile(draws["beta"] / draws["gamma"], [0.025, 0.975])
    assert lower < 2.5 < upper
    assert [lower, upper] == pytest.approx(
        fit.derived.loc["R0", ["lower", "upper"]].tolist(), rel=0.06
    )
    # The network starts from a transmission rate of about 0.3, and the truth is 0.5.
    factor = np.exp(names["rate"].network(np.asarray(20 / 25 - 1)))
    assert 0.3 * factor == pytest.approx(0.5, abs=0.03)
