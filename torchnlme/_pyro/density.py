"""The density of a Pyro function. One run answers for every subject, and `vmap` adds the draws."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import pyro.distributions
import torch
from torch import Tensor
from torch import distributions as dist

from .._density.density import Density, Shape, no_probability_if_undefined
from .._density.outcomes import Observed, information_terms
from .._errors import ModelError, SpeedWarning, warn
from .._native.control import hessian, jacobian, modes
from .._samplers.transitions import normal
from .plates import Coupled, Layout
from .program import Program
from .sites import Site

_VALUES_AT_ONCE = 1_000_000  # draws times elements times derivatives
_TRIES = 64  # to find a start with a finite density
_KNOWN_INFORMATION = (dist.Bernoulli, dist.Binomial, dist.Poisson, dist.Categorical)


class Task(Protocol):
    """A function of every subject at one draw, `[subjects, width]`, which gives each a vector."""

    def __call__(self, subjects: "AllSubjects", theta: Tensor, draw: Tensor, /) -> Tensor: ...


def _log_joint(subjects: "AllSubjects", theta: Tensor, u: Tensor) -> Tensor:
    return subjects.log_joint(theta, u)[:, None]


@dataclass(frozen=True)
class _Curvature:
    kind: Shape

    def __call__(self, subjects: "AllSubjects", theta: Tensor, u: Tensor) -> Tensor:
        value, gradient, precision = subjects.curvature(theta, u, self.kind)
        return torch.cat([value[:, None], gradient, precision.flatten(1)], 1)


class PyroDensity(Density):
    """A subclass says what theta is. If theta is a matrix, it has a row for each draw."""

    least_precision = 1e-10  # Under a flat or a nested prior, a posterior can be far wider than one unit of u.

    def __init__(self, program: Program, layout: Layout) -> None:
        super().__init__(range(len(layout.index)), program.centre.device, torch.float64)
        self.program, self.layout = program, layout
        self.dimension = layout.index.shape[1]
        self.batched, self.reverse = True, True

    @abstractmethod
    def sites(self, theta: Tensor, u: Tensor) -> tuple[dict[str, Site], Tensor]:
        """One run at `u`, which is `[subjects, dimension]`, and the log Jacobian of the map from u to z."""

    def derivatives_failed(self) -> bool:
        was, self.reverse = self.reverse, False
        return was

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        return no_probability_if_undefined(self.run(_log_joint, theta, u, subjects)[..., 0])

    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        size = self.dimension
        value, gradient, precision = self.run(_Curvature(kind), theta, u, subjects, size).split(
            [1, size, size * size], 2
        )
        return value[..., 0], gradient, precision.unflatten(2, (size, size))

    def _map(self, task: Task, theta: Tensor, draws: Tensor) -> Tensor:
        """The draws come first, then the subjects."""

        def one(theta: Tensor, draw: Tensor) -> Tensor:
            return task(AllSubjects(self), theta, draw)

        token = modes.set(("forward",))  # One shift shared by all subjects then gives each its own derivative.
        try:
            if self.batched and len(draws) > 1:
                return torch.vmap(one, (0 if theta.ndim > 1 else None, 0))(theta, draws).detach()
            return torch.stack([one(*each) for each in zip(theta.expand(len(draws), -1), draws)]).detach()
        except RuntimeError:
            if self.program.rewrites:
                raise
            self.program.rewrites = True
            return self._map(task, theta, draws)
        finally:
            modes.reset(token)

    def run(self, task: Task, theta: Tensor, draws: Tensor, subjects: Tensor | None = None, width: int = 1) -> Tensor:
        """`[subjects, draws, outputs]`. `width` is about how many derivatives the task carries.

        One run serves everyone, so a subject that is not asked for repeats the draws of one that is.
        """
        draws = draws.expand(self.size if subjects is None else len(subjects), -1, -1)
        if subjects is not None:
            draws = draws[subjects.new_zeros(self.size).index_put_((subjects,), torch.arange(len(subjects)))]
        at_once = max(_VALUES_AT_ONCE // (self.program.n_values * max(width, 1)), 1)
        thetas = theta.split(at_once) if theta.ndim > 1 else itertools.repeat(theta)
        parts = [self._map(task, *pair) for pair in zip(thetas, draws.transpose(0, 1).split(at_once))]
        outputs = (parts[0] if len(parts) == 1 else torch.cat(parts)).transpose(0, 1)
        return outputs if subjects is None else outputs[subjects]

    def starts(self, theta: Tensor, count: int, generator: torch.Generator, spread: Tensor) -> Tensor:
        """`[subjects, count, dimension]`: the prior's centre, then points around it, wherever the density is finite."""
        for tries in (max(count, 2), _TRIES):
            u = normal(theta, generator, self.size, tries, self.dimension) * (2 / spread).clamp(max=1.0)[:, None]
            u[:, 0] = 0.0
            u[:, _TRIES // 2 :] *= 3
            finite = self._first_values(theta, u).isfinite()
            if finite.any(1).all():
                order = (~finite).byte().argsort(dim=1, stable=True)[:, :count]
                order = torch.where(finite.gather(1, order), order, order[:, :1])
                return u.gather(1, order[..., None].expand(-1, -1, self.dimension))
        subject = int(finite.any(1).byte().argmin())
        for name, site in self.sites(theta, u[:, 0])[0].items():
            if not self.layout.by_subject(name, site.log_prob)[subject].isfinite():
                break
        where = repr(name) + f" for subject {subject}" * (self.size > 1)
        raise ModelError(
            f"The density of the site {where} is not finite at the prior's centre, nor at {_TRIES} points around it. "
            "Look for a missing value (leave it out with poutine.mask), an observation outside the support, or a "
            "starting value that is far off."
        )

    def _first_values(self, theta: Tensor, u: Tensor) -> Tensor:
        rewrites = self.program.rewrites
        try:
            return self.log_joint(theta, u)
        except (RuntimeError, NotImplementedError) as error:
            if not self.batched:
                raise
            reason = str(error).splitlines()[0][:120]
        self.batched, self.program.rewrites = False, rewrites
        values = self.log_joint(theta, u)
        self.program.needs_autograd = not self._suits_torch_func(theta, u[:, 0])
        warn(
            f"The model runs one draw at a time, more slowly than it could, because vmap cannot batch it ({reason}). "
            "Use torch.where in place of a Python `if`, and avoid .item() and picking elements by a latent mask.",
            SpeedWarning,
        )
        return values

    def _suits_torch_func(self, theta: Tensor, u: Tensor) -> bool:
        """Not so with an `autograd.Function` of the older kind, such as the adjoint method of an ODE solver."""
        try:
            torch.func.grad(lambda u: AllSubjects(self).log_joint(theta, u).sum())(u)
        except RuntimeError:
            return False
        return True

    def check_independent(self, theta: Tensor, a: Tensor, b: Tensor, generator: torch.Generator) -> None:
        """A subject's density must not change when other subjects go from `a` to `b`."""
        if self.size > 1:
            from_a = normal(a, generator, self.size, 1) > 0
            mixed = [torch.where(from_a, a, b), torch.where(from_a, b, a)]
            values = self.log_joint(theta, torch.stack([a, b, *mixed], 1))
            expected = torch.where(from_a, values[:, :2], values[:, :2].flip(1))
            rounding = 10 * self.program.rounding
            wrong = torch.nonzero(~torch.isclose(values[:, 2:], expected, rounding, rounding).all(1))[:, 0].tolist()
            if wrong:
                raise Coupled(
                    f"The density of {self.layout.describe(self.program, wrong)} depends on other subjects' latent "
                    "values, though it did not near the prior's centre. Put each subject's observations in its plate, "
                    "or use NUTS if the subjects are not independent."
                )


class AllSubjects:
    """What a task may ask. Every answer has the subjects first."""

    def __init__(self, density: PyroDensity) -> None:
        self.density, self.layout = density, density.layout

    def log_joint(self, theta: Tensor, u: Tensor) -> Tensor:
        sites, volume = self.density.sites(theta, u)
        return self.layout.total(sites) + volume

    def gradient(self, function: Callable[[Tensor], Tensor], u: Tensor) -> tuple[Tensor, Tensor]:
        """Of a function that gives each subject a value from its own row of u: the gradients, and the values."""
        if self.density.program.needs_autograd:
            with torch.enable_grad():
                value = function(u := u.detach().requires_grad_())
                return torch.autograd.grad(value.sum(), u)[0], value.detach()
        if not self.density.reverse:
            value, slope, _ = jacobian(lambda shift: (function(u + shift), shift), u.new_zeros(u.shape[-1]))
            return slope, value
        return torch.func.grad(lambda u: ((value := function(u)).sum(), value), has_aux=True)(u)

    def _second_order(self, function: Callable[[Tensor], Tensor], u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = u.shape[-1]
        if self.density.program.needs_autograd:  # Such a function seldom has second derivatives.
            (slope, value), step = self.gradient(function, u), self.density.program.rounding**0.5
            shifts = step * torch.eye(size, dtype=u.dtype, device=u.device)
            falls = [self.gradient(function, u - each)[0] - self.gradient(function, u + each)[0] for each in shifts]
            precision = torch.stack(falls, 1) / (2 * step)
            return value, slope, (precision + precision.mT) / 2
        if not self.density.reverse:
            value, slope, second, _ = hessian(lambda shift: (function(u + shift), u[:, :0]), u.new_zeros(size))
            return value, slope, -second
        # The Hessian is block diagonal, so one product for each dimension gives every subject's block.
        slope, product, value = torch.func.vjp(lambda u: self.gradient(function, u), u, has_aux=True)  # type: ignore[misc]
        basis = torch.eye(size, dtype=u.dtype, device=u.device)[:, None].expand(-1, *u.shape)
        return value, slope, -torch.vmap(product)(basis)[0].transpose(0, 1)

    def curvature(self, theta: Tensor, u: Tensor, kind: Shape) -> tuple[Tensor, Tensor, Tensor]:
        def joint(u: Tensor) -> Tensor:
            return self.log_joint(theta, u)

        def prior(u: Tensor) -> Tensor:
            sites = self.density.sites(theta, u)[0]
            return self.layout.total({name: site for name, site in sites.items() if not site.observed})

        if kind == "hessian":
            return self._second_order(joint, u)
        slope, value = self.gradient(joint, u)
        _, prior_slope, precision = self._second_order(prior, u)
        if kind == "outer":
            return value, slope, precision + (slope - prior_slope)[:, :, None] * (slope - prior_slope)[:, None]
        names: list[str] = []

        def terms(shift: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            observed = [site for site in self.density.sites(theta, u + shift)[0].values() if site.observed]
            found = [(site, *pair) for site in observed for pair in _information(site, kind == "linearised")]
            names.extend(site.name for site, *_ in found)
            return [q.expand(site.log_prob.shape) for site, q, _ in found], [site.weighted(w) for site, _, w in found]

        if any(site.observed for site in self.density.program.sites.values()):
            slopes, weights = torch.func.jacfwd(terms, has_aux=True)(u.new_zeros(u.shape[-1]))
            for name, each, weight in zip(names, slopes, weights):
                each = torch.where(weight[..., None] > 0, each * weight[..., None].sqrt(), 0.0)
                precision = precision + self.layout.by_subject(name, each[..., :, None] * each[..., None, :], 2)
        return value, slope, precision


def is_normal(site: Site) -> bool:
    return isinstance(site.fn, (dist.Normal, dist.LogNormal, dist.MultivariateNormal))


def _information(site: Site, linearised: bool) -> list[tuple[Tensor, Tensor]]:
    """As `information_terms`, for the elements of a site."""
    fn: Any = site.fn
    one = torch.ones_like(site.log_prob)
    if isinstance(fn, dist.MultivariateNormal):
        whitened = torch.linalg.solve_triangular(fn.scale_tril.detach(), fn.loc[..., None], upper=False)
        return [(each, one) for each in whitened[..., 0].unbind(-1)]
    if linearised and not is_normal(site):
        kind = "a pyro.factor" if isinstance(fn, pyro.distributions.Unit) else type(fn).__name__
        raise ModelError(
            f"curvature='linearised' needs normal observations, but the site {site.name!r} is {kind}. Use 'hessian'."
        )
    if is_normal(site) or isinstance(fn, _KNOWN_INFORMATION):
        return information_terms(fn, Observed(one, one > 0, None, None, None), linearised)
    return [(fn.log_prob(site.value), one)]


class Block(PyroDensity):
    """Some of the latent values, given the others. theta is z, whose entries for this block are ignored."""

    def __init__(self, program: Program, layout: Layout) -> None:
        super().__init__(program, layout)
        self.centre, self.spread = program.centre[layout.index], program.spread[layout.index]
        self._sources = torch.arange(program.size, device=self.device)
        self._sources[layout.index.flatten()] = program.size + torch.arange(layout.index.numel(), device=self.device)

    def standardised(self, z: Tensor) -> Tensor:
        return (z[..., self.layout.index] - self.centre) / self.spread

    def placed(self, z: Tensor, u: Tensor) -> Tensor:
        """z with this block at `u`, which is `[..., subjects, dimension]`."""
        own = (self.centre + self.spread * u).flatten(-2)
        return torch.cat([z.expand(*own.shape[:-1], -1), own], -1).index_select(-1, self._sources)

    def sites(self, theta: Tensor, u: Tensor) -> tuple[dict[str, Site], Tensor]:
        return self.program(self.placed(theta, u)), self.spread.log().sum(1)
