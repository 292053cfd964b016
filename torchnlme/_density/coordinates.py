"""The population parameters as one vector on the whole line, `theta`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._model.links import IDENTITY, PROBIT, Link

Kind = Literal["typical", "coefficient", "omega", "iov", "correlation", "share", "error", "other", "weight"]

AT_BOUND, UNIDENTIFIED = "is at its bound", "is not identified by the data"
AT_CORNER = "is at a corner of the likelihood, as when a lag equals a sampling time"
AT_EDGE = "is at an end or a corner of its prior"
_RANGES = {"omega": (0.0, math.inf), "iov": (0.0, math.inf), "correlation": (-1.0, 1.0)}
MOST_PLAIN_WEIGHTS = 12  # More may be a network's.
_BOUNDLESS = 10  # A standard error on a log or logit scale that spans every value of interest.


@dataclass
class Coordinate:
    """One row of a fit's estimates. `start` is on the line, which `link` maps to the natural scale."""

    name: str
    kind: Kind
    start: float
    fixed: bool = False
    link: Link = IDENTITY
    random: bool = False  # Whether it belongs to the distribution of the random effects, or of the classes.
    # Whether it is estimated without being in theta: one share follows from the others, and a network is trained apart.
    derived: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)  # That the user declares, on the natural scale.

    @property
    def is_free(self) -> bool:
        return not (self.fixed or self.derived)

    @property
    def range(self) -> tuple[float, float]:
        """On the natural scale."""
        return _RANGES.get(self.kind, (self.link.lower, self.link.upper))

    @property
    def reach(self) -> float:
        """The longest step worth trusting. A parameter with units has none."""
        return 1.0 if self.link.unit_free else 0.5 if self.kind == "correlation" else math.inf

    @property
    def is_variance(self) -> bool:
        """Whether it belongs to the random effects' covariance."""
        return self.kind in ("omega", "iov", "correlation")

    @property
    def is_signed_sd(self) -> bool:
        """A random effect's SD on its own scale, where zero is an ordinary point."""
        return self.kind in ("omega", "iov") and not self.link.unit_free

    @property
    def at_lower_bound(self) -> str:
        """The phrase for that, on a log or logit scale."""
        return f"{AT_BOUND}, {self.link.lower:g}"

    @property
    def may_have_corners(self) -> bool:
        """A random effect smooths any corner away."""
        return not self.random and self.kind != "error"


class Coordinates:
    """What an estimator knows about any model's parameters. `theta` holds the free ones, in float64."""

    def __init__(self, entries: Sequence[Coordinate], device: torch.device) -> None:
        self.entries, self.device = list(entries), device
        self.free = [entry for entry in entries if entry.is_free]
        held = [entry for entry in entries if not entry.is_free]
        order = {id(entry): position for position, entry in enumerate(self.free + held)}
        self.start = self.tensor([entry.start for entry in self.free])
        self.reach = self.tensor([entry.reach for entry in self.free])
        self.free_positions = [position for position, entry in enumerate(entries) if entry.is_free]
        others = self.positions("other")
        # Those that shape the typical curves, and that a search for other maxima moves.
        self.structural = sorted(self.positions("typical") + (others if len(others) <= MOST_PLAIN_WEIGHTS else []))
        self._linked = {
            link: self.index([position for position, entry in enumerate(entries) if entry.link is link])
            for link in {entry.link for entry in entries} - {IDENTITY}
        }
        self._held = self.tensor([entry.start for entry in held] + [0.0])
        self._order = self.index([order[id(entry)] for entry in entries] + [len(entries)])

    def tensor(self, values: Sequence[float]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def index(self, values: Sequence[int] | Sequence[Sequence[int]]) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self.device)

    def complete(self, theta: Tensor) -> Tensor:
        """Every entry, fixed ones included, and then a zero for absent coefficients to point at."""
        held = self._held.to(theta.dtype)
        return torch.cat([theta, held.expand(*theta.shape[:-1], -1)], -1).index_select(-1, self._order)

    def natural(self, theta: Tensor) -> Tensor:
        """`[..., free]` to `[..., entries]` on the natural scale."""
        values = self.complete(theta)[..., :-1].clone()
        for link, chosen in self._linked.items():
            values.index_copy_(-1, chosen, link.to_natural(values.index_select(-1, chosen)))
        return values

    def slopes(self, theta: Tensor) -> Tensor:
        """The `[entries, free]` Jacobian of `natural`, by central differences."""
        steps = 1e-6 * torch.where(self.reach.isinf() & (theta != 0), theta.abs(), 1.0)
        shifts = torch.diag(steps)
        above, below = self.natural(torch.stack([theta + shifts, theta - shifts]))
        return ((above - below) / (2 * steps[:, None])).T

    def solutions(self, theta: Tensor, slot: int, value: float) -> list[tuple[int, float]]:
        """The coordinate that alone decides this entry, with each nearby point on it that gives this natural value."""
        return [(self.free_positions.index(slot), self.entries[slot].link.to_line(value))]

    @property
    def correlated_sds(self) -> dict[tuple[int, int], int]:
        """From the slots of two SDs to that of their effects' correlation."""
        return {}

    def shares(self, theta: Tensor) -> Tensor:
        """Of the classes, for a subject whose covariate terms are 0."""
        return theta.new_ones(1)

    def with_shares(self, theta: Tensor, sizes: Tensor) -> Tensor:
        """With the shares that are estimated in proportion to these sizes of the classes."""
        return theta

    @property
    def plain_shares(self) -> list[int]:
        """In theta: the coordinates of the shares that are the same for all subjects."""
        return []

    def positions(self, *kinds: Kind) -> list[int]:
        """In theta."""
        return [position for position, entry in enumerate(self.free) if entry.kind in kinds]

    def widened(self, theta: Tensor, least: float) -> Tensor:
        """With every random effect's SD at least this, where it is on a log, logit or probit scale."""
        return theta

    def canonical(self, theta: Tensor) -> Tensor:
        """The one theta that stands for all which give these natural values."""
        return theta

    def reach_at(self, theta: Tensor, informed: np.ndarray) -> np.ndarray:
        """The longest steps worth trusting, given how much the data says about each random effect, from 0 to 1."""
        return self.reach.cpu().numpy()

    def bounds(self, theta: Tensor, se: Tensor) -> dict[int, str]:
        """The free coordinates that are at a bound, and a phrase for each.

        On a log or logit scale a bound lies at infinity, and the standard error grows without limit towards it.
        """
        found = {}
        for position, (entry, value, error) in enumerate(zip(self.free, theta.tolist(), se.tolist())):
            if entry.link.unit_free and error * (max(abs(value), 1) if entry.link is PROBIT else 1) > _BOUNDLESS:
                upper = value > (0 if entry.link.upper < math.inf else entry.start)
                upper &= entry.kind != "error"  # Only towards zero does a residual's parameter cease to matter.
                found[position] = f"{AT_BOUND}, {entry.link.upper if upper else entry.link.lower:g}"
        return found

    def dependents(self, position: int) -> list[int]:
        """The free coordinates that cease to matter when this one is at its bound."""
        return []

    def transport(self, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """The u that gives the same individual parameters under the new theta, as `u @ matrix.T + offset`."""
        raise NotImplementedError
