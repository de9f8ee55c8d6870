#!/usr/bin/env bash
# Runs what touches TorchSim on its current release, which is installed into the folder $1.
set -euo pipefail
target=$(realpath -m "${1:?usage: torchsim_current.sh DIR}")
cd "$(dirname "$0")/.."

python -m pip install -q --no-deps --no-compile --ignore-requires-python --upgrade \
    --target "$target" torch-sim-atomistic==0.6.2
# All that keeps it from Python 3.11 is the syntax of its generics.
find "$target/torch_sim" -name '*.py' -exec sed -i -E '
    s/^(def \w+)\[T: [^]]*\]/\1/
    s/^(class \w+)\[T: [^]]*\]/\1(Generic[T])/
    s/^import torch$/import torch; from typing import Generic, TypeVar; T = TypeVar("T")/' {} +
export PYTHONPATH="$target${PYTHONPATH:+:$PYTHONPATH}"
python -c 'import torch_sim; torch_sim.Integrator'

python -m pytest -q -k 'torchsim or MetadynamicsModel or every_engine' tests/torchsim_adapter \
    tests/test_engine_contract.py tests/test_docstring_examples.py tests/cvs/test_virial.py
python examples/with_torchsim.py --steps 300 --out "$(mktemp -d -p "$target")"
