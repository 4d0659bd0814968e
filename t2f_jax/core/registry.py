"""A table whose lines are imported when first used, so that listing its names costs nothing."""

import pkgutil
from collections import UserDict
from typing import Generic, TypeVar

Entry = TypeVar("Entry")


class Registry(UserDict, Generic[Entry]):
    """From a name to an entry, which may be given as "module:attribute"."""

    def __getitem__(self, name: str) -> Entry:
        entry = self.data[name]
        return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
