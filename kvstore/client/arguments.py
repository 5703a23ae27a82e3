"""Checks of what a program passes to a client, where a mistake would otherwise show late or not at all."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def check_function(function: object, what: str) -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, not {type(function).__name__}")


def warns_of_a_lone_bound(method: F) -> F:
    """`delete_range("user/")` reads as if it took a prefix, and goes on to the last key."""

    def check(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
        if len(arguments) == 2 and arguments[1] and not {"end", "prefix"} & options.keys():
            name, bound = method.__name__, repr(arguments[1])[:60]
            warnings.warn(
                f"{name}({bound}) covers every key from there to the end of the store: write prefix={bound} "
                f"for the keys that begin with it, or start={bound} if you mean that",
                stacklevel=3,
            )

    @functools.wraps(method)
    def blocking(*arguments: Any, **options: Any) -> Any:
        check(arguments, options)
        return method(*arguments, **options)

    @functools.wraps(method)
    async def awaited(*arguments: Any, **options: Any) -> Any:
        check(arguments, options)
        return await method(*arguments, **options)

    return cast(F, awaited if inspect.iscoroutinefunction(method) else blocking)
