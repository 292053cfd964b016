"""The samplers as kernels for `pyro.infer.MCMC`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.transforms import identity_transform

from .._density.density import Curvature
from .._density.session import running
from .._errors import FitWarning, ModelError, warn
from .._estimators.settings import Proposal, check_choice
from .._native.state import leaving_torch_as_found
from .._results.draws import longest_rejection_run, stalled
from .density import Block
from .laplace import Hierarchy, Subjects
from .plates import Layout, best_layout
from .potential import Params, Potential, PotentialFn
from .program import Program, changed
from .sites import Site
from .walks import Coordinatewise, Langevin, Walk, Walks


class Sampler(Protocol):
    start: Tensor

    def advance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Some transitions from z: the states, and for each the share of every subject's steps that was accepted."""


class _Chain:
    """One chain's model, sampler and record. It works ahead in batches, and hands the states out one by one."""

    def __init__(self, kernel: "_Kernel", warmup: int, args: tuple, kwargs: dict) -> None:
        program = self.program = kernel._program(args, kwargs)
        # Searches and checks have random numbers of their own, so that the proposal does not depend on the seed.
        self._fixed = torch.Generator(program.centre.device).manual_seed(0)
        layout = best_layout(program)
        outside = layout.outside(program)
        whole = Block(program, Layout(torch.arange(program.size, device=outside.device)[None]))
        if len(outside) > kernel._most_shared:
            layout, outside = whole.layout, outside[:0]
        self.blocks = [Block(program, each) for each in [layout] + [Layout(outside[None])] * bool(len(outside))]
        first = whole if len(outside) else self.blocks[0]
        z = first.placed(program.centre, first.starts(program.centre, 1, self._fixed, first.spread)[:, 0])
        for block in self.blocks:
            block.batched = first.batched
        # A site whose support moves with other sites has no fixed transform, so it is reported on its natural scale.
        near = program.near(0)
        sites = program(near)
        self.moving = [
            name
            for name, latent in program.latents.items()
            if changed(sites[name].value, latent.transform(latent.part(near))).any()
        ]
        self.sampler = kernel._sampler(self.blocks, z, warmup, self._fixed)
        self.warmup, self.moves, self.status = warmup, [np.empty((0, len(layout.index) + bool(len(outside))))], ""
        self.waiting: Iterator[Params] = iter(())
        self.left = 0
        self.z = self.sampler.start

    def as_params(self, states: Tensor) -> Iterator[Params]:
        parts = {name: latent.part(states) for name, latent in self.program.latents.items()}
        if self.moving:

            def natural(z: Tensor) -> list[Tensor]:
                sites = self.program(z)
                return [sites[name].value for name in self.moving]

            if self.blocks[0].batched:
                parts.update(zip(self.moving, torch.vmap(natural)(states)))
            else:
                parts.update(zip(self.moving, map(torch.stack, zip(*map(natural, states)))))
        # Thousands of small tensors alive at once would set off full garbage collections.
        pieces = zip(*(part.split(32) for part in parts.values()))
        return (dict(zip(parts, values)) for piece in pieces for values in zip(*map(Tensor.unbind, piece)))

    def restart(self, params: Params) -> None:
        """Go on from these values, and from the sampler's own start for any site that is left out."""
        latents, chosen = self.program.latents, {}
        for name, value in params.items():
            if name not in latents:
                raise ValueError(f"initial_params has {name!r}, but the latent sites are {list(latents)}.")
            if value.shape != latents[name].shape:
                raise ValueError(
                    f"initial_params[{name!r}] must have the shape of the site's unconstrained value, "
                    f"{tuple(latents[name].shape)}; it has {tuple(value.shape)}."
                )

        def choose(site: Site, transform: Transform) -> Tensor:
            own = self.program.latent(site).part(self.sampler.start)
            value = params.get(site.name, own).detach().to(own)
            chosen[site.name] = transform.inv(value) if site.name in self.moving and site.name in params else value
            return chosen[site.name]

        for name, site in self.program.choosing(choose).items():
            if not site.log_prob.isfinite().all():
                raise ValueError(f"The density of {name!r} is not finite at initial_params. Choose other values.")
        if self.left:
            self.moves[-1] = self.moves[-1][: -self.left]
        self.z, self.left = self.program.flat(chosen), 0

    def refill(self) -> None:
        states, moves = self.sampler.advance(self.z)
        block = self.blocks[0]
        block.check_independent(states[-1], block.standardised(self.z), block.standardised(states[-1]), self._fixed)
        self.z, self.waiting, self.left = states[-1], self.as_params(states), len(states)
        self.moves.append(moves.float().cpu().numpy())
        self.status = f"{self.moves[-1].mean():.3f}"

    def kept_moves(self) -> np.ndarray:
        """`[draws, subjects]`, after the warm-up. The shared sites, if any, are the last column."""
        moves = np.concatenate(self.moves)
        return moves[self.warmup : len(moves) - self.left]


