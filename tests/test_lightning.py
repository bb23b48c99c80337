import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from planted import f1, regression
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.data import (
    DataLoader,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from trainers import DATA, ROWS, loader, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter

MODES = ["filter", "reweight"]
DICTS = [dict(zip(("x", "label", "index"), row, strict=True)) for row in ROWS]
SETUPS = {
    "plain": ({}, {}),
    "workers": ({"num_workers": 2}, {}),
    "persistent workers": ({"num_workers": 2, "persistent_workers": True}, {}),
    "dicts": ({"rows": DICTS}, {}),
    "drop_last": ({"drop_last": True}, {}),
    "weighted": ({"sampler": WeightedRandomSampler([1, 2] * 250, 600)}, {}),
    "accumulation": ({}, {"accumulate_grad_batches": 2}),
    "bf16": ({}, {"precision": "bf16-mixed"}),
    "reloads": ({}, {"reload_dataloaders_every_n_epochs": 1}),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("setup", SETUPS)
def test_bad_rows_are_found_by_dataset_index(setup, mode):
    callback, model, batches = RobustFilter(mode=mode), module(), loader(**SETUPS[setup][0])
    sampler = batches.batch_sampler.sampler
    trainer(callback, **SETUPS[setup][1]).fit(model, batches)
    assert f1(callback.outliers, DATA.bad) > 0.93
    last = DATA.bad[torch.cat(model.seen[-len(batches) :])].float().mean()
    assert last < 0.03 if mode == "filter" else last > 0.15
    assert F.cross_entropy(model.eval()(DATA.x.float()), DATA.truth) < 0.1  # plain training: 0.25
    assert batches.batch_sampler.sampler is sampler and not model.fc._forward_hooks


def test_the_other_namespace():
    callback = RobustFilter("fc")
    trainer(callback, package=pytorch_lightning).fit(module(pytorch_lightning), loader())
    assert f1(callback.outliers, DATA.bad) > 0.93


@pytest.mark.parametrize("mode", MODES)
def test_a_compiled_module(mode):
    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    torch.compiler.reset()
    callback, model = RobustFilter("fc", mode), module(training_step=training_step)
    trainer(callback).fit(torch.compile(model, backend="aot_eager"), loader(drop_last=True))
    assert f1(callback.outliers, DATA.bad) > 0.93
    assert F.cross_entropy(model.eval()(DATA.x.float()), DATA.truth) < 0.1


def test_a_training_step_that_does_its_own_preprocessing():
    def training_step(self, batch):
        self.log("size", len(batch[0]), on_step=True)
        return F.cross_entropy(self(-batch[0]), batch[1])

    trainer(callback := RobustFilter()).fit(module(training_step=training_step), loader())
    assert f1(callback.outliers, DATA.bad) > 0.93


def test_regression_with_unusual_batches():
    def training_step(self, batch):
        return F.mse_loss(self(batch[1])[:, 0], batch[0])

    x, y, _, bad = regression(500, 8).to(torch.float32)
    model, callback = module(training_step=training_step), RobustFilter(unpack=lambda b: b[::-1])
    model.fc = nn.Linear(16, 1)
    trainer(callback, max_epochs=12).fit(model, loader(TensorDataset(y, x)))
    assert f1(callback.outliers, bad) > 0.97


def test_rows_outside_the_sampler_are_never_trained_on_or_flagged():
    model, callback = module(), RobustFilter()
    trainer(callback).fit(model, loader(sampler=SubsetRandomSampler(range(50, 500))))
    assert torch.cat(model.seen).min() == 50 and not callback.outliers[:50].any()


@pytest.mark.parametrize("mode", MODES)
def test_with_all_weights_one_training_is_bit_identical(mode):
    states = []
    for callbacks in ([], [RobustFilter(mode=mode, contamination=0)]):
        trainer(*callbacks, max_epochs=4).fit(model := module(), loader())
        states.append(model.state_dict())
    assert_close(*states, rtol=0, atol=0)


def test_everything_else_runs_as_often_as_without_it(tmp_path):
    counts = []
    for name, callbacks in (("plain", []), ("robust", [RobustFilter()])):
        saver = pl.callbacks.ModelCheckpoint(tmp_path / name, save_top_k=-1)
        logger = pl.loggers.CSVLogger(tmp_path, name=f"{name}-log")
        run = trainer(
            saver, *callbacks, enable_checkpointing=True, logger=logger, accumulate_grad_batches=3
        )
        run.fit(model := module(), loader(), loader(shuffle=False))
        steps = run.lr_scheduler_configs[0].scheduler.last_epoch
        counts.append(
            (
                model.validations,
                len(model.seen),
                steps,
                sorted(p.name for p in (tmp_path / name).iterdir()),
            )
        )
    assert counts[0] == counts[1]
    assert run.callback_metrics["robust/dropped"] == callbacks[0].outliers.sum() > 0
    assert "robust/contamination" in (tmp_path / "robust-log/version_0/metrics.csv").read_text()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("validate", [False, True])
def test_a_resume_at_an_epochs_end_equals_the_uninterrupted_run(mode, validate, tmp_path):
    def run(path=None):
        saver = pl.callbacks.ModelCheckpoint(tmp_path / str(path is None), "{epoch}", save_top_k=-1)
        model, callback = module(), RobustFilter(mode=mode)
        model.body[2].p = 0  # Lightning does not restore the random state
        loaders = [
            loader(sampler=[*range(0, 500, 2), *range(499, 0, -2)]),
            *[loader(shuffle=False)] * validate,
        ]
        trainer(saver, callback, enable_checkpointing=True).fit(
            model, *loaders, ckpt_path=path, weights_only=True
        )
        return model.state_dict(), callback.scores, callback.weights

    assert_close(run(), run(tmp_path / "True" / "epoch=4.ckpt"), rtol=0, atol=0)


def test_a_resume_mid_epoch_keeps_filtering(tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=85)
    trainer(saver, RobustFilter(), enable_checkpointing=True).fit(module(), loader())
    model, callback = module(), RobustFilter()
    trainer(callback).fit(model, loader(num_workers=1), ckpt_path=tmp_path / "step=85.ckpt")
    assert DATA.bad[torch.cat(model.seen)].float().mean() < 0.04
    assert f1(callback.outliers, DATA.bad) > 0.93


def twice(self, batch):
    return self(batch[0]).sum() + self(batch[0]).sum()


@pytest.mark.parametrize(
    ("overrides", "batches", "message"),
    [
        ({}, DataLoader(ROWS, batch_size=None), "batch_size=None"),
        ({}, loader(num_workers=1, in_order=False), "in_order"),
        ({}, loader(ROWS.tensors[0]), "unpack"),
        ({"training_step": twice}, loader(), "called 2 times"),
        (
            {"training_step": lambda self, batch: self(batch[0][:5]).sum()},
            loader(),
            "one row for each",
        ),
    ],
)
def test_unsupported_setups_are_refused_before_any_step(overrides, batches, message):
    model, run = module(**overrides), trainer(RobustFilter())
    before = model.fc.weight.clone()
    with pytest.raises(ValueError, match=message):
        run.fit(model, batches)
    assert torch.equal(model.fc.weight, before) and not model.fc._forward_hooks
    assert "process_dataloader" not in vars(run.strategy)


def test_an_ambiguous_head_is_refused():
    model = module()
    model.auxiliary = nn.Linear(16, 2)
    with pytest.raises(ValueError, match=r"\['fc', 'auxiliary'\]"):
        trainer(RobustFilter()).fit(model, loader())


@pytest.mark.parametrize("name", ["torrent", "accel", "filtered"])
def test_our_optimizers_under_automatic_optimization(name):
    def configure_optimizers(self):
        if name == "torrent":
            return tr.optim.Torrent(
                self.parameters(), contamination=0.3, update="hyb", head=self.fc
            )
        if name == "accel":
            return tr.optim.RobustAccel(self.parameters(), self.fc, 0.3, contamination=0.3, kappa=2)
        return tr.optim.Filtered(torch.optim.SGD(self.parameters(), 0.2), self.fc, 0.3)

    def training_step(self, batch):
        losses = (self(batch[0])[:, 0] - batch[1]).square()
        return self.optimizers().optimizer.trim(losses) if name == "torrent" else losses.mean()

    data = regression(300, 4).to(torch.float32)
    model = module(configure_optimizers=configure_optimizers, training_step=training_step)
    model.body, model.fc = nn.Identity(), nn.Linear(4, 1)
    trainer(max_epochs=50).fit(model, DataLoader(TensorDataset(data.x, data.y), 300))
    assert data.error(model.fc.weight[0]) < 0.1
