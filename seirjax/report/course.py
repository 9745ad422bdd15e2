"""The course of the epidemic in sentences: the present, and then growth, R and the peak."""

import datetime
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seirjax.data.groups import sum_groups
from seirjax.io.readable import listed, rounded
from seirjax.keywords import for_caller
from seirjax.observation import case_counts
from seirjax.report.present import Estimate, percent
from seirjax.report.verdict import verdict

if TYPE_CHECKING:
    # Figures import matplotlib, which a fit that is only printed need not pay for.
    from seirjax.plots.fit_panels import FitLike

# The share of the earlier days that must lie on the other side of 1.
_ONE_PHASE = 0.9
# An R at the start under this share of R0 needs explaining.
_MUCH_LOWER = 0.9
_MOST_STRAINS = 6
# The stems of the derived quantities that are days of the model.
_TIMES = ("peak_day", "crossing_day", "majority_day")
# A doubling time of more than this many times the data's span says only that they are flat.
_LONGEST_DOUBLING = 5
# Fewer cases leave R a coefficient of variation over 0.3 (Cori et al. 2013).
_FEW, _RECENT_DAYS = 12, 14
# A first total under this many may be an outbreak's start.
_MIDWAY = 1000
_HOW_TO_SAY = "Name the disease (--disease), or give its interval (--generation MEAN,SD)."


def summary(fit: "FitLike") -> list[str]:
    """Tell the present, the verdict on the fit, and then the history that the fit gives."""
    if "R0" not in fit.derived.index:
        none = "This model gives no R0, which needs flows into and out of infected compartments."
        return [verdict(fit).text, *_peak(fit), none]
    if held := [n for n in strain_names(fit) if _numbers(fit, f"final.Rt_{n}")[3] == "fixed"]:
        assumed = f"The R of {held[0]} was not estimated, and every R here rests on it."
        return [*_strains(fit), " ".join([assumed, *_generation(fit)]), verdict(fit).text]
    return [
        *_present(fit),
        *_strains(fit),
        verdict(fit).text,
        *_growth(fit),
        " ".join([_r0(fit), *_generation(fit), *_unlike_r0(fit)]),
        *_since(fit),
        *_peak(fit),
    ]


def of_the_filter(fit: "FitLike") -> str:
    """Say how far a stochastic fit's numbers can be trusted."""
    record = fit.search["filter"]
    noises = listed(list(dict.fromkeys(series["likelihood"] for series in fit.observed.values())))
    return (
        f"The log-likelihood is {record['log_likelihood']:.2f} ({noises}), with a Monte Carlo "
        f"error of {record['monte_carlo_error']:.2f}. The filter has "
        f"{'not ' * (not record['collapsed'])}collapsed: its {record['particles']:,} particles "
        f"were worth {rounded(record['fewest_effective_particles'])} at the least. The draws are "
        f"worth {record['effective_draws']:,.0f} independent ones."
    )


def _numbers(fit: "FitLike", name: str) -> tuple[float, float, float, str]:
    return tuple(fit.derived.loc[name, ["estimate", "lower", "upper", "status"]])


def _with_interval(fit: "FitLike", name: str, words: str = "") -> str:
    estimate, lower, upper, _ = _numbers(fit, name)
    if math.isnan(lower + upper):
        return rounded(estimate)
    return f"{rounded(estimate)} ({words}{rounded(lower)} to {rounded(upper)})"


def moment(fit: "FitLike", day: float) -> Any:
    """Turn a day of the model into a date, or the day number that the data would give it."""
    since, first = day - _lead(fit), fit.cases.table.index[0]
    if fit.cases.dated:
        return first + datetime.timedelta(round(since))
    number = round(float(first + since), 2)
    return int(number) if number.is_integer() else number


def _lead(fit: "FitLike") -> float:
    return fit.parameters["estimate"].get("lead", 0.0)


def _last_day(fit: "FitLike") -> float:
    return _lead(fit) + fit.cases.days[-1]


def _when(fit: "FitLike", day: float) -> str:
    return f"{moment(fit, day):%Y-%m-%d}" if fit.cases.dated else f"day {round(moment(fit, day)):,}"


