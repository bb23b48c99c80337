"""What users stored keeps opening, with the same results."""

import pytest
import torch
from planted import LOSSES, f1, for_loss, reloaded
from stored import FOLDER, FORMAT_VERSION, OPTIMIZERS, revive
from torch.testing import assert_close
from trainers import DATA, HARD, loader, memorising, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter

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


@pytest.mark.parametrize(("kind", "key"), [("Fit", "coef"), ("Fit", "poison"), ("ARFit", "scale")])
def test_an_incomplete_state_names_what_it_lacks(kind, key):
    x, y, *_ = for_loss("squared")
    state = (tr.fit(x, y) if kind == "Fit" else tr.fit_ar(y, 2)).state_dict()
    del state[key]
    with pytest.raises(ValueError, match=f"incomplete: it has no '{key}'"):
        getattr(tr, kind).from_state_dict(state)


def test_a_fit_of_version_1_does_not_claim_to_know_what_it_found():
    fit = tr.Fit.from_state_dict(fixture(1)["states"]["Fit"])
    assert fit.found == "outliers" and fit.distance.isnan() and "found outliers\n" in fit.summary()
    assert tr.Fit.from_state_dict(fit.state_dict()).summary() == fit.summary()


def test_a_lightning_checkpoint_of_version_1_resumes():
    model, callback = module(), RobustFilter()
    trainer(callback).fit(model, loader(), ckpt_path=FOLDER / "run-1.ckpt", weights_only=True)
    assert len(model.seen) == 4 * 16 and DATA.bad[torch.cat(model.seen)].float().mean() < 0.04
    assert f1(callback.outliers, DATA.bad) > 0.93 and callback.tracker.epoch == 8


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_resumed_run_keeps_the_flags_of_labels_that_its_network_has_learned(version):
    path, callback = FOLDER / f"memorised-{version}.ckpt", RobustFilter()
    before = torch.load(path, weights_only=True)["callbacks"]["RobustFilter"]["tracker"]["outliers"]
    trainer(callback, max_epochs=16).fit(*memorising(), ckpt_path=path, weights_only=True)
    assert before[HARD.bad].float().mean() > 0.75 and f1(callback.outliers, before) > 0.95


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_tracker_of_values_goes_on(version):
    saved, tracker = fixture(version), tr.RowTracker(40, scoring="loss")
    tracker.load_state_dict(saved["states"]["RowTracker"])
    tracker.observe(range(40), saved["y"] * 0, saved["y"])
    tracker.update()
    assert_close(tracker.scores, saved["results"]["RowTracker"][0])


def test_a_head_that_was_saved_whole_under_an_optimizer_of_version_1():
    head, x = torch.load(FOLDER / "whole-1.pt", weights_only=False), torch.ones(2, 3)
    assert_close(head(x), x @ head.weight.T + head.bias)
