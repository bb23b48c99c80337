"""Run by test_distributed.py on two ranks. Each check compares with one process."""

import datetime
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from planted import LOSSES, METHODS, classes, f1, for_loss, regression
from test_checks import faulty_rule, group_of
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from trainers import DATA, loader, module, trainer

import torch_robust as tr
from torch_robust.lightning import RobustFilter


def mine(values, cut):
    return values[cut:] if dist.get_rank() else values[:cut]


def check_fit(data, cut, **options):
    expected = tr.fit(data.x, data.y, **options)
    fit = tr.fit(mine(data.x, cut), mine(data.y, cut), group=dist.group.WORLD, **options)
    assert_close(fit.coef, expected.coef, rtol=0, atol=1e-4, msg=lambda text: f"{options} {text}")
    assert torch.equal(fit.outliers, mine(expected.outliers, cut))
    assert_close(fit.contamination, expected.contamination)
    if dist.get_rank():  # one rank alone may ask
        assert_close(fit.plain.coef, expected.plain.coef, rtol=0, atol=1e-4)
    return fit, expected


def fits():
    for loss in LOSSES:
        data = for_loss(loss, n=400)
        for cut in (int(data.bad.sum()), 0):  # rank 0 has exactly the bad rows, or no rows
            check_fit(data, cut, loss=loss)
    for method in METHODS[1:-1]:
        check_fit(regression(400, 4), 150, method=method, contamination=0.3)
    check_fit(regression(400, 4), 150, sparsity=3)
    check_fit(regression(40, 30), 15)
    for cut in (12, 0):
        fit, expected = check_fit(regression(30, 50), cut)
        assert_close(fit.stderr, expected.stderr)
    long = regression(36_000, 32)
    fit = tr.fit(mine(long.x, 100).to_sparse(), mine(long.y, 100), group=dist.group.WORLD)
    assert_close(fit.coef, tr.fit(long.x, long.y).coef, rtol=0, atol=1e-4)
    negative = for_loss("poisson")
    negative.y[:20] = -1
    check_fit(negative, 20, loss="poisson")
    fit, expected = check_fit(regression(9000, 10, kind="leverage"), 1000)
    assert_close(fit.stderr, expected.stderr)
    check_fit(for_loss("logistic", n=12_000), 5000, loss="logistic")


def errors():
    x, y, *_ = regression(200, 3)
    rank, group = dist.get_rank(), dist.group.WORLD
    with pytest.raises(ValueError, match="y has shape"):
        tr.fit(x, y[rank:], group=group)
    with pytest.raises(ValueError, match="disagree on columns"):
        tr.fit(x[:, rank:], y, group=group)
    with pytest.raises(ValueError, match="group takes a sparse x"):
        tr.fit(torch.eye(200, 1500).to_sparse() if rank else torch.eye(200, 1500), y, group=group)
    with pytest.raises(ValueError, match="whole numbers"):
        tr.fit(x, y * rank, "cross_entropy", group=group)
    with pytest.raises(ValueError, match="0 usable"):
        tr.fit(x * torch.nan, y, group=group)
    with pytest.raises(ValueError, match="unpack"):
        tr.fit_probe(
            nn.Sequential(nn.Linear(3, 1)).double(),
            "0",
            [x if rank else (x, y)],
            group=group,
            progress=False,
        )
    with pytest.warns(tr.RobustWarning, match="1 non-finite"):
        y[0] = torch.nan if rank else 0
        assert tr.fit(x, y, group=group, sample_weight=None if rank else torch.ones(200)).converged


def probes():
    for data, outputs, loss in (
        (regression(301, 5), 1, "squared"),
        (classes(301, 5, 3, gap=8.0), 3, "cross_entropy"),
    ):
        model = nn.parallel.DistributedDataParallel(nn.Sequential(nn.Linear(5, outputs)).double())
        rows = TensorDataset(data.x, data.y)
        fit = tr.fit_probe(
            model, "0", DataLoader(rows, 32, sampler=DistributedSampler(rows)), progress=False
        )
        expected = tr.fit(data.x, data.y, loss)
        assert torch.equal(fit.outliers, expected.outliers)
        assert_close(model.module[0].weight.flatten(), expected.coef.flatten(), rtol=0, atol=0.02)


