"""Each solar inverter absorbs reactive power as its own voltage rises. How much curtailment does that save?"""

import numpy as np

import voltshare as vs

VOLTAGES_PU, SHARES = [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]  # the default curve of IEEE 1547, category B


class VoltVar(vs.ProsumerAgent):
    """It measures the last step's voltage, and moves half of the way to its curve, so that it does not oscillate."""

    setpoint_kvar = 0.0

    def observe(self):
        if self.v_pu is not None:  # there is none before the first step
            on_curve_kvar = self.solar_peak_kw * np.interp(self.v_pu, VOLTAGES_PU, SHARES)
            self.setpoint_kvar += 0.5 * (on_curve_kvar - self.setpoint_kvar)
        self.q_kvar = self.setpoint_kvar


# The bundled street lets the operator set the inverters' reactive power. Here only the agents do.
street = vs.load_scenario(
    "solar-street",
    {
        "design": "ns",
        "battery.policy": "idle",
        "market.inverter_power_factor": 1,
        "market.solar_scale": 0.7,
        "grid.v_max_pu": 1.03,
    },
)
results = {"Without control": vs.run(street), "With volt-var": vs.run(street, prosumer_class=VoltVar)}
for name, result in results.items():
    print(f"{name}: {result.summary['curtailed_kwh']:.0f} kWh curtailed, and {result.summary['loss_kwh']:.0f} kWh lost")