def _dated(fit: "FitLike", name: str) -> str:
    day, first, last, _ = _numbers(fit, name)
    if math.isnan(first + last):
        return f"around {_when(fit, day)}"
    if _when(fit, first) == _when(fit, last):
        return f"on {_when(fit, day)}"
    return f"on {_when(fit, day)} ({_when(fit, first)} to {_when(fit, last)})"


def on_the_datas_days(fit: "FitLike", table: pd.DataFrame) -> pd.DataFrame:
    """Show the derived quantities that are times as dates, or as the data's own day numbers."""
    times = [name for name in table.index if name.partition(".")[0] in _TIMES]
    if not times:
        return table
    numbers = ["estimate", "lower", "upper"]
    if not fit.cases.dated:
        table = table.copy()
        table.loc[times, numbers] += moment(fit, 0)
        return table
    table = table.astype(dict.fromkeys(numbers, object))
    days = table.loc[times, numbers]
    table.loc[times, numbers] = days.map(lambda x: x if math.isnan(x) else _when(fit, x))
    return table


def _percents(rate: Estimate, sign: int = 1) -> list[str]:
    """Write a growth rate and the ends of its interval as a day's change, the lower end first."""
    middle, *ends = (sign * 100 * math.expm1(min(x, 50)) for x in rate)
    return [f"{rounded(change)}%" for change in (middle, *ends[::sign])]


def _pace(fit: "FitLike", rate: Estimate) -> str:
    """Say how fast something grows or falls. Only a clear and brisk trend has a doubling time."""
    middle, low, high = _percents(rate, 1 if rate.estimate > 0 else -1)
    ends = "" if math.isnan(rate.lower + rate.upper) else f" (95% interval {low} to {high})"
    said = f"by {middle} a day{ends}"
    longest = _LONGEST_DOUBLING * fit.cases.days[-1]
    if rate.lower <= 0 <= rate.upper or abs(rate.estimate) * longest < math.log(2):
        return said
    verb = "doubling" if rate.estimate > 0 else "halving"
    return f"{said}, {verb} every {rounded(math.log(2) / abs(rate.estimate))} days"


def _range(rate: Estimate) -> str:
    _, low, high = _percents(rate)
    return f"between {low} and {'+' if rate.upper > 0 else ''}{high} a day"


def _present(fit: "FitLike") -> Iterator[str]:
    """Say whether the epidemic was growing at the last report, how surely, and how fast."""
    if not (now := fit.present):
        return
    when, rate = _when(fit, _last_day(fit)), now.growth_rate
    epidemic = "the epidemic" if now.free else "the model's epidemic"
    if now.direction == "unclear":
        trend = f"On {when}, it is unclear whether {epidemic} was growing or shrinking"
        trend += f": the change was {_range(rate)}." if rate and rate.lower < rate.upper else "."
    else:
        trend = f"On {when}, {epidemic} was {now.direction}"
        trend += f", {_pace(fit, rate)}." if rate else "."
    r, lower, upper = map(rounded, now.r)
    level = f"R was {r} ({lower} to {upper})" if now.r.lower < now.r.upper else f"R was {r}"
    if not math.isnan(chance := now.probability_growing):
        level += f", and the chance of growth {percent(chance)}"
    said = [*_few_lately(fit, now.series or next(iter(fit.observed))), trend, f"{level}."]
    if not now.free:
        said.append("That assumes the model's shape. Let transmission drift, and the data set it.")
    elif now.series:
        lag = "" if now.series == case_counts.CASES else ", which lag infection"
        said.append(f"That is from the last reports of {case_counts.spoken(now.series)}{lag}.")
    yield " ".join(said)


def _few_lately(fit: "FitLike", series: str) -> Iterator[str]:
    """Say that next to nothing was reported lately, which matters more than R then does."""
    if not any(each.name == series and each.accumulates for each in fit.cases.series.values()):
        return
    cases = sum_groups(fit.cases, series)
    totals = pd.Series(cases.table[series].to_numpy(), cases.days).dropna()
    earlier = totals[totals.index <= cases.days[-1] - _RECENT_DAYS]
    if len(earlier) and 0 <= (count := totals.iloc[-1] - earlier.iloc[-1]) < _FEW:
        days, words = cases.days[-1] - earlier.index[-1], case_counts.spoken(series)
        some = f"The new {words} number only {count:.0f}" if count else f"No {words} were reported"
        yield f"{some} in the last {days:,.0f} days, so R is hard to tell."


