"""An error in the user's own Python, as one line."""

import sysconfig
import traceback
from pathlib import Path

import torch_ttmetad
from torch_ttmetad.errors import library_message

_NOT_THE_USERS = (
    "<",
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *torch_ttmetad.__path__,
    str(Path(__file__).parent),
)


class PotentialFailure(Exception):
    """The user's code raised an error, which the message describes."""


def describe_failure(error: BaseException) -> str:
    """Its kind and text, and the line of the user's file that led to it, or else the last."""
    name, text = type(error).__name__, library_message(error)
    summary = name if text == name else f"{name}: {text}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SyntaxError) or not frames:  # its text has the place
        return summary
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    frame = ([each for each in own if each.filename == own[0].filename] or frames)[-1]
    return f"{summary} ({Path(frame.filename).name}, line {frame.lineno})"
