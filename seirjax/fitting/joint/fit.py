"""A whole joint fit: each region alone, then all together, and then each region's `Fit`."""

from dataclasses import replace

from seirjax.data.cases import Cases
from seirjax.errors import InputError, NoResultError
from seirjax.findings import worded
from seirjax.fitting.defaults.passes import resolve
from seirjax.fitting.defaults.retries import best_mode, check_possible
from seirjax.fitting.joint.estimate import estimate_jointly, with_regions_verdict
from seirjax.fitting.joint.saved import Joint
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import regions_for
from seirjax.fitting.summary.summarize import summarize
from seirjax.inference.joint.hierarchy import check_joint, region_settings, series_of
from seirjax.inference.search.mode import Mode
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region
from seirjax.runtime.threads import computing_on, map_on_cores


def fit_jointly(
    spec: Specification, device: str, progress: Progress
) -> tuple[dict[str, Fit], dict[str, str], Joint]:
    """Give each region's fit, the reason why any other takes no part, and what they share."""
    settings, model = spec.settings, spec.scenario.model
    check_joint(settings, model)
    regions = regions_for(spec, progress)
    read = [cases.with_active() for cases in regions.values() if isinstance(cases, Cases)]
    series = {each.name for cases in read for each in cases.series.values()}

    def alone(cases: Cases) -> tuple[Specification, Mode]:
        own = replace(spec, settings=region_settings(settings, model, series - series_of(cases)))
        with computing_on(device) as on_cpu:
            return best_mode(resolve(own, cases), on_cpu)

    separate, reasons = for_each_region(
        alone, regions, "Fitting", cluster=None, device=device, progress=progress
    )
    if len(separate) < 2:
        why = "".join(f" For {name}: {reason}" for name, reason in list(reasons.items())[:1])
        raise (NoResultError if reasons else InputError)(
            f"A joint fit needs two regions or more, and there is only {next(iter(separate))}.{why}"
        )

    def as_fit(name: str) -> Fit:
        own, posterior = separate[name][0], found.posteriors[name]
        check_possible(posterior.mode)
        own = replace(
            own,
            findings=(*found.findings, *own.findings),
            retries=(*own.retries, *found.retries),
            # What cures a region's misfit alone may not be what is wrong here.
            remedy=own.remedy or "It fits alone, so pool what is shared, or leave it out.",
        ).with_settings(
            starts=len(posterior.mode.minima.value), share=settings.share, pool=settings.pool
        )
        fit = summarize(own, posterior)
        fit.search["priors"] |= {n: x for n, x in found.priors.items() if n in fit.covariance}
        return fit

    modes = {name: mode for name, (_, mode) in separate.items()}
    history = next(iter(separate.values()))[0].history
    with computing_on(device):
        with stage(progress, f"Fitting the {len(separate)} regions together") as report:
            found = estimate_jointly(modes, history, settings, report)
        fits = map_on_cores(as_fit, list(separate))
    table = with_regions_verdict(found.table, [fit.parameters for fit in fits])
    for fit in fits:
        shared = table.index.intersection(fit.covariance.index)
        fit.parameters.loc[shared] = table.loc[shared]
    notes, warnings = worded(found.findings, "note"), worded(found.findings, "warning")
    joint = Joint(table, found.converged, notes, warnings, spec.scenario, settings)
    return dict(zip(separate, fits, strict=True)), reasons, joint
