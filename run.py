"""Set up a locked environment in .venv, and run a task in it. Needs only Python 3.11 or later.

python3 run.py                 fit Engel's food data
python3 run.py test [ARGS]     run the tests on all cores; ARGS go to pytest
python3 run.py check           run ruff, mypy and the layering check
python3 run.py docs            build the manual into site/
python3 run.py speed [ARGS]    measure the speed table
python3 run.py lock [ARGS]     bring requirements.lock up to date; -U upgrades everything
python3 run.py uv ARGS         run uv itself

Set JQVP_VENV to use another folder than .venv.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PROGRAMS = "Scripts" if os.name == "nt" else "bin"
# Each task's dependency group, and its commands.
TASKS = {
    "fit": (None, ["python -m jqvp"]),
    "test": ("dev", ["pytest -n auto --dist loadfile"]),
    "check": ("dev", ["ruff check", "ruff format --check", "mypy", "lint-imports"]),
    "docs": ("docs", ["zensical build --strict --clean"]),
    "speed": ("speed", ["python benchmarks/speed.py"]),
}
LOCK = (
    "pip compile -q pyproject.toml --universal --python-version 3.11 --no-annotate --no-header "
    "--group dev --group docs --group benchmark -o requirements.lock"
)


def call(*command: str | Path) -> None:
    if code := subprocess.call(command, cwd=ROOT):
        sys.exit(code)


def find_uv() -> str:
    """The user's uv, or one installed for this checkout alone."""
    programs = ROOT / ".venv-uv" / PROGRAMS
    if not (shutil.which("uv") or shutil.which("uv", path=programs)):
        venv.create(programs.parent, with_pip=True)
        call(programs / "python", "-m", "pip", "install", "-q", "uv")
    return shutil.which("uv", path=programs) or "uv"


def main(task: str = "fit", *args: str) -> None:
    if task in ("uv", "lock"):
        return call(find_uv(), *(LOCK.split() if task == "lock" else ()), *args)
    if task not in TASKS:
        sys.exit(__doc__)
    group, commands = TASKS[task]
    uv, home = find_uv(), ROOT / os.environ.get("JQVP_VENV", ".venv")
    if not home.exists():
        print(f"Installing jqvp into {home} ...", file=sys.stderr)
        call(uv, "venv", "-q", "--python", sys.executable, home)
    wanted = ["-e", ".", *(["--group", group] if group else [])]
    call(uv, "pip", "install", "-q", "--python", home, "-c", "requirements.lock", *wanted)
    for program, *words in map(str.split, commands):
        call(home / PROGRAMS / program, *words, *args)
    return None


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jqvp needs Python 3.11 or later.")
    main(*sys.argv[1:])
