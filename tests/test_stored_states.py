"""What users stored keeps opening, with the same results."""

import pytest
import torch
from planted import LOSSES, for_loss, reloaded
from stored import FOLDER, FORMAT_VERSION, OPTIMIZERS, revive
from torch.testing import assert_close

import torch_robust as tr

STAMPED = ["Fit", "ARFit", "RowTracker", "RobustFilter", *OPTIMIZERS]


def fixture(version):
    return torch.load(FOLDER / f"version-{version}.pt", weights_only=True)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", [*STAMPED, "RobustLinear", "RobustClassifier", "RobustAR"])
def test_every_format_version_loads(version, name):
    saved = fixture(version)
    assert_close(
        revive(name, saved["states"][name], saved["x"], saved["y"]), saved["results"][name]
    )


@pytest.mark.parametrize("name", STAMPED)
def test_a_later_version_is_refused(name):
    saved = fixture(FORMAT_VERSION)
    state = saved["states"][name]
    (state["optimizer"]["torch_robust"] if name in OPTIMIZERS else state)["version"] += 1
    with pytest.raises(ValueError, match="upgrade torch_robust"):
        revive(name, state, saved["x"], saved["y"])


@pytest.mark.parametrize("loss", LOSSES)
def test_a_fit_survives_saving(loss, tmp_path):
    fit = tr.fit(*for_loss(loss)[:2], loss)
    assert tr.Fit.from_state_dict(reloaded(fit.state_dict(), tmp_path)).summary() == fit.summary()


def test_a_fit_of_version_1_does_not_claim_to_know_what_it_found():
    fit = tr.Fit.from_state_dict(fixture(1)["states"]["Fit"])
    assert fit.found == "outliers" and fit.distance.isnan() and "found outliers\n" in fit.summary()
    assert tr.Fit.from_state_dict(fit.state_dict()).summary() == fit.summary()
