"""The laws, each in a folder of its own. `base` says what a law is, and this file lists the laws that exist."""

import importlib
from functools import cache
from typing import Any

from h2coord.laws.base import Law

# Each value of `exchange.law`, with the folder and the class that implement it.
LAWS = {
    "optimal": "predictor:PredictorLaw",
    "price": "price:PriceLaw",
    "naive": "baselines:NaiveLaw",
    "none": "baselines:NoControlLaw",
    "uncoordinated": "baselines:UncoordinatedLaw",
}
# The law that a scenario has unless it names another.
DEFAULT_LAW = "optimal"
# The same, for a fleet that is outside that law's theory because its plants come from parameters.
LAW_FOR_ANY_FLEET = "price"


def law_named(name: str, parameters: dict[str, Any] | None = None) -> Law:
    """Any name that is not listed is that of a user's class, which gets the parameters."""
    if name in LAWS:
        return _registered(name, LAWS[name])
    from h2coord.laws.user import UserLaw

    return UserLaw(name, parameters)


@cache
def _registered(name: str, home: str) -> Law:
    """Import a listed law and make its one instance. `home` is its entry in `LAWS`."""
    folder, _, class_name = home.partition(":")
    if not class_name:
        raise ValueError(f'LAWS["{name}"] is "{home}", and must have the form "folder:Class".')
    law: Law = getattr(importlib.import_module(f"{__name__}.{folder}"), class_name)(name)
    return law
