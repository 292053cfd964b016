"""The marginal likelihood and its derivatives by adaptive importance sampling.

The score is the conditional mean of the complete-data score (Fisher's identity), and the information is minus the
conditional mean of the complete-data Hessian, less the variance of that score (Louis 1982). Every estimate uses fresh
points, in independent replicates whose spread gives its Monte Carlo error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.subject import Subject
from .._native.control import hessian, hold
from .lattice import lattice
from .modes import find_modes, pick
from .transitions import normal

REPLICATES = 4


def _width(count: int, dimension: int) -> float:
    """The scale of the logistic proposal, in conditional SDs; 0.55 would match the variance.

    A wider one leaves a smoother integrand but a narrower peak, so the best grows with the points along each axis. The
    constants were chosen for the least Monte Carlo error on models with one to six random effects.
    """
    along_an_axis = count ** (1 / max(dimension, 1))
    return min(max(0.5 * along_an_axis**0.5 * (1 - 0.015 * max(dimension - 4, 0)), 0.62), 1.6)


class Frame(NamedTuple):
    """What the derivatives in theta hold still. Every frame has the same expectation, but not the same noise.

    `centred` is as in `Population.individual`. Along the `followed` coordinates, each subject's draws also move as its
    conditional mean does; `coupled` lists those for which that movement is measured. The `parked` ones get no
    derivatives at all.
    """

    centred: tuple[bool, ...] = ()
    coupled: tuple[int, ...] = ()
    followed: bool = False
    parked: tuple[int, ...] = ()


def _upper(matrix: Tensor) -> list[Tensor]:
    return [matrix[..., row, row:] for row in range(matrix.shape[-1])]


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]


@dataclass(frozen=True)
class _Weigh:
    """The log weight of one point of the unit cube, and everything that is averaged under it."""

    frame: Frame

    def __call__(self, subject: Subject, theta: Tensor, own: Tensor, point: Tensor) -> Tensor:
        size, coupled = point.shape[-1], list(self.frame.coupled)
        width, shift, centre, scale, drift = own.split([1, size, size, size * size, size * len(coupled)], -1)
        scale = scale.reshape(*scale.shape[:-1], size, size)
        p = point + shift
        p = (p - p.floor()).clamp(torch.finfo(p.dtype).eps, 1 - torch.finfo(p.dtype).eps)
        z = width * torch.log(p / (1 - p))
        log_volume = (width * scale.diagonal(0, -2, -1)).log().sum(-1) - (p * (1 - p)).log().sum(-1)
        u = centre + (scale * z[..., None, :]).sum(-1)

        def complete(theta: Tensor) -> tuple[Tensor, Tensor]:
            moved = u
            if self.frame.parked:
                theta = torch.stack([hold(t) if k in self.frame.parked else t for k, t in enumerate(theta.unbind())])
            for column, coordinate in enumerate(coupled if self.frame.followed else []):
                moved = moved + drift[..., column :: len(coupled)] * (theta[coordinate] - hold(theta[coordinate]))
            return subject.log_joint(theta, moved, self.frame.centred)

        value, score, second, parameters = hessian(complete, theta)
        broken = ~((score.sum(-1) + sum(row.sum(-1) for row in _upper(second))).abs() < torch.inf)
        parts = [(value + log_volume)[..., None], broken[..., None].to(z.dtype), z, _outer(z, z).flatten(-2)]
        parts += [
            parameters,
            parameters**2,
            score,
            score**2,
            *(z * score[..., coordinate, None] for coordinate in coupled),
        ]
        return torch.cat(parts + _upper(second + _outer(score, score)), -1)


@dataclass
class Derivatives:
    """The log likelihood's derivatives, summed over all subjects, and their Monte Carlo errors."""

    score: np.ndarray
    score_noise: np.ndarray  # The Monte Carlo covariance of the score.
    outer: np.ndarray  # The sum of the outer products of the subjects' scores.
    complete: np.ndarray  # The second moment of the complete-data score, in each coordinate.
    information: np.ndarray
    information_noise: np.ndarray  # Each replicate's deviation, scaled so that the squares sum to the variance.


