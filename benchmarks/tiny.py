"""Run the benchmarks at a tiny size, only to see that each runs from end to end.

    python benchmarks/tiny.py [NAME ...]

They run in a copy of this folder, so that no stored result is overwritten, and every fit is cut
to a few draws. One that needs third-party data is skipped unless it lies in `shared/data`
beside the checkout. Those that compile dozens of programs, or time processes, are not among them.
"""

import os
import runpy
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from jqvp.engines.settings import Settings

HERE = Path(__file__).resolve().parent
DATA = HERE.parents[1] / "shared" / "data"
RUNS = [
    "accuracy --methods approximate asis statsmodels --designs binary --most 2",
    "approximate --tiny",
    "backtest_size --runs 2",
    "censoring errors --tiny",
    "censoring tests --datasets 1",
    "conformal --sets 2",
    "debiasing --tiny",
    "gpu --tiny",
    "growth_coverage --datasets 1",
    "interweaving --chains 2 --sweeps 20",
    "panels errors --tiny",
    "panels tests --datasets 1",
    "paper_plots",
    "response_coverage --sets 1",
    "selection --datasets 2",
    "size_and_power --size-sets 1 --other-sets 1 --power-sets 1 --folder power",
    "tails --tiny",
    "thin_data --sets 2",
    "value_at_risk size --runs 2",
    "vulnerable_growth {data}/vulnerable_growth.csv",
]
WITH_R = ("accuracy", "approximate", "censoring", "size_and_power")


def cut_short() -> None:
    parse = Settings.parse

    def short(**options: Any) -> Settings:
        settings = parse(**options)
        if settings.engine != "gibbs":
            return settings
        return replace(settings, draws=10, warmup=10, thin=1, max_draws=None, progress=False)

    Settings.parse = staticmethod(short)  # type: ignore[method-assign]


def main() -> None:
    cut_short()
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(HERE, Path(folder, "benchmarks"))
        Path(folder, "docs", "img").mkdir(parents=True)
        os.chdir(folder)
        sys.path[0], wanted = str(copy), sys.argv[1:]
        for run in RUNS:
            name, *arguments = (word.format(data=DATA) for word in run.split())
            if wanted and name not in wanted:
                continue
            if "{data}" in run and not DATA.exists():
                print(f"{run}: skipped, for want of its data")
                continue
            if name in WITH_R and not shutil.which("Rscript"):
                print(f"{run}: skipped, for want of R with quantreg")
                continue
            sys.argv, start = [name, *arguments], time.perf_counter()
            with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
                runpy.run_path(str(copy / f"{name}.py"), run_name="__main__")
            print(f"{run}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
