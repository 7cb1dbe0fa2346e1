"""Compile for a GPU that is not there, and print the kernels launched and the memory needed.

    pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12    # of the same version as JAX
    python benchmarks/h100.py h100_sxm.txtpb
    python benchmarks/h100.py h100_sxm.txtpb --models smooth --detail

The file describes the card to XLA, whose source has one for each under gpu_specs/. A launch is an
operation of the optimised program that does work, times the turns of the loops around it. None of
this is a timing.
"""

import argparse
import os
import re
import time
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

os.environ |= {"JAX_PLATFORMS": "cpu", "JQVP_CACHE_DIR": "off"}
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # tuning would need the card

import jax
import numpy as np
from jax.experimental import topologies

import jqvp
from jqvp.engines.settings import Settings
from jqvp.kernels.catalogue import MODELS
from jqvp.study import paper_design
from jqvp.study.device.plan import Plan
from jqvp.study.device.programs import MOST_LANES, compile_steps, fitted_to
from jqvp.study.trials import Cell

ROWS, COVARIATES, LEVELS = 300, 10, 19  # those of the paper's design 2
IDLE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "add-dependency"}
OPERATION = re.compile(r"\s+(?:ROOT )?\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)")


def launches(text: str) -> Counter[str]:
    """By operation, and the source line of the loops around it. A branch counts as taken."""
    bodies: dict[str, list[tuple[str, ...]]] = {}
    for line in text.splitlines():
        if found := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            body = bodies["ENTRY" if found[1] else found[2]] = []
        elif found := OPERATION.match(line):
            body.append(found.groups())

    def count(name: str, turns: int, where: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for operation, rest in bodies[name]:
            inner = re.findall(r"%([\w.-]+)", rest.partition("), ")[2])
            if operation == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                if not known:
                    raise ValueError("A loop has no fixed length, so launches cannot be counted.")
                body = re.search(r"body=%?([\w.-]+)", rest)[1]  # type: ignore[index]
                total += count(body, turns * int(known[1]), f"{where}{body} × {known[1]} / ")
            elif operation in ("call", "conditional"):
                for called in filter(bodies.__contains__, inner):
                    total += count(called, turns, where)
            elif operation not in IDLE:
                total[where + operation] += turns
        return total

    return count("ENTRY", 1, "")


def compile_for(card: Any, function: Any, *examples: Any, lanes: tuple[int, ...]) -> tuple:
    """The function's program, vmapped over these axes, and the seconds that compiling took."""
    there = jax.sharding.make_single_device_sharding(card)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*lanes, *x.shape), x.dtype, sharding=there), examples
    )
    for _ in lanes:
        function = jax.vmap(function)
    started = time.process_time()
    program = jax.jit(function).lower(*shapes).compile()
    return program, time.process_time() - started


def one_sweep(card: Any, model: str, dtype: str, datasets: int) -> tuple:
    sampler, prior, key = getattr(jqvp, model), jqvp.Prior(), np.zeros(2, np.uint32)
    y, X, levels = (np.ones(shape, dtype) for shape in (ROWS, (ROWS, COVARIATES), LEVELS))
    data = jqvp.Data(y, X, levels, y, np.ones((), dtype))
    state = jax.eval_shape(sampler.init, key, data, prior)
    kernel = partial(sampler.build_kernel(), prior=prior)
    chains = jax.vmap(lambda *args: kernel(*args)[0], (0, 0, None))
    four = jax.tree.map(lambda x: jax.ShapeDtypeStruct((4, *x.shape), x.dtype), (key, state))
    return compile_for(card, chains, *four, data, lanes=(datasets,))


def lanes(card: Any, model: str, dtype: str, draws: int | None, memory: int) -> tuple:
    """A sweep's programs at the width that it would choose, and the seconds that they took."""
    settings = Settings.parse(model=model, dtype=dtype, draws=draws)
    cell = Cell.checked("", paper_design(2), ROWS, 100, settings.quantiles, settings.seed)
    plan, started = Plan.of(cell, settings, 0.9, [False]), time.process_time()
    build = partial(compile_steps, plan, (ROWS + 100, COVARIATES), True, card)
    return fitted_to(memory, MOST_LANES, plan, build), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("card", type=Path, help="XLA's description of the GPU")
    parser.add_argument(
        "--models", nargs="*", default=["asis", "centred", "smooth"], choices=MODELS
    )
    parser.add_argument("--sweeps", nargs="*", default=["asis"], choices=MODELS)
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    parser.add_argument("--datasets", type=int, default=1024, help="of four chains each")
    parser.add_argument("--detail", action="store_true", help="list the launches by loop")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    text = arguments.card.read_text()
    card = topologies.get_topology_desc(
        "card", platform="cuda", topology="1x1x1", target_config=text
    ).devices[0]
    print("| model | launches a sweep | compiling, CPU s | temporary memory, MB |")
    print("| --- " * 4 + "|")
    for model in arguments.models:
        program, seconds = one_sweep(card, model, arguments.dtype, arguments.datasets)
        found, memory = launches(program.as_text()), program.memory_analysis().temp_size_in_bytes
        print(
            f"| `{model}` | {found.total():,} | {seconds:.0f} | {memory / 1e6:,.0f} |", flush=True
        )
        for where, count in found.most_common(25) if arguments.detail else ():
            print(f"{count:6}  {where}")

    memory = 0.75 * int(re.search(r"device_memory_size: (\d+)", text)[1])  # JAX's default share
    print(
        "\n| a sweep of | draws | lanes | memory, GB | bytes back, a data set | compiling, CPU s |"
    )
    print("| --- " * 6 + "|")
    for model, draws in product(arguments.sweeps, (500, None)):
        found, seconds = lanes(card, model, arguments.dtype, draws, memory)
        back = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(found.measure.out_info))
        print(
            f"| `{model}` | {draws or 'to convergence'} | {found.width:,} "
            f"| {found.memory / 1e9:.1f} | {back // found.group:,} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
