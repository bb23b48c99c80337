"""``fit_probe``: refit a model's last layer on the features that it receives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from operator import length_hint
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset
from tqdm import tqdm

from .._core.shards import Shards, default_shards
from .._input.answers import Answers, answers_in
from .._input.convert import as_tensor
from .._input.loaders import covered_indices, over_indices, start_reading
from .._input.options import CLASSIFYING, PER_ROW
from .._input.ranks import on_all_ranks, shards_of
from .._input.tag_lists import RowLists
from .._input.text import UNLABELLED, Vocabulary
from .._results.fit import Fit
from .batches import Unpack, call, evaluating, find_head, moved, unpack_batch, unwrapped
from .head import check_loss, check_writable, fit_head
from .positions import Positions, longest
from .task import classification_loss, guess_loss


class _Collected(NamedTuple):
    """The head's inputs and the targets as rows, and each batch's ``(samples, ...)`` of them."""

    features: Tensor
    targets: Tensor
    batches: list[torch.Size]
    vocabulary: Vocabulary
    lists: RowLists


def _rows_of(calls: list[Tensor], target: Tensor) -> torch.Size:
    rows = calls[0].shape[:-1] if len(calls) == 1 else None
    if not rows or rows not in (target.shape, target.shape[:-1]):
        raise ValueError(
            f"for targets of shape {tuple(target.shape)} the head received "
            f"{[tuple(c.shape) for c in calls]}; it must be called once, on one row each: "
            "(batch, ..., d) for targets of (batch, ...) or (batch, ..., k)"
        )
    return rows


def _earlier_features(start: Any) -> Tensor | None:
    """The ``(rows, d)`` features of an earlier probe, if it had one row for each sample."""
    if not isinstance(start, Fit) or start._features is None or start.scores.ndim > 1:
        return None
    x, places = start._features
    return x[0] if isinstance(x, Tensor) and places is not None else None


def _begins_with(earlier: Tensor, first: Tensor) -> bool:
    return earlier.device == first.device and earlier[: len(first)].equal(first)


def _collect(
    model: nn.Module,
    head: nn.Linear,
    batches: Iterable[Any],
    unpack: Unpack,
    progress: bool,
    earlier: Tensor | None,
) -> _Collected:
    """One pass over the batches. If the first gives the ``earlier`` features again, the model has
    not changed, and is not run on the others."""
    device = next(model.parameters()).device
    calls: list[Tensor] = []
    done = 0
    features: list[Tensor] = []
    targets, shapes, vocabulary, lists = [], [], Vocabulary(), RowLists()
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
            if features and earlier is not None and done + len(target) <= len(earlier):
                calls.append(earlier[done : done + len(target)])
            else:
                call(model, moved(inputs, device))
            target = lists.encode(calls[0], target) if calls else target
            target = vocabulary.encode("targets", target).to(head.weight.device)
            shapes.append(_rows_of(calls, target))
            features.append(calls[0].flatten(0, -2).clone())
            if done == 0 and earlier is not None and not _begins_with(earlier, features[0]):
                earlier = None
            done += len(features[-1])
            targets.append(target.flatten(0, len(shapes[-1]) - 1).clone())
    if not features:
        raise ValueError("loader yielded no rows; pass some data")
    return _Collected(torch.cat(features), torch.cat(targets), shapes, vocabulary, lists)


def _as_matrix(rows: _Collected) -> _Collected:
    """The targets with the entries of equally long lists in the place of the lists' numbers."""
    if not rows.lists.rows:
        return rows
    vocabulary = Vocabulary()
    targets = vocabulary.encode("targets", rows.lists.decode(rows.targets), rows.targets.device)
    return rows._replace(targets=targets, vocabulary=vocabulary)


