"""The likelihood of a Pyro function that cannot be compiled: the function itself runs, in plain torch."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .density import AllSubjects, PyroDensity, Task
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

    def individual(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """The latent values on their natural scale."""

        def values(_: AllSubjects, theta: Tensor, u: Tensor) -> Tensor:
            sites = self.sites(theta, u)[0]
            return self.program.flat({name: site.value for name, site in sites.items()})[self._natural]

        return self.run(values, theta, u, subjects)

    def expand(self, theta: Tensor) -> PyroExpansion:
        if self._expanded is None or self._expanded.theta is not theta:
            self._expanded = PyroExpansion(self, theta)
        return self._expanded

    def derivatives_failed(self) -> bool:
        return False  # Those in theta are always taken in forward mode.
