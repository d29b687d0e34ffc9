"""Couple the market to a second simulator by mosaik: houses whose heat pumps follow the price. It needs `mosaik`.

The houses send their load to the market. The market sends its sharing price back, which they see one step later.
"""

import mosaik
import mosaik_api_v3

STEP_S, DAY_S = 1800, 86_400


class Houses(mosaik_api_v3.Simulator):
    """Each house is one heat store that leaks to the outside. Its thermostat is set higher while energy is cheap."""

    def __init__(self):
        attributes = ["sharing_price", "cost", "load_kw", "indoor_c"]
        super().__init__(
            {"type": "time-based", "models": {"House": {"public": True, "params": [], "attrs": attributes}}}
        )

    def init(self, sid, time_resolution, cheap_below, bills):
        self.cheap_below, self.bills = cheap_below, bills
        return self.meta

    def create(self, num, model):
        self.houses = {str(number): {"indoor_c": 19.5 + number / num} for number in range(num)}
        return [{"eid": eid, "type": model} for eid in self.houses]

    def step(self, time, inputs, max_advance):
        for eid, house in self.houses.items():
            (price,), (cost,) = (inputs[eid][name].values() for name in ("sharing_price", "cost"))
            self.bills.append(cost)
            setpoint_c = 22 if price < self.cheap_below else 20
            heat_pump_kw = min(max(setpoint_c - house["indoor_c"], 0) * 4, 2)
            # It gives 3 kW of heat for each kW. The house stores 6 kWh per degree, and it is 10 degrees outside.
            house["indoor_c"] += (3 * heat_pump_kw - 0.2 * (house["indoor_c"] - 10)) * STEP_S / 3600 / 6
            house["load_kw"] = 0.4 + heat_pump_kw
        return time + STEP_S

    def get_data(self, outputs):
        return {eid: {name: self.houses[eid][name] for name in names} for eid, names in outputs.items()}


def bills_of_a_day(cheap_below):
    simulators = {"Market": {"python": "voltshare.cosim:Simulator"}, "Houses": {"python": f"{__name__}:Houses"}}
    overrides, bills = {"time.interval_minutes": STEP_S / 60, "battery.policy": "idle"}, []
    with mosaik.World(simulators, skip_greetings=True, configure_logging=False) as world:
        feeder = world.start("Market", scenario="solar-street", overrides=overrides).Feeder()
        houses = world.start("Houses", cheap_below=cheap_below, bills=bills).House.create(len(feeder.children))
        for house, prosumer in zip(houses, feeder.children, strict=True):
            world.connect(house, prosumer, "load_kw")
            before_start = {"sharing_price": 1.0, "cost": 0.0}
            world.connect(prosumer, house, *before_start, time_shifted=True, initial_data=before_start)
        world.run(until=DAY_S + 1, print_progress=False)  # the last step's bills arrive at midnight
    return sum(bills)


if __name__ == "__main__":
    plain, following = bills_of_a_day(cheap_below=0), bills_of_a_day(cheap_below=0.15)
    print(f"The day's bills are {plain:.2f} with plain thermostats, and {following:.2f} when they follow the price.")
