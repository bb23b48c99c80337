"""The callback on other heads, targets and loaders, and when its guesses are wrong."""

import copy
import csv
import pickle
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import transformers
from planted import classes, f1, rand, regression
from sklearn.datasets import make_multilabel_classification
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate
from trainers import DATA, ROWS, loader, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter

X = DATA.x.float()


def with_loss(loss, outputs=4):
    model = module(training_step=lambda self, batch: loss(self(batch[0]), batch[1]))
    model.fc = nn.Linear(16, outputs)
    return model


def two_layers(inputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU())


def flags(model, x, y, callback=None, **options):
    trainer(callback := callback or RobustFilter(), **options).fit(
        model, loader(TensorDataset(x, y))
    )
    return callback.outliers


@pytest.mark.parametrize("noisy", [False, True])
def test_a_network_that_has_learned_nothing_yet(noisy):
    model = module(configure_optimizers=lambda self: torch.optim.SGD(self.parameters(), 1e-6))
    rows = TensorDataset(X, DATA.y if noisy else DATA.truth, torch.arange(500))
    trainer(callback := RobustFilter(), max_epochs=2).fit(model, loader(rows))
    found = callback.outliers
    assert f1(found, DATA.bad) > 0.85 if noisy else not found.any()


def test_overlapping_classes_and_a_rare_one_are_no_noise():
    generator = torch.Generator().manual_seed(0)
    y = torch.multinomial(torch.tensor([0.6, 0.25, 0.12, 0.03]), 1000, True, generator=generator)
    x = 1.5 * torch.eye(4, 8)[y] + torch.randn(1000, 8, generator=generator)
    assert not flags(with_loss(F.cross_entropy), x, y, max_epochs=4).any()


@pytest.mark.parametrize(("name", "seed"), [("mammography", 0), ("adult", 1)])
def test_real_tables_with_copies_and_dummies_are_left_alone(name, seed, data_folder):
    table = np.load(data_folder / "tables" / f"bin_{name}.npz")
    x, y = torch.tensor(table["x"]).float(), torch.tensor(table["y"]).long()
    rows = torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))[:1500]
    x = (x - x.mean(0)) / x.std(0).clamp_min(1e-6)
    model = module(
        training_step=lambda self, batch: F.cross_entropy(self(batch[0]), batch[1]),
        configure_optimizers=lambda self: torch.optim.Adam(self.parameters(), 3e-3),
    )
    torch.manual_seed(seed)
    model.body, model.fc = two_layers(x.shape[1]), nn.Linear(64, 2)
    torch.manual_seed(1)
    batches = DataLoader(TensorDataset(x[rows], y[rows]), 64, shuffle=True)
    trainer(callback := RobustFilter(), max_epochs=16).fit(model, batches)
    assert not callback.outliers.any()


def test_skewed_values_are_not_wild():
    x, y, *_ = regression(600, 8, share=0, noise=0.4).to(torch.float32)
    assert flags(with_loss(F.mse_loss, 1), x, y.exp()[:, None], max_epochs=2).sum() < 6


