"""Run a peptide example in resumable pieces, and record the CPU time of each.

    python benchmarks/peptide_runs.py trialanine paper --nanoseconds 20 --seeds 1 2 3

Started again, it goes on from the last finished piece. Runs go to benchmarks/runs/.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "examples"
RUNS = Path(os.environ.get("TTMETAD_BENCHMARK_RUNS", HERE / "runs"))
STEPS_PER_NS = 500_000
METHODS = {
    "paper": "the paper's method and settings",
    "train": "train alone, default compression",
    "parallel": "parallel bias alone",
    "both": "parallel bias and train",
    "gentle": "the same, joint bias factor 3",
}


def config_text(system: str, method: str) -> str:
    if method == "paper":
        return (EXAMPLES / system / "paper.toml").read_text()
    text = (EXAMPLES / system / "config.toml").read_text()
    if method == "both":
        return text
    text = text.partition("[parallel_bias]")[0]
    if method == "train":
        return text
    key, value = ("bias_factor", 3) if method == "gentle" else ("height", 0)
    line = next(line for line in text.splitlines() if line.startswith(key))
    return f"{text.replace(line, f'{key} = {value}')}[parallel_bias]\n{line}\n"


def folder_of(system: str, method: str, seed: int) -> Path:
    return RUNS / f"{system}-{method}-{seed}"


def read_pieces(folder: Path) -> list[dict[str, float]]:
    path = folder / "pieces.json"
    return json.loads(path.read_text()) if path.exists() else []


def _child_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_in_pieces(system: str, method: str, seed: int, nanoseconds: int, piece: int) -> Path:
    folder = folder_of(system, method, seed)
    folder.mkdir(parents=True, exist_ok=True)
    config, saved = folder / "config.toml", folder / "piece.restart"
    if not config.exists():
        config.write_text(config_text(system, method))
    pieces = read_pieces(folder)
    while (done := int(pieces[-1]["nanoseconds"]) if pieces else 0) < nanoseconds:
        until = min(done + piece, nanoseconds)
        variables = {
            "steps": until * STEPS_PER_NS,
            "seed": 100_000 * seed + done + 1,  # a piece must not repeat the last one's noise
            "checkpoint": folder / "checkpoint",
            "restart": saved if done else "none",
        }
        command = [sys.executable, "-m", "torch_ttmetad", "run", "in.lammps"]
        command += ["--config", str(config), "--out", str(folder / "run")] + ["--resume"] * bool(
            done
        )
        command += ["--", "-log", "none", "-screen", "none"]
        command += [
            word for name, value in variables.items() for word in ("-var", name, str(value))
        ]
        before = _child_seconds()
        with open(folder / "messages.txt", "a") as messages:
            subprocess.run(command, cwd=EXAMPLES / system, stderr=messages, check=True)
        if (folder / "run" / "stop.restart").exists():
            (folder / "run" / "stop.restart").unlink()
            raise SystemExit(f"{folder}: stopped by a signal")
        max(folder.glob("checkpoint.0.?"), key=lambda path: path.stat().st_mtime).replace(saved)
        pieces.append({"nanoseconds": until, "cpu_seconds": _child_seconds() - before})
        (folder / "pieces.json").write_text(json.dumps(pieces))
    return folder / "run"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "system", choices=["alanine_dipeptide", "trialanine", "ditryptophan", "aib9"]
    )
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--nanoseconds", type=int, default=20)
    parser.add_argument("--piece", type=int, default=20, help="nanoseconds")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    for seed in arguments.seeds:
        system, method = arguments.system, arguments.method
        print(run_in_pieces(system, method, seed, arguments.nanoseconds, arguments.piece))


if __name__ == "__main__":
    main()
