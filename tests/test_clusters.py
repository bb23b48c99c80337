"""Clustered standard errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from numpy.random import default_rng

import torch_robust as tr

FAMILIES = {
    "squared": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


def repeated(loss="squared", seed=0, people=60):
    rng = default_rng(seed)
    person = rng.permutation(np.repeat(np.arange(people), 15))
    x = np.stack([rng.normal(size=people)[person], rng.normal(size=len(person))], 1)
    margin = x @ [0.5, -0.5] + 0.6 * rng.normal(size=people)[person]
    draws = {
        "squared": margin + 0.5 * rng.normal(size=len(x)),
        "logistic": (rng.logistic(size=len(x)) < margin) * 1.0,
        "poisson": rng.poisson(np.exp(margin + 1)),
    }
    return x, draws.get(loss, rng.gamma(4, np.exp(margin))), person


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize(("options", "within"), [({"contamination": 0, "l2": 0}, 1e-4), ({}, 0.02)])
def test_they_are_those_of_statsmodels(loss, options, within):
    x, y, person = repeated(loss)
    model = sm.GLM(y, sm.add_constant(x), FAMILIES[loss])
    theirs = model.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": person})
    ours = tr.fit(x, y, loss, cluster=person, **options)
    np.testing.assert_allclose([ours.intercept_stderr, *ours.stderr], theirs.bse, rtol=within)
    assert ours.stderr[0] > 1.15 * tr.fit(x, y, loss, **options).stderr[0]


def test_intervals_cover_under_corruption():
    x, y, person = map(
        np.stack, zip(*(repeated(seed=s, people=30) for s in range(120)), strict=True)
    )
    y[:, ::10] += 20
    lower, upper = tr.fit(x, y, cluster=person).conf_int()[:, 0].T
    assert 0.87 < ((lower < 0.5) & (upper > 0.5)).float().mean() < 0.99


def test_any_names_and_several_outputs_will_do():
    x, y, person = repeated()
    wanted, text = tr.fit(x, y, cluster=person).stderr, [f"p{i}" for i in person]
    days = np.datetime64("2020-01-01") + person
    for names in (text, pd.Categorical(text), days, torch.tensor(person - 100) * 2**55, person / 7):
        np.testing.assert_allclose(tr.fit(x, y, cluster=names).stderr, wanted)
    both = tr.fit(x, np.stack([y, 2 * y], 1), cluster=person).stderr
    np.testing.assert_allclose(both, torch.stack([wanted, 2 * wanted]))


def test_one_cluster_says_nothing_and_a_missing_one_is_refused():
    x, y, person = repeated()
    assert tr.fit(x, y, cluster=0 * person).stderr.isinf().all()
    for names in (np.where(person == 0, np.nan, person), [i or None for i in person]):
        with pytest.raises(ValueError, match="cluster is missing for 15 rows"):
            tr.fit(x, y, cluster=names)
    with pytest.raises(ValueError, match="cluster has shape"):
        tr.fit(x, y, cluster=person[1:])
    with pytest.raises(ValueError, match="only the standard errors"):
        tr.fit(x, y > 0, "hinge", cluster=person)
