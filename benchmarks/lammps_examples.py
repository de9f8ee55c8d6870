"""LAMMPS's own example scripts through plain `lmp` and through `ttmetad run`.

Each is shortened, and gets a bias too low to have an effect. The thermo output must be the same,
or the script clearly refused. Results are kept in WORK, so that an interrupted pass goes on.
"""

import argparse
import contextlib
import json
import math
import multiprocessing
import os
import re
import resource
import shutil
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lammps.executable  # also tells the wheel's lmp where MPI is
from example_scripts import FIX, TalksToOthers, shorten

from torch_ttmetad.cli.main import main as ttmetad

SAME, REFUSED, DIFFERENT = "same", "clearly refused", "different"
NOT_RUNNABLE, SKIPPED = "not runnable in plain LAMMPS", "skipped"
CONFIG = """temperature = 1
[[cv]]
name = "d"
{cv}
bounds = [0, 1000]
sigma = 50
[metadynamics]
height = 1e-30
bias_factor = 8
pace = 2
"""
DISTANCE = 'kind = "distance"\natoms = [1, 2]'
POSITION = 'kind = "position"\natoms = [1]\ncomponent = "x"'  # where there is no second atom
WARM_UP = f"""lattice sc 1
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 1
{FIX}
run 10
"""
FLAGS = ["-log", "none", "-screen", "screen.txt", "-nocite"]
MEMORY = 2 << 30  # bytes, beyond what the process starts with
CLOCKS = ("CPU", "T/CPU", "S/CPU", "CPULeft", "TimeoutLeft")
REASONS = {
    "units: expected": "units other than real, metal and lj",
    "is not in the system": "atom 1, which the CV needs, is absent",
    "run_style respa": "run_style respa",
    "no single trajectory": "prd, hyper and other replica methods",
    "found no fix": "no place for the fix line",
}


def in_child(work: Callable[[], int], folder: Path, seconds: int) -> int | None:
    """The exit status, or None if the time ran out."""

    def child() -> None:
        os.chdir(folder)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        for stream in (1, 2):
            os.dup2(os.open(f"stream{stream}.txt", os.O_WRONLY | os.O_CREAT), stream)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, used + MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        sys.exit(work())

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(20 * seconds)
    process.kill()
    process.join()
    return None if process.exitcode == -9 else process.exitcode


def plain(script: str) -> int:
    program = Path(lammps.executable.ROOT_DIR, "lmp")
    os.execv(program, [program, "-in", script, *FLAGS])


def biased(script: str, cv: str) -> int:
    Path("ttmetad.toml").write_text(CONFIG.format(cv=cv))
    return ttmetad(["run", script, "--config", "ttmetad.toml", "--out", "bias", "--", *FLAGS])


def thermo_words(screen: str) -> list[str]:
    """Of all runs and minimisations, without the columns that follow the clock."""
    words = []
    for block in re.findall(r"^Per MPI rank.*?\n(.*?)^Loop time", screen, re.DOTALL | re.MULTILINE):
        rows = [line.split() for line in re.sub(r"CPU = +\S+", "", block).splitlines()]
        header = next((row for row in rows if set(row) & set(CLOCKS)), [])
        for row in rows:
            if header and len(row) == len(header):
                row = [word for word, name in zip(row, header, strict=True) if name not in CLOCKS]
            words += row
    return words


def first_difference(expected: list[str], found: list[str]) -> str:
    for one, other in zip(expected, found, strict=False):
        with contextlib.suppress(ValueError):
            if math.isclose(float(one), float(other), rel_tol=1e-10, abs_tol=1e-20):
                continue
        if one != other:
            return f"{one} became {other}"
    return "" if len(expected) == len(found) else f"{len(expected)} words became {len(found)}"


def attempt(script: Path, cv: str | None, seconds: int) -> tuple[int | None, list[str], str]:
    """Exit status, thermo output and error, from a copy. Without `cv`, of plain LAMMPS."""
    folder = script.parent.with_name("trial")
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(script.parent, folder)
    try:
        shorten(folder / script.name, cv is not None)
        status = in_child(
            partial(biased, script.name, cv) if cv else partial(plain, script.name), folder, seconds
        )
        screen, errors = (
            path.read_text(errors="replace") if path.exists() else ""
            for path in (folder / "screen.txt", folder / "stream2.txt")
        )
        if status == 0 and not cv:  # a later script of the folder may read what it wrote
            for path in folder.iterdir():
                if path.suffix != ".txt" and not (script.parent / path.name).exists():
                    path.rename(script.parent / path.name)
    finally:
        shutil.rmtree(folder)
    error = re.search(r"^(error: |Traceback).*", errors, re.DOTALL | re.MULTILINE)
    error = error or re.search(r"^ERROR.*", screen, re.MULTILINE)
    return status, thermo_words(screen), error[0].strip() if error else ""


