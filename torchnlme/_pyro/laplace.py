"""The independent sampler on a Pyro function: for subjects alone, and with latent sites that they share."""

import math

import pyro.distributions
import torch
from torch import Tensor

from .._density.density import Curvature, Density, Shape
from .._errors import FitWarning, ModelError, warn
from .._estimators.settings import Proposal
from .._samplers.modes import Modes, find_modes, pick
from .._samplers.transitions import Tails, independent
from .._samplers.variational import fit_variational
from .density import AllSubjects, Block
from .ensemble import Candidates, ensemble_round
from .trend import Trend, fit_trend

_SEARCHES, _MOST_CLASSES = 6, 16
_APART, _MATTERS = 3.0, 0.01  # A second mode: its distance in standard deviations, and its share of the mass.
_MOST_STEPS, _MOST_VALUES = 4096, 4_000_000  # in one batch
_FAR, _POINT = 6.0, 1e-8  # prior standard deviations
_SWEEPS_AT_ONCE, _ROUNDS_AT_ONCE, _SWEEPS_ONE_BY_ONE = 256, 16, 64
_FEWEST_PLACES, _MOST_PLACES = 4, 24  # in a subject's ensemble
_VALUES_IN_A_CALL = 120_000  # The arithmetic on so many values takes about as long as Python takes to run a model.
_TREND_ERROR = 0.05  # The most, for each place in the ensemble, at which a trend stands in for the mode searches.
_DEGREES = 6.0  # of the proposal for the shared sites, whose moments are matched


def _tails(proposal: Proposal | None) -> Tails:
    return "gaussian" if proposal == "gaussian" else "student"


def _class_centres(block: Block, z: Tensor) -> list[Tensor]:
    """Each value of a discrete site may give a subject a mode of its own, near the prior's centre for that value."""
    program, own = block.program, block.layout.names(block.program)
    given = {name: latent.part(z) for name, latent in program.latents.items() if name not in own}
    members = range(min(math.prod(program.discrete.values()), _MOST_CLASSES) if program.discrete else 0)
    return [block.standardised(program.prior(given=given, member=member)[0])[:, None] for member in members]


def _search(block: Block, z: Tensor, curvature: Curvature | None, fixed: torch.Generator) -> tuple[Modes, Modes]:
    """Each subject's best mode, and the results of all its searches."""
    starts = torch.cat([block.starts(z, _SEARCHES, fixed, block.spread), *_class_centres(block, z)], 1)
    modes = find_modes(block, z, starts, curvature=curvature)
    if not modes.value.isfinite().any(1).all() and block.derivatives_failed():
        modes = find_modes(block, z, starts, curvature=curvature)
    return pick(modes, modes.log_mass().nan_to_num(-torch.inf).argmax(1)), modes


def _covering(proposal: Modes, best: Modes, found: Modes) -> Modes:
    """Widen the proposal where a search found a second mode that matters. Without that, no chain would reach it."""
    gaps = torch.linalg.solve_triangular(best.scale.mT, found.centre - best.centre[:, None], upper=True, left=False)
    mass, which = torch.where(gaps.norm(dim=-1) > _APART, found.log_mass().nan_to_num(-torch.inf), -torch.inf).max(1)
    second, share = pick(found, which), torch.sigmoid(mass - best.log_mass())[:, None]
    gap = second.centre - proposal.centre
    covariance = torch.lerp(proposal.scale @ proposal.scale.mT, second.scale @ second.scale.mT, share[..., None])
    root, failed = torch.linalg.cholesky_ex(covariance + (share * (1 - share) * gap)[:, :, None] * gap[:, None])
    widen = (share > _MATTERS) & (failed[:, None] == 0)
    centre = torch.where(widen, proposal.centre + share * gap, proposal.centre)
    return Modes(centre, torch.where(widen[..., None], root, proposal.scale), proposal.value)


def _check_modes(block: Block, z: Tensor, modes: Modes) -> None:
    lost = ~modes.value.isfinite()
    if (far := modes.centre.abs().amax(1) > _FAR).any():
        subjects = AllSubjects(block)
        slope = subjects.gradient(lambda u: subjects.log_joint(z, u), modes.centre)[0].detach()
        level = (slope[:, None] @ modes.scale).square().sum((1, 2)) < 0.5
        lost |= far & ~(level & (modes.scale.diagonal(0, -2, -1).amin(1) > _POINT))
    if lost.any():
        where = block.layout.describe(block.program, torch.nonzero(lost)[:, 0].tolist())
        warn(
            f"No mode was found for {where}: the density has no maximum, as in a funnel, or no finite derivatives. "
            "The draws may miss much of the posterior. Write the model in its non-centred form, or use NUTS.",
            FitWarning,
        )


