"""``fit_probe``: refit a model's last layer on the features that it receives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import length_hint
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset
from tqdm import tqdm

from .._core.shards import Shards, default_shards
from .._input.convert import as_tensor
from .._input.loaders import covered_indices, over_indices, start_reading
from .._input.options import PER_ROW
from .._input.ranks import on_all_ranks, shards_of
from .._results.fit import Fit
from .batches import Unpack, call, evaluating, find_head, moved, unpack_batch, unwrapped
from .head import check_loss, check_writable, classification_loss, fit_head


def _collect(
    model: nn.Module, head: nn.Linear, batches: Iterable[Any], unpack: Unpack, progress: bool
) -> tuple[Tensor, Tensor]:
    """The head's inputs and the targets, from one pass."""
    device = next(model.parameters()).device
    calls: list[Tensor] = []
    features, targets = [], []
    total = (
        length_hint(batches)
        if not isinstance(getattr(batches, "dataset", None), IterableDataset)
        else None
    )
    hook = head.register_forward_pre_hook(lambda _, inputs: calls.append(inputs[0]))
    with hook, evaluating(model, device):
        for batch in tqdm(
            start_reading(batches), "features", total, unit=" batches", disable=not progress
        ):
            inputs, target = unpack(batch)
            calls.clear()
            call(model, moved(inputs, device))
            target = as_tensor("targets", target).to(head.weight.device)
            if len(calls) != 1 or calls[0].shape != (len(target), head.in_features):
                raise ValueError(
                    f"for a batch of {len(target)} rows the head received "
                    f"{[tuple(c.shape) for c in calls]}; it must be called once, on one row each"
                )
            features.append(calls[0].clone())
            targets.append(target.clone())
    if not features:
        raise ValueError("loader yielded no rows; pass some data")
    return torch.cat(features), torch.cat(targets)


def _guess_loss(targets: Tensor, outputs: int, shards: Shards) -> str:
    """Classification for one label per row and several outputs, or for targets of 0 and 1."""
    labels = targets.ndim == 1 or targets.shape[1] == 1
    binary = bool(((targets == 0) | (targets == 1) | targets.isnan()).all())
    signs = not targets.is_floating_point() and bool((targets.long().abs() == 1).all())
    if labels and (outputs > 1 or all(shards.share(binary or signs))):
        return classification_loss(outputs)
    return "squared"


def _by_dataset_index(result: Fit, indices: Sequence[int], size: int, shards: Shards) -> Fit:
    """Per-row results for the whole dataset. Rows that the loader leaves out have weight 0."""
    index = torch.as_tensor(indices, dtype=torch.long, device=result.scores.device)
    drawn = shards.add(index.new_zeros(size).index_fill_(0, index, 1)) > 0

    def spread(values: Tensor, absent: float) -> Tensor:
        numbers = values if values.is_floating_point() else values.long()
        whole = shards.add(numbers.new_zeros(size).index_copy_(0, index, numbers))
        return whole.masked_fill_(~drawn, absent).to(values.dtype)

    labels = result.suggested_labels
    return replace(
        result,
        outliers=spread(result.outliers, 0),
        poison=spread(result.poison, 0),
        scores=spread(result.scores, -torch.inf),
        weights=spread(result.weights, 0),
        suggested_labels=None if labels is None else spread(labels, -1),
    )


def fit_probe(
    model: nn.Module,
    head_name: str,
    loader: Iterable[Any],
    *,
    loss: str = "auto",
    unpack: Unpack | None = None,
    group: Any = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Refit one ``nn.Linear`` of ``model`` robustly, and write the weights into it.

    One pass in eval mode collects the layer's inputs. A DataLoader is read in dataset order
    whatever its sampler's order, so the per-row results are by dataset index.

    With a ``DistributedSampler``, call this on every rank. Each collects its own shard, the fit
    runs across them, and every rank gets the same weights and the whole dataset's results.

    Args:
        model: any module; its modes are restored afterwards.
        head_name: the layer's name, as in ``named_modules``.
        loader: batches of ``(inputs, targets, ...)``, or dicts with the targets under ``y``,
            ``label(s)`` or ``target(s)``.
        loss: as in ``fit``. ``"auto"`` is classification if there is one label per row for
            several outputs, or the targets are all 0 or 1, and otherwise ``"squared"``.
        unpack: maps any other batch to ``(inputs, targets)``. A tuple of inputs is passed to the
            model as arguments, and a dict as keywords.
        group: the process group to fit across, if it is not the default one, or if each rank
            has a dataset of its own. In that case each gets the results of its own rows.
        progress: whether to show a progress bar.
        **options: passed to ``fit``; ``sample_weight``, ``offset`` and ``var_weight`` are by
            dataset index.

    Example:
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> model = nn.Sequential(nn.Tanh(), nn.Linear(1, 1))
        >>> x = torch.linspace(-2, 2, 60)[:, None]
        >>> y = 3 * x.tanh()
        >>> y[5] = 40.0
        >>> loader = DataLoader(TensorDataset(x, y), batch_size=16, shuffle=True)
        >>> fit_probe(model, "1", loader, progress=False).outliers.nonzero()[:, 0]
        tensor([5])
    """
    model = unwrapped(model)
    sampled = isinstance(getattr(loader, "sampler", None), DistributedSampler)
    shards = default_shards() if sampled and group is None else shards_of(group)
    indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)

    def collect() -> tuple[nn.Linear, Sequence[int], Tensor, Tensor]:
        head = find_head(model, head_name)
        check_writable(head, options)
        if loss != "auto":
            check_loss(loss, head.out_features)
        batches: Iterable[Any] = loader
        indices: Sequence[int] = ()
        if indexed and isinstance(loader, DataLoader):
            indices = covered_indices(loader)
            batches = over_indices(loader, indices)
            for name in PER_ROW:
                if options.get(name) is not None:
                    values = as_tensor(name, options[name])
                    if values.shape != (size,):
                        raise ValueError(f"{name} has shape {tuple(values.shape)}, not ({size},)")
                    options[name] = values[list(indices)].to(head.weight.device)
        shown = progress and shards.rank == 0
        features, targets = _collect(model, head, batches, unpack or unpack_batch, shown)
        if indexed and len(features) != len(indices):
            raise ValueError(
                f"loader gave {len(features)} rows for {len(indices)} dataset indices; its "
                "collate_fn must keep one row for each"
            )
        return head, indices, features, targets

    size = len(loader.dataset) if indexed else 0  # type: ignore[attr-defined]
    head, indices, features, targets = on_all_ranks(shards, collect)
    chosen = _guess_loss(targets, head.out_features, shards) if loss == "auto" else loss
    result = fit_head(head, features, targets, chosen, group=shards.group, **options)
    if not indexed:
        return result
    return _by_dataset_index(result, indices, size, shards if sampled else shards_of(None))
