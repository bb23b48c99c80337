"""The Lightning callback in short runs, on streams, several loaders, words and pixels."""

import itertools
import weakref

import lightning
import peft
import pytest
import torch
from planted import classes, f1, rand, randn, regression
from test_checks import faulty_rule
from test_training_setups import Transformer, X, flags, with_loss
from test_transformers import BAD, classifier, collate, counting, language_model, topics
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, IterableDataset, Sampler, TensorDataset
from trainers import DATA, ROWS, loader, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter


def loss_on_truth(model, x=X, truth=DATA.truth):
    return F.cross_entropy(model.eval()(x), truth)


@pytest.mark.parametrize("length", [{"max_epochs": 1}, {"max_steps": 50}])
def test_a_run_of_one_epoch_or_less_gains(length):
    x, y, truth, bad = classes(2000, 8, 4, share=0.3)
    plain, robust = with_loss(F.cross_entropy), with_loss(F.cross_entropy)
    trainer(**length).fit(plain, loader(TensorDataset(x.float(), y)))
    found = flags(robust, x.float(), y, **length)
    assert found[~bad].sum() < 20 and found.sum() > 400
    assert loss_on_truth(robust, x.float(), truth) < 0.3 * loss_on_truth(plain, x.float(), truth)


class Stream(IterableDataset):
    def __init__(self, x, y):
        self.rows = x.float(), y

    def __iter__(self):
        return zip(*self.rows, strict=True)


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("task", ["classes", "values"])
def test_a_stream_is_judged_as_it_passes(task, share):
    data = classes(4000, 8, 4, share) if task == "classes" else regression(4000, 8, share=share)
    order = rand(4000).argsort()
    model = (
        with_loss(F.cross_entropy)
        if task == "classes"
        else with_loss(lambda z, y: F.mse_loss(z[:, 0], y.float()), 1)
    )
    trainer(callback := RobustFilter(), max_epochs=1).fit(
        model, DataLoader(Stream(data.x[order], data.y[order]), 32)
    )
    found, bad = callback.outliers[-2000:], data.bad[order][-2000:]
    assert f1(found, bad) > 0.9 if share else not callback.outliers.any()
    (restored := RobustFilter()).load_state_dict(callback.state_dict())
    assert restored.to_frame().outlier.tolist() == callback.outliers.tolist()


@pytest.mark.parametrize("joined", [False, True])
def test_several_loaders_are_numbered_one_after_the_other(joined):
    def training_step(self, batch):
        x, y, _ = zip(*batch.values(), strict=True)
        logits = self(torch.cat(x)) if joined else torch.cat([*map(self, x)])
        return F.cross_entropy(logits, torch.cat(y))

    parts = {"a": loader(TensorDataset(*ROWS[:180])), "b": loader(TensorDataset(*ROWS[180:]))}
    trainer(callback := RobustFilter()).fit(model := module(training_step=training_step), parts)
    assert f1(callback.outliers, DATA.bad) > 0.93 and loss_on_truth(model) < 0.1


@pytest.mark.parametrize("name", ["language model", "LoRA"])
def test_a_shift_and_a_wrapped_head_are_found(name):
    if name == "LoRA":
        model, rows = (
            peft.get_peft_model(classifier(), peft.LoraConfig(task_type="SEQ_CLS")),
            topics(),
        )
    else:
        model, rows = language_model(), counting()
    batches = DataLoader(rows, 16, shuffle=True, collate_fn=collate)
    trainer(callback := RobustFilter(), max_epochs=3).fit(Transformer(model), batches)
    assert f1(callback.outliers, BAD) > 0.9


def test_a_convolutional_head_with_its_classes_first():
    truth = (3 * rand(500, 3, 3)).long()
    x = 4 * F.one_hot(truth).movedim(-1, 1) + randn(500, 3, 3, 3).float()
    model = with_loss(F.cross_entropy)
    model.body, model.fc = nn.Identity(), nn.Conv2d(3, 3, 1)
    masks = truth.where(~DATA.bad[:, None, None], truth.flip(0))
    assert f1(flags(model, x, masks), DATA.bad) > 0.85


def test_a_loss_that_masks_missing_targets():
    x, y, _, bad = regression(500, 8).to(torch.float32)
    y = y[:, None].repeat(1, 4).masked_fill(rand(500, 4) < 0.3, torch.nan)
    model = with_loss(lambda z, y: F.mse_loss(z[~y.isnan()], y[~y.isnan()]))
    assert f1(flags(model, x, y), bad) > 0.95


