"""A fit's verdicts on the given targets, which a further round of checks need not reach again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._input.data import Data
from .._input.job import Job
from .._input.screen import Screened
from .._judges.verdict import Verdict
from .._ops.screening import positional_sums

_MOST_SCORES = 2**24  # rows times classes or tags; a verdict holds four numbers for each


@dataclass(frozen=True)
class Memory:
    """The verdicts of one call by their data's checksums, and those of an earlier call."""

    job: Job
    verdicts: list[tuple[Tensor, Verdict]] | None = None
    earlier: list[tuple[Tensor, Verdict]] = field(default_factory=list)

    @classmethod
    def of(cls, data: Data, job: Job, earlier: Memory | None) -> Memory:
        """Nothing is kept of a batch, whose working memory is that of one piece."""
        small = job.n * (job.options.classes or data.y.shape[1]) <= _MOST_SCORES
        usable = earlier is not None and (earlier.job.options, earlier.job.seed) == (
            job.options,
            job.seed,
        )
        known = earlier.verdicts if all(job.shards.share(usable)) and earlier else None
        return cls(job, [] if small and not data.layout.batch else None, [*(known or ())])

    def verdict(self, screened: Screened, judge: Callable[[], Verdict]) -> Verdict:
        """The earlier verdict if the data is the same, and otherwise a new one."""
        if self.verdicts is None:
            return judge()
        checksum = screened.checksum
        if screened.soft is not None:
            checksum = torch.cat([checksum, positional_sums(screened.soft, self.job.shards)], -1)
        then, verdict = self.earlier.pop(0) if self.earlier else (None, None)
        if (
            then is None
            or verdict is None
            or then.device != checksum.device
            or not then.equal(checksum)
        ):
            verdict = judge()
        self.verdicts.append((checksum, verdict))
        return verdict
