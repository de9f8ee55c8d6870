"""ttmetad run."""

import sys
from argparse import Namespace
from pathlib import Path

from ..errors import describe_error
from ..forces.devices import share_cores_with_the_engine
from ..lammps_interface.script.run import ScriptRunner
from ..lammps_interface.setup_bias import Options
from ..lammps_interface.startup import start_processes


def run(arguments: Namespace) -> int:
    processes = start_processes()
    share_cores_with_the_engine()
    options = Options(
        arguments.resume, arguments.start_from, arguments.frozen, arguments.bias, arguments.device
    )
    script, flags = Path(arguments.script), arguments.lammps_flags
    try:
        return ScriptRunner(
            script, arguments.config, arguments.out, options, flags, processes
        ).run()
    except Exception as error:
        for message in processes.fail(describe_error(error)):
            print(f"error: {message}", file=sys.stderr)
        return 1