@dataclass
class Integral(Derivatives):
    """More sums over all subjects, and some values for each of this process's."""

    frame: Frame
    loglik: float
    loglik_variance: float
    informed: np.ndarray  # For each random effect, the mean of (1 - its conditional variance)².
    poor: float  # The number of subjects whose proposal was far off.
    broken: float  # The number whose derivatives were not finite where it mattered.
    each_loglik: Tensor
    each_error: Tensor  # Monte Carlo variance, of the log likelihood and of the score in the metric that was given.
    each_moments: Tensor  # Conditional means of the individual parameters, then their SDs.


class Integrator:
    """Holds each subject's proposal and number of points, and adapts them as it goes."""

    def __init__(self, density: Density, generator: torch.Generator, coupled: tuple[int, ...] = ()) -> None:
        self.density, self.generator, self.coupled = density, generator, coupled
        size = density.dimension
        self.centre, self.scale = density.zeros(density.size, size), density.zeros(density.size, size, size)
        self.drift = density.zeros(density.size, size, len(coupled))
        # With few subjects, a pass costs the same with more points.
        points = 1 if not size else 32 if size < 3 else 64
        self.points = torch.full(
            (density.size,), points * (2 if size and density.cheap and density.n_subjects <= 64 else 1), device="cpu"
        )
        self.poor = torch.zeros(density.size, dtype=torch.bool, device=density.device)

    def restart(self, theta: Tensor, starts: Tensor, subjects: Tensor | None = None) -> None:
        """Put the proposals on the modes found from `starts` and from draws of the prior, widened to cover a second
        one.
        """
        density, size = self.density, self.density.dimension
        for chunk in (
            density.chunks(density.everyone if subjects is None else subjects, 8 * (size + 1) ** 2) if size else ()
        ):
            others = normal(starts, self.generator, len(chunk), 6 if density.cheap else 0, size)
            begin = torch.cat([starts[chunk, None], torch.zeros_like(starts[chunk, None]), others], 1)
            modes = find_modes(density, theta, begin, subjects=chunk)
            mass = modes.log_mass()
            best = pick(modes, mass.argmax(1))
            gaps = torch.linalg.solve_triangular(
                best.scale.mT, modes.centre - best.centre[:, None], upper=True, left=False
            )
            mass, which = torch.where((gaps * gaps).sum(-1) > 4, mass, -torch.inf).max(1)
            second, share = pick(modes, which), torch.sigmoid(mass - best.log_mass()).nan_to_num(0.0)[:, None]
            gap = second.centre - best.centre
            covariance = torch.lerp(best.scale @ best.scale.mT, second.scale @ second.scale.mT, share[..., None])
            root, failed = torch.linalg.cholesky_ex(covariance + _outer(gap * share, gap * (1 - share)))
            self.centre[chunk] = best.centre + share * gap
            self.scale[chunk] = torch.where(failed[:, None, None] > 0, best.scale, root)

    def informed(self) -> np.ndarray:
        """How much the data says about each random effect, from 0 to 1, as the proposals have it."""
        return (
            (self.density.total((1 - (self.scale**2).sum(-1)).clamp(min=0) ** 2) / self.density.n_subjects)
            .cpu()
            .numpy()
        )

    def follow(self, old: Tensor, new: Tensor, frame: Frame) -> None:
        """Carry the proposals from one theta to another, in new tensors."""
        centre, scale = self.centre, self.scale.clone()
        if frame.followed:
            centre = centre + self.drift @ (new - old)[list(self.coupled)].to(centre.dtype)
        change = self.density.coordinates.transport(old, new, frame.centred) if any(frame.centred) else None
        if change is not None:
            matrix, offset = (part.to(centre.dtype) for part in change)
            centre, scale = centre @ matrix.T + offset, matrix @ scale * matrix.diagonal().sign()
        self.centre, self.scale, self.drift = centre.clone(), scale, self.drift.clone()

    def _replicates(self, theta: Tensor, frame: Frame, chunk: Tensor) -> Tensor:
        """`[subjects, replicates, outputs]`."""
        density, size = self.density, self.density.dimension
        replicates = REPLICATES if size else 1
        shift = torch.rand(
            len(chunk), replicates, size, generator=self.generator, dtype=density.dtype, device=density.device
        )
        own = torch.cat([self.centre[chunk], self.scale[chunk].flatten(1), self.drift[chunk].flatten(1)], 1)
        own = torch.cat([shift.new_empty(len(chunk), replicates, 1), shift, own[:, None].expand(-1, replicates, -1)], 2)
        points, result = self.points[chunk], None
        for count in points.unique().tolist():
            members = torch.nonzero(points == count)[:, 0]
            subjects = chunk[members].repeat_interleave(replicates)
            own[..., 0] = _width(count, size)
            cube = lattice(count, size)[None].to(density.device)
            part = density.run(_Weigh(frame), "average", theta, cube, own[members].flatten(0, 1), subjects)
            part = part.view(len(members), replicates, -1)
            if len(members) == len(chunk):
                return part
            result = part.new_empty(len(chunk), *part.shape[1:]) if result is None else result
            result[members] = part
        assert result is not None
        return result

    def integrate(self, theta: Tensor, frame: Frame, metric: Tensor | None = None) -> Integral:
        """Estimate at theta, then move each proposal to the conditional mean and covariance that were found."""
        density, count = self.density, len(theta)
        sums, each = [], []
        for chunk in density.chunks(density.everyone, REPLICATES * ((count + density.dimension + 3) ** 2)):
            totals, values = self._summarise(self._replicates(theta, frame, chunk), frame, chunk, count, metric)
            sums.append(torch.cat([total.flatten() for total in totals]))
            each.append(values)
        flat = density.total(torch.stack(sums)).cpu().numpy()
        pieces = np.split(flat, np.cumsum([total.numel() for total in totals]))
        scalars, *arrays = (piece.reshape(total.shape) for piece, total in zip(pieces, totals))
        score, noise, outer, complete, information, replicated = arrays
        spread = (replicated - replicated.mean(0)) / np.sqrt(max(len(replicated) * (len(replicated) - 1), 1))
        loglik, variance, poor, broken = scalars.tolist()
        per_subject = (torch.cat(parts) for parts in zip(*each))
        return Integral(
            score,
            noise,
            outer,
            complete,
            information,
            spread,
            frame,
            loglik,
            variance,
            self.informed(),
            poor,
            broken,
            *per_subject,
        )

    def _summarise(
        self, outputs: Tensor, frame: Frame, chunk: Tensor, count: int, metric: Tensor | None
    ) -> tuple[list[Tensor], list[Tensor]]:
        size, replicates = self.density.dimension, outputs.shape[1]
        log_means, effective, outputs = (
            outputs[..., 0],
            outputs[..., -1].nan_to_num(1.0),
            outputs[..., 1:-1].nan_to_num(0.0, 0.0, 0.0),
        )
        shares = log_means.softmax(1).nan_to_num(0.0)
        widths = [
            1,
            size,
            size * size,
            *[self.density.n_individual] * 2,
            count,
            count,
            size * len(self.coupled),
            count * (count + 1) // 2,
        ]
        broken, z, zz, mean, square, score, complete, coupling, second = (shares[:, None] @ outputs)[:, 0].split(
            widths, 1
        )
        *_, scores, _, _, seconds = outputs.split(widths, 2)
        inflation = replicates / max(replicates - 1, 1)
        uneven = shares - 1 / replicates
        variance = inflation * (uneven**2).sum(1)
        deviations = shares[..., None] * (scores - score[:, None]) * inflation**0.5
        noise = deviations.flatten(0, 1).T @ deviations.flatten(0, 1)
        # Logs and ratios of estimates are biased by about their variance. Unlike noise, that adds up over subjects.
        loglik = log_means.logsumexp(1) - np.log(replicates) + variance / 2
        bias = -(uneven[..., None] * deviations).sum((0, 1)) * inflation**0.5
        rows, columns = torch.triu_indices(count, count, device=outputs.device)
        matrices = outputs.new_zeros(replicates + 1, count, count)
        matrices[:, rows, columns] = matrices[:, columns, rows] = torch.cat([second.sum(0)[None], seconds.sum(0)])
        outer, by_replicate = score.T @ score, scores.transpose(0, 1)
        effective = 1 / (shares**2 / effective).sum(1)
        poor = (
            ~(effective >= 0.02 * replicates * self.points[chunk].to(effective.device).clamp(max=256))
            | ~loglik.isfinite()
        )
        self.poor[chunk] = poor
        if size:
            coupling = coupling.view(len(chunk), len(self.coupled), size).mT - _outer(z, score[:, list(self.coupled)])
            self._adapt(chunk, z, zz.view(-1, size, size), coupling, effective.nan_to_num(0.0, 0.0), frame)
        error = torch.zeros_like(variance) if metric is None else ((deviations @ metric) * deviations).sum((1, 2))
        scalars = torch.stack([loglik, variance, poor, broken[:, 0] > 1e-6]).sum(1)
        totals = [scalars, score.sum(0) - bias, noise, outer, complete.sum(0), outer - noise - matrices[0]]
        totals.append(by_replicate.mT @ by_replicate - matrices[1:])
        moments = torch.cat([mean, (square - mean**2).clamp(min=0).sqrt()], 1)
        return totals, [loglik, torch.stack([variance, error], 1), moments]

    def _adapt(self, chunk: Tensor, z: Tensor, zz: Tensor, coupling: Tensor, effective: Tensor, frame: Frame) -> None:
        size, scale = z.shape[1], self.scale[chunk]
        trust = (effective / (effective + size + 2))[:, None, None]
        identity = torch.eye(size, dtype=z.dtype, device=z.device)
        root = torch.linalg.cholesky_ex(torch.lerp(identity, zz - _outer(z, z), trust))[0]
        self.centre[chunk] += (scale @ z[..., None].to(scale.dtype))[..., 0]
        if self.coupled:
            self.drift[chunk] = self.drift[chunk] * frame.followed + scale @ coupling.to(scale.dtype)
        self.scale[chunk] = scale @ root.to(scale.dtype)

    def add_points(self, errors: Tensor, factor: float, most: int) -> bool:
        """Add points where they do most to divide the sum of these variances by `factor`.

        False if none can be added.
        """
        density = self.density
        points = self.points.to(errors.device)
        # Four replicates judge one subject's error roughly, so each is also credited with some of the average.
        errors = errors.nan_to_num(0.0, 0.0)
        total = density.total(errors)
        cost = (errors + 0.2 * total / density.n_subjects) * points
        wanted = cost.sqrt() * density.total(cost.sqrt()) * factor / (1.2 * total)
        # In few dimensions, a lattice's variance falls much faster than one over its points.
        doublings = (wanted / points).nan_to_num(1.0).log2() * (0.6 if density.dimension <= 4 else 1.0)
        growth = torch.exp2(doublings.round().clamp(0, 3)).long()
        raised = (points * growth).clamp(max=most).maximum(points)
        if not density.total(raised > points):
            raised = (
                torch.where(errors * density.n_subjects >= total, 2 * points, points).clamp(max=most).maximum(points)
            )
        self.points = raised.cpu()
        return bool(density.total(raised > points))