def _growth(fit: "FitLike") -> Iterator[str]:
    if "growth_rate" not in fit.derived.index:
        return
    rate = Estimate(*_numbers(fit, "growth_rate")[:3])
    infections = "infections" if fit.describes_data else "the model's infections"
    if rate.lower <= 0 <= rate.upper:
        yield f"At the start, {infections} may have grown or fallen: the change was {_range(rate)}."
    else:
        verb = "grew" if rate.estimate > 0 else "fell"
        yield f"At the start, {infections} {verb} {_pace(fit, rate)}."


def r0_is_known(fit: "FitLike") -> bool:
    """Tell whether the data determine R0, alone or with a known generation interval."""
    _, lower, upper, status = _numbers(fit, "R0")
    given = bool(fit.search.get("generation")) and upper < 3 * lower
    return status == "determined" or (status == "prior" and given)


def _r0(fit: "FitLike") -> str:
    estimate, lower, upper, status = _numbers(fit, "R0")
    if status == "fixed" or math.isclose(lower, upper, rel_tol=1e-9):
        return f"R0 is {rounded(estimate)}. It follows from fixed values, and was not estimated."
    value = _with_interval(fit, "R0", "95% interval ")
    value += " (with no finite interval)" * math.isnan(lower + upper)
    if not fit.describes_data:
        return f"The model gives an R0 of {value}, which should not be relied on."
    if status == "prior" and not r0_is_known(fit):
        return f"The data do not determine R0. The fit gives {value}, which leans on the priors."
    if status not in ("determined", "prior"):
        return f"The data do not determine R0. The fit gives {value}, but others fit about as well."
    method = "sampler" if fit.settings.stochastic else "optimizer"
    unsettled = "" if fit.converged else f", but the {method} did not converge"
    return f"R0 is estimated at {value}{unsettled}."


def _generation(fit: "FitLike") -> Iterator[str]:
    if not {"generation_mean", "generation_sd"} <= set(fit.derived.index):
        return
    (mean, *_, status), sd = _numbers(fit, "generation_mean"), _numbers(fit, "generation_sd")[0]
    known = fit.search.get("generation")
    interval = f"a generation interval of {rounded(mean)} days (sd {rounded(sd)})"
    if known and known["title"]:
        source = known["source"].split(",")[0]
        yield f"That is for {interval}. For {known['title']}, {source} gives {known['mean']:g}."
    elif known:
        yield f"That is for {interval}."
    elif status == "fixed":
        yield f"That is for {interval}, which the fixed rates give."
    elif status == "determined":
        yield f"That is for {interval}, as the fit estimates it. {for_caller(_HOW_TO_SAY)}"
    else:
        yield f"That is for {interval}, which counts tell poorly. {for_caller(_HOW_TO_SAY)}"


def _unlike_r0(fit: "FitLike") -> Iterator[str]:
    """Say why R0 is not the R at the start, where that would puzzle a reader."""
    if "Rt" not in fit.fitted:
        return
    r0, first = fit.derived["estimate"]["R0"], fit.fitted["Rt"].iloc[0]
    if strain_names(fit):
        yield "It is the R0 of the fittest strain."
    elif first < _MUCH_LOWER * r0 and not _lead(fit):
        yield f"R0 is for a wholly susceptible population. At the start, R was {rounded(first)}."
    elif _begins_midway(fit):
        yield (
            "Many were counted before these data begin, so this R0 reflects the immunity and the "
            "measures of that time."
        )


def _begins_midway(fit: "FitLike") -> bool:
    """Tell whether many more were counted before the data than an outbreak's start would give."""
    for column, series in fit.cases.series.items():
        totals = fit.cases.table[column][fit.cases.days <= _RECENT_DAYS].dropna()
        if series.accumulates and series.name in fit.observed and len(totals) > 1:
            return totals.iloc[0] > max(_MIDWAY, 3 * (totals.iloc[-1] - totals.iloc[0]))
    return False


def strain_names(fit: "FitLike") -> list[str]:
    """List the strains that a fit gives an R of their own."""
    prefix = "final.Rt_"
    return [name.removeprefix(prefix) for name in fit.derived.index if name.startswith(prefix)]


