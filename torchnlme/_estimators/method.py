"""What the search asks of a local method: Newton's on the exact likelihood, or that on one of NONMEM's objectives."""

from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

from .estimate import Estimate


class Position(NamedTuple):
    """How far a climb has come."""

    path: tuple[Tensor, ...]  # Its start, and each step.
    modes: Tensor  # `[subjects, dimension]`, or points near them.
    height: float  # The log likelihood plus the log prior; -inf if it cannot be computed.
    height_se: float
    remaining: float  # The length of Newton's step, in standard errors, where it was last known.
    finished: bool
    spent: float  # In the terms of `Cost.share`.

    @property
    def theta(self) -> Tensor:
        return self.path[-1]


State = TypeVar("State")


class Method(Protocol[State]):
    """Climbs to the nearest maximum. Its state is immutable, and holds only what a checkpoint can."""

    name: str

    def begin(self, theta: Tensor, modes: Tensor) -> State: ...

    def step(self, state: State) -> State: ...

    def position(self, state: State) -> Position: ...

    def interim(self, state: State) -> Estimate | None:
        """What is known before the climb has finished, if that takes no more work."""

    def conclude(self, state: State) -> Estimate: ...
