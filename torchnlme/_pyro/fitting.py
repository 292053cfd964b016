"""`fit_pyro`: maximum likelihood for a plain Pyro function."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pyro
import torch

from .._density.prior import Prior
from .._density.prior_terms import Priors
from .._density.session import running
from .._errors import ModelError, SpeedWarning, warn
from .._estimators.run import run_saem
from .._estimators.settings import SAEM
from .._native.state import leaving_torch_as_found
from .._progress import Progress
from .._results.fit import Fit
from .._results.summary import announce
from .._samplers.transitions import normal
from .fits import PlainFit, TranslatedFit, own_store
from .likelihood import checked_likelihood, in_double, summarise_plainly
from .parameters import Parameters, Recorder
from .translation.blocks import Singular
from .translation.estimating import estimate_translated
from .translation.operations import Untranslatable
from .translation.reading import Call, signature_of, title_of
from .translation.translating import Translation, translate

_NOT_GIVEN: Any = type("NotGiven", (), {"__repr__": lambda _: "None"})()


def _parameters_of(function: Callable[..., Any], args: tuple, kwargs: dict) -> dict:
    with running(torch.get_default_dtype()), torch.random.fork_rng(devices=[]), Recorder() as recorder:
        torch.default_generator.manual_seed(0)
        function(*args, **kwargs)
    return recorder.found


def _takes_priors(function: Callable[..., Any], args: tuple, kwargs: dict, priors: Any) -> bool:
    """Whether `priors=` is an argument of the function's own."""
    signature = signature_of(function)
    if "priors" in signature.parameters:
        return "priors" not in signature.bind_partial(*args).arguments
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        return False
    # Any wrapper takes any keyword. So it is ours if the function runs without it, and it names a parameter.
    try:
        parameters = Parameters(_parameters_of(function, args, kwargs), widen=True)
    except Exception:
        return True
    if not isinstance(priors, Mapping) or not priors:
        return bool(priors)
    return not any(parameters.rows_of(key[0] if isinstance(key, tuple) else key) for key in priors)


def _translated(function: Callable[..., Any], args: tuple, kwargs: dict, plate: str, with_blocks: bool) -> Translation:
    """If a failure is the function's own fault, the plain route meets it again, and says so."""
    own = torch.get_default_dtype()
    try:
        found = _parameters_of(function, args, kwargs)
        with running(), torch.random.fork_rng(devices=[]):
            try:
                wide_args, wide_kwargs = in_double((args, kwargs))
                return translate(
                    Call(function, wide_args, wide_kwargs, plate, Parameters(found, True)), torch.float64, with_blocks
                )
            except RuntimeError:  # It may multiply by a float32 matrix that is not among its arguments.
                return translate(Call(function, args, kwargs, plate, Parameters(found, False)), own, with_blocks)
    except Untranslatable:
        raise
    except Exception as error:
        remedy = "Write it with elementwise operations and indexing, or as an nlme.Model"
        raise Untranslatable(f"recording it raised {error!r}. {remedy}") from None


def _fit_compiled(
    function: Callable[..., Any], args: tuple, kwargs: dict, plate: str, settings: SAEM, priors: Any, seed: int
) -> Fit | str:
    """Or else why not."""

    def attempt(with_blocks: bool) -> Fit:
        translation = _translated(function, args, kwargs, plate, with_blocks)
        with running(), torch.random.fork_rng(devices=[]), Progress(None) as progress:
            return TranslatedFit(translation, estimate_translated(translation, settings, priors, seed, progress))

    try:
        # Priors and bounds are on the function's own parameters, which a block would replace by SDs and correlations.
        with suppress(Singular):
            return attempt(with_blocks=not priors)
        return attempt(with_blocks=False)
    except Untranslatable as error:
        return str(error)


def _fit_plainly(
    function: Callable[..., Any],
    args: tuple,
    kwargs: dict,
    plate: str,
    settings: SAEM,
    priors: Any,
    seed: int,
    reason: str,
) -> Fit:
    try:
        density, dtype = checked_likelihood(function, args, kwargs, plate)
    except ModelError as error:
        if "is discrete" not in str(error):
            raise
        raise ModelError(
            f"A function with a discrete latent site must be compiled. This one cannot be, because {reason}."
        ) from None
    except RuntimeError as error:
        if not str(error).startswith("vmap"):
            raise
        raise ModelError(f"The function cannot be differentiated, because {reason}.") from None
    with running(dtype), Progress(None) as progress:
        density.prior = Prior(density.coordinates, density.coordinates.by_row(priors))
        warn(f"The function runs in plain torch, far more slowly than it could, because {reason}.", SpeedWarning)
        estimate = run_saem(density, settings, seed, progress)
        centre, fixed = estimate.centre.nan_to_num(0.0), torch.Generator(density.device).manual_seed(0)
        density.check_independent(estimate.theta, centre, centre + 0.3 * normal(centre, fixed), fixed)
        summary = summarise_plainly(density, estimate, seed, title_of(function))
    return PlainFit(summary, density, estimate.theta, dtype, reason)


@leaving_torch_as_found
def fit_pyro(
    pyro_model: Callable[..., Any],
    *args: Any,
    plate: str,
    method: str | SAEM = "saem",
    priors: Priors | None = _NOT_GIVEN,
    seed: int = 0,
    **kwargs: Any,
) -> Fit:
    """Find the maximum likelihood of a Pyro function's `pyro.param`s, with its latent sites integrated or summed out.

    The latent sites must lie in the plate called `plate`, whose members are the subjects. `args` and `kwargs` go to the
    function. The search starts from the parameter store, or else from the values in the model, and changes neither;
    `fit.model` is the function at the estimates. `estimates` has a row for each element of each parameter, under its
    Pyro name.

    `priors` maps such names to distributions, as for `fit`. A function with an argument of that name gets it.

    The function is compiled as a `Model` is. If it cannot be, a `SpeedWarning` says why, and it runs in plain torch.
    """
    if not isinstance(method, SAEM) and (not isinstance(method, str) or method.lower() != "saem"):
        raise ValueError(f"For a Pyro function, method must be 'saem' or nlme.SAEM(...); it is {method!r}.")
    if not callable(pyro_model) or hasattr(pyro_model, "correlate"):
        raise TypeError(f"fit_pyro takes a Pyro function; it got {type(pyro_model).__name__}. See nlme.fit.")
    settings = method if isinstance(method, SAEM) else SAEM()
    with own_store(), pyro.poutine.block():
        if priors is _NOT_GIVEN:
            priors = None
        elif _takes_priors(pyro_model, args, kwargs, priors):
            kwargs, priors = kwargs | {"priors": priors}, None
        fit = _fit_compiled(pyro_model, args, kwargs, plate, settings, priors, seed)
        if isinstance(fit, str):
            fit = _fit_plainly(pyro_model, args, kwargs, plate, settings, priors, seed, reason=fit)
    announce(fit._summary)
    return fit
