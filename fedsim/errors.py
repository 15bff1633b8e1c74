"""The errors that a command shows as a short message, without a traceback."""

import difflib
import importlib.util
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class FedsimError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(FedsimError, ValueError):
    """An argument, setting or file that cannot be used."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest spelling."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(choices)}.")


def require_extra(what: str, *modules: str, extra: str = "hf") -> None:
    """Refuse `what` unless the `modules`, which come with that optional `extra`, are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            cure = f'Run `pip install ".[{extra}]"` in the fedsim folder.'
            raise InputError(f"{what} needs {module}. {cure}")


@contextmanager
def refusing(problem: str, cure: str) -> Iterator[None]:
    """Around a parser or a library, which raises many kinds of error for one bad input."""
    try:
        yield
    except (FedsimError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()[:40])
        raise InputError(f"{problem} ({cause}). {cure}") from error


@contextmanager
def own_code(what: str, cure: str) -> Iterator[None]:
    """Turn an exception in the user's own code into an error that says where it was raised."""
    try:
        yield
    except (FedsimError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{what}: {located(error)}. {cure}") from error


def located(error: BaseException) -> str:
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