def labels():
    x, y, *_ = classes(300, 4, 3, share=0.1, gap=8.0)
    order, group = y.argsort(stable=True), dist.group.WORLD
    x, y = x[order], y[order]  # rank 0 sees one class only
    one_hot, words = nn.functional.one_hot(y).double(), [["c", "a", "b"][i] for i in y]
    tags = torch.stack([y == 0, (y > 0) & (x[:, 0] > 0)], 1).long()  # one-hot on rank 0
    tags[-5:, 0] = -100
    smoothed = torch.cat([one_hot[:50], 0.9 * one_hot[50:] + 0.1 / 3])
    for targets, loss in (
        (words, "cross_entropy"),
        (smoothed, "cross_entropy"),
        (tags, "logistic"),
        ([row.nonzero()[:, 0].tolist() for row in tags.clamp_min(0)], "logistic"),
        ([[word, "d"][: 1 + (word == "b")] for word in words], "logistic"),
        (2 + 2 * (y > 0), "hinge"),
        (0.8 * (y > 0), "logistic"),
        (50 * y + 1, "cross_entropy"),
    ):
        expected = tr.fit(x, targets, loss)
        for cut in (50, 0):
            fit = tr.fit(mine(x, cut), mine(targets, cut), loss, group=group)
            assert_close(fit.coef, expected.coef, rtol=0, atol=0.02)
            assert_close(fit.contamination, expected.contamination)
            assert fit.classes == expected.classes
            assert (fit.predict_label(x) == expected.predict_label(x)).float().mean() > 0.99
    winners = x * x[:, :1].sign() * torch.where(torch.arange(300) % 10 == 0, -1, 1)[:, None]
    for cut in (50, 0):
        check_fit(SimpleNamespace(x=winners, y=torch.ones(300)), cut, loss="logistic", bias=False)
    with pytest.raises(ValueError, match="text on some ranks"):
        tr.fit(x, words if dist.get_rank() else y, "cross_entropy", group=group)

    def pad(samples):
        return [nn.utils.rnn.pad_sequence(part, True, -100) for part in zip(*samples, strict=True)]

    rows = list(zip(x.split([4, 6] * 30), y.split([4, 6] * 30), strict=True))
    batches = DataLoader(rows, 8, sampler=DistributedSampler(rows), collate_fn=pad)
    fit = tr.fit_probe(nn.Sequential(nn.Linear(4, 3)).double(), "0", batches, progress=False)
    assert fit.outliers.shape == (60, 6) and not fit.weights[::2, 4:].any()
    flags = torch.cat([fit.outliers[i, : len(row[1])] for i, row in enumerate(rows)])
    assert f1(flags, tr.fit(x, y, "cross_entropy").outliers) > 0.95


def metrics():
    x, y, truth, _ = regression(200, 3)
    for make in (tr.metrics.TrimmedError, tr.metrics.EstimatedContamination):
        shared, alone = make(), make(sync_on_compute=False)
        shared.update(mine(x @ truth, 40), mine(y, 40))
        alone.update(x @ truth, y)
        assert_close(shared.compute(), alone.compute())


def checks():
    """Each rank has some of the answers, or the first has none."""
    values = group_of("mode")[:2]
    for x, y, true, loss in ((*faulty_rule(600), "cross_entropy"), (*values, values[1], "squared")):
        for start in (0, 300):
            checked = torch.full_like(y, -100)
            checked[start::12] = true[start::12]
            expected = tr.fit(x, y, loss, checked=checked)
            own = mine(checked, 250) if dist.get_rank() or not start else None
            fit = tr.fit(mine(x, 250), mine(y, 250), loss, checked=own, group=dist.group.WORLD)
            assert_close(fit.coef, expected.coef, rtol=0, atol=0.03)
            assert fit.to_check(5).max() < len(fit.scores)


def callbacks():
    for mode in ("filter", "reweight"):
        callback, rows = RobustFilter(mode=mode), TensorDataset(*loader().dataset[:499])
        trainer(callback, devices=2, strategy="ddp", max_epochs=12).fit(module(), loader(rows))
        assert f1(callback.outliers, DATA.bad[:499]) > 0.93
        everyone = [None, None]
        dist.all_gather_object(everyone, callback.weights)
        assert torch.equal(*everyone)