@pytest.mark.parametrize("mode", ["filter", "reweight"])
def test_checks_undo_a_faulty_rule(mode):
    x, y, truth = faulty_rule(k=4)
    x, models = (
        x[:, :11] @ torch.linalg.qr(randn(11, 11)).Q.float(),
        [with_loss(F.cross_entropy) for _ in "ab"],
    )
    for model in models:
        model.body[0] = nn.Linear(11, 16)
    flags(models[0], x, y, first := RobustFilter(mode=mode), max_epochs=2)
    rows = first.to_check(100)
    callback = RobustFilter(mode=mode, checked=dict(zip(rows, truth[rows], strict=True)))
    found = flags(models[1], x, y, callback, max_epochs=4)
    before, after = ((model.eval()(x).argmax(1) == truth).float().mean() for model in models)
    assert before < 0.75 and after > 0.85 and torch.equal(found[rows], (y != truth)[rows])
    assert callback.weights.all() and torch.equal(callback.suggested_labels[rows], truth[rows])


def test_a_checked_row_gets_the_gradient_of_its_answer():
    states = []
    for y, callbacks in ((DATA.truth, []), (DATA.y, [RobustFilter(checked=DATA.truth)])):
        trainer(*callbacks, max_epochs=1).fit(model := module(), loader(TensorDataset(X, y, y)))
        states.append(model.state_dict())
    assert_close(*states, rtol=0, atol=1e-4)


def test_mended_labels_are_judged_afresh():
    class Mend(lightning.Callback):
        def on_train_epoch_start(self, trainer, _):
            y.copy_(DATA.truth if trainer.current_epoch >= 4 else DATA.y)

    y, callback, model = DATA.y.clone(), RobustFilter(), module()
    trainer(callback, Mend(), max_epochs=6).fit(model, loader(TensorDataset(X, y, ROWS.tensors[2])))
    assert callback.outliers.sum() < 5 and len(torch.cat(model.seen[-16:]).unique()) > 490


def test_testing_an_earlier_checkpoint_keeps_the_results(tmp_path):
    saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    run = trainer(
        callback := RobustFilter(warmup=2), saver, enable_checkpointing=True, max_epochs=3
    )
    run.fit(model := module(), loader())
    run.validate(model, loader(shuffle=False), tmp_path / "epoch=0.ckpt")
    assert f1(callback.outliers, DATA.bad) > 0.9


def late(self, stage=None):
    self.fc = nn.Linear(16, 4)


def recomputed(reentrant):
    def training_step(self, batch):
        tail = lambda states: F.cross_entropy(self.fc(states), batch[1])  # noqa: E731
        return checkpoint(tail, self.body(batch[0]), use_reentrant=reentrant)

    return {"training_step": training_step}


MODULES = {
    "built in setup": {"setup": late},
    "built in configure_model": {"configure_model": late},
    "ended early": {"on_train_batch_start": lambda self, batch, index: -1 if index == 13 else None},
    "checkpointed": recomputed(False),
    "checkpointed and reentrant": recomputed(True),
}


@pytest.mark.parametrize("name", MODULES)
def test_modules_with_hooks_of_their_own(name):
    trainer(callback := RobustFilter(), max_epochs=4).fit(module(**MODULES[name]), loader())
    assert f1(callback.outliers, DATA.bad) > 0.85


def test_an_endless_sampler():
    class Endless(Sampler):
        def __iter__(self):
            return itertools.cycle(rand(500).argsort().tolist())

    trainer(callback := RobustFilter(), max_epochs=-1, max_steps=150).fit(
        model := module(), loader(sampler=Endless())
    )
    assert f1(callback.outliers, DATA.bad) > 0.9 and loss_on_truth(model) < 0.1


def test_scoring_leaves_the_module_and_the_rows_as_training_has_them():
    class Counting(nn.Dropout):
        def train(self, mode=True):
            self.merged = not mode
            return super().train(mode)

    class Scaled(DataLoader):
        def __iter__(self):
            for x, *rest in super().__iter__():
                dtypes.add(torch.get_default_dtype())
                yield (x / 1000, *rest)

    model, dtypes, sizes = module(), set(), []
    model.body[2] = Counting(0)
    model.body.register_forward_pre_hook(lambda _, x: sizes.append(float(x[0].abs().max())))
    batches = Scaled(TensorDataset(1000 * X, *ROWS.tensors[1:]), 32, shuffle=True)
    trainer(callback := RobustFilter(), max_epochs=2, precision="bf16-true").fit(model, batches)
    assert callback.outliers.any() and max(sizes) < 20 and dtypes == {torch.float32}
    assert not model.body[2].merged


def test_a_subclass_of_a_refused_strategy_is_refused():
    base = type("DeepSpeedLike", (lightning.pytorch.strategies.SingleDeviceStrategy,), {})
    with pytest.raises(ValueError, match="use one device, DDP or FSDP"):
        trainer(RobustFilter(), strategy=type("Mine", (base,), {})()).fit(module(), loader())


