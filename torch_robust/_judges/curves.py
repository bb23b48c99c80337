"""Telling the far end of a real curve from corruption."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._core import loop
from .._core.rows import Rows
from .._solvers import least_squares as ls
from . import scale
from .poison.clusters import CONTRADICTED, from_least_squares, hold_out_clusters
from .readmit import Inliers, Regression, readmit


def spare_curved_tails(trust: float, task: Regression, fit: Inliers) -> Inliers:
    """Take back rows whose misfit continues a curve that the kept rows already show.

    A linear model is often an approximation. Dropping the far end of a bend would fit the middle
    better and predict the clean population worse. The curve is followed for at most ``trust``
    standard deviations of the noise, since poison may lie further along it.
    """
    problem, kept = task.problem, fit.kept
    linear = problem.rows.dense()
    terms = torch.cat([linear[..., : problem.d], (problem.y - fit.residuals)[:, :1].mT], -1)
    rows = Rows(torch.cat([terms.square_(), linear], -1), linear.dtype)
    l2 = torch.nn.functional.pad(problem.l2, (problem.d + 1, 0))
    bend = rows.forward(ls.solve(replace(problem, rows=rows, y=fit.residuals, l2=l2), kept))
    strength = (scale.mean_square(bend.square(), fit.variance) * kept).sum(-1) / (problem.d + 1)
    curved = strength > scale.mean_square_limit(CONTRADICTED, strength * 0 + problem.d + 1)
    reach = trust * fit.variance.sqrt()[..., None]
    bend = bend.clamp(-reach, reach)
    unexplained = fit.residuals - fit.residuals.clamp(bend.clamp_max(0), bend.clamp_min(0))
    near = scale.mean_square(unexplained.square(), fit.variance) <= CONTRADICTED**2

    def widen(task: Regression, fit: Inliers) -> Inliers:
        candidates = task.on(fit.kept)
        wider = hold_out_clusters(candidates, from_least_squares(candidates), from_least_squares)
        return readmit(task, wider.theta, wider.variance)

    wider = loop.revise(
        curved, widen, task, fit._replace(kept=torch.where(near, problem.weights, kept))
    )
    modest = (wider.variance < 2.5 * fit.variance).all(-1)
    return loop.merge(curved & modest & (wider.kept.sum(-1) > kept.sum(-1)), wider, fit)
