"""At which network fee does sharing stop paying, within a market and across the feeder?"""

import voltshare as vs

fees = [0.0, 0.06, 0.12, 0.18, 0.22, 0.24, 0.26, 0.28, 0.3, 0.32]
street = {"time.interval_minutes": 120, "market.objective": "cost", "market.solar_scale": 0.3}
swept = {"design": ["ns", "ls", "gs"], "fees.shared_per_kwh": fees}
study = vs.sweep(vs.load_scenario("solar-street", street | {"fees.utility_per_kwh": 0.07, "sweep": swept}), "fees")

income = study.runs.pivot(index="fees.shared_per_kwh", columns="design", values="network_income")
print("The network's income\n", income.round(2))
study.plot("gain").savefig("network-fees.png")
