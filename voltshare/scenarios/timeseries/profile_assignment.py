"""Assign each prosumer the profile that it follows, for its load or for its solar."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import how_many
from voltshare.scenarios.timeseries.profiles import Profile

_SIMBENCH_DEFAULTS = {"load": "H0-A", "solar": "PV3"}
_SIMBENCH_HOUSEHOLDS = '["H0-A", "H0-B", "H0-C", "H0-G", "H0-L"]'


@dataclass(frozen=True, eq=False)
class ProfileAssignment:
    """The load or the solar profile of each prosumer. The one named `load` or `solar` serves those who name none."""

    kind: str  # "load" or "solar"
    names: list[str]
    name_index: Array  # each prosumer's position in `names`, or one for all

    @classmethod
    def from_names(
        cls, kind: str, by_prosumer: Array | None, default: str | list[str] | None, count: int
    ) -> "ProfileAssignment":
        """Build the assignment from the profile names of `count` prosumers.

        Those who name none take `default`, or each of a list in turn. Without a default they take `kind`.
        """
        defaults = default if isinstance(default, list) else [default or kind]
        if by_prosumer is None and len(defaults) == 1:
            return cls(kind, defaults, np.zeros(1, dtype=int))
        chosen = np.full(count, "", object) if by_prosumer is None else by_prosumer.copy()
        is_blank = chosen == ""
        chosen[is_blank] = np.resize(np.array(defaults, object), is_blank.sum())
        names, name_index = np.unique(chosen, return_inverse=True)
        return cls(kind, list(names), name_index)

    @property
    def uses_default(self) -> bool:
        """Whether any prosumer follows the profile that is named `load` or `solar`."""
        return self.kind in self.names

    def simbench_names(self, user_columns: Collection[str]) -> list[str]:
        """Return SimBench's names for the profiles that the user's tables do not give."""
        return [self._simbench_name(name) for name in self.names if name not in user_columns]

    def factors(self, name: str, columns: Mapping[str, Array]) -> Array | None:
        """Return a profile's factors by step, from the user's tables or else from SimBench, or None."""
        if name in columns:
            return columns[name]
        from_simbench = columns.get(f"{self.kind}:{self._simbench_name(name)}")
        return None if from_simbench is None else from_simbench.clip(0)

    def profile(self, columns: Mapping[str, Array], steps: int) -> Profile:
        """Return the prosumers' `Profile`. A prosumer without factors keeps its nominal value in every step."""
        factors = [self.factors(name, columns) for name in self.names]
        return Profile(
            np.column_stack([np.ones(steps) if values is None else values for values in factors]), self.name_index
        )

    def _simbench_name(self, name: str) -> str:
        return _SIMBENCH_DEFAULTS[self.kind] if name == self.kind else name


def default_load_notes(stated_kw: Array, factors: Array) -> list[str]:
    """Return a note on the loads of these stated powers, which follow SimBench's default profile for want of another.

    A grid's stated load is often a mean or a snapshot. Taken as the year's peak, it gives far too little energy.
    """
    if not len(stated_kw := stated_kw[stated_kw > 0]):
        return []
    return [
        f"SimBench's profile {_SIMBENCH_DEFAULTS['load']} is taken for {how_many(len(stated_kw), 'load')} without one. "
        "It treats the stated power as the peak of the year, so in this run the mean load uses "
        f"{24 * stated_kw.mean() * factors.mean():,.3g} kWh a day, and all peak at once. market.load_scale sets their "
        f"level, and time.load_profile = {_SIMBENCH_HOUSEHOLDS} gives them different profiles."
    ]