def compare(script: Path, seconds: int) -> tuple[str, str, str]:
    """The verdict, its reason and the details."""
    kept = script.with_name(f"{script.name}.plain.json")
    try:
        outcome = json.loads(kept.read_text()) if kept.exists() else attempt(script, None, seconds)
    except TalksToOthers as command:
        return SKIPPED, "talks to other programs", str(command)
    status, expected, error = outcome
    if status is None:
        return SKIPPED, "over the time limit in plain LAMMPS", ""
    if status:
        lacks_package = re.search("Unrecognized|Unknown command|package", error)
        reason = "needs partitions" if re.search("partition|replica", error) else "other errors"
        return NOT_RUNNABLE, "a style that the wheel lacks" if lacks_package else reason, error
    if not expected:
        return SKIPPED, "no thermo output", ""
    kept.write_text(json.dumps(outcome))
    status, found, error = attempt(script, DISTANCE, 3 * seconds)
    if "atom 2 is not in the system" in error:
        status, found, error = attempt(script, POSITION, 3 * seconds)
    if status == 0:
        difference = first_difference(expected, found)
        if difference and first_difference(expected, attempt(script, None, 2 * seconds)[1]):
            return SKIPPED, "plain LAMMPS differs from itself", difference
        return (DIFFERENT, "thermo output", difference) if difference else (SAME, "", "")
    if status == 1 and error and not re.search("Traceback|ERROR", error):
        return REFUSED, next((why for key, why in REASONS.items() if key in error), error), error
    return DIFFERENT, "failed", f"status {status}: {error}"


def report(results: dict[str, list[str]]) -> None:
    print(f"{len(results):4} scripts")
    for verdict in (SAME, REFUSED, DIFFERENT, NOT_RUNNABLE, SKIPPED):
        reasons = Counter(reason for found, reason, _ in results.values() if found == verdict)
        print(f"{reasons.total():4} {verdict}")
        for reason, count in reasons.most_common():
            if reason:
                print(f"{count:9} {reason}")
    for name, (verdict, _, details) in results.items():
        if verdict == DIFFERENT:
            print(f"{name}: {details}")


def dangling_links(folder: str, names: list[str]) -> list[str]:
    return [name for name in names if not Path(folder, name).exists()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a scratch folder")
    parser.add_argument("--examples", type=Path, default=Path("/usr/share/lammps/examples"))
    parser.add_argument("--seconds", type=int, default=2, help="of CPU for plain LAMMPS")
    parser.add_argument("--again", metavar="REGEX", help="repeat where name or result matches")
    arguments = parser.parse_args()
    os.nice(3)
    os.environ["OMP_NUM_THREADS"] = "1"
    potentials = Path(lammps.executable.ROOT_DIR, "share", "lammps", "potentials")
    os.environ["LAMMPS_POTENTIALS"] = str(potentials)
    work = arguments.work.absolute()
    examples, store = work / "examples", work / "results.json"
    if not store.exists():
        shutil.copytree(arguments.examples, examples, ignore=dangling_links, dirs_exist_ok=True)
        shutil.copytree(potentials, work / "potentials", dirs_exist_ok=True)
    results = json.loads(store.read_text()) if store.exists() else {}
    # Once in this process, so that its forks find everything loaded.
    shutil.rmtree(work / "bias", ignore_errors=True)
    with contextlib.chdir(work):
        Path("in.warm").write_text(WARM_UP)
        biased("in.warm", DISTANCE)
    for original in sorted(arguments.examples.rglob("*")):
        name = str(original.relative_to(arguments.examples))
        is_script = re.fullmatch(r"in[._-].*|.*\.in", original.name) and original.is_file()
        is_wanted = name not in results or (
            arguments.again and re.search(arguments.again, " ".join([name, *results[name]]))
        )
        if is_script and is_wanted:
            results[name] = compare(examples / name, arguments.seconds)
            store.with_suffix(".partial").write_text(json.dumps(results, indent=1))
            store.with_suffix(".partial").replace(store)
    report(results)
    return any(verdict == DIFFERENT for verdict, _, _ in results.values())


if __name__ == "__main__":
    sys.exit(main())
