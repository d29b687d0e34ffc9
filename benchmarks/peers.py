"""Time the power flows alone of a SimBench feeder's profiles, in pandapower and in power-grid-model."""

import logging
import warnings

import numpy as np
import pandapower as pp
import pandapower.timeseries as timeseries
import simbench
from timing import seconds

SIGNS = {"load": 1, "sgen": -1, "storage": 1}  # of each table's power, as a load


def with_profiles(code):
    net = simbench.get_simbench_net(code)
    return net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)


def pandapower_s(code, steps, numba=False):
    """The time of `run_timeseries`, after any compiling. The writer logs its default columns, and writes no file."""
    net, profiles = with_profiles(code)
    simbench.apply_const_controllers(net, profiles)
    logging.getLogger("pandapower").setLevel(logging.CRITICAL)

    def run(wanted):
        timeseries.OutputWriter(net, wanted, output_path=None)
        return seconds(lambda: timeseries.run_timeseries(net, wanted, verbose=False, numba=numba))

    with warnings.catch_warnings(action="ignore"):
        run(steps[:2])
        return run(steps)


def power_grid_model_s(code, steps):
    """The time of one batch of Newton-Raphson power flows on one thread. Its last step must agree with pandapower."""
    from power_grid_model import PowerGridModel, initialize_array
    from power_grid_model_io.converters import PandaPowerConverter

    net, profiles = with_profiles(code)
    load_mva = np.zeros((len(steps), len(net.bus)), complex)
    for (table, column), values in profiles.items():
        if table in SIGNS:
            power = SIGNS[table] * values.loc[steps].to_numpy() * (1j if column == "q_mvar" else 1)
            np.add.at(load_mva.T, net.bus.index.get_indexer(net[table].bus), power.T)
    for table in SIGNS:
        net[table] = net[table].iloc[:0]
    pp.create_loads(net, net.bus.index, p_mw=load_mva[-1].real, q_mvar=load_mva[-1].imag)
    net.ext_grid["s_sc_max_mva"], net.trafo["vector_group"] = 1e9, "Dyn"  # an ideal source, as in pandapower
    net.trafo["tap_pos"] = net.trafo.tap_neutral  # SimBench's taps have no effect in pandapower
    with warnings.catch_warnings(action="ignore"):
        data, _ = PandaPowerConverter().load_input_data(net)
    update = initialize_array("update", "sym_load", load_mva.shape)
    update["id"] = data["sym_load"]["id"][: len(net.bus)]  # the converter lists the loads of constant power first
    update["p_specified"], update["q_specified"] = 1e6 * load_mva.real, 1e6 * load_mva.imag
    model, results = PowerGridModel(data), []
    elapsed_s = seconds(lambda: results.append(model.calculate_power_flow(update_data={"sym_load": update})))
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(results[0]["node"]["u_pu"][-1], net.res_bus.vm_pu, atol=1e-4)
    return elapsed_s
