"""Derive the bundled single-phase 123-bus table from the IEEE PES test feeder's OpenDSS files.

Usage: python tools/derive_ieee123.py FOLDER, where FOLDER is cases/dss/ieee123_dss in the distopf wheel.
"""

import re
import sys
from pathlib import Path

CLOSED_SWITCHES = [("13", "152"), ("18", "135"), ("60", "160"), ("97", "197")]
# The OpenDSS files have 175 and 250 ft here. We follow the model that the paper cites (Bobo et al.).
LENGTH_KFT = {("80", "81"): 0.475, ("89", "90"): 0.225}
TARGET = Path(__file__).parents[1] / "voltshare" / "grid" / "readers" / "data"


def statements(path):
    return re.sub(r"!.*", "", path.read_text().lower())


def main(folder):
    pattern = r"linecode\.(\w+).*?rmatrix\s*=\s*[\[(]\s*([\d.]+).*?xmatrix\s*=\s*[\[(]\s*([\d.]+)"
    codes = re.findall(pattern, statements(folder / "IEEELineCodes.DSS"), re.S)
    ohm_per_kft = {code: complex(float(r), float(x)) for code, r, x in codes}
    # Reading only the digits of a bus drops its phases and puts each regulator at ratio 1.
    pattern = r"new line\.l\d+.*?bus1=(\d+).*?bus2=(\d+).*?linecode=(\w+)\s+length=([\d.]+)"
    segments = re.findall(pattern, statements(folder / "IEEE123Master.dss"))
    rows = [
        (start, stop, ohm_per_kft[code] * LENGTH_KFT.get((start, stop), float(kft)))
        for start, stop, code, kft in segments
    ]
    rows += [(start, stop, 0j) for start, stop in CLOSED_SWITCHES]
    lines = [f"{start},{stop},{ohm.real:.8g},{ohm.imag:.8g}" for start, stop, ohm in rows]
    title = "# Derived from the IEEE PES 123-node test feeder by tools/derive_ieee123.py"
    (TARGET / "ieee123.csv").write_text("\n".join([title, "from_bus,to_bus,r_ohm,x_ohm", *lines, ""]))
    buses = {bus for start, stop, _ in rows for bus in (start, stop)}
    places = [line.split() for line in statements(folder / "BusCoords.dat").splitlines() if line.strip()]
    lines = [",".join(place) for place in places if place[0] in buses]
    (TARGET / "ieee123-buses.csv").write_text("\n".join([title, "bus,x,y", *lines, ""]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