def focal(z, y):
    losses = F.cross_entropy(z, y, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


CLASS_LOSSES = {
    "smoothed": lambda z, y: F.cross_entropy(z, y, label_smoothing=0.1),
    "weighted": lambda z, y: F.cross_entropy(z / 2, y, torch.tensor([1.0, 5, 1, 2])),
    "both": lambda z, y: F.cross_entropy(
        z / 9, y, torch.tensor([1.0, 50, 1, 2]), label_smoothing=0.1
    ),
    "focal": focal,
    "margin": F.multi_margin_loss,
}


@pytest.mark.parametrize("name", CLASS_LOSSES)
def test_other_losses_of_classes_are_confirmed(name):
    assert f1(flags(with_loss(CLASS_LOSSES[name]), X, DATA.y, max_epochs=4), DATA.bad) > 0.9


@pytest.mark.parametrize("loss", [F.l1_loss, F.huber_loss, lambda z, y: F.mse_loss(z, y / 2 - 5)])
def test_other_losses_of_values_are_confirmed(loss):
    x, y, _, bad = regression(500, 8).to(torch.float32)
    assert f1(flags(with_loss(loss, 1), x, y[:, None], max_epochs=2), bad) > 0.95


def test_smoothed_binary_targets():
    x, y, _, bad = classes(500, 8, 2)
    model = with_loss(F.binary_cross_entropy_with_logits, 1)
    assert f1(flags(model, x.float(), 0.1 + 0.8 * y[:, None], max_epochs=4), bad) > 0.9


@pytest.mark.parametrize("noisy", [False, True])
def test_several_tags_a_row(noisy):
    tags = torch.tensor([[1.0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 0], [1, 1, 1, 0]])
    model = with_loss(F.binary_cross_entropy_with_logits)
    found = flags(model, X, tags[DATA.y if noisy else DATA.truth])
    assert f1(found, DATA.bad) > 0.9 if noisy else not found.any()


def test_tags_that_are_learned_slowly_are_no_noise():
    x, y = map(torch.Tensor, make_multilabel_classification(1500, 40, random_state=1))
    model = module(
        training_step=lambda self, batch: F.binary_cross_entropy_with_logits(
            self(batch[0]), batch[1]
        ),
        configure_optimizers=lambda self: torch.optim.Adam(self.parameters(), 3e-4),
    )
    model.body, model.fc = two_layers(40), nn.Linear(64, 5)
    assert not flags(model, (x - x.mean(0)) / x.std(0), y, max_epochs=3).any()


@pytest.mark.parametrize("closure", [False, True])
def test_a_bare_backward_and_a_closure_that_is_called_again(closure):
    def training_step(self, batch):
        loss = F.cross_entropy(self(batch[0]), batch[1])
        if closure:
            return loss
        self.optimizers().zero_grad()
        loss.backward()
        self.optimizers().step()

    def configure_optimizers(self):
        if closure:
            return torch.optim.LBFGS(self.parameters(), 0.05, max_iter=2, history_size=1)
        return torch.optim.Adam(self.parameters(), 0.02)

    model = module(training_step=training_step, configure_optimizers=configure_optimizers)
    model.automatic_optimization = closure
    assert f1(flags(model, X, DATA.y, max_epochs=2), DATA.bad) > 0.85


class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.centres = nn.Linear(16, 6), nn.Parameter(torch.randn(4, 6))

    def forward(self, x):
        return 10 * F.normalize(self.embed(x)) @ F.normalize(self.centres).T


def with_cosine_head():
    model = with_loss(F.cross_entropy)
    model.fc = Cosine()
    return model


WRONG_GUESSES = {
    "head": (with_cosine_head, 0, {"head": "fc"}),
    "targets": (
        lambda: with_loss(lambda z, y: F.cross_entropy(z, y - 1)),
        1,
        {"unpack": lambda batch: (batch[0], batch[1] - 1)},
    ),
}


@pytest.mark.parametrize("name", WRONG_GUESSES)
def test_a_wrong_guess_is_refused_before_any_step_and_the_remedy_works(name):
    make, shift, remedy = WRONG_GUESSES[name]
    model = make()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=f"cannot confirm.*{next(iter(remedy))}="):
        flags(model, X, DATA.y + shift)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (
        f1(flags(make(), X, DATA.y + shift, RobustFilter(**remedy), max_epochs=4), DATA.bad) > 0.9
    )


def test_a_loss_that_is_vouched_for_only_warns():
    model, callback = (
        with_loss(lambda z, y: z.square().mean()),
        RobustFilter("fc", task="classification"),
    )
    with pytest.warns(tr.RobustWarning, match="cannot confirm"):
        flags(model, X, DATA.y, callback, max_epochs=2)
    assert callback.tracker.epoch == 2


def test_a_head_that_misses_the_loss_is_refused():
    model = module()
    model.spare = nn.Linear(16, 4)
    with pytest.raises(ValueError, match="does not lead to the loss"):
        trainer(RobustFilter("spare")).fit(model, loader())


class Transformer(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model, self.losses = model.train(), 0

    def training_step(self, batch):
        loss = self.model(**batch).loss
        self.losses += 1
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 5e-3)


SIZES = {"vocab_size": 21, "num_labels": 4, "pad_token_id": 0, "hidden_size": 16}
SIZES |= {"num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 8}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "BertForSequenceClassification",
        "BertForTokenClassification",
        "GPT2ForSequenceClassification",
        "LlamaForSequenceClassification",
    ],
)
def test_hugging_face_models(name, noisy):
    torch.manual_seed(0)
    kind, tokens = getattr(transformers, name), "Token" in name
    extra = {"num_key_value_heads": 1} if "Llama" in name else {}
    model = Transformer(kind(kind.config_class(intermediate_size=24, **SIZES, **extra)))
    mask = torch.arange(8) < torch.randint(3, 9, (500, 1))
    truth = torch.randint(4, (500, 8)) if tokens else DATA.truth[:, None].expand(-1, 8)
    ids = (1 + 5 * truth + torch.randint(5, (500, 8))) * mask
    labels = DATA.y if noisy else DATA.truth
    if tokens:
        labels = truth.where(~(DATA.bad & noisy)[:, None], truth.roll(1, 0)).masked_fill(
            ~mask, -100
        )
    keys = ("input_ids", "attention_mask", "labels")
    rows = [dict(zip(keys, row, strict=True)) for row in zip(ids, mask.long(), labels, strict=True)]
    trainer(callback := RobustFilter(), max_epochs=5).fit(model, loader(rows))
    assert f1(callback.outliers, DATA.bad) > 0.9 if noisy else not callback.outliers.any()
    assert model.losses == 5 * 16  # the scoring pass stops inside the model


