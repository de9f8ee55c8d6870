"""ttmetad run."""

import sys
from argparse import Namespace
from pathlib import Path

from ..errors import describe_error
from ..forces.devices import share_cores_with_the_engine
from ..lammps_interface.script.run import ScriptRunner
from ..lammps_interface.startup import start_processes
from ..run.run import Options


def run(arguments: Namespace) -> int:
    processes = start_processes()
    share_cores_with_the_engine()
    options = Options(
        resume=arguments.resume, start_from=arguments.start_from, frozen=arguments.frozen
    )
    files = Path(arguments.script), arguments.config, arguments.out
    try:
        return ScriptRunner(
            *files, options, arguments.lammps_flags, processes, arguments.bias, arguments.device
        ).run()
    except Exception as error:
        for message in processes.fail(describe_error(error)):
            print(f"error: {message}", file=sys.stderr)
        return 1
