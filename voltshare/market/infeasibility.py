"""Diagnose an insecure step: find whether devices are the cause, and how much relief would make it secure."""

from dataclasses import replace
from typing import TYPE_CHECKING

from voltshare.market.methods import BEST_RESPONSE
from voltshare.market.outcome import Outcome

if TYPE_CHECKING:
    from voltshare.market.protocol import Interval

_DEVICES_ARE_THE_CAUSE = (
    "Devices are the cause: the step is secure when they are idle. Add a [relief] section to the scenario, so that "
    "the operator can dim them."
)
_RELIEF_PHRASES = {
    "curtailed_kw": "curtailing {:,.4g} kW of solar",
    "dimmed_kw": "dimming {:,.4g} kW of devices",
    "shed_kw": "shedding {:,.4g} kW of load",
}


def add_diagnosis(outcome: Outcome, interval: "Interval") -> Outcome:
    """Rerun an insecure step with idle devices and with relief, and add the findings to its notes and diagnosis."""
    options, diagnosis, notes = interval.options, outcome.clearing.diagnosis, []
    design = interval.design
    unpriced_violation = outcome.status == "violated" and design.optimises_controls and not design.sets_prices
    if not options.diagnose or (diagnosis is None and not unpriced_violation):
        return outcome
    findings: dict[str, object] = {}
    has_undimmed_devices = not options.dimming and interval.response.supply.has_active_devices
    if has_undimmed_devices and _is_secure_with_idle_devices(outcome, interval):
        findings["devices_are_the_cause"] = True
        notes.append(_DEVICES_ARE_THE_CAUSE)
    if diagnosis is not None and not options.has_relief and (relief_kw := _required_relief(interval)):
        findings["relief"] = relief_kw
        actions = " and ".join(_RELIEF_PHRASES[name].format(kw) for name, kw in relief_kw.items() if kw)
        notes.append(f"Relief would make the step secure, by {actions}. Add a [relief] section to the scenario.")
    clearing = replace(outcome.clearing, diagnosis=diagnosis and diagnosis | findings)
    return replace(outcome, clearing=clearing, notes=outcome.notes + notes)


def _coarse_run(interval: "Interval") -> Outcome:
    """Run the interval with a loose gap and few nodes, as only the status and the rough amount of relief matter."""
    options = replace(interval.options, diagnose=False, polish=False, gap=1e-2, node_limit=10)
    return replace(interval, options=options, method=BEST_RESPONSE).run(full_check=False)


def _is_secure_with_idle_devices(outcome: Outcome, interval: "Interval") -> bool:
    idle = _coarse_run(interval.with_idle_devices())
    return idle.clearing.status == "cleared" if outcome.status == "infeasible" else idle.status == "solved"


def _required_relief(interval: "Interval") -> dict[str, float] | None:
    options = replace(interval.options, curtailment="least", shedding=True, dimming=True)
    delivery = _coarse_run(replace(interval, options=options, actual=None)).delivery
    relief_kw = {name: float(getattr(delivery, name).sum()) for name in _RELIEF_PHRASES} if delivery else {}
    return relief_kw if any(relief_kw.values()) else None
