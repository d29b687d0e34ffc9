"""The main finding and the table of a search for the hosting capacity."""

from voltshare.errors import how_many
from voltshare.experiments.reports.labels import format_number, join_with_and, short_name
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.hosting_record import HostingRecord

_KW_FORMAT = ",.1f"


def capacity_finding(hosting: HostingRecord) -> str:
    """Return the sentences that state each design's hosting capacity, and the solar that is installed today."""
    table, existing_kw = hosting.table, hosting.scenario.solar_size_kw.sum()
    by_design = [
        f"{format_number(kw, _KW_FORMAT)} kW under {short_name(design)}" for design, kw in table.median_kw.items()
    ]
    draws = f", as the median of {how_many(table.draws.iloc[0], 'draw')}" if table.draws.iloc[0] > 1 else ""
    return (
        f"With at most {100 * hosting.curtailed_share:g}% of the solar energy curtailed, the hosting capacity is "
        f"{join_with_and(by_design, 20)}{draws}. The feeder now has {format_number(existing_kw, _KW_FORMAT)} "
        "kW of solar."
    )


def capacity_table(hosting: HostingRecord) -> CaptionedTable:
    """Return a text table of each design's median, lowest and highest hosting capacity over the draws."""
    names = {"median_kw": "Median (kW)", "least_kw": "Lowest (kW)", "most_kw": "Highest (kW)"}
    cells = (
        hosting.table[list(names)].map(lambda kw: format_number(kw, _KW_FORMAT)).rename(columns=names, index=short_name)
    )
    table = cells.assign(Draws=hosting.table.draws.astype(str).to_numpy()).rename_axis("Design").reset_index()
    caption = (
        "The capacity is the prosumers' total installed solar, found to within 2% or one adopter. Those without solar "
        "adopt it in a random order, which is the same for every design. Once all have it, every installation grows."
    )
    return CaptionedTable("capacity", "Hosting capacity", table, caption)
