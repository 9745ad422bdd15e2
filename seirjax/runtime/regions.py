"""The one runner of every job over regions, on this machine's threads or on a cluster."""

from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

from seirjax.errors import InputError, NoResultError, SeirjaxError
from seirjax.runtime.cluster import run_tasks
from seirjax.runtime.devices import is_cpu, select_one
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.threads import run_in_step, run_in_threads

Result = TypeVar("Result")


def for_each_region(
    job: Callable[[Any], Result],
    regions: Mapping[str, Any],
    label: str,
    *,
    cluster: Any,
    device: str,
    progress: Progress,
) -> tuple[dict[str, Result], dict[str, str]]:
    """Run a job on each region, for the results and the reasons why any region has none.

    A region that is an error, or whose job raises one, stops no other. For a cluster, `job` and
    its result must pickle.
    """
    tasks = {name: each for name, each in regions.items() if not isinstance(each, SeirjaxError)}
    names, attempt = list(tasks), partial(_result_or_error, job)
    if cluster is None and not is_cpu(select_one(device)):
        finished: Any = run_in_step(attempt, list(tasks.values()))
    elif cluster is None:
        # A fit uses every core for its descents. A second one fills the time between them.
        finished = run_in_threads(lambda task, _: attempt(task), tasks.values(), range(2))
    else:
        finished = run_tasks(attempt, tasks.values(), cluster)
    found = dict(regions)
    with stage(progress, f"{label} {len(regions)} regions") as report, closing(finished):
        for done, (index, result) in enumerate(finished, 1):
            found[names[index]] = result
            report(done, len(names))
    errors = {name: each for name, each in found.items() if isinstance(each, SeirjaxError)}
    if len(errors) == len(found):
        name, error = next(iter(errors.items()))
        kind = InputError if isinstance(error, InputError) else NoResultError
        raise kind(f"No region gave a result. For {name}: {error}")
    results = {name: each for name, each in found.items() if name not in errors}
    return results, {name: str(error) for name, error in errors.items()}


def _result_or_error(job: Callable[[Any], Result], region: Any) -> Result | SeirjaxError:
    try:
        return job(region)
    except SeirjaxError as error:
        return error


def refuse_cluster(cluster: Any) -> None:
    """Refuse a cluster for a job on one region."""
    if cluster is not None:
        raise InputError("--cluster shares out regions, so it needs --all-regions.")
