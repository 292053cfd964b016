"""The settings of SAEM."""

from dataclasses import dataclass
from typing import Literal, get_args

from .._density.density import Curvature

Proposal = Literal["student", "gaussian", "variational"]


def check_choice(name: str, value: object, choices: object) -> None:
    if value is not None and value not in get_args(choices):
        raise ValueError(f"{name} must be one of {get_args(choices)}; it is {value!r}.")


@dataclass(frozen=True, kw_only=True)
class SAEM:
    """Fast SAEM (Karimi, Lavielle and Moulines 2018), then refinement to the exact maximum. `None` is automatic.

    fast_iterations: how many iterations use the independent sampler before Monolix's kernels take over; by default all.
    explore: iterations with a step size of 1; by default, until the likelihood levels off. If it is set, no other start
        is tried.
    smooth: iterations with a step size of 1 / k ** step_power, where k counts from the start of this phase.
    chains: Markov chains for each subject.
    proposal: "student" (default), the paper's "gaussian", or "variational".
    curvature: the proposal's precision: "hessian", "expected", "linearised", or the gradient's "outer" product.
    anneal: if true, no variance falls by more than 5% an iteration while exploring. If false, there is no limit. By
        default, variances start wide and an SD may halve in an iteration.
    batch: subjects updated in each iteration.
    refine: finish with Newton's method on the importance-sampled likelihood. If false, no other start is tried.
    """

    fast_iterations: int | None = None
    explore: int | None = None
    smooth: int | None = None
    step_power: float | None = None
    chains: int | None = None
    proposal: Proposal | None = None
    curvature: Curvature | None = None
    anneal: bool | None = None
    batch: int | None = None
    refine: bool = True

    def __post_init__(self) -> None:
        for name, least in {"fast_iterations": 0, "explore": 0, "smooth": 0, "chains": 1, "batch": 1}.items():
            value = getattr(self, name)
            if value is not None and (isinstance(value, bool) or not hasattr(value, "__index__") or value < least):
                raise ValueError(f"{name} must be a whole number, {least} or more; it is {value!r}.")
        if self.step_power is not None and not 0.5 < self.step_power <= 1:
            raise ValueError(
                f"step_power must be above 0.5 and at most 1, for SAEM to converge; it is {self.step_power!r}."
            )
        check_choice("proposal", self.proposal, Proposal)
        check_choice("curvature", self.curvature, Curvature)
