"""What a run starts from: any SOURCE, as a scenario."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seirjax.io.covariate_files import with_files_read
from seirjax.io.scenario_file import names_saved_fit, open_scenario
from seirjax.model.scenarios.changes import R0, as_date, starting_on, with_parameters, with_scalings
from seirjax.model.scenarios.policies import with_policies
from seirjax.model.scenarios.scenario import Scenario


def opened(source: Any) -> Any:
    """Load the saved fit that `source` names. Any other source stays as it is."""
    if not names_saved_fit(source):
        return source
    # Imported here, since a plain run needs none of the fitting code.
    from seirjax.fitting.storage.load import load_fit

    return load_fit(source)


def as_scenario(
    source: Any,
    parameters: Mapping[str, Any] | None = None,
    *,
    scale: Any = None,
    days: int | None = None,
    start: datetime.date | str | None = None,
    policy: Any = None,
) -> Scenario:
    """A scenario, a model, a fit, or the name or path of one, with any changes made.

    Args:
        parameters: Values by name. `R0` scales the model's transmission to match. A covariate
            takes a number, a value for each day, values by day or date, or a file.
        scale: Such as `"beta=2/3@30"`, a list of those, or `{"beta": Ramp(30, 60, 0.5)}`.
        start: The date of day 0.
        policy: Such as `"vaccinate(doses=2000, start=30)"`, or a list of those. They are added
            first, so that `parameters` can set their numbers.
    """
    source = opened(source)
    region = getattr(getattr(source, "cases", None), "region", None)
    source = getattr(source, "scenario", source)
    scenario, own_r0 = open_scenario(source, None if start is None else as_date(start))
    if days is not None:
        scenario = replace(scenario, days=int(days) if isinstance(days, np.integer) else days)
    scenario = starting_on(scenario, start)
    if policy is not None:
        scenario = with_policies(scenario, policy)
    if parameters is not None:
        given = with_files_read(scenario.model, parameters, region=region)
        scenario = with_parameters(scenario, given)
        # A file that states R0 keeps it when other parameters change.
        if own_r0 is not None and not {R0, *scenario.model.transmission} & set(parameters):
            scenario = with_parameters(scenario, {R0: own_r0})
    return scenario if scale is None else with_scalings(scenario, scale)
