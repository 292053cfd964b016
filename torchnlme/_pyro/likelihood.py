"""The likelihood of a Pyro function that cannot be compiled: the function itself runs, in plain torch."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._estimators.estimate import Estimate
from .._results.summary import Summary, about_estimates
from .._samplers.modes import find_modes
from .density import PyroDensity, Task, is_normal
from .expansion import PyroExpansion
from .parameters import Parameters
from .plates import Layout
from .program import Program
from .sites import Site

_FRAMES_KEPT = 8


def in_double(arguments: Any) -> Any:
    return tree_map_only(Tensor, lambda x: x.double() if x.is_floating_point() else x, arguments)


def _elements(program: Program, positions: Tensor) -> list[tuple[str, int]]:
    """The sites that hold these positions in z, which are one subject's, and how many each holds."""
    spans = ((name, latent.span) for name, latent in program.latents.items())
    counts = ((name, int(((positions >= span.start) & (positions < span.stop)).sum())) for name, span in spans)
    return [(name, count) for name, count in counts if count]


def _numbered(counts: list[tuple[str, int]]) -> list[str]:
    return [f"{name}[{at}]" if count > 1 else name for name, count in counts for at in range(count)]


def column_names(program: Program, positions: Tensor) -> list[str]:
    """Those of one subject's positions in z."""
    return _numbered(_elements(program, positions))


class Likelihood(PyroDensity):
    """theta is the `pyro.param`s, and u the latent values standardised by their prior under theta."""

    coordinates: Parameters

    def __init__(self, program: Program, coordinates: Parameters, layout: Layout) -> None:
        super().__init__(program, layout)
        self.coordinates, coordinates.frame = coordinates, self.frame
        self.observed = [site for site in program.sites.values() if site.observed]
        self.by_differences = False  # Whether derivatives in theta are taken so.
        self._order = torch.zeros(program.size, dtype=torch.long, device=self.device)
        self._order[layout.index.flatten()] = torch.arange(layout.index.numel(), device=self.device)
        self._frames: dict[bytes, tuple[Tensor, Tensor]] = {}
        self.columns, self._natural = self._name_columns()
        self._expanded: PyroExpansion | None = None

    def _name_columns(self) -> tuple[list[str], Tensor]:
        """The names of a subject's latent values on their natural scale, and every subject's positions among all."""
        subject = torch.full_like(self._order, self.size)  # What is not in u comes last.
        subject[self.layout.index] = self.everyone.to(self.device)[:, None]
        counts, owners = [], []
        for name, latent in self.program.latents.items():
            elements = latent.site.shape.numel()
            each = subject[latent.span].view(elements, -1)[:, :1].expand(-1, latent.site.value.numel() // elements)
            owners.append(each.flatten())
            counts.append((name, int((each == 0).sum())))
        names = _numbered(counts)
        return names, torch.cat(owners).argsort(stable=True)[: self.size * len(names)].view(self.size, -1)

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

    def spread_out(self, z: Tensor) -> Tensor:
        """From `[subjects, dimension]` to the program's order."""
        return z.flatten().index_select(0, self._order)

    def at_latent(self, theta: Tensor, z: Tensor) -> dict[str, Site]:
        """One run at unconstrained latent values, `[subjects, dimension]`."""
        return self.program(self.spread_out(z), self.coordinates.values(theta))

    def sites(self, theta: Tensor, u: Tensor) -> tuple[dict[str, Site], Tensor]:
        """Derivatives in theta hold the latent values still."""
        centre, spread = self.held
        return self.at_latent(theta, centre + spread * u), spread.log().sum()

    def values_of(self, sites: dict[str, Site]) -> Tensor:
        return self.program.flat({name: site.value for name, site in sites.items()})[self._natural]

    def natural(self, theta: Tensor, z: Tensor) -> Tensor:
        """`[subjects, columns]`."""
        return self.values_of(self.at_latent(theta, z))

    def individual(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """The latent values on their natural scale."""
        centre, spread = self.frame(theta)
        return self.run(lambda _, theta, u: self.natural(theta, centre + spread * u), theta, u, subjects)

    def shown(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What the user sees of these `columns`."""
        return columns

    def summarised(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Likewise, of their values at the mode together with their `mean_` and `sd_`."""
        return self.shown(columns)

    def expand(self, theta: Tensor) -> PyroExpansion:
        if self._expanded is None or self._expanded.theta is not theta:
            self._expanded = PyroExpansion(self, theta)
        return self._expanded

    def derivatives_failed(self) -> bool:
        return False  # Those in theta are always taken in forward mode.


def summarise_plainly(
    density: Likelihood, estimate: Estimate, seed: int, title: str, ids: np.ndarray | None
) -> Summary:
    program, theta = density.program, estimate.theta
    modes = find_modes(density, theta, estimate.centre.nan_to_num(0.0)[:, None], tolerance=program.rounding).centre
    individual = dict(zip(density.columns, density.individual(theta, modes)[:, 0].T.cpu().numpy()))
    if estimate.moments is not None:
        names = [f"{moment}_{name}" for moment in ("mean", "sd") for name in density.columns]
        individual |= dict(zip(names, estimate.moments.T.cpu().numpy()))
    observations, normals = [np.empty(0)], 0
    for site in density.observed:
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
        ids=np.arange(density.size) if ids is None else ids,
        individual=density.summarised(individual),
        each_loglik=estimate.each_loglik.cpu().numpy(),
        modes=(modes[:, 0] * density.frame(theta)[1]).cpu().numpy(),
        **about_estimates(density, estimate),
    )
