"""The commands that hold other commands: `if`, `run ... every`, `partition` and `include`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torch_ttmetad.lammps_interface.script.commands import Command


@dataclass(frozen=True)
class Branch:
    opening: list[str]  # `if CONDITION then`, `elif CONDITION` or `else`
    commands: list[Command]


def branches(command: Command) -> list[Branch]:
    """Of an `if`; none if it is malformed."""
    if command.word(2) != "then":
        return []
    result, rest = [Branch(command.words[:3], [])], iter(command.words[3:])
    for word in rest:
        if word in ("elif", "else"):
            result.append(Branch([word, next(rest, "")] if word == "elif" else [word], []))
        else:
            result[-1].commands.append(Command(word, command.origin))
    return result


def inner_commands(command: Command) -> list[Command]:
    """Those that stand in the command's own text."""
    words = command.words
    if command.name == "if":
        return [inner for branch in branches(command) for inner in branch.commands]
    if command.name == "run" and "every" in words:
        return [Command(word, command.origin) for word in words[words.index("every") + 2 :]]
    if command.name == "partition" and words[3:]:
        # LAMMPS takes the rest of the line as it was typed, from where that word first appears.
        return [Command(command.code[command.code.index(words[3]) :], command.origin)]
    return []


def walk(
    commands: Iterable[Command],
    read: Callable[[Path], list[Command] | None] = lambda _: None,
    seen: frozenset[str] = frozenset(),
) -> Iterator[Command | None]:
    """Each command, then those inside it and in the file that it names, in the order of the text.

    None stands for commands that only running can show. `read` gives None for an absent file.
    """
    for command in commands:
        yield command
        inner, file = inner_commands(command), command.word(1)
        yield from walk(inner, read, seen)
        if "$" in command.name or _may_hide_commands(command):
            yield None
        elif command.name in ("include", "jump") and file not in ("SELF", *seen):
            content = None if "$" in file else read(Path(file))
            yield from [None] if content is None else walk(content, read, seen | {file})


def _may_hide_commands(command: Command) -> bool:
    """A variable may hold several words, and so whole branches."""
    return command.name == "if" and command.has_variables and not branches(command)
