"""Metrics and plots."""

import matplotlib.pyplot as plt
import pytest
import torch
from planted import autoregression, classes, rand, randn, regression
from torch.nn import functional as F
from torch.testing import assert_close

import torch_robust as tr


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("error", "power"), [("squared", 2), ("absolute", 1)])
def test_trimming_is_over_all_batches(error, power):
    x, y, truth, bad = regression(200, 3)
    y[0], metric = torch.nan, tr.metrics.TrimmedError(0.2, error)
    for rows in torch.arange(200).split(30):
        metric.update((x @ truth)[rows, None], y[rows])
    assert_close(metric.compute(), (x @ truth - y)[~bad].abs().pow(power).mean())


def test_trimmed_cross_entropy():
    logits, labels = randn(50, 3).float(), torch.arange(50) % 3
    expected = F.cross_entropy(logits, labels, reduction="none").sort().values[:45].mean()
    assert_close(tr.metrics.TrimmedError(0.1, "cross_entropy")(logits, labels), expected)


@pytest.mark.parametrize("share", [0, 0.25])
def test_estimated_contamination(share):
    x, y, truth, _ = regression(2000, 3, share=share)
    assert abs(tr.metrics.EstimatedContamination()(x @ truth, y) - share) < 0.005
    logits = 4 * randn(6000, 4)
    labels = (logits - (-rand(6000, 4, seed=1).log()).log()).argmax(
        1
    )  # a quarter are honest errors
    labels = (labels + (torch.arange(6000) < share * 6000) * (1 + torch.arange(6000) % 3)) % 4
    assert abs(tr.metrics.EstimatedContamination("classification")(logits, labels) - share) < 0.025


def test_the_histogram_and_the_map_show_every_row():
    x, y, *_ = regression(200, 3, kind="leverage")
    fit = tr.fit(x, y)
    (ax,) = tr.plot.score_histogram(fit).axes
    assert sum(bar.get_height() for bar in ax.patches) == 200
    assert ax.lines[0].get_xdata()[0] == fit.cutoff
    kept, flagged = (
        points.get_offsets() for points in tr.plot.leverage_map(fit, x).axes[0].collections
    )
    assert len(flagged) == fit.outliers.sum() and flagged[:, 0].mean() > 2 * kept[:, 0].mean()


def test_the_grid_shows_the_most_suspect_images():
    x, y, *_ = classes(200, 12, 3)
    fit = tr.fit(x, y, "cross_entropy")
    figure, worst = (
        tr.plot.suspect_images(fit, x.view(-1, 3, 2, 2), y, count=10, class_names="abc"),
        fit.scores.argmax(),
    )
    assert sum(len(ax.images) for ax in figure.axes) == 10
    assert (
        figure.axes[0].get_title()
        == f"labelled {'abc'[y[worst]]}\nsuggested {'abc'[fit.suggested_labels[worst]]}"
    )


def test_the_series_plot_marks_outliers_and_forecasts():
    series = autoregression(200).y
    fit = tr.fit_ar(series, 3)
    lines = {line.get_label(): line for line in tr.plot.series(fit, series, steps=5).axes[0].lines}
    assert lines["additive outlier"].get_xdata().tolist() == fit.additive.nonzero()[:, 0].tolist()
    assert lines["forecast"].get_ydata().tolist() == fit.forecast(5).tolist()


def test_a_batch_cannot_be_plotted():
    with pytest.raises(ValueError, match="one problem"):
        tr.plot.score_histogram(tr.fit(*regression(2, 150, 2)[:2]))
