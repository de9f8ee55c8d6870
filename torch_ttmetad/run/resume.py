"""Whether a run may go on in its folder, and taking that folder back to where the engine is."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..metadynamics import TTMetadynamics
from ..store.checkpoints import state_arrays
from ..store.rollback import Moment, find_moment, hills_until, roll_back
from ..store.run_folder import RunFolder
from ..store.settings import RunSettings, differences


class ResumePoint(NamedTuple):
    moments: list[Moment]  # of each walker
    n_hills: int
    next_round: int
    state: dict[str, np.ndarray]  # of the bias


def check_same_run(folder: RunFolder, settings: RunSettings) -> None:
    stored, given = asdict(folder.settings), asdict(settings)
    del stored["engine"], stored["periodic"], stored["has_barostat"]
    found = [
        *differences(stored.pop("metadynamics"), given["metadynamics"]),
        *differences(stored, given),
    ]
    if found:
        raise InputError(
            f"{folder.path}: cannot resume, since {found[0]}; put that back, "
            "or start a new run from this bias (--start-from)"
        )


def check_same_walkers(settings: Sequence[RunSettings]) -> None:
    """Each walker makes its own bias, from its own arguments and its own system's atoms."""

    def comparable(own: RunSettings) -> dict[str, Any]:
        plain = asdict(own)
        bias = plain.pop("metadynamics")
        for cv in bias["cvs"] + bias["logged"]:
            cv.pop("anchor", None)  # all take the root's
        return bias | plain

    for walker, own in enumerate(settings[1:], 1):
        for difference in differences(comparable(settings[0]), comparable(own)):
            raise InputError(
                f"walkers: expected one bias and one schedule, but from walker 0 to walker "
                f"{walker}, {difference}"
            )


def go_back(
    folder: RunFolder,
    metad: TTMetadynamics,
    arrivals: Sequence[tuple[int, np.ndarray]],
    from_restart_file: bool,
) -> ResumePoint:
    """Roll `metad` and the files back to each walker's step, at which it has these CV values."""
    hills = folder.hills()
    moments = [find_moment(folder, hills, k, *arrival) for k, arrival in enumerate(arrivals)]
    if len(hills) and not (from_restart_file or any(moment.clock for moment in moments)):
        raise InputError(
            f"{folder.path}: resuming at the run's first step ({moments[0].step}) would "
            f"discard all {len(hills)} hills; read a restart file, or choose another folder"
        )
    hills = hills[: hills_until(folder, hills, moments)]
    folder.restore(metad, len(hills))
    roll_back(folder, metad, hills, moments)
    next_round = int(hills["round"][-1]) + 1 if len(hills) else 0
    return ResumePoint(moments, len(hills), next_round, state_arrays(metad))
