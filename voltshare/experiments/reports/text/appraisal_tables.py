"""The tables of an appraisal, as text: the adopters' returns, the others' bills, and who pays for the savings."""

from typing import Any

import numpy as np
import pandas as pd

from voltshare.experiments.reports.labels import duration_text, format_number, short_name, surcharge_label
from voltshare.experiments.reports.text.summary_tables import format_with_interval
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.experiments.studies.capital_costs import NOTHING
from voltshare.scenarios.participants.equipment import BATTERY, BOTH, SOLAR
from voltshare.scenarios.scenario import Scenario

# The name of each kind of investment, by what is adopted and by what its owner then has.
INVESTMENTS = {
    (SOLAR, SOLAR): "Solar",
    (SOLAR, BOTH): "Solar, beside a battery",
    (BOTH, BOTH): "Solar and a battery",
    (BATTERY, BOTH): "A battery, beside solar",
    (BATTERY, BATTERY): "A battery, without solar",
}
LONGEST_PAYBACK_YEARS = 100


def format_payback(row: Any) -> str:
    """Format a payback in years, with its interval if the appraisal has any."""

    def years(value: float) -> str:
        if value > LONGEST_PAYBACK_YEARS:
            return "never" if np.isinf(value) else f"over {LONGEST_PAYBACK_YEARS}"
        return format_number(value, ".1f")

    low, high = (row.get(f"payback_years_{end}", np.nan) for end in ("low", "high"))
    return years(row["payback_years"]) + f" ({years(low)} to {years(high)})" * bool(low <= LONGEST_PAYBACK_YEARS)


def format_count(count: float) -> str:
    """Format a number of prosumers, which may be a mean over the draws."""
    return f"{count:,.1f}".removesuffix(".0")


def all_tables(appraisal: AppraisalRecord) -> list[CaptionedTable]:
    """Return the tables of an appraisal, for the terminal, a notebook and the report."""
    if appraisal.table.empty:
        return []
    unit, brackets = _unit(appraisal), _brackets(appraisal)
    return [
        adopters_table(appraisal),
        CaptionedTable(
            "others",
            "What it does to the others",
            _others_table(appraisal),
            f"The mean saving of a prosumer that adopts nothing, in {unit}. If negative, it pays more.{brackets}",
            label_columns=2,
        ),
        CaptionedTable(
            "parties",
            "Who pays for the adopters' saving",
            _parties_table(appraisal),
            f"What each party gains by the adoption, in {unit}. The four add up to the fall in the total cost. An "
            f"operator's loss is paid by somebody outside this study.{brackets}",
        ),
    ]


def _unit(appraisal: AppraisalRecord) -> str:
    return f"{appraisal.scenario.config.market.currency_name} per year"


def _brackets(appraisal: AppraisalRecord) -> str:
    brackets = " Brackets hold 95% confidence intervals." * ("yearly_saving_low" in appraisal.table)
    return brackets + basis_of_savings(appraisal.scenario)


def period_text(scenario: Scenario) -> str:
    """Return the length of the run in words, such as "one year" or "14 days"."""
    text = duration_text(scenario.steps * scenario.hours)
    return text if text[0].isdigit() else f"one {text}"


def basis_of_savings(scenario: Scenario) -> str:
    """Return the sentence of a caption that says from which period the yearly savings come."""
    sample = f"a sample of {len(scenario.day_sample.days):,} days from " if scenario.day_sample else ""
    return f" Yearly savings are based on {sample}a period of {period_text(scenario)}."


def adopters_table(appraisal: AppraisalRecord) -> CaptionedTable:
    """Return the mean capital, saving, payback and gain of each kind of investment under each design."""
    groups, rows = appraisal.groups.to_dict("records"), []
    for kind, name in INVESTMENTS.items():
        for group in (group for group in groups if (group["adopted"], group["group"]) == kind):
            row = {
                "Investment": name,
                "Design": short_name(group["design"]),
                "Capital": format_number(group["capital_cost"], ",.0f"),
                "Saving": format_with_interval(group, "yearly_saving", ",.0f"),
            }
            if "saving_over_ns" in group and len(appraisal.table) > 1:
                over_ns = format_with_interval(group, "saving_over_ns", ",.0f")
                row["More than under NS"] = "" if group["design"] == "ns" else over_ns
            row["Payback (years)"] = format_payback(group)
            row["Gain"] = format_with_interval(group, "yearly_gain", ",.0f")
            rows.append(
                row
                | {"Adopters that gain": f"{format_count(group['better_off'])} of {format_count(group['prosumers'])}"}
            )
    caption = (
        f"The figures are means over the adopters. The saving and the gain are in {_unit(appraisal)}, and the gain is "
        f"the saving less the capital's annuity.{_brackets(appraisal)}"
    )
    return CaptionedTable("adopters", "What an adopter gets", pd.DataFrame(rows), caption, label_columns=2)


def _others_table(appraisal: AppraisalRecord) -> pd.DataFrame:
    others = appraisal.groups[appraisal.groups.adopted == NOTHING].sort_values("group", kind="stable")
    return pd.DataFrame(
        {
            "They have": group["group"].capitalize(),
            "Design": short_name(group["design"]),
            "Prosumers": format_count(group["prosumers"]),
            "Saving": format_with_interval(group, "yearly_saving", ",.2f"),
            "Pay less": format_count(group["better_off"]),
            "Pay more": format_count(group["worse_off"]),
        }
        for group in others.to_dict("records")
    )


def _parties_table(appraisal: AppraisalRecord) -> pd.DataFrame:
    parties = {
        "Adopters": "yearly_saving",
        "Other prosumers": "others_saving",
        "Market operator": "operator_gain",
        "Network operator": "network_gain",
        "Fall in the total cost": "total_saving",
        "Annuity of the capital": "annuity",
    }
    by_design = {}
    for design, row in appraisal.table.iterrows():
        cells = by_design[short_name(str(design))] = {
            party: format_with_interval(row, name, ",.0f") for party, name in parties.items()
        }
        if "surcharge" in row:
            cells[surcharge_label(appraisal.scenario)] = format_number(row.surcharge, ",.4g")
    return pd.DataFrame(by_design).rename_axis("Party").reset_index()
