"""A mosaik world in which a second simulator plays back values, and a third records what the market gives."""

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd

SIMULATORS = {"Market": {"python": "voltshare.cosim:Simulator"}, "Script": {"python": "mosaik_worlds:Script"}}


class Script(mosaik_api_v3.Simulator):
    """Entity number i gives element i of each value in `by_step`, and appends what it receives to `received`."""

    def __init__(self):
        super().__init__({"type": "time-based"})

    def init(self, sid, time_resolution, step_size, by_step, received):
        self.step_size, self.by_step, self.received = step_size, by_step, received
        self.meta["models"] = {"Entity": {"public": True, "params": [], "attrs": [*by_step[0]], "any_inputs": True}}
        return self.meta

    def create(self, num, model):
        return [{"eid": str(index), "type": model} for index in range(num)]

    def step(self, time, inputs, max_advance):
        self.values = self.by_step[time // self.step_size]
        for entity in sorted(inputs, key=int):
            self.received.append({name: next(iter(sources.values())) for name, sources in inputs[entity].items()})
        return time + self.step_size

    def get_data(self, outputs):
        def value(name, index):
            return float(self.values[name][index]) if np.ndim(self.values[name]) else self.values[name]

        return {entity: {name: value(name, int(entity)) for name in names} for entity, names in outputs.items()}


def new_world(time_resolution=1.0):
    return mosaik.World(SIMULATORS, time_resolution=time_resolution, skip_greetings=True, configure_logging=False)


def start_script(world, step_size, by_step, count, received=None):
    return world.start("Script", step_size=step_size, by_step=by_step, received=received).Entity.create(count)


def run_in_mosaik(scenario, by_step, outputs=("cost",), **parameters):
    """Return what the prosumers give, as a row for each step and prosumer."""
    step_size, count, received = round(3600 * scenario.hours), len(scenario.prosumer_ids), []
    with new_world() as world:
        feeder = world.start("Market", scenario=scenario, **parameters).Feeder()
        sources, sinks = (start_script(world, step_size, by_step, count, received) for _ in range(2))
        for source, prosumer, sink in zip(sources, feeder.children, sinks, strict=True):
            world.connect(source, prosumer, *(name for name, values in by_step[0].items() if np.ndim(values)))
            world.connect(prosumer, sink, *outputs)
        world.connect(sources[0], feeder, *(name for name, values in by_step[0].items() if not np.ndim(values)))
        world.run(until=step_size * len(by_step), print_progress=False)
    return pd.DataFrame(received)