class _Kernel(MCMCKernel):
    _most_shared = math.inf  # latent values outside the plate, beyond which everything is one block
    _remedy = "Lengthen the warm-up, start nearer with initial_params, or use nlme.LaplaceIMH or NUTS."

    def __init__(
        self,
        pyro_model: Callable[..., Any] | None = None,
        *,
        potential_fn: PotentialFn | None = None,
        transforms: Mapping[str, Transform] | None = None,
    ) -> None:
        if (pyro_model is None) == (potential_fn is None):
            raise TypeError(f"{type(self).__name__} takes a Pyro function or potential_fn=. Give exactly one of them.")
        if potential_fn is not None and not callable(potential_fn):
            raise TypeError(f"potential_fn must be a function of a dict of tensors; it is {potential_fn!r}.")
        if transforms is not None and potential_fn is None:
            raise TypeError("transforms= goes with potential_fn=. Those of a Pyro function follow from its supports.")
        if pyro_model is not None and (not callable(pyro_model) or hasattr(pyro_model, "correlate")):
            raise TypeError(
                f"{type(self).__name__} takes a Pyro function; it got {type(pyro_model).__name__}. "
                "For an nlme.Model, pass nlme.to_pyro(model, data)."
            )
        self.model, self.potential_fn = pyro_model, potential_fn
        self.transforms = None if potential_fn is None else dict(transforms or {})
        self._given: Params | None = None
        self._chain: _Chain | None = None
        self._last: Params | None = None

    @abstractmethod
    def _sampler(self, blocks: list[Block], z: Tensor, warmup: int, fixed: torch.Generator) -> Sampler: ...

    def _program(self, args: tuple, kwargs: dict) -> Program:
        if self.model is not None:
            return Program(self.model, args, kwargs, enumerates=True)
        assert self.potential_fn is not None
        if self._given is None:
            raise ValueError(
                "With potential_fn, the names and shapes of the values come from initial_params. "
                "Pass MCMC(..., initial_params={'x': torch.zeros(3)})."
            )
        return Program(Potential(self.potential_fn, self._given), (), {})

    @property
    def _is_empty(self) -> bool:
        """Pyro's `initialize_model` makes a potential of no values from a model without latent sites."""
        return self.model is None and self._given == {}

    @leaving_torch_as_found
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if self._is_empty:
            return
        with running(torch.get_default_dtype()):
            chain = self._chain = _Chain(self, warmup_steps, args, kwargs)
            if self._given is not None:
                chain.restart(self._given)
            self._first = self._last = next(chain.as_params(chain.z[None]))
        if self.model is not None:
            self.transforms = {
                name: identity_transform if name in chain.moving else latent.transform.inv
                for name, latent in chain.program.latents.items()
            }

    @property
    def initial_params(self) -> Params | None:
        """Unconstrained values, as for NUTS."""
        return self._given if self._chain is None else self._first

    @initial_params.setter
    def initial_params(self, params: Params | None) -> None:
        self._given, self._chain = params, None

    @leaving_torch_as_found
    def _refill(self, chain: _Chain, params: Params) -> None:
        with running(torch.get_default_dtype()):
            if params is not self._last:
                chain.restart(params)
            chain.refill()

    def sample(self, params: Params) -> Params:
        chain = self._chain
        if chain is None:
            if self._is_empty:
                return params
            raise RuntimeError("The kernel has not been set up. Run it with pyro.infer.MCMC, or call setup first.")
        if params is not self._last or not chain.left:
            self._refill(chain, params)
        chain.left -= 1
        self._last = next(chain.waiting)
        return self._last

    def logging(self) -> dict[str, str]:
        return {"acc. prob": self._chain.status if self._chain else ""}

    def diagnostics(self) -> dict[str, Any]:
        """Also warns of a stall. Nothing here integrates a trajectory, so there are never divergences."""
        if self._chain is None or not len(moves := self._chain.kept_moves()):
            return {}
        chain, runs = self._chain, longest_rejection_run(moves > 0)
        subjects = chain.blocks[0].size
        for block, own in zip(chain.blocks, np.split(runs, [subjects])):
            if stuck := np.flatnonzero(stalled(own, len(moves))).tolist():
                warn(
                    f"The chain stalled at {block.layout.describe(chain.program, stuck)}: it stood still for "
                    f"{own.max()} of {len(moves)} draws in a row. Do not rely on these draws. {self._remedy}",
                    FitWarning,
                )
        rates = moves.mean(0)
        return {
            "divergences": [],
            "acceptance rate": float(np.mean([part.mean() for part in np.split(rates, [subjects]) if len(part)])),
            "acceptance rate by subject": rates[:subjects].tolist(),
            "longest rejection run": int(runs.max()),
        }

    def clear_cache(self) -> None:
        """As for NUTS. There is nothing to do: `sample` sees for itself when it is given other values."""

    def cleanup(self) -> None:
        self._chain = None


