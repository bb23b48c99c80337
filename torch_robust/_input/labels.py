"""From labels as people have them to one class index for each row, or for each of its tags."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.shards import Shards
from .coding import Coding, from_pair, levels, without_empty_classes
from .data import Data
from .options import CLASSIFYING, Options
from .ranks import on_all_ranks, require_same
from .tag_lists import RowLists, read_lists
from .targets import ABSURD, MAX_CLASSES, as_floats, check_signs, check_targets, has_weight, in_use
from .text import UNLABELLED

_SUM_TOLERANCE = 0.05  # probabilities come rounded to two decimals, or in half precision


class _Form(NamedTuple):
    """What one rank's labels look like, as far as all ranks must read them alike."""

    names: list[str] | None
    distributions: bool
    one_hot: bool
    levels: set[float]  # the least number, the largest, and one more if there are others


def sums_to_one(y: Tensor) -> Tensor:
    """Which rows of ``(..., k, n)`` floats are distributions over the ``k`` classes."""
    return (y >= 0).all(-2) & ((y.sum(-2) - 1).abs() <= _SUM_TOLERANCE)


def _form_of(data: Data) -> _Form:
    y = as_floats(data.y)
    unused, numbers = ~in_use(data, y), levels(data)
    tests = [(test | unused).all() for test in (sums_to_one(y), ((y == 0) | (y == 1)).all(1))]
    distributions, one_hot, *found = torch.cat([torch.stack(tests).to(numbers), numbers]).tolist()
    seen = set() if data.classes else set(filter(math.isfinite, found))
    return _Form(data.classes, bool(distributions), bool(one_hot), seen)


def _sorted_text(data: Data, options: Options, forms: list[_Form]) -> Data:
    """Renumber text labels by their place in the sorted list of all ranks' labels."""
    classes = sorted({name for form in forms for name in form.names or ()})
    if any(form.levels for form in forms):
        raise ValueError("y is text on some ranks and numbers on others; make it the same on all")
    if data.y.shape[1] != 1:
        raise ValueError(
            f"y has {data.y.shape[1]} columns of text; give one label per row, or under "
            "loss='logistic' a set of tags for each"
        )
    many = options.loss == "cross_entropy"
    most = (options.classes or MAX_CLASSES) if many else 2
    found = f"y has {len(classes)} distinct labels, {classes[:5]}{' ...' * (len(classes) > 5)}"
    if len(classes) < 2:
        raise ValueError(f"{found}, but a classifier needs two; add rows of another class")
    if len(classes) > most:
        remedy = "merge some, or raise num_classes or the head's out_features"
        raise ValueError(
            f"{found}, but this fit has room for {most}; "
            + (remedy if many else "use loss='cross_entropy'")
        )
    y = data.y
    if data.classes is not None:
        place = {name: index for index, name in enumerate(classes)}
        table = y.new_tensor([place[name] for name in data.classes])
        y = torch.where(y >= 0, table[y.clamp_min(0).nan_to_num().long()], y)
    return replace(data, y=y, classes=classes)


def _largest_class(data: Data, options: Options, soft: bool) -> Data:
    """Rows of probabilities as their largest class. With ``soft``, the rows are kept as well."""
    y, k = as_floats(data.y), data.y.shape[1]
    if options.classes not in (None, k):
        raise ValueError(
            f"y has {k} columns, but num_classes or the head has {options.classes} classes; give "
            "one column for each class"
        )
    if k > MAX_CLASSES:
        raise ValueError(f"y has {k} columns, past the limit of {MAX_CLASSES} classes; merge some")
    valid = sums_to_one(y)
    if bool((wrong := in_use(data, y) & ~valid).any()):
        row = y.mT[wrong][0]
        raise ValueError(
            f"y has {k} columns, so its rows must be class probabilities, but one has the sum "
            f"{row.sum().item():g} and the least value {row.min().item():g}; normalise them, or "
            f"set a row without a label to {UNLABELLED}. For several tags a row use loss='logistic'"
        )
    chances = y.masked_fill(~valid[:, None], 1)
    chances = chances / chances.sum(1, keepdim=True)
    labels = chances.argmax(1).to(y.dtype) if data.var_weight is None else chances[:, 1]
    size = y.abs().amax(1)
    labels = torch.where(size < ABSURD, labels, size)  # an unusable row stays one
    labels = labels.masked_fill((y == UNLABELLED).all(1), UNLABELLED)
    return replace(
        data,
        y=labels[:, None],
        soft=chances if soft else None,
        layout=replace(data.layout, outputs=False),
    )


