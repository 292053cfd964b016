"""`fit_pyro`: maximum likelihood for a plain Pyro function."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pyro
import torch

from .._density.prior_terms import Priors
from .._density.session import running
from .._errors import ModelError, SpeedWarning, warn
from .._estimators.settings import SAEM
from .._native.state import leaving_torch_as_found
from .._progress import Progress
from .._results.fit import Fit
from .._results.summary import announce
from .fits import TranslatedFit, own_store
from .likelihood import in_double
from .parameters import Parameters
from .plain import fit_plainly
from .screening import SameParameters, Screened, screen
from .translation.blocks import NeedsOwnParameters
from .translation.estimating import estimate_translated
from .translation.operations import Untranslatable
from .translation.reading import Call, signature_of
from .translation.translating import Translation, translate

_MOST_PARAMETERS, _MOST_PLAIN_WEIGHTS = 1000, 200
_NOT_GIVEN: Any = type("NotGiven", (), {"__repr__": lambda _: "None"})()


def _takes_priors(function: Callable[..., Any], args: tuple, kwargs: dict, plate: str, priors: Any) -> bool:
    """Whether `priors=` is an argument of the function's own."""
    signature = signature_of(function)
    if "priors" in signature.parameters:
        return "priors" not in signature.bind_partial(*args).arguments
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        return False
    # Any wrapper takes any keyword. So it is ours if the function runs without it, and it names a parameter.
    try:
        parameters = Parameters(screen(function, args, kwargs, plate).found, widen=True)
    except Exception:
        return True
    if not isinstance(priors, Mapping) or not priors:
        return bool(priors)
    return not any(parameters.rows_of(key[0] if isinstance(key, tuple) else key) for key in priors)


def _call(screened: Screened, widen: bool) -> Call:
    arguments = screened.args, screened.kwargs
    args, kwargs = in_double(arguments) if widen else arguments
    weights = {name for net in screened.nets for name in net.weights}
    parameters = Parameters({name: each for name, each in screened.found.items() if name not in weights}, widen)
    return Call(screened.function, args, kwargs, screened.plate, parameters, screened.ids, screened.nets)


def _translated(screened: Screened, with_blocks: bool) -> Translation:
    """If a failure is the function's own fault, the plain route meets it again, and says so."""
    own = torch.get_default_dtype()
    try:
        with running(), torch.random.fork_rng(devices=[]):
            try:
                return translate(_call(screened, widen=True), torch.float64, with_blocks)
            except RuntimeError:  # It may multiply by a float32 matrix that is not among its arguments.
                return translate(_call(screened, widen=False), own, with_blocks)
    except Untranslatable:
        raise
    except Exception as error:
        remedy = "Write it with elementwise operations and indexing, or as an nlme.Model"
        raise Untranslatable(f"recording it raised {error!r}. {remedy}") from None


def _fit_compiled(screened: Screened, settings: SAEM, priors: Any, seed: int) -> Fit | str:
    """Or else why not."""

    def attempt(with_blocks: bool) -> Fit:
        translation = _translated(screened, with_blocks)
        with running(), torch.random.fork_rng(devices=[]), Progress(None) as progress:
            return TranslatedFit(estimate_translated(translation, settings, priors, seed, progress))

    try:
        with suppress(NeedsOwnParameters):
            return attempt(with_blocks=True)
        return attempt(with_blocks=False)
    except Untranslatable as error:
        return str(error)


def _without_networks(screened: Screened, reason: str) -> Screened:
    """Their weights become ordinary parameters, at a cost that grows with the square of their number."""
    count = sum(net.size for net in screened.nets)
    if count > _MOST_PLAIN_WEIGHTS:
        raise ModelError(f"The function's {count:,} weights are too many to fit as it stands, because {reason}.")
    warn(
        f"The function's weights are fitted one by one, far more slowly than they could be, because {reason}.",
        SpeedWarning,
    )
    return screened._replace(nets=[])


def _fit(screened: Screened, settings: SAEM, priors: Any, seed: int) -> Fit:
    """By the quickest route that the function allows."""
    count = sum(value.numel() for value, _ in screened.found.values()) - sum(net.size for net in screened.nets)
    if count > _MOST_PARAMETERS:
        raise ModelError(
            f"The function has {count:,} parameters outside any network, and can have {_MOST_PARAMETERS:,}. Put "
            "weights in an nn.Module that is called as a whole, and register it with pyro.module."
        )
    fit = _fit_compiled(screened, settings, priors, seed)
    if isinstance(fit, str) and screened.nets:
        screened = _without_networks(screened, reason=fit)
        fit = _fit_compiled(screened, settings, priors, seed)
    return fit_plainly(screened, settings, priors, seed, reason=fit) if isinstance(fit, str) else fit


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
        elif _takes_priors(pyro_model, args, kwargs, plate, priors):
            kwargs, priors = kwargs | {"priors": priors}, None
        screened = screen(pyro_model, args, kwargs, plate)
        with SameParameters(screened):
            fit = _fit(screened, settings, priors, seed)
    announce(fit._summary)
    return fit
