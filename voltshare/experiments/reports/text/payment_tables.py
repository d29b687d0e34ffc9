"""The tables of a comparison that show who pays, where each design's gain comes from, and which prosumers gain."""

from typing import NamedTuple

import pandas as pd

from voltshare.experiments.reports.labels import MISSING, comparison_money_unit, format_number, short_name
from voltshare.experiments.reports.text.summary_tables import sampled_differences_table
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance


class CaptionedTable(NamedTuple):
    """A text table with its title and caption. `name` is the stem of its LaTeX file."""

    name: str
    title: str
    table: pd.DataFrame
    caption: str


def payment_tables(comparison: ComparisonRecord) -> list[CaptionedTable]:
    """Return the tables that follow a comparison's main table, in the terminal, in a notebook and in the report."""
    unit = comparison_money_unit(comparison)
    winners = CaptionedTable(
        "winners",
        "Who gains and who pays",
        winners_table(comparison),
        f"The counts are of prosumers, and money is in {unit}. Where the market operator has a balance, a further "
        "column counts again with that balance passed on to all prosumers in equal parts.",
    )
    if not comparison.has_ledger:
        return [winners]
    by_equipment = CaptionedTable(
        "groups",
        "Who gains, by equipment",
        _groups_table(comparison),
        f"The mean saving of a prosumer against NS, in {unit}, before any cost of capital. Brackets count the "
        "prosumers that pay more than under NS.",
    )
    who_gains = [winners] if by_equipment.table.empty else [winners, by_equipment]
    payments = CaptionedTable(
        "payments",
        "Who pays the total cost",
        _payments_table(comparison),
        f"In {unit}. The columns before the total cost add up to it, and a negative payment is income. The network "
        "operator pays for losses and balancing, less its fees. Nobody pays for unserved or carried energy.",
    )
    gains = CaptionedTable(
        "gains",
        "Where the gain over NS comes from",
        _gain_table(comparison),
        f"In {unit}. The transfer is margin that the retailer loses on energy that never left the feeder. The "
        "physical saving comes from other flows.",
    )
    if comparison.differences.empty:
        return [payments, gains, *who_gains]
    differences = CaptionedTable(
        "differences",
        "Differences in the total cost",
        sampled_differences_table(comparison),
        f"In {unit}. All designs ran on the same days, so a difference is known better than the totals are.",
    )
    return [differences, payments, gains, *who_gains]


def _decimals(comparison: ComparisonRecord) -> int:
    turnover = comparison.table.turnover.max()
    return 6 if turnover < 0.1 else 4 if turnover < 10 else 2


def _money_cells(comparison: ComparisonRecord, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """Format amounts by design with the same decimals throughout, so that a reader can add them up."""
    cells = pd.DataFrame(columns).map(format_number, format_spec=f",.{_decimals(comparison)}f")
    return cells.rename(index=short_name).rename_axis("Design").reset_index()


def _payments_table(comparison: ComparisonRecord) -> pd.DataFrame:
    table, has_wear = comparison.table, comparison.scenario.config.battery.wear_per_kwh > 0

    def unless_zero(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        return {name: amounts for name, amounts in columns.items() if amounts.round(_decimals(comparison)).any()}

    columns = {
        "Prosumers": table.prosumer_cost,
        "Market operator": -table.operator_balance,
        "Network operator": -table.network_balance,
        **unless_zero({"Unserved": table.unserved_cost, "Carried": table.carried_cost}),
        "Total cost": table.total_cost,
        "Retailer gets": table.retailer_balance,
        **unless_zero({"Fuel and wear" if has_wear else "Fuel costs": table.fuel_cost}),
    }
    return _money_cells(comparison, columns)


def _gain_table(comparison: ComparisonRecord) -> pd.DataFrame:
    table = comparison.table.drop("ns")
    columns = {
        "Gain": table.physical_saving + table.transfer,
        "Physical saving": table.physical_saving,
        "Transfer from the retailer": table.transfer,
    }
    return _money_cells(comparison, columns)


def _groups_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the mean saving by design and equipment. It is empty if all prosumers have the same kind."""
    groups, cells = comparison.groups, dict[str, dict[str, str]]()
    for row in groups[groups.label != "ns"].itertuples() if groups.group.nunique() > 1 else ():
        saving = format_number(row.gain_per_prosumer, f",.{_decimals(comparison)}f")
        column = cells.setdefault(f"{str(row.group).capitalize()}: {row.prosumers:,}", {})
        column[short_name(str(row.label))] = saving + f" ({row.worse_off:,} lose)" * bool(row.worse_off)
    return pd.DataFrame(cells).rename_axis("Design").reset_index()


def has_operator_balance(comparison: ComparisonRecord) -> pd.Series:
    """Return, by label, whether the market operator gains or loses more than the solver's tolerance could explain."""
    table = comparison.table
    return table.operator_balance.abs() > relative_tolerance(comparison.scenario) * table.turnover


def winners_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return, for each design, how many prosumers pay less and how many pay more than under NS and under LS."""
    counts = comparison.regions.groupby("label", sort=False).sum(numeric_only=True)
    by_design = comparison.prosumers.groupby("label", sort=False)
    shows_balance = comparison.has_ledger and has_operator_balance(comparison).any()
    rows = []
    for label in counts.index.drop("ns", errors="ignore"):
        row, count, prosumers = {"Design": short_name(label)}, counts.loc[label], by_design.get_group(label)
        for reference, column, suffix in (("NS", "gain", ""), ("LS", "gain_vs_ls", "_than_ls")):
            gains, better, worse = prosumers[column], count[f"better_off{suffix}"], count[f"worse_off{suffix}"]
            is_comparable = gains.notna().all() and label != reference.lower()
            cells = {
                f"Pay less than under {reference}": f"{better:,.0f} of {len(gains):,}",
                f"Pay more than under {reference}": f"{worse:,.0f}" + f", by up to {-gains.min():.3g}" * bool(worse),
            }
            if reference == "NS" and shows_balance:
                cells["After the operator's balance"] = (
                    f"{count.better_off_after_balance:,.0f} less, {count.worse_off_after_balance:,.0f} more"
                )
            row |= cells if is_comparable else dict.fromkeys(cells, MISSING)
        rows.append(row)
    return pd.DataFrame(rows)
