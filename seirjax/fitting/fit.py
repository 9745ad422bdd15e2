"""`fit`: estimating a model's parameters from case data."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from seirjax.data.cases import Cases
from seirjax.errors import InputError, import_extra
from seirjax.fitting.defaults.passes import resolve, set_up, windowed
from seirjax.fitting.defaults.retries import best_mode
from seirjax.fitting.result import Fit
from seirjax.fitting.specification import Specification
from seirjax.fitting.specify import cases_for, data_notes, specify
from seirjax.fitting.storage.asked import record
from seirjax.fitting.summary.summarize import summarize
from seirjax.inference import nuts
from seirjax.inference.density import Density, density_of, refuse_stochastic
from seirjax.inference.posterior import METHODS, by_particles
from seirjax.io.readable import listed
from seirjax.io.scenario_file import names_petab
from seirjax.keywords import either
from seirjax.problems.settings import Settings
from seirjax.runtime.progress import Progress, announce, stage
from seirjax.runtime.threads import computing_on
from seirjax.solvers.methods import diffrax_solver


def fit(
    source: Any = None,
    cases: Any = None,
    *,
    likelihood: Any = None,
    observe: Mapping[str, Any] | Sequence[str] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Any] | None = None,
    default_priors: bool | None = None,
    origin: Any = None,
    complete_rows: bool | None = None,
    optimizer: Any = None,
    starts: int | None = None,
    seed: int | None = None,
    intervals: str | None = None,
    draws: int | None = None,
    noise: Mapping[str, Any] | None = None,
    solver: Any = None,
    disease: str | None = None,
    generation: Any = None,
    report_delay: Any = None,
    stochastic: bool | None = None,
    particles: int | None = None,
    retries: bool | None = None,
    model: Any = None,
    drift: Any = None,
    device: str = "auto",
    progress: Progress = None,
    **reading: Any,
) -> Fit:
    """Fit a model to case data. No starting values are needed.

        result = fit("seir", read_cases("sars-hong-kong-2003"), fix={"sigma": 1 / 4})
        result.parameters

    Args:
        source: A model, a scenario, or the name of one (`seiqrdp` if left out). A fit file or a
            saved fit brings its own data and settings, which the other arguments override. So
            does a PEtab problem's YAML file, whose result has tables and figures but no scenario.
        cases: What `read_cases` returns or takes. Unless they were read with a start or an end,
            their first wave is fitted, or all of them if the model has a `Drift`.
        likelihood: `auto` (the default), `negbin`, `negbin-linear`, `poisson`, `binomial`,
            `beta-binomial`, `rounded`, `normal`, `lognormal`, `student-t` or `sqrt`. It applies to
            each series whose kind it suits. A JAX function `f(observed, mean)` that gives a
            report's log probability serves too.
        observe: The series to fit. A mapping also says what each observes: a formula, or a table
            with any of `of`, `counts` (`new`, `total` or `level`), `likelihood`, `groups` and
            `columns`.
        fix: Parameters to hold, with their values.
        free: Parameters to estimate that are fixed by default, such as `N`, `lead`,
            `reporting.cases`, `delay.deaths` or `weekday.cases`. Bounds or a prior also free one.
        bounds: For a parameter, its lowest and highest value.
        priors: For a parameter, text such as `"lognormal(0.2, 0.5)"`, or a NumPyro distribution.
        default_priors: False drops every prior that is not in `priors`.
        origin: The date of the model's day 0, if that is before the first report.
        complete_rows: Use only the rows that report every fitted series.
        optimizer: `gauss-newton` (the default), `lbfgs`, `adam`, or any optax optimizer.
        starts: How many descents to run (64; 8 with a `solver`, and 1 with a drift).
        seed: Decides the starts and all draws (0).
        intervals: `laplace` (the default), `profile` or `nuts`.
        draws: For NUTS, how many in each of four chains (1000). In a stochastic fit, how many.
        noise: For a series, its own likelihood.
        solver: Any diffrax solver, or its name. The fit then differentiates through `diffeqsolve`.
        disease: Such as `influenza`. It sets the generation interval, which R depends on and counts
            cannot tell. Left out, it is that of the data's publisher. `none` assumes nothing.
        generation: In place of a disease, that interval's mean and sd in days.
        report_delay: The mean, or mean and sd, of the days until a case is in the data. The last
            days are then nowcast. A line list with dates of onset and of report needs none.
        stochastic: Fit the model with chance in every flow, by a particle filter. It is for small
            outbreaks. To allow noise in transmission too, free or fix `transmission_noise`.
        particles: In each filter. Left out, as many as the likelihood needs, up to 4,096.
        retries: False searches once, and never again with a changed problem. `Fit.retries` lists
            the retries that were run.
        model: Takes the place of the model of a fit file or a saved fit.
        drift: The rates that vary freely: `"beta"`, a list of names, or `{"beta": 0.2}` to say by
            about how much of its log each changes in a week.
        device: `cpu` or `gpu`. `auto` is the CPU, since one fit is too narrow to fill a GPU.
        progress: True shows notes and progress bars. A function is given `(done, total)`.
        reading: The keywords of `read_cases`, such as `population`, `start` and `end`.
    """
    given = locals()
    choices = {name: given.get(name) for name in (*Settings.names(), "model", "drift")}
    if names_petab(source):
        return _fit_petab(source, choices | reading | {"cases": cases}, device, progress)
    spec = specify(source, choices | reading, cases)
    refuse_joint(spec.settings)
    cases = windowed(cases_for(spec), spec.scenario)
    announce(progress, data_notes(cases))
    return fit_cases(spec, cases, device, progress)


def problem(
    source: Any = None,
    cases: Any = None,
    *,
    device: str = "auto",
    progress: Progress = None,
    **choices: Any,
) -> Density:
    """Give the log posterior that `fit` would search, as pure JAX functions, and fit nothing.

        posterior = problem("sir", cases, fix={"gamma": 0.2})
        jax.grad(posterior.log_density)(posterior.start)

    It takes the arguments of `fit`, and applies the same defaults.
    """
    if names_petab(source):
        import_extra("petab", "petab", "A PEtab problem")
        from seirjax.fitting.petab.estimate import petab_density, petab_settings

        return petab_density(Path(source).expanduser(), petab_settings(choices | {"cases": cases}))
    spec = specify(source, choices, cases)
    refuse_joint(spec.settings)
    refuse_stochastic(spec.settings)
    if spec.settings.solver is not None:
        diffrax_solver(spec.settings.solver)
    cases = windowed(cases_for(spec), spec.scenario)
    announce(progress, data_notes(cases))
    with computing_on(device) as on_cpu:
        setup = set_up(resolve(spec, cases), on_cpu)
    return density_of(setup, setup.guess)


def _fit_petab(path: Any, choices: Mapping[str, Any], device: str, progress: Progress) -> Fit:
    import_extra("petab", "petab", "A PEtab problem")
    from seirjax.fitting.petab.estimate import fit_petab, petab_settings

    settings = petab_settings(choices)
    with computing_on(device) as on_cpu:
        return fit_petab(Path(path).expanduser(), settings, on_cpu, progress)


def refuse_joint(settings: Settings) -> None:
    """Refuse shared or pooled parameters in a job that fits each region alone."""
    if settings.joint:
        how = either("`seirjax fit --all-regions`", "fit_regions")
        raise InputError(
            f"To share or pool {listed(list(settings.joint))}, all regions must be fitted "
            f"together. Use {how} on their data, or on the whole folder of a joint fit. Its result "
            "can then be forecast."
        )


def fit_cases(spec: Specification, cases: Cases, device: str, progress: Progress = None) -> Fit:
    """Fit one region. Every job that fits goes through here."""
    settings, stages = spec.settings, partial(stage, progress)
    refuse_joint(settings)
    # What is missing or misspelt should fail before the search.
    if settings.intervals == "nuts":
        nuts.numpyro()
    if settings.solver is not None:
        diffrax_solver(settings.solver)
    asked = dict(spec.asked) or record("fit", spec, cases)
    with computing_on(device) as on_cpu:
        spec, mode = best_mode(resolve(spec, cases), on_cpu, stages)
        method = by_particles if settings.stochastic else METHODS[settings.intervals]
        found = summarize(spec, method(mode, spec.settings, stages))
    found.search["asked"] = asked
    return found
