"""The operators of the judge of values, on every path, against plain references."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given
from hypothesis import strategies as st
from paths import needs_kernels, on_every_path, with_each_kernel
from planted import rand, randn
from scipy import integrate, optimize, stats
from torch.testing import assert_close

from torch_robust._ops import mixture, observations
from torch_robust._ops.mixture import FACTOR, NONE, SHIFT, UNRELATED, Observations, Readings
from torch_robust._ops.mixture_ascent import fit_mixtures
from torch_robust._ops.score_test import score_test
from torch_robust._ops.ties import Limits, ties_at, ties_of

LIMITS = Limits(most=3, least_rows=4, least_share=0.02, excess=8)
SETTINGS = mixture.Settings(
    log_scale=False, discount=0.1, skew_precision=4, tail_cost=10, least_eta=0.02, most_eta=0.5,
    most_odds=0, momentum=0.6, tolerance=1e-9, patience=1e30, max_rounds=900,
)  # fmt: skip
KINDS = torch.tensor([[NONE, UNRELATED, SHIFT, FACTOR]])


def agree(results, **tolerances):
    for result in results[1:]:
        assert_close(tuple(result), tuple(results[0]), equal_nan=True, **tolerances)


def rows_with(kind, n=300, seed=0):
    """Targets about 20, with skewed and unequal noise. The first fifth are of the given kind."""
    x, bad = randn(2, n, seed=seed), torch.arange(n) < n // 5
    noise = torch.tensor(stats.t.rvs(5, size=n, random_state=seed)) * (0.3 * x[1]).exp()
    index = 20 + 5 * x[0]
    y = index + 0.5 + torch.where(noise > 0, 1.3 * noise, noise)
    wrong = {NONE: y, UNRELATED: y.roll(1), SHIFT: y + 12, FACTOR: 2 * y}[kind]
    y, one = torch.where(bad, wrong, y), torch.ones(1, n).double()
    broad, marginal = stats.cauchy.pdf(y, 20, 5), stats.norm.pdf(y, 20, 5.2)
    densities = (torch.tensor(density) for density in (broad / 4, broad * 0.01, marginal))
    weights = 1.0 + torch.arange(n) % 2
    readings = Readings(y - index, weights.double(), 0.01 * one[0], *densities, one[0], y)
    design, priors = torch.cat([one, x])[None], torch.tensor([[0.01, 0.01, 2.0]]).double()
    facts = (torch.tensor([value]).double() for value in (2, float(weights.sum()), 5))
    return Observations(torch.stack(readings)[None], design, design, priors, priors, *facts)


def first_guess():
    start = torch.zeros(1, 4, 11).double()
    start[..., -5:] = torch.tensor([[0, 0.2, c, -4, -1.5] for c in (0, 0, -10, -0.45)])
    return start


def reference_parts(rows, kind, parameters):
    """The clean part of each row's density and the whole, from SciPy's Student t."""
    r, _, v, stray, far, marginal, step, level = rows.per_row[0].numpy()
    beta, delta, (g, eta, c, *odds) = np.split(parameters, [3, 6])
    mode, scale = beta @ rows.centre_design[0].numpy(), np.exp(delta @ rows.scale_design[0].numpy())

    def f(r, v):
        z = np.sqrt(((r - mode) / np.exp(g * np.sign(r - mode))) ** 2 + v) / scale
        shape = stats.t.pdf(z, 1 / eta) / stats.t.pdf(0, 1 / eta)
        return shape * np.exp(-eta / 4) / np.sqrt(2 * np.pi) / scale / np.cosh(g)

    h = [0, marginal, f(r + c * step, v), abs(1 + c) * f(r + c * level, v * (1 + c) ** 2)][kind]
    pi, discount = np.exp([0, *odds]) / np.exp([0, *odds]).sum(), 1 if kind == UNRELATED else 0.1
    clean = pi[0] * f(r, v)
    return clean, clean + stray / float(rows.total) + pi[1] * discount * far + pi[2] * h


def reference_objective(parameters, rows, kind):
    beta, delta, (g, eta, *_) = np.split(parameters, [3, 6])
    prior = rows.ridge[0].numpy()
    squares = prior @ beta**2 / np.exp(2 * delta[0]) + prior @ delta**2 + 4 * g**2
    density = reference_parts(rows, kind, parameters)[1]
    return rows.per_row[0, 1].numpy() @ np.log(density) - squares / 2 - 10 * eta + 2 * delta[0]


@pytest.mark.parametrize("kind", [NONE, UNRELATED, SHIFT, FACTOR])
def test_the_fit_is_a_maximum_of_the_written_likelihood(kind):
    rows = rows_with(kind)
    for fits in on_every_path(lambda: fit_mixtures(rows, KINDS, first_guess(), SETTINGS)):
        parameters, objective = fits.parameters[0, kind].numpy(), float(fits.objective[0, kind])
        assert fits.converged and fits.rounds < 900
        assert objective == pytest.approx(reference_objective(parameters, rows, kind), abs=1e-6)
        assert kind == NONE or fits.objective.argmax() == kind
    bounds = [(None, None)] * 7 + [(0.02, 0.5)] + [(None, None)] * 3
    best = optimize.minimize(
        lambda p: -reference_objective(p, rows, kind), parameters, bounds=bounds
    )
    assert -best.fun < objective + 0.02
    if kind >= SHIFT:
        assert parameters[8] == pytest.approx(-12 if kind == SHIFT else -0.5, rel=0.03)


def test_running_out_of_rounds_is_reported():
    rows, settings = rows_with(SHIFT), SETTINGS._replace(max_rounds=6)
    for fits in on_every_path(lambda: fit_mixtures(rows, KINDS, first_guess(), settings)):
        assert not fits.converged and fits.rounds == 6


def test_a_beaten_mixture_is_given_up_and_the_best_is_not():
    rows, impatient = rows_with(FACTOR), SETTINGS._replace(patience=30)
    whole = fit_mixtures(rows, KINDS, first_guess(), SETTINGS).objective[0]
    for fits in on_every_path(lambda: fit_mixtures(rows, KINDS, first_guess(), impatient)):
        assert_close(fits.objective[0, FACTOR], whole[FACTOR])
        assert fits.objective[0, NONE] < whole[NONE] - 0.1


@pytest.mark.parametrize(("skew", "eta"), [(0.0, 0.02), (0.8, 0.2), (-1.5, 0.5)])
def test_the_clean_density_integrates_to_one(skew, eta):
    r = torch.linspace(-12, 12, 4001).double().sinh()
    per_row = torch.zeros(1, 8, len(r)).double()
    per_row[0, 0] = r
    one = torch.ones(1, 1, len(r)).double()
    rows = Observations(per_row, one, one, one[..., 0], one[..., 0], *[one[:, 0, 0]] * 3)
    parameters = torch.tensor([[[0.3, 0.2, skew, eta, 0, -40, -40]]]).double()
    for fit in on_every_path(
        lambda: mixture.posterior(rows, KINDS[:, :1], parameters, SETTINGS, False)
    ):
        assert integrate.trapezoid(fit.log_density[0, 0].exp(), r) == pytest.approx(1, abs=0.005)


def test_the_chances_are_bayes_and_held_out_errors_are_those_of_a_refit():
    rows = rows_with(SHIFT, 60)
    parameters = fit_mixtures(rows, KINDS, first_guess(), SETTINGS).parameters

    def both():
        return [mixture.posterior(rows, KINDS, parameters, SETTINGS, out) for out in (False, True)]

    clean, whole = reference_parts(rows, SHIFT, parameters[0, SHIFT].numpy())
    x, (r, weights, v, *_) = rows.centre_design[0], rows.per_row[0]
    eta, ridge = parameters[0, NONE, 7], rows.ridge[0].diag() / (2 * parameters[0, NONE, 3]).exp()
    for fitted, held_out in on_every_path(both):
        assert_close(fitted.chance[0, SHIFT], torch.tensor(1 - clean / whole))
        chance, _, error, scale, z = (part[0, NONE] for part in fitted)
        precision = (1 - chance) * (1 + eta) / (1 + eta * (z**2 + v / scale**2)) * (z / error) ** 2
        for row in range(20, 24):
            others = precision * (weights - (torch.arange(60) == row).double())
            inverse = torch.linalg.inv(x * others @ x.T + ridge)
            mode, variance = x[:, row] @ inverse @ torch.stack([x @ (others * r), x[:, row]], 1)
            assert abs(held_out.error[0, NONE, row] - (r[row] - mode)) < 2e-3
            assert abs(held_out.scale[0, NONE, row] ** 2 - scale[row] ** 2 - variance) < 1e-3


@needs_kernels
@given(st.integers(0, 1000), st.integers(20, 90), st.sampled_from(range(4)), st.booleans())
def test_the_mixtures_paths_take_the_same_steps(seed, n, kind, log_scale):
    rows, settings = rows_with(kind, n, seed), SETTINGS._replace(max_rounds=6, log_scale=log_scale)
    if log_scale:
        rows.per_row[0, 7] = 10 * (rand(n, seed=seed) < 0.3)
    fits = on_every_path(lambda: fit_mixtures(rows, KINDS, first_guess(), settings))
    agree(fits, rtol=1e-5, atol=1e-5)
    parameters = fits[0].parameters
    results = on_every_path(lambda: mixture.posterior(rows, KINDS, parameters, settings, True))
    agree(results, rtol=1e-6, atol=1e-6)


def test_atoms_widths_and_densities_of_a_known_sample():
    y = torch.cat([randn(3000), torch.tensor([0.25] * 300 + [-999.0] * 200 + [1.0] * 3).double()])
    grid, weights = (2 * randn(3503)).round(), torch.ones(2, 3503).double()
    for ties in on_every_path(lambda: ties_of(torch.stack([y, grid]), weights, LIMITS)):
        assert ties.atoms[0, :2].tolist() == [0.25, -999] and ties.atoms.isnan().sum() == 4
        assert not ties.others[0, 3000:3500].any() and ties.others.sum() == 3003 + 3503
        assert abs(ties.centre[0]) < 0.06 and abs(ties.spread[0] - 1) < 0.06
        assert not ties.width[0, :3000].any() and (ties.width[1, grid.abs() < 5] == 1).all()
        for row, (values, sd) in enumerate([(y[:3000], 1), (grid, 2)]):
            truth = torch.tensor(stats.norm.pdf(values, scale=sd))
            assert (ties.density[row, : len(values)] / truth - 1).abs().median() < 0.1


@given(st.integers(0, 1000), st.integers(1, 120), st.sampled_from([1, 4, 1000]))
def test_ties_count_weights_as_rows_on_every_path(seed, n, levels):
    y = ((randn(1, n, seed=seed) * levels).round() / levels).clamp_min(-0.51)
    counts, at = (3 * rand(n, seed=seed + 1)).long(), randn(1, 30, seed=seed + 2)
    counts[0] = 1
    weights, repeated = counts[None].double(), y.repeat_interleave(counts, 1)
    results = on_every_path(lambda: ties_of(y, weights, LIMITS))
    agree(results)
    expected = ties_of(repeated, torch.ones_like(repeated), LIMITS)
    assert_close(results[0].atoms, expected.atoms, equal_nan=True)
    assert_close(results[0].density.repeat_interleave(counts, 1), expected.density)
    nearest = (at.mT - y.masked_fill(weights == 0, torch.inf)).abs().argmin(1)
    for width, density in on_every_path(lambda: ties_at(at, y, weights, results[0])):
        assert_close(density, results[0].density[:, nearest])
        assert not width.any()
    for width, _ in on_every_path(lambda: ties_at(y, y, weights, results[0])):
        assert_close(width * counts.sign(), results[0].width)


@given(st.integers(0, 1000), st.integers(0, 3))
def test_the_score_test_is_n_times_r_squared(seed, crossed):
    x = 30 * torch.cat([torch.ones(1, 200).double(), randn(3, 200, seed=seed)])
    y = torch.stack([(x[1] * x[2] > 100).double(), rand(200, seed=seed), 0 * x[0]])
    weights = 1 + (torch.arange(200) % 3).double()
    last = x[4 - crossed :]
    design = torch.cat([x, last[:1] * last]).T.numpy()
    expected = [
        float(weights.sum()) * sm.WLS(v, design, weights.numpy()).fit().rsquared
        for v in y[:2].numpy()
    ]
    for result in on_every_path(lambda: score_test(x[None], crossed, y[None], weights[None])):
        assert result[0].tolist() == pytest.approx([*expected, 0], rel=1e-3)


def observed(seed, n, d, exposure, lattice, linear):
    x, per_row = 3 * randn(2, n, d, seed=seed), rand(8, 2, n, seed=seed + 1)
    y, index, variance = 20 * per_row[0] - 10, 4 * per_row[1] - 2, (per_row[2] - 0.8).relu() * 900
    optional = per_row[6] + 0.1 if exposure else None, per_row[7] if lattice else None
    targets = observations.Targets(y, index, variance, *per_row[3:6], *optional)
    frame = observations.Frame(
        rand(2, d, seed=seed).argsort(), randn(2, d), rand(2, d) + 0.2,
        randn(2, 5, seed=seed).sort().values, *(rand(6, 2, seed=seed + 2) + 0.1),
    )  # fmt: skip
    settings = observations.Settings(d * linear, min(d, 3), 4.0, 0.25, 3.0, 10.0, 1e9)
    return x, targets, frame, settings


@given(st.integers(0, 1000), st.integers(1, 50), st.integers(1, 6), *[st.booleans()] * 3)
def test_rows_are_observed_as_the_formulas_say(seed, n, d, exposure, lattice, linear):
    x, targets, frame, settings = arguments = observed(seed, n, d, exposure, lattice, linear)
    results = on_every_path(lambda: observations.observe(*arguments))
    agree(results)
    readings, of_mode, of_scale = (part[0].double() for part in results[0])
    unit = frame.sd[0] / (targets.exposure[0].sqrt() if exposure else 1)
    cauchy = stats.cauchy.pdf(targets.y[0].numpy(), float(frame.centre[0]), float(frame.spread[0]))
    assert_close(readings[3], 0.25 * unit * torch.tensor(cauchy), rtol=1e-5, atol=0)
    ramps = np.interp(targets.prediction[0].numpy(), frame.knots[0].numpy(), [-4, -2, 0, 2, 4])
    assert_close(of_scale[1:5].sum(0), torch.tensor(ramps), rtol=0, atol=1e-5)
    j = frame.columns[0, 0]
    first = (x[0, :, j] - frame.medians[0, j]) / frame.spreads[0, j]
    assert_close(of_scale[-settings.bent], first.clamp(-4, 4), rtol=0, atol=1e-5)
    if linear:
        assert_close(of_mode[1], of_mode[0] * first * (targets.variance[0] == 0), rtol=1e-5, atol=0)


@needs_kernels
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 0, -1])
@pytest.mark.parametrize("n", [0, 1, 37])
def test_no_values_crash_a_kernel(value, n):
    rows = rows_with(SHIFT, 40)
    rows = Observations(*(part[..., :n].clone() for part in rows[:3]), *rows[3:])
    rows.per_row[..., ::2] = value
    y, weights = rows.per_row[:, 0], rows.per_row[:, 1]

    def everything():
        fits = fit_mixtures(rows, KINDS, first_guess(), SETTINGS._replace(max_rounds=30))
        chances = mixture.posterior(rows, KINDS, fits.parameters, SETTINGS, True).chance
        width = ties_at(y, y, weights, ties_of(y, weights, LIMITS))[0]
        return chances.shape, width.shape, score_test(rows.scale_design, 2, chances, weights).shape

    assert set(with_each_kernel(everything)) == {((1, 4, n), (1, n), (1, 4))}


@needs_kernels
def test_sizes_that_do_not_go_together_are_refused():
    rows, (x, targets, frame, settings) = rows_with(NONE, 20), observed(0, 9, 4, False, False, True)
    with pytest.raises(ValueError, match="parameters"):
        fit_mixtures(rows, KINDS, first_guess()[..., 1:], SETTINGS)
    with pytest.raises(ValueError, match="crossed"):
        score_test(rows.scale_design, 4, rows.scale_design, rows.per_row[:, 1])
    with pytest.raises(ValueError, match="out of range"):
        observations.observe(x, targets, frame._replace(columns=frame.columns + 1), settings)