def _strains(fit: "FitLike") -> Iterator[str]:
    """Describe each strain at the last report, in one paragraph."""
    said, last = [], _last_day(fit)
    for name in strain_names(fit)[:_MOST_STRAINS]:
        share = rounded(100 * round(fit.derived["estimate"][f"final.share_{name}"], 4))
        r = _with_interval(fit, f"final.Rt_{name}")
        said.append(f"The strain {name} has {share}% of new infections, and an R of {r}.")
        if (row := f"growth_advantage.{name}") in fit.derived.index:
            said.append(f"Its growth advantage is {_with_interval(fit, row)} a day.")
        if (row := f"majority_day.{name}") in fit.derived.index:
            to_come = fit.derived["estimate"][row] > last
            verb = "At that pace it becomes" if to_come else "It became"
            said.append(f"{verb} the majority {_dated(fit, row)}.")
    if said:
        yield " ".join(said)


def _since(fit: "FitLike") -> Iterator[str]:
    """Tell what became of the model's R, as far as the present has not."""
    if "final.Rt" not in fit.derived.index:
        return
    own, said = not (fit.present and fit.present.series), []
    if not own:
        said.append(f"In the model, R ends at {_with_interval(fit, 'final.Rt')}.")
    # A curve that was never surely on the other side of 1 has not been seen to cross it.
    if "crossing_day.Rt" in fit.derived.index and not math.isnan(
        _numbers(fit, "crossing_day.Rt")[1]
    ):
        below = fit.derived["estimate"]["final.Rt"] < 1
        way = "last fell below" if below else "last rose above"
        if math.isnan(_numbers(fit, "crossing_day.Rt")[2]):
            way = "may have fallen below" if below else "may have risen above"
        said.append(
            f"{'R' if own else 'It'} {way} 1 {_dated(fit, 'crossing_day.Rt')}.{_averages(fit)}"
        )
    if said:
        yield " ".join(said)


def _averages(fit: "FitLike") -> str:
    """Give R's geometric mean on each side of 1, if it drifts and has one phase on each."""
    if "knot" not in fit.search["roles"].values():
        return ""
    logs = np.log(fit.fitted["Rt"].clip(lower=1e-9).to_numpy())
    day = fit.derived["estimate"]["crossing_day.Rt"] - _lead(fit)
    before, since = logs[fit.cases.days < day], logs[fit.cases.days >= day]
    if not (before.size and since.size) or np.mean(before * logs[-1] < 0) < _ONE_PHASE:
        return ""
    earlier, later = (rounded(float(np.exp(part.mean()))) for part in (before, since))
    return f" It averaged {earlier} before that, and {later} since."


def _peak(fit: "FitLike") -> Iterator[str]:
    """Describe the peak of the first fitted series that has one."""
    estimates, model = fit.parameters["estimate"], fit.given and fit.given.model
    for series, how in fit.observed.items():
        name = series if how["counts"] == "level" else f"new_{series}"
        words = f"{'new ' * (name != series)}{case_counts.spoken(series)}"
        a_day = " a day" * (name != series)
        if model and name == series and f"peak.{name}" not in fit.derived.index:
            # An output that is one compartment has its peak under that name.
            name = str(model.outputs.get(series, ""))
        if f"peak.{name}" not in fit.derived.index:
            continue
        # A curve of the model's own is of all that happens, before any share or delay of reports.
        own = not model or series in (*model.outputs, *model.compartments)
        scaled = (
            own and estimates.index.str.startswith((f"reporting.{series}", f"scale.{series}")).any()
        )
        height = f", at {rounded(fit.derived['estimate'][f'peak.{name}'])}"
        height = "" if scaled else height + a_day
        delay = own and estimates.get(f"delay.{series}")
        lag = f" Its reports follow by {delay:.3g} days on average." if delay else ""
        whose = "The" if fit.describes_data else "In the model, the"
        # Counts that may be highest on the last day, or are rising again, may yet go higher.
        at_the_end = _numbers(fit, f"peak_day.{name}")[2] >= _last_day(fit) - 0.5
        rising = fit.present and fit.present.direction.endswith("growing")
        so_far = " so far" if at_the_end or rising else ""
        yield f"{whose} peak of {words}{so_far} was {_dated(fit, f'peak_day.{name}')}{height}.{lag}"
        return
