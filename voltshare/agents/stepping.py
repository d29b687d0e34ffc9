"""Take a run through its steps, with the built-in agents or with a user's.

The built-in agents have no state of their own and bid truthfully. Their steps are therefore computed on arrays, in
batches where possible. A user's agents take every step in a `MarketModel`. Both ways use the same pipeline.
"""

from collections.abc import Iterator
from typing import Any

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.model import MarketModel
from voltshare.pipeline.batch_stepping import CompletedSteps, run_in_batches
from voltshare.pipeline.stages import CheckSettings, MarketPipeline
from voltshare.pipeline.step_inputs import Changes
from voltshare.scenarios.scenario import Scenario


def run_steps(
    pipeline: MarketPipeline, agents: AgentClasses, steps: range, learnt: dict[str, Any] | None = None
) -> Iterator[CompletedSteps]:
    """Run these steps under the pipeline's design, and yield progress reports with their records."""
    if not agents.custom:
        yield from run_in_batches(pipeline, steps)
        return
    model = MarketModel(pipeline.scenario.without_sample(), **agents.custom, learnt=learnt, keep_history=False)
    model.logs_notes = False  # the caller's result shows them
    model.restart(pipeline, steps.start)
    for step in steps:
        model.step()
        yield CompletedSteps(step + 1, model.latest)


def changes_by_agents(
    scenario: Scenario, agents: AgentClasses, design: str = "ns", steps: range | None = None
) -> Iterator[Changes]:
    """Yield what a user's agents set in each step under a design. A benchmark has no bills for them to react to."""
    pipeline = MarketPipeline(scenario.under_design(design), CheckSettings(diagnose=False, uses_runpp=False))
    if steps and steps.start:
        pipeline.device_fleet.skip_to(steps.start)
    for completed in run_steps(pipeline, agents, steps or range(scenario.steps)):
        assert completed.single
        yield completed.single.inputs.changes
