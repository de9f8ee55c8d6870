"""ttmetad run."""

import sys
from argparse import Namespace
from pathlib import Path

from ..engines.devices import share_cores_with_the_engine
from ..errors import describe_error
from ..lammps_interface.job import Options
from ..lammps_interface.launch import start_team
from ..lammps_interface.runner import ScriptRunner


def run(arguments: Namespace) -> int:
    team = start_team()
    share_cores_with_the_engine()
    options = Options(
        arguments.resume, arguments.start_from, arguments.frozen, arguments.bias, arguments.device
    )
    script, flags = Path(arguments.script), arguments.lammps_flags
    try:
        return ScriptRunner(script, arguments.config, arguments.out, options, flags, team).run()
    except Exception as error:
        for message in team.fail(describe_error(error)):
            print(f"error: {message}", file=sys.stderr)
        return 1
