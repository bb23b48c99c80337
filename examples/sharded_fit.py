"""One fit over rows that are spread across ranks. Rank 0 holds all of the bad ones.

torchrun --nproc-per-node 2 examples/sharded_fit.py
"""

import torch
import torch.distributed as dist

import torch_robust as tr

dist.init_process_group("gloo")
rank = dist.get_rank()
truth = torch.linspace(-1, 1, 20)

torch.manual_seed(rank)
x = torch.randn(5000 * (rank + 1), 20)
y = x @ truth + 0.1 * torch.randn(len(x))
if rank == 0:
    y[:4000] += 25

fit = tr.fit(x, y, group=dist.group.WORLD)
print(
    f"rank {rank}: error {(fit.coef - truth).norm():.4f}, flagged {fit.outliers.sum()} of {len(y)}"
)
dist.destroy_process_group()
