"""The likelihood of a Pyro function that cannot be compiled: the function itself runs, in plain torch."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._density.session import running
from .._errors import ModelError
from .._estimators.estimate import Estimate
from .._native.control import hessian
from .._results.summary import Summary, about_estimates
from .._samplers.modes import find_modes
from .._samplers.transitions import normal
from .density import AllSubjects, PyroDensity, Task, is_normal
from .expansion import PyroExpansion
from .parameters import Parameters, Recorder
from .plates import named_layout
from .program import Program
from .sites import Site

_FRAMES_KEPT = 8


def in_double(arguments: Any) -> Any:
    return tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, arguments)


class Likelihood(PyroDensity):
    """theta is the `pyro.param`s, and u the latent values standardised by their prior under theta."""

    coordinates: Parameters

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict, found: dict, plate: str, widen: bool):
        coordinates = self.coordinates = Parameters(found, widen)
        if widen:
            args, kwargs = in_double((args, kwargs))
        start = coordinates.start
        program = Program(model, args, kwargs, coordinates.values(start))
        # A coefficient that starts at zero would hide whatever it multiplies.
        nearby = start + 0.05 * normal(start, torch.Generator(start.device).manual_seed(0))
        super().__init__(program, named_layout(program, plate, coordinates.values(nearby)))
        self._order = self.layout.index.flatten().argsort()
        self._frames: dict[bytes, tuple[Tensor, Tensor]] = {}
        coordinates.frame = self.frame
        self.columns, self._natural = self._name_columns()
        self._expanded: PyroExpansion | None = None

    def _name_columns(self) -> tuple[list[str], Tensor]:
        """The names of a subject's latent values on their natural scale, and every subject's positions among all."""
        subject = torch.empty_like(self._order)
        subject[self.layout.index] = self.everyone.to(self.device)[:, None]
        names, owners = [], []
        for name, latent in self.program.latents.items():
            elements = latent.site.shape.numel()
            each = subject[latent.span].view(elements, -1)[:, :1].expand(-1, latent.site.value.numel() // elements)
            owners.append(each.flatten())
            count = int((each == 0).sum())
            names += [f"{name}[{at}]" if count > 1 else name for at in range(count)]
        return names, torch.cat(owners).argsort(stable=True).view(self.size, -1)

    def measure_frame(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        centre, spread = (each[self.layout.index] for each in self.program.prior(self.coordinates.values(theta)))
        return centre, spread.log().mean(0).exp()

    def frame(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        key = theta.cpu().numpy().tobytes()
        if key not in self._frames:
            if len(self._frames) == _FRAMES_KEPT:
                del self._frames[next(iter(self._frames))]
            self._frames[key] = self.measure_frame(theta)
        return self._frames[key]

    def run(self, task: Task, theta: Tensor, draws: Tensor, subjects: Tensor | None = None, width: int = 1) -> Tensor:
        if theta.ndim == 1:
            self.held = self.frame(theta)
        return super().run(task, theta, draws, subjects, width)

    def at_latent(self, theta: Tensor, z: Tensor) -> dict[str, Site]:
        """One run at unconstrained latent values, `[subjects, dimension]`."""
        return self.program(z.flatten().index_select(0, self._order), self.coordinates.values(theta))

    def sites(self, theta: Tensor, u: Tensor) -> tuple[dict[str, Site], Tensor]:
        """Derivatives in theta hold the latent values still."""
        centre, spread = self.held
        return self.at_latent(theta, centre + spread * u), spread.log().sum()

    def individual(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """The latent values on their natural scale."""

        def values(_: AllSubjects, theta: Tensor, u: Tensor) -> Tensor:
            return self.program.flat({name: site.value for name, site in self.sites(theta, u)[0].items()})[
                self._natural
            ]

        return self.run(values, theta, u, subjects)

    def expand(self, theta: Tensor) -> PyroExpansion:
        if self._expanded is None or self._expanded.theta is not theta:
            self._expanded = PyroExpansion(self, theta)
        return self._expanded

    def derivatives_failed(self) -> bool:
        return False  # Those in theta are always taken in forward mode.

    def check(self, theta: Tensor, u: Tensor, generator: torch.Generator) -> None:
        """Compare the derivatives at `u`, `[subjects, 2, dimension]`, with differences, and choose their mode."""
        self.check_independent(theta, u[:, 0], u[:, 1], generator)
        outputs = self.run(_slopes, theta, u, width=4).flatten(0, 1)
        outputs = outputs[outputs[:, 0].isfinite()]
        tolerance = 1e-3 if self.program.rounding < 1e-6 else 0.1
        # A difference may straddle a kink now and then.
        agree = torch.isclose(outputs[:, 1:4], outputs[:, 4:], tolerance, tolerance).double().mean(0) >= 0.75
        if not agree[:2].all():
            raise ModelError(
                "The model's derivatives do not match its values. Keep parameters and latent values in torch: no "
                "float(), .item(), .detach(), math or numpy on them. Use torch.linalg.cholesky or inv in place of "
                "solve, det and slogdet, whose batched derivatives torch gets wrong."
            )
        self.reverse &= bool(agree[2] and outputs[:, 3].isfinite().all())


def _slopes(subject: AllSubjects, theta: Tensor, draw: Tensor) -> Tensor:
    """The value; two derivatives along a line through theta and u, and one in u alone; then the same by differences."""
    u = draw
    direction = torch.arange(1, len(theta) + 1, device=theta.device).sin() * theta.abs().clamp(0.1, 0.5)
    step = u.new_full((1,), 1e-5 if subject.density.program.rounding < 1e-6 else 1e-2)

    def along(step: Tensor) -> tuple[Tensor, Tensor]:
        return subject.log_joint(theta + step * direction, u + 0.3 * step), u[:, :0]

    def in_u(u: Tensor) -> Tensor:
        return subject.log_joint(theta, u)

    (value, first, second, _), above, below = (hessian(along, at) for at in (0 * step, step, -step))
    derived = [first[:, 0], second[:, 0, 0], subject.gradient(in_u, u)[0].sum(1)]
    differences = [above[0] - below[0], (above[1] - below[1])[:, 0], in_u(u + step) - in_u(u - step)]
    return torch.stack([value, *derived, *(each / (2 * step) for each in differences)], 1)


def checked_likelihood(
    model: Callable[..., Any], args: tuple, kwargs: dict, plate: str
) -> tuple[Likelihood, torch.dtype]:
    density, dtype = _likelihood(model, args, kwargs, plate)
    with running(dtype):
        start, fixed = density.coordinates.start, torch.Generator(density.device).manual_seed(0)
        spread = density.frame(start)[1].expand(density.size, -1)
        density.check(start, density.starts(start, 3, fixed, spread)[:, 1:], fixed)
    return density, dtype


def _likelihood(model: Callable[..., Any], args: tuple, kwargs: dict, plate: str) -> tuple[Likelihood, torch.dtype]:
    """In float64 if the model can run in it, and with the default dtype that it needs."""
    own = torch.get_default_dtype()
    with running(own), Recorder() as recorder:
        Program(model, args, kwargs)
    try:
        with running():
            return Likelihood(model, args, kwargs, recorder.found, plate, widen=True), torch.float64
    except RuntimeError:  # It multiplies by a float32 matrix that is not among its arguments.
        with running(own):
            return Likelihood(model, args, kwargs, recorder.found, plate, widen=False), own


def summarise_plainly(density: Likelihood, estimate: Estimate, seed: int, title: str) -> Summary:
    program, theta = density.program, estimate.theta
    modes = find_modes(density, theta, estimate.centre.nan_to_num(0.0)[:, None], tolerance=program.rounding).centre
    individual = dict(zip(density.columns, density.individual(theta, modes)[:, 0].T.cpu().numpy()))
    if estimate.moments is not None:
        names = [f"{moment}_{name}" for moment in ("mean", "sd") for name in density.columns]
        individual |= dict(zip(names, estimate.moments.T.cpu().numpy()))
    observations, normals = [np.empty(0)], 0
    for site in (site for site in program.sites.values() if site.observed):
        values = torch.as_tensor(site.value).expand(site.log_prob.shape + site.fn.event_shape)
        observations.append(values[site.weighted(torch.ones_like(site.log_prob)) != 0].double().flatten().cpu().numpy())
        normals += len(observations[-1]) * is_normal(site)
    outcomes = np.sort(np.concatenate(observations)) + 0.0
    return Summary(
        title=title,
        source=f"the plate {density.layout.plate!r}",
        method="saem",
        seed=int(seed),
        moved=True,
        n_observations=len(outcomes),
        n_normal=normals,
        data_digest=hashlib.sha256(outcomes.tobytes()).hexdigest(),
        notes=list(estimate.notes),
        id_name=density.layout.plate,
        ids=np.arange(density.size),
        individual=individual,
        each_loglik=estimate.each_loglik.cpu().numpy(),
        modes=(modes[:, 0] * density.frame(theta)[1]).cpu().numpy(),
        **about_estimates(density, estimate),
    )
