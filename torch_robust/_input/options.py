"""The options of ``fit``, and which of them go together."""

from __future__ import annotations

import math
import numbers
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

LOSSES = ("squared", "logistic", "hinge", "poisson", "gamma", "tweedie", "cross_entropy")
CLASSIFYING = ("logistic", "hinge", "cross_entropy")
POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}  # the losses with the log link
AMOUNTS = ("gamma", "tweedie")  # their targets have units, so their dispersion may be anything
METHODS = {
    "auto": LOSSES,
    "torrent_fc": ("squared",),
    "torrent_gd": ("squared",),
    "torrent_hyb": ("squared",),
    "torrent_hd": ("squared",),
    "crr": ("squared",),
    "fast_regression": ("squared",),
    "robust_accel": ("squared", "logistic", "hinge", "poisson"),
}
PER_ROW = ("sample_weight", "offset", "var_weight", "cluster")
TRIMMING = ("torrent_fc", "torrent_gd", "torrent_hyb", "torrent_hd", "crr")
WIDE = 1500  # columns, from which labels and sparse matrices are fitted from products alone


class RobustWarning(UserWarning):
    """Input was unusable or looks mistaken, a whole group of rows was removed, or a problem was not
    solved; the rest of the result stands."""


@dataclass(frozen=True)
class Options:
    """Checked options; ``None`` stands for ``"auto"``. ``power`` is 0 without the log link."""

    loss: str
    method: str
    contamination: float | None
    l2: float | None
    sparsity: int | None
    bias: bool
    classes: int | None
    seeks_poison: bool = True  # among labels
    power: float = 0.0

    def is_matrix_free(self, d: int, shares: bool) -> bool:
        """Whether a fit of ``d`` columns forms no ``d`` by ``d`` matrix, even of a dense ``x``."""
        return self.fits_labels(shares) and self.method == "auto" and d >= WIDE

    def fits_labels(self, shares: bool) -> bool:
        """Whether the targets are classes, and not values, counts or shares."""
        return self.loss in CLASSIFYING and not shares

    def uses_row_space(self, n: int, d: int, shares: bool) -> bool:
        """Whether a fit of ``n`` rows by ``d`` columns works with ``n`` by ``n`` matrices."""
        return d > n and self.sparsity is None and not self.fits_labels(shares)


def number_or_auto(name: str, value: Any, most: float, meaning: str) -> float | None:
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, torch.Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    message = f"{name}={value!r} must be 'auto' or {meaning}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
        raise TypeError(message)
    if isinstance(value, str) or not (0 <= float(value) <= most):
        raise ValueError(message)
    return float(value)


def check_contamination(value: Any) -> float | None:
    meaning = "a fraction from 0 to 0.5: past a half, the bad rows could be the model"
    return number_or_auto("contamination", value, 0.5, meaning)


def check_count(name: str, value: Any, least: int = 1) -> int:
    message = f"{name}={value!r} must be a whole number, at least {least}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; choose one of {', '.join(choices)}")


def check_generator(generator: Any) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator={generator!r} must be a torch.Generator, "
            "such as torch.Generator().manual_seed(0)"
        )


def _check_power(power: Any, loss: str) -> float:
    if power is None:
        return POWERS.get(loss, 0.0)
    if loss != "tweedie":
        raise ValueError(f"power={power!r} needs loss='tweedie', not {loss!r}")
    message = f"power={power!r} must be a number from 1 (Poisson) to 2 (gamma)"
    if isinstance(power, bool) or not isinstance(power, numbers.Real):
        raise TypeError(message)
    if not 1 <= float(power) <= 2:
        raise ValueError(message)
    return float(power)


def check_options(
    loss: Any,
    method: Any,
    contamination: Any,
    l2: Any,
    sparsity: Any,
    bias: Any,
    classes: Any,
    power: Any = None,
) -> Options:
    check_choice("loss", loss, LOSSES)
    check_choice("method", method, tuple(METHODS))
    if loss not in METHODS[method]:
        raise ValueError(
            f"method={method!r} cannot fit loss={loss!r}, only {', '.join(METHODS[method])}; "
            "use method='auto'"
        )
    if not isinstance(bias, bool | np.bool_):
        raise TypeError(f"bias={bias!r} must be True or False")
    if sparsity is not None:
        sparsity = check_count("sparsity", sparsity)
        if loss != "squared" or method not in ("auto", "torrent_hd"):
            raise ValueError(
                f"sparsity={sparsity} needs loss='squared' and method='auto' or 'torrent_hd', "
                f"not loss={loss!r} and method={method!r}"
            )
        method = "torrent_hd"
    elif method == "torrent_hd":
        raise ValueError("method='torrent_hd' needs sparsity, the number of non-zero coefficients")
    if classes is not None:
        classes = check_count("num_classes", classes, 2)
        if loss not in CLASSIFYING:
            raise ValueError(f"num_classes={classes} needs loss='cross_entropy', not {loss!r}")
    if method in TRIMMING:
        below_one = math.nextafter(1, 0)
        rate = number_or_auto("contamination", contamination, below_one, "a fraction in [0, 1)")
    else:
        rate = check_contamination(contamination)
    penalty = number_or_auto("l2", l2, 1e30, "a finite number, at least 0")
    power = _check_power(power, loss)
    return Options(loss, method, rate, penalty, sparsity, bool(bias), classes, power=power)


def check_offset(loss: str) -> None:
    if loss == "cross_entropy":
        raise ValueError(
            "offset is one number per row, which changes nothing under loss='cross_entropy'; "
            "leave it out, or use loss='logistic' for two classes"
        )


def check_per_row(options: Options, given: Container[str]) -> None:
    """Refuse a value for each row that the loss or the method cannot honour."""
    if "offset" in given:
        check_offset(options.loss)
    if "cluster" in given and (options.loss in ("hinge", "cross_entropy") or options.sparsity):
        raise ValueError(
            "cluster changes only the standard errors, and there are none for the hinge loss, for "
            "many classes or with sparsity; leave it out"
        )
    if "var_weight" in given and options.loss in ("hinge", "cross_entropy"):
        raise ValueError(
            f"var_weight has no meaning for loss={options.loss!r}; use loss='logistic' for shares "
            "of trials, or sample_weight for repeated rows"
        )
    if "var_weight" in given and options.method != "auto":
        raise ValueError(
            f"var_weight needs method='auto' and no sparsity: method={options.method!r} takes "
            "all rows to be equally noisy"
        )
