"""A joint fit, from the regions' separate modes to each one's posterior and the joint table."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from seirjax.findings import Finding, note, warning
from seirjax.fitting.defaults.confounding import confounded
from seirjax.fitting.defaults.natural_history import GENERATION, NaturalHistory
from seirjax.fitting.defaults.retries import THRESHOLDS, pulls_the_generation
from seirjax.fitting.diagnostics.identifiability import (
    BOUND,
    DETERMINED,
    FIXED,
    PRIOR,
    UNDETERMINED,
    bound_warning,
    is_loose,
)
from seirjax.fitting.diagnostics.misfit import straying
from seirjax.fitting.specification import Retry
from seirjax.fitting.summary.tables import COLUMNS
from seirjax.inference.joint.hierarchy import (
    MEAN,
    SPREAD,
    Hierarchy,
    hierarchy_of,
    on_other_days,
    unit,
)
from seirjax.inference.joint.mixed_model import Marginals, MixedModel, disagreement
from seirjax.inference.joint.region import Region, Site
from seirjax.inference.joint.search import JointMode, joint_search
from seirjax.inference.laplace import TAILS, Laplace, laplace
from seirjax.inference.posterior import Posterior, normal_posterior
from seirjax.inference.residuals import is_significant
from seirjax.inference.search.mode import Mode
from seirjax.inference.search.multistart import Progress
from seirjax.io.readable import listed
from seirjax.model.arrays import Array
from seirjax.problems.parameter_space import FreeParameter
from seirjax.problems.settings import Settings
from seirjax.runtime.threads import map_on_cores

_NORMAL_QUANTILE = float(ndtri(TAILS[1]))
# A parameter sets a derived quantity if it moves it this much, against the one that does most.
_SETS_IT = 0.1
# An interval past this factor leaves a spread open, unless all of it is under this share.
_WIDEST, _SLIGHT = 10.0, 0.1
# Fewer regions say little of a spread.
_FEW = 5
# A ratio of variances under which regions are not said to disagree, however many they are.
_DISAGREE = 2.0
# A drift mimics a parameter whose variance is this many times larger once the drift is left loose.
_MIMICKED = 4.0


class JointEstimate(NamedTuple):
    """Each region's posterior, and a table of the shared values, means and spreads."""

    posteriors: dict[str, Posterior]
    table: pd.DataFrame
    # For each pooled parameter, the distribution that is its prior in every region.
    priors: dict[str, str]
    converged: bool
    findings: list[Finding]
    retries: list[Retry]


def estimate_jointly(
    separate: Mapping[str, Mode],
    history: NaturalHistory,
    settings: Settings,
    progress: Progress | None,
) -> JointEstimate:
    """Go from each region's separate mode to the joint posterior."""
    modes = list(separate.values())
    retries: list[Retry] = []
    hierarchy = hierarchy_of(modes, settings)
    notes = on_other_days(hierarchy, {name: each.setup for name, each in separate.items()})
    regions = map_on_cores(lambda mode: Region.of(mode, hierarchy, settings), modes)
    split, warnings = _counted_once(regions)
    regions = [_without_cuts(each, split).with_weights(split, len(regions)) for each in regions]
    found = joint_search(JointMode.among(regions), progress)
    mimicked = _mimicked_by_drifts(found)
    if GENERATION in split and settings.retries:
        found, retries = _with_generation_held(found, history, bool(mimicked), progress)
    marginals, disputed = _marginals(found, mimicked, settings.seed)
    disputed = disputed or _worse_together(list(separate), regions, found)
    table = _table(found, marginals)

    def posterior(index: int) -> Posterior:
        return _posterior(found, found.regions[index], marginals.of_regions[index], settings.seed)

    posteriors = map_on_cores(posterior, range(len(regions)))
    priors = {
        each.name: str(each.prior)
        for region in found.regions
        for each in region.given.free
        if f"{each.name}.{SPREAD}" in table.index
    }
    return JointEstimate(
        dict(zip(separate, posteriors, strict=True)),
        table,
        priors,
        found.converged,
        [
            note("joint", _description(hierarchy, len(regions))),
            *(note("different-origins", text) for text in notes),
            *warnings,
            *disputed,
            *_cautions(found, table, list(mimicked)),
        ],
        retries,
    )


