"""Run a peptide example in resumable pieces, and record the CPU time of each.

    python benchmarks/peptide_runs.py trialanine paper --nanoseconds 20 --seeds 1 2 3

Started again, it goes on from the last finished piece. Runs go to benchmarks/runs/.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

from heavy_hydrogens import with_heavy_hydrogens
from recipes import METHODS, config_text, example_of, script_text

HERE = Path(__file__).resolve().parent
RUNS = Path(os.environ.get("TTMETAD_BENCHMARK_RUNS", HERE / "runs"))
BIN = Path(sys.executable).parent
STEPS_PER_NS = 500_000


def mpiexec(ranks: int) -> list[str]:
    found = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
    return [str(found), "-n", str(ranks)]


def read_pieces(folder: Path) -> list[dict[str, float]]:
    path = folder / "pieces.json"
    return json.loads(path.read_text()) if path.exists() else []


def _child_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _prepare_piece(folder: Path, seed: int, walkers: int, steps: int, done: int) -> list[str]:
    variables = {
        "steps": steps // walkers,
        "seed": 100_000 * seed + walkers * done + 1,  # no piece or walker repeats another's noise
        "checkpoint": folder / "checkpoint",
    }
    # Only a script can give each walker its own restart file.
    restart = folder / "piece.${walker}" if done else "none"
    lines = ["variable walker index 0", f"variable restart index {restart}"]
    lines.append((folder / "in.lammps").read_text())
    (folder / "in.piece").write_text("\n".join(lines) + "\n")
    command = mpiexec(walkers) if walkers > 1 else []
    command += [sys.executable, "-m", "torch_ttmetad", "run", str(folder / "in.piece")]
    command += ["--config", str(folder / "config.toml"), "--out", str(folder / "run")]
    command += ["--resume"] if done else []
    command += ["--", "-log", "none", "-screen", "none"]
    return command + [w for name, value in variables.items() for w in ("-var", name, str(value))]


def run_in_pieces(
    system: str,
    method: str,
    seed: int,
    nanoseconds: int,
    piece: int,
    walkers: int = 1,
    heavy: bool = False,
) -> Path:
    """`nanoseconds` and `piece` are totals over the walkers, as in the paper.

    `heavy` takes steps of 4 fs with heavy hydrogens, and still a hill each ps.
    """
    if nanoseconds % walkers or piece % walkers:
        raise SystemExit("each walker must get whole nanoseconds, which is when it saves a restart")
    suffix = f"-walkers-{walkers}" * (walkers > 1) + "-heavy" * heavy
    folder, example = RUNS / f"{system}-{method}-{seed}{suffix}", example_of(system)[0]
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "config.toml").exists():
        team = f"\n[walkers]\ncount = {walkers}\n" if walkers > 1 else ""
        script, config = script_text(system), config_text(system, method) + team
        if heavy:
            script = with_heavy_hydrogens(example, script)
            config = config.replace("pace = 500", "pace = 250") + "[output]\nstride = 50\n"
        (folder / "in.lammps").write_text(script)
        (folder / "config.toml").write_text(config)
    pieces = read_pieces(folder)
    while (done := int(pieces[-1]["nanoseconds"]) if pieces else 0) < nanoseconds:
        until = min(done + piece, nanoseconds)
        before = _child_seconds()
        with open(folder / "messages.txt", "a") as messages:
            command = _prepare_piece(
                folder, seed, walkers, until * STEPS_PER_NS // (1 + heavy), done
            )
            subprocess.run(command, cwd=example, stderr=messages, check=True)
        if stops := list(folder.glob("run/stop.restart*")):
            for path in stops:
                path.unlink()
            raise SystemExit(f"{folder}: stopped by a signal")
        for walker in range(walkers):
            written = folder.glob(f"checkpoint.{walker}.?")
            max(written, key=lambda path: path.stat().st_mtime).replace(folder / f"piece.{walker}")
        pieces.append({"nanoseconds": until, "cpu_seconds": _child_seconds() - before})
        (folder / "pieces.json").write_text(json.dumps(pieces))
    return folder / "run"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    peptides = ["alanine_dipeptide", "trialanine", "ditryptophan", "aib9"]
    variants = ["ditryptophan-backbone", "aib9-10", "aib9-tilted"]
    parser.add_argument("system", choices=peptides + variants)
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--nanoseconds", type=int, default=20)
    parser.add_argument("--piece", type=int, default=20, help="nanoseconds")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--walkers", type=int, default=1)
    parser.add_argument("--heavy", action="store_true", help="heavy hydrogens and steps of 4 fs")
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        lengths = arguments.nanoseconds, arguments.piece
        print(
            run_in_pieces(
                arguments.system,
                arguments.method,
                seed,
                *lengths,
                arguments.walkers,
                arguments.heavy,
            )
        )


if __name__ == "__main__":
    main()
