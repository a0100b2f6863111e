"""What is done to every command's arguments before it runs."""

import functools
from collections.abc import Callable
from typing import Any


def checked(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        if arguments.get("json"):
            from pchem_jax.files.writing import check_json

            check_json(arguments["json"])
        command(**arguments)

    return wrapped
