"""Fits a Pyro function that cannot be compiled."""

import torch

from .._density.prior import Prior
from .._density.prior_terms import Priors
from .._density.session import running
from .._errors import ModelError, SpeedWarning, warn
from .._estimators.run import run_saem
from .._estimators.settings import SAEM
from .._progress import Progress
from .._samplers.transitions import normal
from .classes import Classes
from .derivatives import NotDifferentiable, choose_derivatives
from .fits import PlainFit
from .likelihood import Likelihood, in_double
from .parameters import Parameters
from .plain_results import summarise_plainly
from .plates import named_layout
from .program import Program
from .screening import Screened
from .sites import Indexed
from .summing import ByClass, summed
from .translation.reading import title_of


def _likelihood(screened: Screened, widen: bool) -> Likelihood:
    coordinates, arguments = Parameters(screened.found, widen), (screened.args, screened.kwargs)
    args, kwargs = in_double(arguments) if widen else arguments
    program = Program(screened.function, args, kwargs, coordinates.values(coordinates.start), indexes=True)
    layout = named_layout(program, screened.plate, coordinates.values(coordinates.nearby))
    has_discrete = any(isinstance(latent.site.fn, Indexed) for latent in program.latents.values())
    return (summed if has_discrete else Likelihood)(program, coordinates, layout)


def _widest_likelihood(screened: Screened) -> tuple[Likelihood, torch.dtype]:
    """In float64 if the function can run in it, and with the default dtype that it needs."""
    own = torch.get_default_dtype()
    try:
        with running():
            return _likelihood(screened, widen=True), torch.float64
    except RuntimeError:  # It multiplies by a float32 matrix that is not among its arguments.
        with running(own):
            return _likelihood(screened, widen=False), own


def _check(density: Likelihood, reason: str) -> None:
    coordinates, fixed = density.coordinates, torch.Generator(density.device).manual_seed(0)
    start = torch.where(coordinates.start == 0, coordinates.nearby, coordinates.start)
    spread = density.frame(start)[1].expand(density.size, -1)
    u = density.starts(start, 3, fixed, spread)[:, 1:]
    density.check_independent(start, u[:, 0], u[:, 1], fixed)
    try:
        choose_derivatives(density, start, u)
    except (NotDifferentiable, RuntimeError) as error:
        raise ModelError(
            f"The function cannot be compiled, because {reason}. Nor do its derivatives match its values in plain "
            "torch. Keep latent values in torch: no float(), .item(), .detach(), math or numpy on them, nor on "
            "parameters if it works in float32. Use torch.linalg.cholesky or inv in place of solve, det and slogdet, "
            "whose batched derivatives torch gets wrong."
        ) from error


def fit_plainly(screened: Screened, settings: SAEM, priors: Priors | None, seed: int, reason: str) -> PlainFit:
    """`reason` is why it cannot be compiled."""
    likelihood, dtype = _widest_likelihood(screened)
    with running(dtype), Progress(None) as progress:
        _check(likelihood, reason)
        density = Classes(likelihood) if isinstance(likelihood, ByClass) else likelihood
        density.prior = Prior(density.coordinates, density.coordinates.by_row(priors))
        warn(f"The function runs in plain torch, far more slowly than it could, because {reason}.", SpeedWarning)
        estimate = run_saem(density, settings, seed, progress)
        centre, fixed = (
            estimate.centre[:: density.classes].nan_to_num(0.0),
            torch.Generator(density.device).manual_seed(0),
        )
        likelihood.check_independent(estimate.theta, centre, centre + 0.3 * normal(centre, fixed), fixed)
        summary = summarise_plainly(density, estimate, seed, title_of(screened.function), screened.ids)
    return PlainFit(summary, screened.function, density, estimate.theta, dtype, reason)