def test_few_copies_of_the_logits_are_alive_at_once():
    class Peak(TorchDispatchMode):
        live, most = {}, 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if torch.is_tensor(result) and (held := result.untyped_storage()).nbytes() >= size:
                self.live[held.data_ptr()] = weakref.ref(held), held.nbytes()
                self.most = max(self.most, sum(n for ref, n in self.live.values() if ref()))
            return result

    size, tokens, peaks = 4 * 8 * 32 * 3000, (3000 * rand(32, 33)).long(), []
    for callbacks in ([], [RobustFilter()]):
        model = with_loss(lambda z, y: F.cross_entropy(z.flatten(0, 1), y.flatten()))
        model.body, model.fc = nn.Embedding(3000, 8), nn.Linear(8, 3000)
        with Peak() as peak:
            trainer(*callbacks, max_epochs=1).fit(
                model, DataLoader(TensorDataset(tokens[:, :-1], tokens[:, 1:]), 8)
            )
        peaks.append(peak.most)
    assert size < peaks[1] <= 2 * peaks[0]


def test_a_probe_refuses_a_head_that_is_tied_and_the_remedy_works():
    model, tokens = (
        nn.Sequential(nn.Embedding(6, 8), nn.Linear(8, 6, bias=False)),
        torch.arange(300) % 6,
    )
    model[1].weight, rows = model[0].weight, DataLoader(TensorDataset(tokens, (tokens + 1) % 6), 50)
    with pytest.raises(ValueError, match="shares its weight with '0'"):
        tr.fit_probe(model, "1", rows, progress=False)
    model[1].weight = nn.Parameter(model[1].weight.detach().clone())
    tr.fit_probe(model, "1", rows, progress=False)
    assert torch.equal(model(tokens).argmax(1), (tokens + 1) % 6)


@pytest.mark.parametrize("name", ["Filtered", "Torrent", "TrimmedError", "EstimatedContamination"])
def test_padding_is_no_row(name):
    def result(x, y):
        torch.manual_seed(0)
        head = nn.Linear(8, 4)
        losses = lambda: F.cross_entropy(head(x), y, reduction="none")  # noqa: E731
        if name == "Filtered":
            optimizer = tr.optim.Filtered(torch.optim.SGD(head.parameters(), 0.1), head, 0.1)
            losses().mean().backward()
        elif name == "Torrent":
            (optimizer := tr.optim.Torrent(head.parameters(), 0.1, contamination=0.1)).trim(
                losses()
            )
        else:
            options = (
                {"error": "cross_entropy"} if name == "TrimmedError" else {"task": "classification"}
            )
            return getattr(tr.metrics, name)(**options)(x @ means.T, y)
        return 1 - optimizer.weights[:500].mean()

    means, padded = F.one_hot(DATA.truth).T.float() @ X / 125, F.pad(DATA.y, (0, 1500), value=-100)
    assert_close(result(X.repeat(4, 1), padded), result(X, DATA.y), rtol=0, atol=0.01)


def test_our_optimizers_behind_lightnings_wrapper_and_logits_that_change_in_place():
    def training_step(self, batch):
        return self.optimizers().trim(F.cross_entropy(self(batch[0]), batch[1], reduction="none"))

    torrent = lambda self: tr.optim.Torrent(self.parameters(), 0.1, contamination=0.25)  # noqa: E731
    (run := trainer(max_epochs=1)).fit(
        module(training_step=training_step, configure_optimizers=torrent), loader()
    )
    assert len(run.optimizers[0].weights) == 500 % 32
    optimizer = tr.optim.Filtered(torch.optim.SGD((head := nn.Linear(8, 4)).parameters()), head)
    F.cross_entropy(head(X.view(50, 10, 8)).div_(2).flatten(0, 1), DATA.y).backward()
    assert optimizer.weights.shape == (50, 10) and not optimizer.weights.all()


def test_a_schedule_that_sets_up_the_loader_early():
    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), 0.02)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    model, callback = module(configure_optimizers=configure_optimizers), RobustFilter()
    trainer(callback, max_epochs=3, reload_dataloaders_every_n_epochs=1).fit(
        model, loader(num_workers=1)
    )
    assert f1(callback.outliers, DATA.bad) > 0.9


def test_a_stream_in_tiny_batches_keeps_its_places():
    trainer(callback := RobustFilter(), max_epochs=1).fit(
        with_loss(F.cross_entropy), DataLoader(Stream(X[:60], DATA.y[:60]), 2)
    )
    assert callback.to_frame().given[10:].tolist() == DATA.y[10:60].tolist()