def _targets_and_loss(
    rows: _Collected, head: nn.Linear, loss: str, trials: Tensor | None, shards: Shards
) -> tuple[Any, str]:
    """The targets in the form that the loader gave them, and the loss that ``"auto"`` means."""
    declared = getattr(head, "loss", None)
    if loss in CLASSIFYING and rows.lists.rows:
        return rows.lists.decode(rows.targets), loss
    if loss == "auto" and rows.lists.need_tags(
        shards, None if declared in CLASSIFYING else head.out_features
    ):
        return rows.lists.decode(rows.targets), "logistic"
    rows = on_all_ranks(shards, lambda: _as_matrix(rows)) if loss not in CLASSIFYING else rows
    text = rows.vocabulary.names is not None
    if loss == "auto" and any(shards.share(text)):
        loss = classification_loss(head.out_features)
    elif loss == "auto":
        loss = guess_loss(rows.targets, trials, head.out_features, declared, shards)
    return rows.vocabulary.decode(rows.targets) if text else rows.targets, loss


def _check_untied(model: nn.Module, head: nn.Linear) -> None:
    for name, part in model.named_modules():
        if part is not head and any(own is head.weight for own in part.parameters(recurse=False)):
            raise ValueError(
                f"the head shares its weight with {name!r}, which a refit would change too; untie "
                "it first, with head.weight = nn.Parameter(head.weight.detach().clone())"
            )


def _check_lengths(options: dict[str, Any], size: int) -> None:
    """What can be refused before the pass over the data."""
    for name in PER_ROW:
        if options.get(name) is not None:
            shape = tuple(as_tensor(name, options[name]).shape)
            if shape[:1] != (size,):
                raise ValueError(f"{name} has shape {shape}, not ({size},); give one per sample")
    checked = options.get("checked")
    if isinstance(checked, Sized) and not isinstance(checked, Mapping) and len(checked) != size:
        raise ValueError(f"checked has {len(checked)} entries, not {size}; give one per sample")


def _by_fitted_row(checked: Any, positions: Positions, labels: bool) -> dict[int, Any]:
    """The answers for the rows that the loader gave on this rank."""
    rows = {place: row for row, place in enumerate(positions.index.tolist())}

    def moved(values: dict[int, Any]) -> dict[int, Any]:
        return {rows[place]: value for place, value in values.items() if place in rows}

    answers = moved(answers_in(checked, positions.shape, labels))
    return (
        Answers(answers, len(rows), moved(checked.given))
        if isinstance(checked, Answers)
        else answers
    )


def _tabulated(result: Fit, positions: Positions, shards: Shards) -> Fit:
    """Per-row results by sample and position. Rows that the loader leaves out have weight 0."""
    drawn = shards.add(positions.scatter(torch.ones_like(positions.index))) > 0

    def spread(values: Tensor, absent: float) -> Tensor:
        numbers = values if values.is_floating_point() else values.long()
        whole = shards.add(positions.scatter(numbers))
        left_out = ~drawn if values.ndim == 1 else ~drawn[..., None]
        return whole.masked_fill_(left_out, absent).to(values.dtype)

    labels, plain, given = result.suggested_labels, result._plain, result._targets("fit_probe")
    if isinstance(plain, Fit):
        plain = _tabulated(plain, positions, shards)
    elif plain is not None:
        plain = partial(_tabulated_plain, plain, positions, shards)
    return replace(
        result,
        _plain=plain,
        outliers=spread(result.outliers, 0),
        poison=spread(result.poison, 0),
        scores=spread(result.scores, -torch.inf),
        weights=spread(result.weights, 0),
        suggested_labels=None if labels is None else spread(labels, -1),
        _given=spread(given, torch.nan if given.is_floating_point() else UNLABELLED),
        _checked=spread(result.checked, 0),
        _cells=None if result._cells is None else spread(result._cells, 0),
        _offset=None if result._offset is None else spread(result._offset, 0),
        _features=result._features and result._features._replace(places=positions.index),
    )