def _counted_once(regions: Sequence[Region]) -> tuple[set[str], list[Finding]]:
    """Find the derived quantities with priors that joint parameters alone set.

    What is known of such a quantity is known once, and not once for each region.
    """
    split, warnings = set(), []
    for derived in regions[0].stated.derived_priors:
        if derived in regions[0].stated.fixed_derived:
            continue
        effects = pd.DataFrame(
            dict(zip(each.stated.problem.space.names, each.log_gradient(derived), strict=True))
            for each in regions
            if derived in each.stated.derived_priors
        ).abs().median()  # fmt: skip
        setting = effects.index[effects > _SETS_IT * effects.max()]
        joint = [name for name in setting if name in regions[0].hierarchy.names]
        own = [name for name in setting if name not in joint]
        if not own:
            split.add(derived)
        elif joint and derived == GENERATION:
            warnings.append(
                warning(
                    "prior-counted-often",
                    f"The generation interval depends on {listed(joint)}, and also on "
                    f"{listed(own)}, which each region estimates alone. So its prior counts once "
                    f"for every region, and the interval of {listed(joint)} may be too narrow. "
                    f"Share or fix {listed(own)} too.",
                )
            )
    return split, warnings


def _without_cuts(region: Region, names: set[str]) -> Region:
    """Release what a region held alone, since that is decided for all regions together."""
    stated = region.stated
    for name in names & set(stated.cut):
        others = {other: sd for other, sd in stated.cut.items() if other != name}
        stated = replace(stated.with_cut(name, stated.cut[name]), cut=others)
    return replace(region, stated=stated)


def _mimicked_by_drifts(found: JointMode) -> dict[str, float]:
    """Find the joint parameters that rest on the drifts' prior, and their variances without it.

    A drift can give any growth whatever the infectious period is. The prior then favours the one
    that needs just so much drift, and it does so again in every region.
    """
    first = found.regions[0].stated
    names = [name for name in confounded(first, Settings()) if name in found.hierarchy.names]
    if not names:
        return {}
    usual, loose, before = np.nanmean(
        map_on_cores(lambda region: region.precisions_by_drift(names), found.regions), axis=0
    )
    count = len(found.regions)
    usual, loose = (1 / (count * np.maximum(x - before, 0) + before) for x in (usual, loose))
    return {n: x for n, x, y in zip(names, loose, usual, strict=True) if x > _MIMICKED * y}


def _with_generation_held(
    found: JointMode, history: NaturalHistory, mimicked: bool, progress: Progress | None
) -> tuple[JointMode, list[Retry]]:
    """Search again with the generation interval held, if a misfit has moved it.

    Nor may a drift that mimics it move it from a disease's, or to what is not plausible.
    """
    modes = [replace(r.mode, setup=r.stated) for r in found.regions]
    if GENERATION not in history.priors:
        return found, []
    median, sd = modes[0].setup.derived_priors[GENERATION].arguments
    means = [mode.outcome.on_day_0(GENERATION) for mode in modes]
    drifted = mimicked and (history.known or abs(np.log(np.median(means) / median)) > 2 * sd)
    if not drifted and np.mean([pulls_the_generation(mode, history) for mode in modes]) < 0.5:
        return found, []
    cut = found.each(
        lambda each: replace(each, stated=each.stated.with_cut(GENERATION, THRESHOLDS.held_sd))
    )
    held = joint_search(cut, progress)
    errors = [sum(sum(straying(r.mode).values()) for r in each.regions) for each in (held, found)]
    kept = bool(drifted or history.known or errors[0] < THRESHOLDS.refuted * errors[1])
    change = f"{GENERATION} held at {median} in all regions, whose losses are summed"
    loss = sum(region.mode.outcome.loss for region in held.regions)
    return held if kept else found, [Retry("generation-held", change, loss, kept)]


