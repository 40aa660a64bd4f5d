"""Short signatures for `help`. Spelt out, one `ArrayLike` takes hundreds of characters."""

import inspect
from typing import Any


def shorten_signature(public: Any) -> None:
    """That of a function, or those of a class's methods. `__annotations__` stays as it is."""
    if inspect.isclass(public):
        for _, method in inspect.getmembers(public, inspect.isfunction):
            if method.__module__.startswith(f"{__package__}."):
                shorten_signature(method)
        return
    whole = inspect.signature(public)
    bare = [each.replace(annotation=each.empty) for each in whole.parameters.values()]
    public.__signature__ = inspect.Signature(bare)