class LaplaceIMH(_Kernel):
    """Independent Metropolis-Hastings from a Laplace approximation (Karimi, Lavielle and Moulines 2018, section 4).

    Use it as `MCMC(nlme.LaplaceIMH(model), num_samples=2000)`. Discrete latent sites are summed out. Subjects in a
    plate are proposed and accepted one by one, in one batch. Chains start at the mode and tune nothing in the warm-up.

    potential_fn: in place of the model, as for NUTS: the negative log density of a dict of unconstrained tensors, which
        `initial_params` must then give. `transforms` maps them from their natural scale, for `get_samples`.
    proposal: "student" (default, 4 degrees of freedom), the paper's "gaussian", or "variational": a Student t whose
        centre and scale are those of the normal distribution nearest to the posterior in KL divergence.
    curvature: the proposal's precision: "hessian" (default), "linearised" for normal observations, the "expected"
        information, or the gradient's "outer" product.
    """

    _most_shared = 64  # Their proposal takes a mode search for each pair of them.

    def __init__(
        self,
        pyro_model: Callable[..., Any] | None = None,
        *,
        potential_fn: PotentialFn | None = None,
        transforms: Mapping[str, Transform] | None = None,
        proposal: Proposal | None = None,
        curvature: Curvature | None = None,
    ) -> None:
        super().__init__(pyro_model, potential_fn=potential_fn, transforms=transforms)
        check_choice("proposal", proposal, Proposal)
        check_choice("curvature", curvature, Curvature)
        self._proposal, self._curvature = proposal, curvature
        other = "student" if proposal in ("gaussian", "variational") else "variational"
        self._remedy = f"The proposal fits badly there: try proposal={other!r}, or use NUTS."

    def _sampler(self, blocks: list[Block], z: Tensor, warmup: int, fixed: torch.Generator) -> Sampler:
        if self._curvature not in (None, "hessian") and (self.model is None or blocks[0].program.discrete):
            source = "potential_fn" if self.model is None else "a sum over discrete sites"
            raise ModelError(
                f"curvature={self._curvature!r} needs the observations' terms apart from the prior's, "
                f"and {source} joins them. Use 'hessian'."
            )
        if len(blocks) == 1:
            return Subjects(blocks[0], z, self._proposal, self._curvature, fixed)
        return Hierarchy(blocks[0], blocks[1], z, self._proposal, self._curvature, fixed)


class RandomWalk(_Kernel):
    """Random-walk Metropolis: a transition tries a normal step in each of a subject's coordinates in turn.

    Chains start at the prior's median. The warm-up tunes each step towards an acceptance rate of 0.3.
    """

    def _sampler(self, blocks: list[Block], z: Tensor, warmup: int, fixed: torch.Generator) -> Sampler:
        return Walks([Coordinatewise(block) for block in blocks], z, warmup)


class MALA(_Kernel):
    """The Metropolis-adjusted Langevin algorithm, with candidates from N(u + γ ∇log π(u), 2γ).

    u is the unconstrained value in prior standard deviations. Chains start at the prior's median, and the warm-up
    tunes each subject's γ towards an acceptance rate of 0.574.
    """

    def _sampler(self, blocks: list[Block], z: Tensor, warmup: int, fixed: torch.Generator) -> Sampler:
        walks: list[Walk] = [Langevin(block, z) for block in blocks]
        return Walks(walks, z, warmup)