def test_a_custom_batch_sampler_keeps_its_groups():
    groups = [part.tolist() for part in rand(500).argsort().split([20, 30] * 10)]
    model, callback = module(), RobustFilter()
    trainer(callback).fit(model, DataLoader(ROWS, batch_sampler=groups))
    assert f1(callback.outliers, DATA.bad) > 0.93
    for seen, group in zip(model.seen[-20:], groups, strict=True):
        assert len(seen) == len(group) and set(seen.tolist()) <= set(group)
    assert DATA.bad[torch.cat(model.seen[-20:])].float().mean() < 0.03


def test_stand_ins_keep_each_class_as_common_as_it_was():
    trainer(RobustFilter(), max_epochs=2).fit(model := module(), loader())
    last = torch.cat(model.seen[16:])
    assert len(last.unique()) < 430 and torch.equal(DATA.y[last].bincount(), DATA.y.bincount())


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_others_may_read_the_loader(options):
    class Look(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if index == 3:
                self.rows = torch.cat([batch[2] for batch in trainer.train_dataloader])

    trainer(look := Look(), callback := RobustFilter(), max_epochs=4).fit(
        module(), loader(**options)
    )
    assert f1(callback.outliers, DATA.bad) > 0.93 and len(look.rows.unique()) == 500


def test_a_subset_that_is_redrawn(tmp_path):
    def train_dataloader(self):
        self.drawn = torch.randperm(500)[: 300 + 10 * self.current_epoch]
        return loader(Subset(Subset(ROWS, range(499, -1, -1)), (499 - self.drawn).tolist()))

    model, callback = module(train_dataloader=train_dataloader), RobustFilter()
    trainer(callback, reload_dataloaders_every_n_epochs=1).fit(model)
    (restored := RobustFilter()).load_state_dict(callback.state_dict())
    assert f1(restored.outliers, DATA.bad[model.drawn]) > 0.9
    restored.to_csv(tmp_path / "rows.csv")
    for row in csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()):
        index, source = int(row["index"]), int(row["source_index"])
        assert int(row["label"]) in (DATA.y[source], -1)
        assert model.drawn[index] == source if index >= 0 else source not in model.drawn


def test_skipped_empty_and_shortened_batches():
    def collate(rows):
        batch = default_collate(rows)
        kept = {0: slice(0), 1: slice(1, None)}.get(int(batch[2][0]) % 25, slice(None))
        return None if batch[2][0] % 25 == 2 else [part[kept] for part in batch]

    def training_step(self, batch, index):
        if index % 7 and len(batch[0]):
            return F.cross_entropy(self(batch[0]), batch[1])

    callback, batches = RobustFilter(), loader(collate_fn=collate)
    trainer(callback).fit(module(training_step=training_step), batches)
    assert f1(callback.outliers, DATA.bad) > 0.9


def test_runs_that_are_measured_in_steps_or_stop_early():
    trainer(callback := RobustFilter(), max_epochs=-1, max_steps=40).fit(
        model := module(), loader()
    )
    assert f1(callback.outliers, DATA.bad) > 0.9
    assert DATA.bad[torch.cat(model.seen[16:])].float().mean() < 0.05


def test_a_run_that_ends_before_it_acts_says_so():
    with pytest.warns(tr.RobustWarning, match=r"suspects \d+ of 500 rows"):
        trainer(RobustFilter(warmup=5), max_steps=40).fit(module(), loader())


def test_copies_made_in_training_carry_no_hook():
    class Keep(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            self.copies = [copy.deepcopy(module.fc), pickle.loads(pickle.dumps(module.body[0]))]
            self.callback = copy.deepcopy(trainer.callbacks[0])

    trainer(RobustFilter(), keep := Keep(), max_epochs=2).fit(model := module(), loader())
    assert not any(part._forward_hooks for part in keep.copies) and keep.callback.outliers.any()
    assert not vars(model.fc._forward_hooks)


def test_results_come_back_from_spawned_and_forked_workers():
    script = Path(__file__).with_name("spawned.py")
    subprocess.run([sys.executable, script], check=True, timeout=200)
