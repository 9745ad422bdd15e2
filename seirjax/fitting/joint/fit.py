"""A whole joint fit: each region alone, then all together, and then each region's `Fit`."""

from dataclasses import replace

from seirjax.data.cases import Cases
from seirjax.errors import InputError, NoResultError
from seirjax.fitting.fit import Searched, as_fit, computing_on, search_cases
from seirjax.fitting.joint.estimate import JointEstimate, estimate_jointly, with_regions_verdict
from seirjax.fitting.joint.saved import Joint
from seirjax.fitting.plan import Plan, regions_for
from seirjax.fitting.result import Fit
from seirjax.fitting.summary.estimate import check_possible
from seirjax.inference.joint.hierarchy import check_joint, region_settings, series_of
from seirjax.keywords import for_caller
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, stage
from seirjax.runtime.regions import for_each_region
from seirjax.runtime.threads import map_on_cores


def fit_jointly(
    plan: Plan, device: str, progress: Progress
) -> tuple[dict[str, Fit], dict[str, str], Joint]:
    """Each region's fit, the reason why any other takes no part, and what they have in common."""
    settings, model = plan.settings, plan.scenario.model
    check_joint(settings, model)
    regions = regions_for(plan, progress)
    series = {
        s
        for cases in regions.values()
        if isinstance(cases, Cases)
        for s in cases.with_active().series.values()
    }

    def alone(cases: Cases) -> Searched:
        lacking = {each.name for each in series} - series_of(cases)
        own = region_settings(settings, model, lacking)
        return search_cases(Plan(plan.scenario, own), cases, device)

    running = {"cluster": None, "device": device, "progress": progress}
    searched, reasons = for_each_region(alone, regions, "Fitting", **running)  # type: ignore[arg-type]
    if len(searched) < 2:
        why = "".join(f" For {name}: {reason}" for name, reason in list(reasons.items())[:1])
        raise (NoResultError if reasons else InputError)(
            f"A joint fit needs two regions or more, and there is only {next(iter(searched))}.{why}"
        )
    with computing_on(device):
        with stage(progress, f"Fitting the {len(searched)} regions together") as report:
            found = estimate_jointly({n: s.found for n, s in searched.items()}, settings, report)
        fits = map_on_cores(
            lambda name: _as_fit(name, searched[name], found, settings), list(searched)
        )
    table = with_regions_verdict(found.table, [fit.parameters for fit in fits])
    for fit in fits:
        shared = table.index.intersection(fit.covariance.index)
        fit.parameters.loc[shared] = table.loc[shared]
    notes, warnings = (list(map(for_caller, said)) for said in (found.notes, found.warnings))
    joint = Joint(table, found.converged, notes, warnings, plan.scenario, settings)
    return dict(zip(searched, fits, strict=True)), reasons, joint


def _as_fit(name: str, searched: Searched, found: JointEstimate, settings: Settings) -> Fit:
    posterior = found.posteriors[name]
    check_possible(posterior.mode)
    searched = searched._replace(
        # What cures a region's misfit alone may not be what is wrong here.
        found=searched.found._replace(
            cure=searched.found.cure or "It fits alone, so pool what is shared, or leave it out."
        ),
        settings=replace(
            searched.settings,
            starts=len(posterior.mode.minima.value),
            share=settings.share,
            pool=settings.pool,
        ),
        first_notes=[*searched.first_notes, *found.notes],
        warnings=[*searched.warnings, *found.warnings],
    )
    fit = as_fit(searched, posterior)
    fit.search["priors"] |= {n: prior for n, prior in found.priors.items() if n in fit.covariance}
    return fit
