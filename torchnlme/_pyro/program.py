"""A Pyro function as a plain function: from one vector of unconstrained latent values, `z`, to its sites' densities."""

import math
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform

from .._errors import ModelError, listed
from .enumeration import ADVICE, Enumeration, Plan, agree, pooled
from .intercepting import Intercepting
from .rewrite import Rewrite, Values
from .sites import Indexed, Site, bijection, listed_values, location_and_scale, median_and_spread

Choose = Callable[[Site, Transform], Tensor]
Hold = Callable[[Site, Tensor], Tensor]  # From a discrete site and its support, each element's position in that.

_ENUMERATION_CHECKS = 4


class _Run(Intercepting):
    """Discrete latent sites are enumerated, or held at one value, or given a place in z, or else refused."""

    def __init__(
        self, choose: Choose, values: Values, unmasked: Set[str], discrete: Enumeration | Hold | None, indexes: bool
    ) -> None:
        super().__init__(values)
        self.choose, self.unmasked, self.discrete, self.indexes = choose, unmasked, discrete, indexes
        self.sites: dict[str, Site] = {}

    def _visit(self, site: Site, message: Any) -> None:
        name, fn = site.name, message["fn"]
        if "_enumerate_dim" in message["infer"]:
            raise ModelError(f"The site {name!r} is enumerated already. Take poutine.enum off the model.")
        if site.observed and site.mask is False:
            return
        if name in self.unmasked:
            site.mask = True
        if self.indexes and not site.observed and site.fn.has_enumerate_support:
            site.fn = Indexed(name, site.fn)
        continuous = not site.observed and not (self.discrete and fn.has_enumerate_support)
        if continuous:
            value = self._continuous(site)
            message["value"] = site.fn.pick(value) if isinstance(site.fn, Indexed) else value
        else:
            if not site.observed:
                site.value = message["value"] = self._discrete(site, message)
            site.log_prob = site.score()
        self.sites[name] = site
        if isinstance(self.discrete, Enumeration) and self.discrete.takes(site, message["infer"]):
            # Its density now counts in a sum over the discrete sites.
            site.log_prob = site.log_prob.new_zeros(self.discrete.plan.shapes[name] if continuous else ())

    def _discrete(self, site: Site, message: Any) -> Tensor:
        if isinstance(self.discrete, Enumeration):
            return self.discrete.values(site, message["fn"], message["infer"])
        assert self.discrete is not None
        values = listed_values(site.name, message["fn"])
        return values[self.discrete(site, values)]

    def _continuous(self, site: Site) -> Tensor:
        transform = _transform(site)
        if isinstance(self.discrete, Enumeration):
            site.shape = self.discrete.plan.shapes.get(site.name, site.shape)
        z = self.choose(site, transform)
        site.value = transform(z)
        if self.discrete and site.value.ndim > len(site.shape) + len(site.fn.event_shape):
            raise ModelError(
                f"The support of {site.name!r} depends on a discrete site. Sample it on a fixed range, and rescale it."
            )
        volume = transform.log_abs_det_jacobian(z, site.value)
        if volume.ndim > len(site.shape):
            volume = volume.flatten(len(site.shape)).sum(-1)
        site.log_prob = site.score() + volume
        return site.value


def _transform(site: Site) -> Transform:
    support = site.fn.support
    if support.is_discrete:
        raise ModelError(
            f"The latent site {site.name!r} is discrete ({type(site.fn).__name__}), and its values cannot be listed. "
            "Give it a finite support, and a plate in place of to_event; or sum it out, with MixtureSameFamily or "
            "with logsumexp in a pyro.factor."
        )
    try:
        return bijection(support)
    except NotImplementedError:
        raise ModelError(
            f"The support of the latent site {site.name!r}, {support}, has no map to the real line. Sample an "
            "unconstrained site and transform it, or use poutine.reparam."
        ) from None


@dataclass
class Latent:
    """A latent site as it was first seen. `shape` is that of its unconstrained value, which is `z[span]`."""

    site: Site
    transform: Transform
    shape: torch.Size
    span: slice
    centre: Tensor
    spread: Tensor

    def part(self, z: Tensor) -> Tensor:
        return z[..., self.span].reshape(z.shape[:-1] + self.shape).to(self.centre.dtype)


