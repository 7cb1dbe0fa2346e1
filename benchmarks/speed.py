"""Measure the speed table, on Linux, with nothing else running.

Each part runs in a new process, on one core or two. Results are printed, and stored as they come.
"""

import argparse
import csv
import os
import subprocess
import sys
from pathlib import Path

CORES = {
    "ratio": 1,
    "first_answer": 2,
    "other_tools": 1,
    "cores": 2,
    "growth": 2,
    "million": 2,
    "million_peers": 2,
    "real_tables": 2,
    "dummies": 2,
    "electricity": 2,
    "wide": 2,
    "repeats": 2,
}
TABLE = Path(__file__).with_name("results") / "speed.csv"


def measure(part: str) -> None:
    """Run one part in this process, and replace its rows of the table."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: CORES[part]])
    os.environ["JQVP_CACHE_DIR"] = "off"
    import probes  # after pinning, so that libraries size their thread pools to the cores

    rows = []
    for what, figure, unit in getattr(probes, part)():
        rows.append([part, what, f"{float(f'{figure:.3g}'):g}", unit])
        print(f"{what:58} {rows[-1][2]:>8} {unit}", flush=True)
    if rows:
        old = list(csv.reader(TABLE.read_text("utf-8").splitlines()))[1:] if TABLE.exists() else []
        rows = sorted(
            [row for row in old if row[0] in CORES.keys() - {part}] + rows,
            key=lambda row: list(CORES).index(row[0]),
        )
        with TABLE.open("w", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [["part", "what", "figure", "unit"], *rows]
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(CORES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(CORES):
        parser.error(f"no such part: {', '.join(unknown)}")
    if len(arguments.parts) == 1:
        return measure(arguments.parts[0])
    for part in arguments.parts or CORES:
        subprocess.run([sys.executable, __file__, part], check=True)
    return None


if __name__ == "__main__":
    main()
