#!/bin/sh
# Installs into .venv, runs 10 ns of alanine dipeptide, and draws its Ramachandran plot.
# An argument names the run folder, which lies in examples/alanine_dipeptide.
# Without one, the folder is the first free one of run, run-2, run-3 and so on.
set -eu
cd "$(dirname "$0")"
out=run
number=1
while [ -e "examples/alanine_dipeptide/$out" ]; do
    number=$((number + 1))
    out=run-$number
done
out=${1:-$out}

python3 -m venv .venv
.venv/bin/pip install -q torch==2.13.0 '.[lammps]'
PATH="$PWD/.venv/bin:$PATH"

cd examples/alanine_dipeptide
ttmetad run in.lammps --config config.toml --out "$out" -- -screen none
ttmetad pmf "$out" --cv phi --cv psi --bins 60 --plot "$out/ramachandran.png" > "$out/ramachandran.txt"
echo "The plot is examples/alanine_dipeptide/$out/ramachandran.png"
