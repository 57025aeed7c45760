"""Typed records that are still dictionaries, so that item access, `json.dumps` and pandas all work on them."""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform, get_args, get_origin, get_type_hints

import numpy as np

from h2coord.common.arrays import Floats


@dataclass_transform(kw_only_default=True, eq_default=False)
class FieldDict(dict[str, Any]):
    """A subclass annotates its keys, and each is also an attribute.

    A key that defaults to None may be absent, as in a result of an earlier release. Its attribute is then None.
    """

    _optional: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        optional_keys = {name for name in cls.__annotations__ if name in vars(cls) and vars(cls)[name] is None}
        cls._optional |= optional_keys  # A new set for this class, so the base class keeps its own.
        for name in optional_keys:  # Otherwise the class's None would hide the instance's value.
            delattr(cls, name)

    @classmethod
    def of(cls, items: Mapping[str, Any]) -> Self:
        """Make a record from plain data, such as JSON. Inner dictionaries and lists become what is annotated."""
        types = _annotations(cls)
        return cls(**{key: _as_annotated(value, types.get(key)) for key, value in items.items()})

    if not TYPE_CHECKING:  # Hidden, so that a misspelt attribute is a type error.

        def __getattr__(self, name: str) -> Any:
            if name in self or name in self._optional:
                return self.get(name)
            raise AttributeError(f"there is no {name!r}, only: {', '.join(self)}")

    def __dir__(self) -> list[str]:
        """List the keys and a subclass's public names, for completion. The methods of `dict` are left out."""
        public = [name for name in dir(type(self)) if not name.startswith("_")]
        return [*self, *(name for name in public if not hasattr(FieldDict, name))]


@cache
def _annotations(record_type: type) -> dict[str, Any]:
    return get_type_hints(record_type)


def _as_annotated(value: Any, annotation: Any) -> Any:
    """Convert plain data to the annotated type, if that is a record, a list or an array."""
    if isinstance(value, int | float | str | None):  # Most values are, and looking into the annotation is slow.
        return value
    options = get_args(annotation)
    if len(options) == 2 and type(None) in options:  # X | None
        annotation = options[0]

    if isinstance(value, Mapping):
        is_record = isinstance(annotation, type) and issubclass(annotation, FieldDict)
        record_type = annotation if is_record else FieldDict
        return value if isinstance(value, record_type) else record_type.of(value)
    if isinstance(value, list) and get_origin(annotation) is list:
        return [_as_annotated(item, get_args(annotation)[0]) for item in value]
    if isinstance(value, list) and annotation == Floats:
        return np.array(value, float)
    return value