def _marginals(
    found: JointMode, mimicked: Mapping[str, float], seed: int
) -> tuple[Marginals, list[Finding]]:
    """Widen the mixed model's marginals for all that it is too sure of, and warn of that."""
    hierarchy, spreads = found.hierarchy, found.log_spreads
    sites = found.sites or map_on_cores(Region.site, found.regions)
    model = found.mixed_model(sites)
    solution = model.solve(spreads)
    # As in one region's fit, a parameter on its bound does not make the others any surer.
    unbound = found.mixed_model(map_on_cores(Region.unbound_site, found.regions)).solve(spreads)
    marginals = model.marginals(spreads, seed).adding(
        unbound.covariance - solution.covariance, unbound.in_regions - solution.in_regions
    )
    marginals = _with_cuts(marginals, model, found, sites)

    least, said = dict(mimicked), []
    for index, (ratio, freedom) in enumerate(zip(*disagreement(solution), strict=True)):
        name = hierarchy.names[index]
        if not hierarchy.pooled[index] and ratio > _DISAGREE and is_significant(ratio, freedom):
            least[name] = max(least.get(name, 0.0), ratio * solution.covariance[index, index])
            said.append(
                warning(
                    "regions-disagree",
                    f"The regions disagree on {name}: their estimates scatter {ratio**0.5:.2g} "
                    "times as far as their errors explain. Its interval allows for that, but one "
                    f"value does not suit them all. Try --pool {name}.",
                )
            )
    for name, variance in least.items():
        index = hierarchy.names.index(name)
        if not model.held[index]:
            along = marginals.of_centres[index] / marginals.of_centres[index, index]
            extra = max(variance - marginals.of_centres[index, index], 0.0) * np.outer(along, along)
            marginals = marginals.adding(extra, solution.passed_on(extra))
    return marginals, said


def _worse_together(
    names: Sequence[str], alone: Sequence[Region], found: JointMode
) -> list[Finding]:
    """Test by likelihood ratio for a misfit so large that the regions' noise took it up."""
    hierarchy = found.hierarchy
    shared = np.array(hierarchy.names)[~hierarchy.pooled].tolist()
    deviances = [
        2 * (after.mode.outcome.loss - before.mode.outcome.loss) / before.inflation
        for before, after in zip(alone, found.regions, strict=True)
    ]
    freedom = len(names) * len(hierarchy.names)
    ratio = sum(deviances) / freedom
    if not (shared and ratio > _DISAGREE**2 and is_significant(ratio, freedom)):
        return []
    return [
        warning(
            "regions-disagree",
            f"The regions disagree on {listed(shared, 'or')}: they fit far worse together than "
            f"alone, and most of all {names[int(np.argmax(deviances))]}. Use --pool for what may "
            "differ.",
        )
    ]


def _with_cuts(
    marginals: Marginals, model: MixedModel, found: JointMode, sites: Sequence[Site]
) -> Marginals:
    """Add how far all would move with a quantity that the data were not let move."""
    for name, sd in {n: sd for each in found.regions for n, sd in each.stated.cut.items()}.items():
        pulls = np.zeros_like(model.pulls)
        for pull, region, site in zip(pulls, found.regions, sites, strict=True):
            if name in region.stated.cut:
                priors = region.stated.derived_priors
                weight = region.derived_weights[list(priors).index(name)]
                precision = weight / priors[name].arguments[1] ** 2
                pull += sd * precision * region.log_gradient(name) @ site.along
        moved = replace(model, pulls=pulls, prior_pull=0 * model.prior_pull).solve(
            found.log_spreads
        )
        shifts = moved.of_regions(moved.move)
        marginals = marginals.adding(
            np.outer(moved.move, moved.move), shifts[:, :, None] * shifts[:, None]
        )
    return marginals


def _posterior(
    found: JointMode, region: Region, joint: Float[Array, "joint joint"], seed: int
) -> Posterior:
    """Give a region's posterior, with the covariance of joint parameters from all regions."""
    has = region.places >= 0
    places, marginal = region.places[has], joint[np.ix_(has, has)]

    def normal_of(mode: Mode) -> Laplace:
        alone = laplace(mode)
        own = alone.covariance[np.ix_(places, places)]
        gains = np.linalg.solve(own, alone.covariance[places]).T
        covariance = alone.covariance + gains @ (marginal - own) @ gains.T
        return replace(alone, covariance=(covariance + covariance.T) / 2)

    converged = region.mode.converged and found.converged
    mode = replace(region.mode, setup=region.stated, converged=converged)
    posterior = normal_posterior(mode, seed, normal_of)
    ends = posterior.ends.copy()
    ends[:, places] = posterior.normal.ends(mode.w, mode.setup.problem.space)[:, places]
    return replace(posterior, ends=ends)


