"""llama.cpp's side of `cargo bench --bench engines`. Reads the steps, and prints the seconds.

It keeps the start that a prompt shares with the one before, reads the rest once for all samples,
and decodes the unfinished samples as one batch.
"""

import json
import sys
import time
from collections.abc import Sequence
from itertools import takewhile

import llama_cpp as llama

BATCH = 2048


class Engine:
    def __init__(self, weights: str, threads: int, temperature: float, samples: int) -> None:
        llama.llama_backend_init()
        model = llama.llama_model_load_from_file(
            weights.encode(), llama.llama_model_default_params()
        )
        settings = llama.llama_context_default_params()
        settings.n_ctx, settings.n_batch, settings.n_seq_max = 4096, BATCH, samples
        settings.n_threads = settings.n_threads_batch = threads
        # Lets the samples share the prompt's cells.
        settings.kv_unified = True
        # On a CPU it is faster without.
        settings.flash_attn_type = llama.LLAMA_FLASH_ATTN_TYPE_DISABLED
        self._context = llama.llama_init_from_model(model, settings)
        self._memory = llama.llama_get_memory(self._context)
        self._batch = llama.llama_batch_init(BATCH, 0, 1)
        self._sampler = llama.llama_sampler_chain_init(llama.llama_sampler_chain_default_params())
        for stage in (llama.llama_sampler_init_temp(temperature), llama.llama_sampler_init_dist(0)):
            llama.llama_sampler_chain_add(self._sampler, stage)
        self._cached: list[int] = []

    def step(self, prompt: list[int], replies: list[list[int]]) -> None:
        kept = sum(takewhile(bool, map(int.__eq__, self._cached, prompt[:-1])))
        llama.llama_memory_seq_keep(self._memory, 0)
        llama.llama_memory_seq_rm(self._memory, 0, kept, -1)
        self._decode([(0, at, prompt[at]) for at in range(kept, len(prompt))], wanted=1)
        self._cached = prompt
        for sample in range(len(replies)):
            llama.llama_sampler_sample(self._sampler, self._context, -1)
            if sample:
                llama.llama_memory_seq_cp(self._memory, 0, sample, -1, -1)
        for index in range(max(map(len, replies)) - 1):
            rows = [
                (sample, len(prompt) + index, reply[index])
                for sample, reply in enumerate(replies)
                if index + 1 < len(reply)
            ]
            self._decode(rows, wanted=len(rows))
            for row in range(len(rows)):
                llama.llama_sampler_sample(self._sampler, self._context, row)

    def _decode(self, rows: Sequence[tuple[int, int, int]], wanted: int) -> None:
        batch = self._batch
        batch.n_tokens = len(rows)
        for row, (sample, position, token) in enumerate(rows):
            batch.token[row], batch.pos[row] = token, position
            batch.n_seq_id[row], batch.seq_id[row][0] = 1, sample
            batch.logits[row] = row >= len(rows) - wanted
        if status := llama.llama_decode(self._context, batch):
            sys.exit(f"error: llama_decode gave {status}")


def main() -> None:
    weights, threads, temperature = sys.argv[1:]
    steps = json.load(sys.stdin)
    llama._logger.set_verbose(False)
    engine = Engine(weights, int(threads), float(temperature), len(steps[0]["replies"]))
    # Maps the weights in, which is part of loading.
    engine.step([5] * 8, [[5, 5]])
    started = time.monotonic()
    for step in steps:
        engine.step(step["prompt"], step["replies"])
    print(time.monotonic() - started)


if __name__ == "__main__":
    main()
