"""What the operator decides besides prices: reactive support, the slack's voltage, and relief."""

from dataclasses import dataclass

from voltshare.arrays import Array


@dataclass(frozen=True, eq=False)
class Relief:
    """The solar that may be curtailed and the load that may be shed in one interval, by node.

    Both count as loss: waste = loss + curtailed + shed_weight * shed.
    """

    solar_kw: Array
    load_kva: Array  # shedding takes reactive load with it
    pro_rata: bool  # one share of curtailment for all that a slack bus feeds
    shed_weight: float


@dataclass(frozen=True, eq=False)
class Controls:
    """By node. The shares are of its solar and its load; `slack_pu` is that of the slack bus that feeds it."""

    support_kvar: Array
    curtailed_share: Array
    shed_share: Array
    slack_pu: Array