def _table(found: JointMode, marginals: Marginals) -> pd.DataFrame:
    hierarchy, sds = found.hierarchy, np.sqrt(np.diag(marginals.of_centres))
    spreads = zip(hierarchy.spreads, found.log_spreads, *marginals.spread_ends, strict=True)
    rows = {}
    for index, centre in enumerate(hierarchy.centres):
        w, sd = found.centres[index], sds[index]
        narrowing = sd * hierarchy.precision[index] ** 0.5
        loose = is_loose(narrowing**2, narrowing, sd * centre.log)
        rows[centre.name] = _row(
            centre, w + sd * _NORMAL_QUANTILE * np.array([0, -1, 1]), bool(loose)
        )
        if hierarchy.pooled[index]:
            spread, *points = next(spreads)
            # A spread that may be next to none is still well told if it is surely slight.
            wide = points[2] - points[1] > np.log(_WIDEST)
            slight = points[2] < np.log(_SLIGHT * unit(centre))
            rows[spread.name] = _row(spread, np.array(points), wide and not slight)
    return pd.DataFrame.from_dict(rows, "index", columns=COLUMNS).rename_axis("parameter")


def _row(free: FreeParameter, points: Float[Array, "3"], loose: bool) -> tuple:
    if free.low == free.high:
        return free.low, np.nan, np.nan, FIXED
    low, high = free.working([free.low, free.high])
    status = (PRIOR if free.prior else UNDETERMINED) if loose else DETERMINED
    if not low + 1e-6 < points[0] < high - 1e-6:
        status = BOUND
    return *np.clip(free.natural(points.clip(low, high)), free.low, free.high), status


def with_regions_verdict(table: pd.DataFrame, own: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Mark as loose what most regions find so, since only they see all of the priors."""
    table = table.copy()
    for name in table.index[table["status"] == DETERMINED]:
        subject = name.removesuffix(f".{MEAN}")
        said = Counter(each["status"].get(subject, FIXED) for each in own)
        del said[FIXED], said[BOUND]
        if 2 * said[DETERMINED] < said.total():
            table.loc[name, "status"] = PRIOR if said[PRIOR] else UNDETERMINED
    return table


def _description(hierarchy: Hierarchy, count: int) -> str:
    parts = [
        f"{verb} {listed(names)}"
        for verb, wanted in (("share", False), ("pool", True))
        if (names := np.array(hierarchy.names)[hierarchy.pooled == wanted].tolist())
    ]
    return (
        f"This is a joint fit of {count} regions, which {' and '.join(parts)}. Each region's "
        "intervals include the uncertainty of what they have in common."
    )


def _cautions(found: JointMode, table: pd.DataFrame, mimicked: list[str]) -> Iterator[Finding]:
    if mimicked:
        yield (
            warning(
                "confounded-with-drift",
                f"These data cannot tell {listed(mimicked)} from a drift in the epidemic's growth, "
                "however many regions there are. So the estimate rests on priors, and R depends on "
                f"it. Give your own, as in --fix {mimicked[0]}=X.",
            )
        )
    if not found.converged:
        yield (
            warning(
                "joint-not-converged",
                "The joint search stopped before it converged, so the shared values and the means "
                "may not be the best. Fix the parameters that trade off, or share fewer.",
            )
        )
    if bounded := list(table.index[table["status"] == BOUND]):
        yield bound_warning(bounded)
    spreads = [each.name for each in found.hierarchy.spreads if each.low < each.high]
    if spreads and len(found.regions) < _FEW:
        yield (
            warning(
                "few-regions",
                f"{len(found.regions)} regions say little about {listed(spreads)}. Add regions, or "
                "say "
                f'what is plausible, as in --prior "{spreads[0]}=normal(0, 0.3)".',
            )
        )
