"""The optional dependencies, each of which an extra of the package installs."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(extra: str) -> Iterator[None]:
    """If an import inside finds no module, its error names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        error.msg += f". Install it with: pip install 'abft[{extra}]'"
        raise