def _from_probability(data: Data) -> Data:
    """One column with the probability of class 1, as soft labels of two classes."""
    y = as_floats(data.y)
    chance = y.nan_to_num().clamp(0, 1)
    labels = torch.where((y.abs() < ABSURD) & (y != UNLABELLED), (chance > 0.5).to(y.dtype), y)
    return replace(data, y=labels, soft=torch.cat([1 - chance, chance], 1))


def _without_unlabelled(data: Data) -> Data:
    """Give a row without any label weight 0, and put class 0 in the place of a missing label."""
    if not data.y.dtype.is_signed or not bool((unlabelled := data.y == UNLABELLED).any()):
        return data
    labelled = ~unlabelled.all(1)
    weights = labelled.to(data.dtype) if data.weights is None else data.weights * labelled
    y = data.y.masked_fill(unlabelled, 0)
    return replace(data, y=y, weights=weights, unlabelled=unlabelled)


def _two_classes(data: Data, numbers: list[float]) -> tuple[Data, list[int] | None]:
    """Probabilities, or two other whole ``numbers``, as 0 and 1; and in that case the numbers."""
    if not all(number.is_integer() for number in numbers):
        probabilities = data.y.shape[1] == 1 and numbers[0] >= 0 and numbers[-1] <= 1
        return _from_probability(data) if probabilities else data, None
    if len(numbers) != 2 or numbers in ([0, 1], [-1, 1]):
        return data, None
    pair = [int(number) for number in numbers]
    return from_pair(data, pair[1]), pair


def _check_count(data: Data, options: Options) -> None:
    """Under the logistic and hinge losses, ``num_classes`` counts two classes, or the tags."""
    if options.classes not in (None, max(data.y.shape[1], 2)):
        raise ValueError(
            f"num_classes or the head has {options.classes} classes, but y has {data.y.shape[1]} "
            f"columns; under loss={options.loss!r} give one column for each tag, or a set of tags "
            "for each row. For one class a row use loss='cross_entropy'"
        )


def _convert(data: Data, options: Options, forms: list[_Form]) -> tuple[Data, Coding]:
    columns, many = data.y.shape[1], options.loss == "cross_entropy"
    count, pair, shares = 0, None, data.var_weight is not None
    if not many:
        _check_count(data, options)
    if any(form.names for form in forms):
        data = _sorted_text(data, options, forms)
        count = len(data.classes or ())
    elif columns > 1 if many else columns == 2 and all(form.distributions for form in forms):
        soft = not shares and not all(form.one_hot for form in forms)
        data, count = _largest_class(data, options, soft), columns
    elif not many and not shares:
        data, pair = _two_classes(data, sorted({n for form in forms for n in form.levels}))
    data = _without_unlabelled(data)
    count = max(count, check_targets(data, options))
    return data, Coding(count if many else 0, pair=pair)


def read_labels(
    data: Data, lists: RowLists, options: Options, shards: Shards
) -> tuple[Data, Coding]:
    """The data with checked targets, and how its classes are numbered.

    Classes leave as ``(B, 1, n)`` indices, and tags as ``(B, k, n)``. The form is decided from the
    rows of all ranks: two tags may well be one-hot on one of them.
    """
    require_same(shards, options=options, var_weight=data.var_weight is not None)
    if options.loss in CLASSIFYING:
        data, tags = read_lists(data, lists, options, shards)
        if tags is not None:
            return _without_unlabelled(data), tags
    require_same(shards, outputs=data.y.shape[1])
    if options.power:
        check_signs(data.y[:, 0], has_weight(data), options, shards)
    if options.loss not in CLASSIFYING:
        return data, Coding()
    forms = shards.share(_form_of(data))
    data, coding = on_all_ranks(shards, lambda: _convert(data, options, forms))
    if options.loss != "cross_entropy":
        return data, coding
    count = options.classes or max(2, *shards.share(coding.count))
    return without_empty_classes(data, count, options.bias, shards)
