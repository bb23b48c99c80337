"""What a model of the clean rows' noise provides, and the step that fits its shape."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._core.problem import Problem
from ..._input.screen import Units
from ..bends import Smoother

_LONGEST_STEP = 0.8


class Targets(NamedTuple):
    """The targets as a noise model reads them. All but the last broadcast to ``(B, k, n)``.

    Attributes:
        y: values, counts or successes.
        exposure: the trials, or the root of the number of readings.
        rounding: the variance, on the scale of the margins, that rounding or ties stand for.
        bins: each target's cell in a histogram of :attr:`Noise.BINS` cells.
        width: of that cell.
        step: the distance to the nearest other value that a target can take.
        natural: ``(B, n)``, whether the row is beyond suspicion.
    """

    y: Tensor
    exposure: Tensor
    rounding: Tensor
    bins: Tensor
    width: Tensor
    step: Tensor
    natural: Tensor


class Centre(NamedTuple):
    """``(B, k, n)`` margins predicted without the row itself, and the ratio of their variance to
    that of the row's own noise."""

    margins: Tensor
    doubt: Tensor


class Shape(NamedTuple):
    """Each row's ``(B, k, n)`` log-scale relative to the others, and ``(B, k, m)`` parameters that
    all rows share. The first of those is the log-scale."""

    local: Tensor
    shared: Tensor

    @property
    def log_scale(self) -> Tensor:
        return self.local + self.shared[..., :1]


class Guess(NamedTuple):
    """The ``(B, k)`` change that the margins need, and ``(B, k, m)`` shared parameters."""

    shift: Tensor
    shared: Tensor


class Working(NamedTuple):
    """A step of reweighted least squares: the residual to fit, its weight, and the weight that an
    average target would have had."""

    residual: Tensor
    weight: Tensor
    precision: Tensor


class Evidence(NamedTuple):
    """What each of the ``(B, k, n)`` targets says.

    Attributes:
        log_density: of the target, if its row is clean.
        z: its signed distance from the centre, in standard deviations.
        squares: the square of that, with the variance that rounding stands for.
        doubt: as in :class:`Centre`.
        sd: of the noise at that row.
        scores: ``(B, k, m, n)`` derivatives of the log-density in the shared parameters.
    """

    log_density: Tensor
    z: Tensor
    squares: Tensor
    doubt: Tensor
    sd: Tensor
    scores: Tensor


class Prior(NamedTuple):
    """A shared parameter's Gaussian prior, its bounds, and the least information that a row is
    taken to hold on it, which keeps the steps short where the scores are small by chance."""

    mean: float
    sd: float
    least: float
    most: float
    information: float


class Noise(Protocol):
    """A family of distributions for the clean targets. Each is a module of this package."""

    @property
    def PRIORS(self) -> tuple[Prior, ...]: ...

    @property
    def BINS(self) -> int: ...

    def linearized(self, problem: Problem) -> Problem:
        """The problem with targets on the scale of the margins, for least squares."""

    def reader(
        self, sample: Problem, smoother: Smoother, units: Units, theta: Tensor, /
    ) -> Callable[[Problem], Targets]:
        """A function that reads any rows' targets as those of the in-memory ``sample``."""

    def first_guess(self, targets: Targets, margins: Tensor, weights: Tensor) -> Guess:
        """By the method of moments."""

    def working(
        self, targets: Targets, margins: Tensor, shape: Shape, squares: Tensor, /
    ) -> Working:
        """The step from ``margins``, given the latest :attr:`Evidence.squares`."""

    def evidence(self, targets: Targets, centre: Centre, shape: Shape) -> Evidence: ...


def ascend(shared: Tensor, scores: Tensor, weights: Tensor, priors: Tensor) -> Tensor:
    """One scoring step, with the scores' outer product as the information (BHHH).

    ``weights`` are ``(B, 1, n)``, and ``priors`` has a column for each :class:`Prior`.
    """
    mean, precision, least, most, floor = priors
    weighted = scores * weights[:, None]
    slope = weighted.sum(-1).addcmul_(mean - shared, precision)
    # A parameter on its bound that is pushed further out stays there, and the others move alone.
    stuck = shared == torch.where(slope < 0, least, most)
    information = weighted @ scores.mT
    diagonal = information.diagonal(dim1=-2, dim2=-1)
    diagonal.clamp_min_(floor * weights.sum(-1, True)).add_(precision).masked_fill_(stuck, 1e12)
    step = torch.linalg.solve_ex(information, slope).result.nan_to_num_()
    longest = torch.linalg.vector_norm(step, torch.inf, -1, True).clamp_min_(_LONGEST_STEP)
    return shared.addcdiv(step, longest, value=_LONGEST_STEP).clamp_(least, most)


def table_of(priors: tuple[Prior, ...], like: Tensor) -> Tensor:
    """The priors as :func:`ascend` takes them, with precisions for their standard deviations."""
    return like.new_tensor([prior._replace(sd=prior.sd**-2) for prior in priors]).T
