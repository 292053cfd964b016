"""The density of an `nlme.Model`: as machine code where it can be traced, and through torch where it cannot."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._data import Records
from .._data.records import Endpoint
from .._dosing.regimen import add_doses
from .._errors import DataError, SpeedWarning, warn
from .._model.hazard import Events, is_repeated
from .._model.model import Model, working_copy
from .._model.table import Table
from .._native import newton
from .._native.graph import TooLarge, Untraceable
from .._native.kernel import Kernel
from .._native.program import Algebra, program
from .._native.threads import share
from .._native.trace import trace
from .batched import Batched
from .compiled import Compiled, Function, Traits
from .cost import Cost
from .dense import Arguments, seen_by, signature_of
from .density import Density, Result, Search, Shape, no_probability_if_undefined
from .effects import NormalEffects
from .jobs import GRADIENT, PREDICTIONS, VALUE, Job, gradient_job, product_job
from .model_expansion import Layout, ModelExpansion
from .outcomes import is_gaussian, prediction
from .population import Inputs, Population
from .population_effects import normal_effects
from .ranks import all_equal
from .routes import Probe, choose_batching, choose_modes, code_matches_plain_torch
from .session import available_threads
from .subject import ModelSubject, add_outcomes

_DIFFERENCE = 1e-4  # in u, for a Hessian by differences
# In instructions of the model's value: a few seconds' worth, and what importance sampling adds for each dimension.
_SPARE, _OVERHEAD = 6e10, 1000
_SPARE_CALLS, _FREE_DRAWS, _SOLVER_STEPS = 10_000, 32, 4  # As in `Cost`.
_UNEVEN = 1.15  # Of a thread's share of some work. Within this, running pieces side by side gains more than it loses.
_FAR_OUT = 6  # How much more a step towards a mode costs with a solver, which is slow far from the mode.


def _ingredients(distribution: Any) -> Iterator[Tensor]:
    for value in getattr(distribution, "__dict__", {}).values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Distribution):
            yield from _ingredients(value)


class ModelDensity(Density):
    """Build and use it inside `running`. The model is copied. Without `scoring`, the outcomes are not looked at.

    With `share`, the fit is spread over several processes, and that is which of these records' subjects are this one's.
    In a mixture it is the density of the data and of one class, which is this `member` of `coordinates.classes`.
    """

    coordinates: Population

    def __init__(
        self,
        model: Model,
        records: Records,
        device: torch.device,
        dtype: torch.dtype = torch.float64,
        *,
        scoring: bool = True,
        share: slice | None = None,
        member: int = 0,
        networks: bool = True,
    ) -> None:
        self.records, self.table, self._scoring = records, Table(records, share or slice(None)), scoring
        super().__init__(records.ids[self.table.subjects], device, dtype, share is not None)
        self.coordinates = Population(working_copy(model, device, dtype), self.table, device, networks)
        self.dimension = len(self.coordinates.effects)
        add_outcomes(self.table)
        add_doses(self.table)
        self.cells = self.table.matrix(dtype, device)
        self.dealt = share is not None and share.step is not None  # Whether other processes hold these records too.
        self._members: list[ModelDensity] = []
        self.member, self.returned = member, dict[Any, Any]()
        self._find_dense_networks()
        self._trace(member)
        if self.coordinates.dense:
            self._run_dense_networks()
        layout = [entry.name for entry in self.coordinates.entries], self.coordinates.effects, list(self.distributions)
        if self.distributed and not all_equal(layout, device):
            raise DataError(
                "The processes' shares give the model different parameters. Each share needs every level of each "
                "category, every endpoint and as many occasions; or else give each process the whole data."
            )

    def _find_dense_networks(self) -> None:
        """The inputs are then laid out for them, as if each subject made one call."""
        population, table, signatures = self.coordinates, self.table, []
        if not population.networks or population.mixtures:
            return
        for network in population.networks:
            population.concealed = network
            traced = functools.partial(trace, self.function(self._everything), list(table.positions), 1)
            signatures.append(signature_of(network, traced, self.dtype))
        population.concealed = None
        # A network could read what a simulation draws, or be called by a hazard that has not been traced.
        if table.recalled or (not self._scoring and any(isinstance(each, Events) for each in self.returned.values())):
            return
        for network, signature in zip(population.networks, signatures):
            network.signature = signature
            if network.by_row:
                table.add(network.column, np.zeros(len(self.records)))
        self.cells = table.matrix(self.dtype, self.device)
        population.lay_out()

    def _run_dense_networks(self) -> None:
        population, table = self.coordinates, self.table
        inputs, places = population.inputs(population.start, self.zeros(1, 1, self.dimension)), {}
        for network in population.dense:
            joined = self.run(Job(Arguments(network.path, self._scoring), by_row=network.by_row), inputs)[:, 0]
            owners = np.repeat(np.arange(self.size), table.lengths if network.by_row else 1)
            places[network] = network.keep_arguments(joined, owners)
            if not joined.isfinite().all():  # As a term, a missing value would spread to all its subject's inputs.
                network.signature = None
        population.lay_out()
        population.set_weights(population.weights, population.network_inputs(population.weights))
        for network in (each for each in population.dense if each.by_row):
            firsts = network.inputs.start + places[network] * network.n_outputs
            table.replace(network.column, firsts)
        self.cells = table.matrix(self.dtype, self.device)
        self._trace(self.member)

    def _trace(self, member: int) -> None:
        """Set all that depends on the class."""
        self.member = member
        for name in ("cost", "_batched"):
            vars(self).pop(name, None)
        # Examples of what forward returns, by its own keys and by the data's. Only their kinds mean anything.
        self.returned = {}
        self.distributions: dict[Endpoint, Any] = {}
        self._compiled: Compiled | None = None
        self._expanded: tuple[Tensor, ModelExpansion] | None = None
        self._traits, self._why_slow = Traits(), ""
        if self.device.type == "cpu" and self.dtype == torch.float64:
            self._compile()
        if self._compiled is None:
            self._everything(*self.subject(0, self.coordinates.start, self.zeros(self.dimension)))
        # Second derivatives through a solver cost far more, to compile and to run, than a proposal gains by them.
        through_a_solver: Shape = "expected" if self.gaussian else "differences"
        self.usual_curvature = through_a_solver if self._traits.loops else "hessian"

    @property
    def members(self) -> list["ModelDensity"]:
        """The density of each class, on the same data."""
        count = len(self.coordinates.classes)
        if count > 1 and not self._members:  # Its copies share that list.
            self._members += [self if member == self.member else self._for_class(member) for member in range(count)]
        return self._members or [self]

    def _for_class(self, member: int) -> "ModelDensity":
        other = copy.copy(self)
        other._trace(member)
        return other

    def of_subjects(self, chosen: Tensor) -> "ModelDensity":
        """That of the subjects at these positions, which ascend and may repeat. Nothing is traced or checked again."""
        table, population = self.table.of_subjects(chosen.numpy()), self.coordinates.of_subjects(chosen)
        cells, members = self.cells[self.table.places_of(chosen.numpy())], list[ModelDensity]()
        for member in self.members:
            other = copy.copy(member)
            other.cost = member.cost
            Density.__init__(other, self.records.ids[table.subjects], self.device, self.dtype)
            other.table, other.cells, other.coordinates, other._expanded = table, cells, population, None
            other._compiled, other._members = member._compiled and member._compiled.on(table, cells), members
            vars(other).pop("normal_effects", None)
            if "_batched" in vars(member):
                other._batched = replace(member._batched, table=table, cells=cells)
            members.append(other)
        return members[self.member]

    @property
    def is_compiled(self) -> bool:
        return self._kernel(GRADIENT) is not None

    @cached_property
    def cost(self) -> Cost:
        kernel, instructions = self._kernel(VALUE), math.inf
        if kernel is not None and self._compiled is not None:
            middle = self.everyone[self.size // 2, None]
            inputs = self.coordinates.inputs(self.coordinates.start, self.zeros(1, 1, self.dimension), middle)
            instructions = kernel.instructions(self._compiled.data, middle, inputs) + _OVERHEAD * (2 + self.dimension)
        in_all, solvers = instructions * self.size, float(self._traits.loops)
        if self.distributed:  # Every process must have the same cost, even if only some could compile the model.
            in_all, solvers = self.total(self.coordinates.tensor([in_all, solvers])[None]).tolist()
        cost = Cost(newton_step=self.dimension + 1)
        if solvers:
            # Through a solver, Newton's steps are dear and converge slowly, and a proposal needs no exact mode.
            cost = Cost(newton_step=_FAR_OUT * cost.newton_step, warm_steps=_SOLVER_STEPS)
        if math.isinf(in_all):
            return cost
        spare = _SPARE * self.n_subjects / in_all
        return cost._replace(spare_draws=spare, spare_calls=_SPARE_CALLS, free_draws=_FREE_DRAWS)

    @cached_property
    def normal_effects(self) -> NormalEffects | None:
        return normal_effects(self.coordinates, self.prior.slots) if self.dimension else None

    def residual_counts(self) -> dict[int, np.ndarray]:
        if self.censored:
            return {}
        population, records, counts = self.coordinates, self.records, {}
        for (module, name), slot in population.errors.items():
            rows = [
                records.endpoints[key]
                for key, each in self.distributions.items()
                if getattr(each, "error", None) is module
            ]
            if name == module._factor and rows and not module.positive and not population.entries[slot].fixed:
                by_subject = np.bincount(records.subject, np.any(rows, axis=0))
                counts[population.free_positions.index(slot)] = by_subject[self.table.subjects]
        return counts

    @property
    def censored(self) -> bool:
        here = any(("cens", endpoint) in self.table.positions for endpoint in self.distributions)
        return bool(self.total(self.coordinates.tensor([here]))) if self.distributed else here

    @property
    def gaussian(self) -> bool:
        return all(map(is_gaussian, self.distributions.values()))

    def fitted(self, theta: Tensor) -> Model:
        """A copy of the model that holds these values, and what it has learnt about its events."""
        model = self.coordinates.fitted(theta)
        for endpoint, each in self.distributions.items():
            if isinstance(each, Events):
                model._repeats[self.key_of(endpoint)] = is_repeated(each, self.records, endpoint)
        return model

    def key_of(self, endpoint: Endpoint) -> Any:
        """The model's own key for one of the data's endpoints."""
        return endpoint if endpoint in self.returned else next(iter(self.returned))

    def subject(self, position: int, theta: Tensor, u: Tensor) -> tuple[ModelSubject, Inputs]:
        """One subject in plain torch, and its inputs at this u."""
        cells = self.cells[slice(*self.table.starts[position : position + 2])]
        subject = ModelSubject(self.coordinates, self.table, cells, self.member)
        inputs = self.coordinates.inputs(theta, u[None, None], self.everyone[position, None])[0, 0]
        return subject, self.coordinates.unpack(inputs.to(self.dtype), subject.x)

    # Running a job

    def function(self, task: Callable[..., Tensor]) -> Function:
        def of_cells(cells: Tensor, *vectors: Any) -> Tensor:
            subject = ModelSubject(self.coordinates, self.table, cells, self.member)
            return task(subject, *(self.coordinates.unpack(vector, subject.x) for vector in vectors))

        return of_cells

    def _everything(self, subject: ModelSubject, inputs: Inputs) -> Tensor:
        """A vector that depends on all that any job can ask of the model."""
        returned = subject.forward(inputs)
        self.returned = subject.by_key(returned)
        parts = list(self.coordinates.parameters(inputs).values())
        if self._scoring:
            self.distributions = subject.endpoints(returned)
            parts.append(subject.with_class(subject.row_log_density(self.distributions).sum(), inputs))
        elif self.coordinates.mixtures:
            parts.append(subject.with_class(inputs.own.new_zeros(()), inputs))
        for distribution in self.returned.values():
            parts += _ingredients(distribution)
            # An odd mean need not slow a fit down, whose log density already covers the same ground.
            with suppress(NotImplementedError, *[Untraceable] * self._scoring):
                parts.append(prediction(distribution))
        parts += [element for network in self.coordinates.dense for element in seen_by(network).unbind(-1)]
        return torch.stack([part.sum().to(self.dtype) for part in dict.fromkeys(parts)])

    def _kinds(self) -> Any:
        """What jobs may depend on beside the model's trace."""
        internal = [key for key in self.table.positions if isinstance(key, tuple)]
        outcomes = [(key, type(each).__name__) for key, each in self.returned.items()]
        return tuple(outcomes), tuple(internal), self.records.roles.get("time"), self.coordinates.n_own

    def _compile(self) -> None:
        try:
            compiled = Compiled(self.table, self.cells, self.function(self._everything), self._kinds)
        except TooLarge:
            raise
        except Exception as error:  # If it is the model's own fault, plain torch raises it again, on real values.
            self._why_slow = str(error) if isinstance(error, Untraceable) else f"tracing it raised {error!r}"
            return
        self._compiled, self._traits = compiled, compiled.traits
        if self._kernel(self._probe.job) and code_matches_plain_torch(compiled, self.table, self._probe):
            compiled.keep()
        else:
            self._compiled = None
            self._why_slow = self._why_slow or "its trace gives other values than it does: it may branch on len(x.time)"

    def _kernel(self, job: Job) -> Kernel | None:
        kernel = None if self._compiled is None else self._compiled.kernel(job, self.function(job.task))
        if isinstance(kernel, str):
            self._why_slow = kernel
            return None
        return kernel

    @property
    def _probe(self) -> Probe:
        return Probe(self.coordinates, self.dtype, self.function, VALUE if self._scoring else PREDICTIONS)

    @cached_property
    def _batched(self) -> Batched:
        # Padding would show in a count of the rows, perhaps only for subjects that the check does not try.
        counts_rows = self._traits.counts_rows or "number of rows" in self._why_slow
        batched = Batched(self.table, self.cells, padded=not counts_rows)
        problem = choose_batching(batched, self._probe) or self._why_slow
        if problem:
            warn(f"The model runs in plain torch, more slowly than it could, because {problem}.", SpeedWarning)
        if self._scoring:
            choose_modes(batched, self._probe)
        return batched

    def run(self, job: Job, *vectors: Tensor, subjects: Tensor | None = None) -> Tensor:
        """`[subjects, draws, results]`, or for a job by row `[all the subjects' rows, draws, results]`.

        Each vector is `[subjects or 1, draws or 1, inputs]`. Those beyond the job's are ignored.
        """
        subjects = self.everyone if subjects is None else subjects
        inputs = vectors[0] if job.vectors == 1 else torch.cat(torch.broadcast_tensors(*vectors[: job.vectors]), 2)
        kernel = self._kernel(job)
        if kernel is None or self._compiled is None:
            return self._batched(self.function(job.task), job, inputs.to(self.dtype), subjects).double()
        return kernel(self._compiled.data, subjects, inputs, self.coordinates.width, available_threads())

    def by_row(self, task: Callable[..., Tensor], u: Tensor, subjects: Tensor | None = None) -> Tensor:
        """A task that gives a vector for each row, at the model's own values."""
        inputs = self.coordinates.inputs(self.coordinates.start, u, subjects)
        return self.run(Job(task, by_row=True), inputs, subjects=subjects)

    @property
    def has_curves(self) -> bool:
        # A hazard has no curve, and a mean that cannot be compiled would bring a warning that the fit does not deserve.
        if any(isinstance(each, Events) for each in self.returned.values()):
            return False
        return self._compiled is None or self._kernel(PREDICTIONS) is not None

    @property
    def lengths(self) -> np.ndarray:
        return self.table.lengths

    def predictions(self, inputs: Tensor, subjects: Tensor) -> Tensor:
        return self.run(PREDICTIONS, inputs, subjects=subjects)

    def derivatives_failed(self) -> bool:
        batched = vars(self).get("_batched")
        if batched is None or len(batched.modes) < 2:
            return False
        batched.modes = ("forward",)
        return True

    def by_subject(
        self, key: Hashable, algebra: Algebra, shared: Sequence[Tensor], own: Sequence[Tensor], subjects: Tensor
    ) -> list[Tensor] | None:
        # In a solver, each lane would wait for the slowest of several subjects.
        if self._compiled is None or self._traits.loops or (kernel := self._kernel(GRADIENT)) is None:
            return None
        links = tuple((each._link, bool(each.omega)) for each in self.coordinates.declared.values())
        found = program((key, links), algebra, shared, own)
        width, threads = self.coordinates.width, available_threads()
        return found(kernel, self._compiled.data, subjects, width, shared, own, threads) if found else None

    def for_each(self, work: Callable[[Any], Result], pieces: Sequence[Any], sizes: Sequence[int]) -> list[Result]:
        results: dict[int, Result] = {}
        threads = available_threads() if self.is_compiled else 1
        largest_first = sorted(range(len(pieces)), key=lambda number: -sizes[number])
        # The others would wait for a piece of more than a thread's share, so it runs alone and shares its kernel.
        while largest_first and sizes[largest_first[0]] * threads > _UNEVEN * sum(sizes[n] for n in largest_first):
            number = largest_first.pop(0)
            results[number] = work(pieces[number])
        share(lambda number: results.update({number: work(pieces[number])}), largest_first, threads)
        return [results[number] for number in range(len(pieces))]

    # The joint density

    def _log_prior(self, u: Tensor) -> Tensor:
        return -0.5 * ((u * u).sum(-1) + self.dimension * math.log(2 * math.pi))

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        value = self.run(VALUE, self.coordinates.inputs(theta, u, subjects), subjects=subjects)[..., 0]
        return no_probability_if_undefined(value + self._log_prior(u)).to(self.dtype)

    def individual(self, theta: Tensor, u: Tensor) -> Tensor:
        """Every subject's parameters on their natural scale."""
        return self.coordinates.individual(self.coordinates.inputs(theta, u))

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.coordinates)

    def expand(self, theta: Tensor) -> ModelExpansion:
        """The last is kept, with what it has worked out."""
        if self._expanded is None or self._expanded[0] is not theta:
            self._expanded = theta, ModelExpansion(self.coordinates, self._layout, theta, self._gradient)
        return self._expanded[1]

    def _gradient(self, inputs: Tensor, subjects: Tensor | None) -> Tensor:
        return self.run(GRADIENT, inputs, subjects=subjects)

    def along_each(self, job: Job, at: Tensor, directions: Tensor, mean: Tensor, subjects: Tensor | None) -> Tensor:
        """A job at each of `at`, `[subjects, draws, inputs]`, in each of `[subjects or 1, directions, inputs]`."""
        count = directions.shape[1]
        vectors = at.repeat_interleave(count, 1), directions.repeat(1, at.shape[1], 1), mean
        return self.run(job, *vectors, subjects=subjects).unflatten(1, (at.shape[1], count))

    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        population, slots = self.coordinates, self._layout.slots
        (_, factor, loadings), mean = population.at(theta), population.means(theta, subjects)[:, None]
        at = population.inputs(theta, u, subjects)

        def in_u(results: Tensor) -> Tensor:
            return results[..., 1:].index_select(-1, slots) @ factor

        first = self.run(gradient_job(kind), at, mean, mean, subjects=subjects)
        slope = in_u(first)
        if kind == "outer":
            information = slope[..., None] * slope[..., None, :]
        elif kind == "differences":
            beside = self.run(GRADIENT, (at[:, :, None] + _DIFFERENCE * loadings.T).flatten(1, 2), subjects=subjects)
            information = (slope[:, :, None] - in_u(beside).unflatten(1, (at.shape[1], -1))) / _DIFFERENCE
        else:
            information = in_u(self.along_each(product_job(kind), at, loadings.T[None], mean, subjects))
        upper = information.triu(1)
        precision = upper + upper.mT + torch.diag_embed(1 + information.diagonal(0, -2, -1))
        return (first[..., 0] + self._log_prior(u)).to(self.dtype), (slope - u).to(self.dtype), precision.to(self.dtype)

    def compiled_search(self, theta: Tensor, starts: Tensor, search: Search, subjects: Tensor | None) -> Tensor | None:
        if self._compiled is None or search.kind == "outer":
            return None
        gradient = self._kernel(gradient_job(search.kind))
        product = None if search.kind == "differences" else self._kernel(product_job(search.kind))
        if gradient is None or (product is None and search.kind != "differences"):
            return None
        population = self.coordinates
        found = newton.climb(
            gradient,
            product,
            self._compiled.data,
            self.everyone if subjects is None else subjects,
            population.means(theta, subjects),
            self._layout.slots,
            population.at(theta).factor,
            starts,
            newton.Settings(
                search.tolerance, search.most_steps, search.first_radius, self.least_precision, _DIFFERENCE
            ),
            available_threads(),
        )
        found[..., -1] -= 0.5 * self.dimension * math.log(2 * math.pi)
        return found