def _tabulated_plain(plain: Callable[[], Fit], positions: Positions, shards: Shards) -> Fit:
    return _tabulated(plain(), positions, shards)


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

    A head that receives ``(batch, ..., d)``, with targets ``(batch, ...)``, is fitted on every
    position. Per-row results are then ``(size, longest)``, or have the largest extent of each of
    several dimensions. Positions past the end of a sample's batch count as left out.

    With a ``DistributedSampler``, call this on every rank. Each collects its own shard, the fit
    runs across them, and every rank gets the same weights and the whole dataset's results.

    Args:
        model: any module; its modes are restored afterwards.
        head_name: the layer's name, as in ``named_modules``.
        loader: batches of ``(inputs, targets, ...)``, or dicts with the targets under ``y``,
            ``label(s)`` or ``target(s)``.
        loss: as in ``fit``. ``"auto"`` is classification for text, for lists of tags, for one label
            per row and several outputs, for targets that are all 0 or 1, for rows that sum to 1,
            for shares of ``var_weight`` trials, and for a ``RobustClassifier``. Columns that are
            nearly labels raise a ``ValueError``, and all other targets get ``"squared"``.
        unpack: maps any other batch to ``(inputs, targets)``. A tuple of inputs is passed to the
            model as arguments, and a dict as keywords.
        group: the process group to fit across, if it is not the default one, or if each rank
            has a dataset of its own. In that case each gets the results of its own rows.
        progress: whether to show a progress bar.
        **options: passed to ``fit``; ``sample_weight``, ``offset`` and ``var_weight`` are by
            dataset index, and may be by position too. ``checked`` is laid out as the results are.
            With the last probe as ``start``, its features are used again unless the model has
            changed, so the dataset's inputs must be the same.

    Example:
        >>> from torch.utils.data import DataLoader, TensorDataset
        >>> model = nn.Sequential(nn.Tanh())
        >>> model.head = nn.Linear(1, 1)
        >>> x = torch.linspace(-2, 2, 60)[:, None]
        >>> y = 3 * x.tanh()
        >>> y[5] = 40.0
        >>> loader = DataLoader(TensorDataset(x, y), batch_size=16, shuffle=True)
        >>> fit_probe(model, "head", loader, progress=False).outliers.nonzero()[:, 0]
        tensor([5])
    """
    model = unwrapped(model)
    sampled = isinstance(getattr(loader, "sampler", None), DistributedSampler)
    shards = default_shards() if sampled and group is None else shards_of(group)
    indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)

    def collect() -> tuple[nn.Linear, Sequence[int], _Collected]:
        head = find_head(model, head_name)
        check_writable(head, options)
        _check_untied(model, head)
        if loss != "auto":
            check_loss(loss, head.out_features)
        batches: Iterable[Any] = loader
        indices: Sequence[int] = ()
        if indexed and isinstance(loader, DataLoader):
            indices = covered_indices(loader)
            batches = over_indices(loader, indices)
            _check_lengths(options, len(loader.dataset))  # type: ignore[arg-type]
        shown = progress and shards.rank == 0
        rows = _collect(
            model,
            head,
            batches,
            unpack or unpack_batch,
            shown,
            _earlier_features(options.get("start")),
        )
        count = sum(batch[0] for batch in rows.batches)
        if indexed and count != len(indices):
            raise ValueError(
                f"loader gave {count} rows for {len(indices)} dataset indices; its "
                "collate_fn must keep one row for each"
            )
        return head, indices if indexed else range(count), rows

    head, indices, rows = on_all_ranks(shards, collect)
    size = len(loader.dataset) if indexed else len(indices)  # type: ignore[attr-defined]
    sharing = shards if sampled and indexed else shards_of(None)
    shapes = [batch[1:] for theirs in sharing.share(rows.batches) for batch in theirs]

    def place() -> Positions:
        samples = torch.as_tensor(indices, dtype=torch.long, device=head.weight.device)
        positions = Positions.of(rows.batches, samples, (size, *longest(shapes)))
        for name in PER_ROW:
            if options.get(name) is not None:
                options[name] = positions.gather(name, as_tensor(name, options[name]))
        return positions

    positions = on_all_ranks(shards, place)
    targets, loss = _targets_and_loss(rows, head, loss, options.get("var_weight"), shards)
    if (checked := options.get("checked")) is not None:
        by_row = partial(_by_fitted_row, checked, positions, loss in CLASSIFYING)
        options["checked"] = on_all_ranks(shards, by_row)
    result = fit_head(head, rows.features, targets, loss, group=shards.group, **options)
    return _tabulated(result, positions, sharing)
