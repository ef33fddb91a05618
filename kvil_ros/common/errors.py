"""The exception that stands for a refusal, and what words it."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class KvilError(Exception):
    """Input that cannot be used. The message is one line that names the source and the cause."""


class NotReadyError(KvilError):
    """An input is missing that may still arrive, so it is worth asking again in a moment."""


@contextmanager
def without_warnings() -> Iterator[None]:
    """For a library's warnings, which a user could do nothing about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def unknown(kind: str, name: object, valid: Iterable[str]) -> KvilError:
    """The refusal of a name, with the nearest valid one or else all of them."""
    choices = sorted(valid)
    nearest = get_close_matches(str(name), choices, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"known: {', '.join(choices) or 'none'}"
    return KvilError(f"unknown {kind} {name!r}; {hint}")


@contextmanager
def concerning(source: object) -> Iterator[None]:
    """Put the name of `source` in front of the refusals and system errors raised inside."""
    try:
        yield
    except KvilError as error:
        if str(error).startswith(f"{source}: "):
            raise
        raise KvilError(f"{source}: {error}") from error
    except OSError as error:
        raise KvilError(f"{source}: {error.strerror or error}") from error
