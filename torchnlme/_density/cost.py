"""What a density's work costs, so that optional work is done only where it is affordable.

It is counted in draws: evaluations of one subject's likelihood and its gradient. Unlike a time, a count is the same in
every run, so one seed gives one answer.
"""

from typing import NamedTuple


class Cost(NamedTuple):
    """The defaults are those of plain torch, where a call costs much and a draw more."""

    newton_step: float  # The draws that one step towards a subject's mode costs.
    spare_draws: float = 2**17  # About as many as take a few seconds,
    spare_calls: float = 400  # and likewise the calls, however few draws each has.
    free_draws: int = 4  # For each subject of a small study, as many as cost little more than one.
    warm_steps: int = 50  # As many as a search for a mode is worth, if it starts from the last one.
    repeated: bool = False  # Whether the same work comes hundreds of times, so that any setting up pays.

    def share(self, draws: float, calls: float) -> float:
        """Of those few seconds, that this work takes."""
        return draws / self.spare_draws + calls / self.spare_calls

    def affords(self, draws: float, calls: float, share: float) -> bool:
        return self.share(draws, calls) < share