def own_rows():
    """With or without a sampler that pretends to split one dataset, and after a resume."""
    x, y, _, bad = (part.flip(0) if dist.get_rank() else part for part in DATA)
    rows, folder = TensorDataset(x.float(), y, y), Path(os.environ["SCRATCH"])
    for split in (True, False):
        options = {"devices": 2, "strategy": "ddp", "use_distributed_sampler": split}
        (run := trainer(callback := RobustFilter(), **options)).fit(module(), loader(rows))
        assert f1(callback.outliers, bad) > 0.85
    run.save_checkpoint(folder / "own.ckpt")
    run = trainer(callback := RobustFilter(), max_epochs=9, **options)
    run.fit(
        model := module(),
        loader(TensorDataset(*rows.tensors[:2], torch.arange(500))),
        ckpt_path=folder / "own.ckpt",
    )
    assert bad[torch.cat(model.seen)].float().mean() < 0.03


def sharded_model():
    from lightning.pytorch.strategies import ModelParallelStrategy
    from torch.distributed.fsdp import fully_shard

    def configure_model(self):
        self.body = fully_shard(self.body, mesh=self.device_mesh["data_parallel"])
        self.fc = fully_shard(self.fc, mesh=self.device_mesh["data_parallel"])

    strategy = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
    model = module(configure_model=configure_model)
    trainer(callback := RobustFilter(), devices=2, strategy=strategy).fit(model, loader())
    assert f1(callback.outliers, DATA.bad) > 0.93
    assert nn.functional.cross_entropy(model.eval()(DATA.x.float()), DATA.truth) < 0.15


def hugging_face():
    import test_transformers as hf

    for make, rows, epochs in ((hf.classifier, hf.topics, 1), (hf.language_model, hf.counting, 3)):
        options = {
            "ddp_backend": "gloo",
            "per_device_train_batch_size": 8,
            "save_strategy": "epoch",
        }
        callback = hf.trained(
            make(), rows(), os.environ["SCRATCH"], num_train_epochs=epochs, **options
        )
        assert f1(callback.outliers, hf.BAD) > 0.9
    assert Path(
        os.environ["SCRATCH"], "checkpoint-30", f"robust_filter_{dist.get_rank()}.pt"
    ).exists()


def optimizers():
    x, y, *_ = regression(400, 4)
    model = nn.parallel.DistributedDataParallel(head := nn.Linear(4, 1).double())
    optimizer = tr.optim.Torrent(model.parameters(), contamination=0.3, update="hyb", head=head)
    rows = slice(dist.get_rank(), None, 2)
    for _ in range(10):
        optimizer.step(lambda: (model(x[rows])[:, 0] - y[rows]).square())
    everyone = [None, None]
    dist.all_gather_object(everyone, head.weight.detach())
    assert torch.equal(*everyone)
    assert_close(head.weight[0].detach(), tr.fit(x, y).coef, rtol=0, atol=0.05)


def devices():
    """A group that, like NCCL's, can send only from its device."""
    import simulated

    def all_reduce(tensor, *arguments, **options):
        assert tensor.device == simulated.DEVICE
        gloo(tensor.host, *arguments, **options)

    data, gloo, group = regression(200, 3), dist.all_reduce, dist.group.WORLD
    expected = tr.fit(data.x, data.y)
    x, y = mine(data.x, 80), mine(data.y, 80)
    batches = DataLoader(TensorDataset(x, y), 64)
    with pytest.MonkeyPatch.context() as patch, simulated.device():
        patch.setattr(dist, "get_backend_config", lambda group: "sim:gloo")
        patch.setattr(dist, "all_reduce", all_reduce)
        for kind, fit in (
            ("sim", tr.fit(batches, group=group, sample_weight=torch.ones_like(y), progress=False)),
            ("sim", tr.fit(x.numpy(), y.numpy(), group=group)),
            ("cpu", tr.fit(x, y, group=group)),
        ):
            assert fit.coef.device.type == kind
            assert_close(fit.coef.cpu(), expected.coef)
            assert torch.equal(fit.outliers.cpu(), mine(expected.outliers, 80))


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    for name in sys.argv[1:]:
        globals()[name]()
    dist.destroy_process_group()