class Subjects:
    """Every latent value belongs to a subject, so the proposal never changes and many steps make one batch."""

    def __init__(
        self, block: Block, z: Tensor, proposal: Proposal | None, curvature: Curvature | None, fixed: torch.Generator
    ) -> None:
        self._block, self._tails, self._steps = block, _tails(proposal), 64
        best, found = _search(block, z, curvature, fixed)
        _check_modes(block, z, best)
        self.start = block.placed(z, best.centre)
        self._modes = _covering(
            fit_variational(block, z, best, fixed) if proposal == "variational" else best, best, found
        )

    def advance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        block = self._block
        if block.batched:
            self._steps = max(min(4 * self._steps, _MOST_STEPS, _MOST_VALUES // block.program.n_values), 16)
        u = block.standardised(z)[:, None]
        states, moved = independent(block, z, u, self._modes, self._tails, self._steps, None)
        return block.placed(z, states.u[:, :, 0].transpose(0, 1)), moved[:, :, 0].T


def _heights(modes: Modes) -> Tensor:
    return modes.log_mass().sum(0).nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _places(block: Block) -> int:
    """The size of an ensemble and the steps in a round. A run of the model scores the square of that many draws."""
    if not block.batched:
        return 2
    return min(max(math.isqrt(_VALUES_IN_A_CALL // block.program.n_values), _FEWEST_PLACES), _MOST_PLACES)


class _Marginal(Density):
    """The shared sites' density with the subjects integrated out by Laplace's method, as that of one subject.

    The joint density will not serve: it grows without limit as a variance and its effects go to zero.
    """

    least_precision = Block.least_precision

    def __init__(self, block: Block, shared: Block, z: Tensor, curvature: Curvature | None) -> None:
        super().__init__([0], shared.device, torch.float64)
        self.block, self.shared, self.z, self.kind, self.dimension = block, shared, z, curvature, shared.dimension
        self._steps, self._best = shared.zeros(shared.dimension) + 0.02, -torch.inf

    def modes(self, points: Tensor, tolerance: float = 1e-2) -> tuple[Tensor, Modes]:
        """For each of `[points, dimension]`: z, and the subjects' modes. The searches always start from `self.z`."""
        z = self.shared.placed(self.z, points[:, None])
        starts = self.block.standardised(self.z)[:, None].expand(-1, len(points), -1)
        return z, find_modes(self.block, z, starts, curvature=self.kind, tolerance=tolerance)

    def heights(self, points: Tensor, tolerance: float = 1e-2) -> Tensor:
        return _heights(self.modes(points, tolerance)[1])

    def _move_to(self, point: Tensor) -> bool:
        """If this is the highest point so far, standardise the subjects by their prior there, and start from there."""
        block, program = self.block, self.block.program
        z, kept = self.shared.placed(self.z, point[None]), (block.centre, block.spread)
        given = {name: program.latents[name].part(z) for name in self.shared.layout.names(program)}
        block.centre, block.spread = (each[block.layout.index].detach() for each in program.prior(given=given))
        starts = torch.stack([block.standardised(z), torch.zeros_like(block.centre)], 1)
        starts = torch.cat([starts, *_class_centres(block, z)], 1)
        modes = find_modes(block, z, starts, curvature=self.kind, tolerance=program.rounding)
        modes = pick(modes, modes.log_mass().nan_to_num(-torch.inf).argmax(1))
        height = float(modes.log_mass().sum())
        if height > self._best:
            self.z, self._best = block.placed(z, modes.centre), height
            return True
        block.centre, block.spread = kept
        return False

    def log_joint(self, theta: Tensor, u: Tensor, subjects: Tensor | None = None) -> Tensor:
        return self.heights(u[0])[None]

    def curvature(
        self, theta: Tensor, u: Tensor, kind: Shape, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, precision = (torch.stack(part)[None] for part in zip(*map(self._differences, u[0])))
        return value, gradient, precision

    def _differences(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By differences over a fifth of a standard deviation, all in one batch."""
        size, steps = len(u), self._steps
        if not self._move_to(u):
            return u.new_tensor(-torch.inf), torch.zeros_like(u), torch.diag(torch.ones_like(u))
        rows, columns = torch.triu_indices(size, size, 1, device=u.device)
        shifts = torch.cat([torch.diag(steps), torch.diag(steps)[rows] + torch.diag(steps)[columns]])
        heights = self.heights(torch.cat([u[None], u + shifts, u - shifts]), self.block.program.rounding)
        above, below = heights[1:].chunk(2)
        bends = 2 * heights[0] - above - below
        precision = torch.diag(bends[:size])
        precision[rows, columns] = precision[columns, rows] = (bends[size:] - bends[rows] - bends[columns]) / 2
        precision = precision / steps / steps[:, None]
        self._steps = (0.2 * precision.diagonal().abs().rsqrt()).nan_to_num(0.02).clamp(1e-8, 0.2)
        self._steps = torch.minimum(self._steps, 4 * steps)
        return heights[0], (above - below)[:size] / (2 * steps), precision


class Hierarchy:
    """Exact Metropolis-Hastings steps for the shared sites, in rounds that also move the subjects (see `ensemble`).

    A candidate for the shared sites carries each subject along, to the same place in its new Laplace approximation.
    That takes out most of their dependence, whether the model is centred or not. The approximation is a fixed function
    of the shared sites, so this is a change of variables, and its Jacobian enters the ratio.
    """

    def __init__(
        self,
        block: Block,
        shared: Block,
        z: Tensor,
        proposal: Proposal | None,
        curvature: Curvature | None,
        fixed: torch.Generator,
    ) -> None:
        self._block, self._shared, self._tails = block, shared, _tails(proposal)
        z = block.placed(z, _search(block, z, curvature, fixed)[0].centre)
        marginal = self._marginal = _Marginal(block, shared, z, curvature)
        mode = pick(find_modes(marginal, z[:0], shared.standardised(z)[None], tolerance=0.05))
        if not mode.value.isfinite():
            raise ModelError(
                f"No mode was found for {shared.layout.describe(block.program, [0])}, because the density or its "
                "derivatives are not finite near the prior's centre. Use NUTS or nlme.RandomWalk."
            )
        self._places = _places(block)
        self._proposal, trend = self._matched(mode.centre[0], mode.scale[0])
        self._trend = trend if trend is not None and trend.error < _TREND_ERROR * self._places else None
        self.start = marginal.z
        laplace = pick(marginal.modes(shared.standardised(self.start))[1])
        _check_modes(block, self.start, laplace)
        # A variational or a widened proposal is fitted once, and keeps its place relative to Laplace's.
        fitted = fit_variational(block, self.start, laplace, fixed) if proposal == "variational" else laplace
        if block.program.discrete:
            fitted = _covering(fitted, laplace, _search(block, self.start, curvature, fixed)[1])
        gap = torch.cat([(fitted.centre - laplace.centre)[..., None], fitted.scale], -1)
        self._relative = torch.linalg.solve_triangular(laplace.scale, gap, upper=False)

    def _matched(self, centre: Tensor, scale: Tensor) -> tuple[pyro.distributions.MultivariateStudentT, Trend | None]:
        """Move the proposal to the marginal's mean and covariance: that of a variance is skewed.

        The searches that this takes also show how the subjects follow the shared sites.
        """
        size = len(centre)
        for _ in range(2):
            proposal = pyro.distributions.MultivariateStudentT(centre.new_tensor(_DEGREES), centre, scale)
            points = proposal.sample((200 + 30 * size,))
            modes = self._marginal.modes(points)[1]
            weights = (_heights(modes) - proposal.log_prob(points)).softmax(0)
            trust = 1 / (1 + 3 * size * (weights**2).sum())
            mean = weights @ points
            covariance = torch.lerp(scale @ scale.T, (points - mean).T * weights @ (points - mean), trust)
            root, failed = torch.linalg.cholesky_ex(covariance)
            if not failed and root.isfinite().all():
                centre, scale = torch.lerp(centre, mean, trust), root
        proposal = pyro.distributions.MultivariateStudentT(centre.new_tensor(_DEGREES), centre, scale)
        return proposal, fit_trend(points, modes, weights)

    def _candidates(self, points: Tensor) -> Candidates:
        if self._trend is None:
            centres, scales, _ = self._marginal.modes(points)[1]
        else:
            centres, scales = self._trend(points)
        moved = scales @ self._relative[:, None]
        centres, scales = centres + moved[..., 0], moved[..., 1:]
        offsets = scales.diagonal(0, -2, -1).log().sum((0, 2)) - self._proposal.log_prob(points)
        z = self._shared.placed(self.start, points[:, None])
        return Candidates(z, centres.transpose(0, 1), scales.transpose(0, 1), offsets)

    def advance(self, z: Tensor) -> tuple[Tensor, Tensor]:
        block, size = self._block, self._places
        count = size * min(_ROUNDS_AT_ONCE, _SWEEPS_AT_ONCE // size) if block.batched else _SWEEPS_ONE_BY_ONE
        candidates = self._candidates(torch.cat([self._shared.standardised(z), self._proposal.sample((count,))]))
        numbers = torch.arange(count + 1, device=z.device)
        u, held, states, moves = block.standardised(z), numbers[:1], [], []
        for offered in numbers[1:].split(size):
            which = torch.cat([held, offered])
            steps = ensemble_round(block, u, candidates.take(which), size, self._tails)
            u, held = steps.u[-1], which[steps.held[-1:]]
            states.append(block.placed(candidates.z[which[steps.held]], steps.u))
            moves.append(steps.moved)
        return torch.cat(states), torch.cat(moves)
