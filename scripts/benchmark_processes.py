"""Time, and bytes added up between processes, for a rank-512 fit and its 50-dose curve with bands.

torchrun --standalone --nproc-per-node 2 scripts/benchmark_processes.py
"""

import time
from unittest.mock import patch

import numpy as np
import torch.distributed as dist
from common import REGISTRY_ROWS, hardware

import torchnc

with torchnc.process_group() as processes:
    for n in (REGISTRY_ROWS, 10 * REGISTRY_ROWS):
        share = torchnc.simulate.registry(n // processes.size, seed=processes.rank)
        with patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce:
            start = time.perf_counter()
            study = torchnc.fit(share.data, **share.roles, solver=torchnc.Nystrom(512), distributed=True)
            study.dose_response(np.linspace(1, 40, 50))
            seconds = time.perf_counter() - start
        if processes.rank == 0:
            size = sum(call.args[0].nbytes for call in reduce.call_args_list) / 1e6
            print(f"{hardware()}; {processes.size} processes, {study.n_rows:,} rows:", end=" ")
            print(f"{seconds:.1f} s, {reduce.call_count} sums of {size:.1f} MB in all")