class Program:
    """Build and use it inside `running`. `centre` and `spread` are the prior's, for each element of z.

    If it `enumerates`, discrete latent sites are summed out, and `discrete` has the number of values of each.
    If it `indexes` them instead, z holds the position of each one's value. The masks of `unmasked` sites are ignored.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple,
        kwargs: dict,
        values: Values | None = None,
        *,
        enumerates: bool = False,
        indexes: bool = False,
        unmasked: Set[str] = frozenset(),
    ) -> None:
        self.model, self.args, self.kwargs, self.values = model, args, kwargs, values or {}
        self.rewrites = any(isinstance(key, int) for key in self.values)
        self.needs_autograd = False  # Whether `torch.func` cannot differentiate it.
        self.latents: dict[str, Latent] = {}
        self.size = 0
        self.discrete: dict[str, int] = {}
        self._plan: Plan | None = None
        self._indexes, self.unmasked = indexes, unmasked
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.sites = self._run(self._discover, self.values, discrete=self._note_discrete if enumerates else None)
            if not self.latents:
                found = "observed or discrete" if self.discrete else "observed"
                raise ModelError(
                    f"The model has no latent site to sample: every pyro.sample in it is {found}. Add one."
                )
            self._check_observations()
            terms = self._enumerate() if self.discrete else 0
            self.centre = self.flat({name: latent.centre for name, latent in self.latents.items()})
            self.spread = self.flat({name: latent.spread for name, latent in self.latents.items()})
            self._check_repeatable()
            if self.discrete:
                self._check_enumeration()
        self.n_values = self.size + terms + sum(site.log_prob.numel() for site in self.sites.values())
        single = any(site.log_prob.dtype != torch.float64 for site in self.sites.values())
        self.rounding = 1e-4 if single or any(v.centre.dtype != torch.float64 for v in self.latents.values()) else 1e-9
        self._keep_unused_priors()

    def _run(
        self, choose: Choose, values: Values, z: Tensor | None = None, discrete: Enumeration | Hold | None = None
    ) -> dict[str, Site]:
        if discrete is None and self._plan is not None:
            discrete = Enumeration(self._plan)
        run = _Run(choose, values, self.unmasked, discrete, self._indexes)
        with Rewrite(values, z) if self.rewrites else nullcontext(), run:
            self.model(*self.args, **self.kwargs)
        return run.sites | discrete.summed() if isinstance(discrete, Enumeration) else run.sites

    def _note_discrete(self, site: Site, values: Tensor) -> Tensor:
        dims = {frame.dim for frame in site.plates if frame.vectorized}
        if any(site.shape[dim] > 1 and dim not in dims for dim in range(-len(site.shape), 0)):
            raise ModelError(f"The discrete site {site.name!r} has a batch dimension outside any plate. {ADVICE}")
        self.discrete[site.name] = len(values)
        return torch.zeros(site.shape, dtype=torch.long, device=values.device)

    def _enumerate(self) -> int:
        """Discover the sites again, with the discrete ones summed out. Gives the number of values that takes."""
        self._plan, self.latents, self.size = Plan.of(self.sites), {}, 0
        enumeration = Enumeration(self._plan)
        try:
            self.sites = self._run(self._discover, self.values, discrete=enumeration)
        except ModelError:
            raise
        except (RuntimeError, IndexError, ValueError, TypeError) as error:
            raise ModelError(
                f"The model fails when {listed(map(repr, self.discrete), 6)} is enumerated ({error}). {ADVICE}"
            ) from error
        return sum(term.values.numel() for term in enumeration.terms.values())

    def _check_enumeration(self) -> None:
        """A model that broadcasts wrongly may still run. So compare it with runs at single discrete values."""
        assert self._plan is not None
        z, enumeration, choices = self.near(0), Enumeration(self._plan), {}

        def choose(site: Site, _: Transform) -> Tensor:
            return self.latent(site).part(z)

        def hold(site: Site, values: Tensor) -> Tensor:
            choices[site.name] = torch.randint(len(values), site.shape, device=values.device)
            return choices[site.name]

        sites = self._run(choose, self.values, discrete=enumeration)
        for _ in range(_ENUMERATION_CHECKS):
            plain = self._run(choose, self.values, discrete=hold)
            if plain.keys() != sites.keys():
                raise self._changing(plain.keys() ^ sites.keys())
            enumeration.check(plain, choices)
            for name in plain.keys() - enumeration.terms.keys():
                agree(name, sites[name].log_prob, plain[name].log_prob)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """For runs at values where the model may well fail."""
        rewrites, self.rewrites = self.rewrites, True
        try:
            yield
        finally:
            self.rewrites = rewrites

    def _discover(self, site: Site, transform: Transform) -> Tensor:
        shape = torch.Size(transform.inverse_shape(site.shape + site.fn.event_shape))
        centre, spread = location_and_scale(site.fn) or median_and_spread(site, transform, shape)
        if self._plan is not None:
            centre, spread = pooled(centre, spread, shape, None)
        span = slice(self.size, self.size + shape.numel())
        self.size = span.stop
        latent = self.latents[site.name] = Latent(site, transform, shape, span, centre, spread)
        latent.centre, latent.spread = (each.detach() for each in self._place(latent, centre, spread))
        return latent.centre

    def _place(self, latent: Latent, centre: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        # Just off the median: two sites with the same prior, such as ka and k, often give 0/0 where they are equal.
        offset = 0.05 * math.sin(1 + list(self.latents).index(latent.site.name))
        return (centre + offset * spread.clamp(max=1.0)).expand(latent.shape), spread.expand(latent.shape)

    def latent(self, site: Site) -> Latent:
        latent = self.latents.get(site.name)
        if latent is None or latent.site.shape != site.shape:
            raise self._changing([site.name])
        return latent

    def _changing(self, names: Any) -> ModelError:
        return ModelError(
            f"The site {listed(map(repr, names))} comes, goes or changes shape with the latent values. "
            "Keep the same sites in every run, and choose between them with torch.where or poutine.mask."
        )

    def flat(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([parts[name].reshape(-1).double() for name in self.latents])

    def choosing(self, choose: Choose, values: Values | None = None, z: Tensor | None = None) -> dict[str, Site]:
        sites = self._run(choose, self.values if values is None else values, z)
        if sites.keys() != self.sites.keys():
            raise self._changing(sites.keys() ^ self.sites.keys())
        return sites

    def __call__(self, z: Tensor, values: Values | None = None, given: Values | None = None) -> dict[str, Site]:
        """A latent site's log density is that of its unconstrained value, which is in z unless it is `given`."""
        given = given or {}
        return self.choosing(lambda site, _: given.get(site.name, self.latent(site).part(z)), values, z)

    def prior(
        self, values: Values | None = None, given: Values | None = None, member: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """`centre` and `spread` under other parameters, or given some sites' unconstrained values.

        A prior that depends on discrete sites is pooled over their values, unless `member` picks one by number.
        """
        centres, spreads = {}, {}

        def choose(site: Site, _: Transform) -> Tensor:
            latent, stated = self.latent(site), location_and_scale(site.fn)
            if stated and self.discrete:
                stated = pooled(*stated, latent.shape, member)
            placed = self._place(latent, *stated) if stated else (latent.centre, latent.spread)
            centres[site.name], spreads[site.name] = placed
            return (given or {}).get(site.name, placed[0].to(latent.centre.dtype))

        with self.forgiving():
            self.choosing(choose, values)
        return self.flat(centres), self.flat(spreads)

    def near(self, seed: int, width: float = 0.3) -> Tensor:
        """A point of no special kind near the prior's centre, the same in every run."""
        noise = torch.randn(self.size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        return self.centre + width * self.spread.clamp(max=1.0) * noise.to(self.centre.device)

    def _check_observations(self) -> None:
        for site in self.sites.values():
            moving = any(isinstance(bound, Tensor) for bound in getattr(_support(site), "__dict__", {}).values())
            if not site.observed or not isinstance(site.value, Tensor) or not site.value.numel():
                continue
            possible = None if moving else site.possible()
            if possible is not None and possible.ndim <= site.log_prob.ndim and site.log_prob.isfinite().any():
                for index in torch.nonzero(site.weighted((~possible).double()))[:1].tolist():
                    raise ModelError(
                        f"The observation of {site.name!r} at index {index} is missing, or cannot occur under "
                        f"{type(site.fn).__name__}. Correct it, or leave it out with poutine.mask."
                    )

    def _check_repeatable(self) -> None:
        for name, site in self(self.centre).items():
            if not torch.allclose(site.log_prob, self.sites[name].log_prob, equal_nan=True):
                raise ModelError(
                    f"The density of {name!r} differs between two runs with the same values. Draw every random "
                    "number with pyro.sample, and put modules with dropout in eval mode."
                )

    def _keep_unused_priors(self) -> None:
        """A masked latent value that nothing reads, such as padding, would have no distribution. It keeps its prior."""
        unused = set()
        for name, latent in self.latents.items():
            if latent.site.mask is not True:
                masked = ~torch.as_tensor(latent.site.mask).expand(latent.site.shape)
                masked = masked.reshape(*masked.shape, *[1] * (len(latent.shape) - masked.ndim)).expand(latent.shape)
                z, moved = self.near(0), self.near(0)
                moved[latent.span] = torch.where(masked.flatten(), self.near(1, 1.0)[latent.span], z[latent.span])
                before, after = self(z), self(moved)
                others = [key for key in before if key != name]
                if not any(changed(before[key].log_prob, after[key].log_prob).any() for key in others):
                    unused.add(name)
        self.unmasked = self.unmasked | unused


def _support(site: Site) -> Any:
    try:
        return site.fn.support
    except NotImplementedError:
        return None


def changed(before: Tensor, after: Tensor) -> Tensor:
    return (before != after) & ~after.isnan()
