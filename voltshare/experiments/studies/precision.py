"""Judge whether a study has enough Monte Carlo draws, by how many each of its usual questions would need.

The half-width of a mean's interval falls with the square root of the number of draws. Each target is a convention: a
difference's sign, a mean to within a tenth, and a probability to within five points.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from voltshare.experiments.studies.study_record import StudyRecord

_MEAN_SHARE, _PROBABILITY_POINTS, _NORMAL_QUANTILE = 0.1, 0.05, 1.96
_FEWEST_DRAWS = 5  # are added to what the spread calls for, as fewer say little about the spread itself
_DRAWS_TO_SHOW_RARITY = 72  # with no event in so many draws, the interval ends below 5%
PROBABILITIES = {"p_violation": "a voltage violation", "p_overload": "an overload", "p_curtailment": "curtailment"}


class Question(NamedTuple):
    """A question with the row of the study's tables that answers it least precisely."""

    text: str
    row: dict[str, Any]
    column: str
    draws: int  # that the answer rests on
    draws_needed: float

    @property
    def is_answered(self) -> bool:
        """Whether there were enough draws."""
        return self.draws >= self.draws_needed


def solver_noise(study: StudyRecord) -> float:
    """Return the largest difference in cost that may be due to the solver alone."""
    return min(study.inputs["solver"]["gap"], 1e-3) * study.runs[study.ranking_metric].abs().median()


def usual_questions(study: StudyRecord) -> list[Question]:
    """Return each of the usual questions that applies to a study, for the case or the pair that needs most draws."""
    hardest: dict[str, Question] = {}
    for question in (*_questions_on_means(study), *_questions_on_probabilities(study)):
        if question.draws > 1 and question.draws_needed > getattr(hardest.get(question.text), "draws_needed", 0):
            hardest[question.text] = question
    return list(hardest.values())


def _questions_on_means(study: StudyRecord) -> Iterator[Question]:
    metric = study.ranking_metric
    for row in study.differences.to_dict("records"):
        if row["metric"] == metric and abs(row["mean"]) > solver_noise(study):
            yield _on_mean("Which of two designs costs less", row, row["pairs"], share=1.0)
    texts = {"unused_solar_kwh": "Mean curtailment, to within 10%"}
    texts |= {metric: "Mean cost, to within 10%"} if study.differences.empty else {}
    for row in study.statistics.to_dict("records"):
        if row["metric"] in texts and abs(row["mean"]) > 0:
            yield _on_mean(texts[row["metric"]], row, row["used"], _MEAN_SHARE)


def _on_mean(text: str, row: dict[str, Any], draws: int, share: float) -> Question:
    ratio = np.nan_to_num((row["mean_high"] - row["mean"]) / (share * abs(row["mean"])))
    return Question(text, row, "mean", draws, _FEWEST_DRAWS + draws * ratio**2)


def _questions_on_probabilities(study: StudyRecord) -> Iterator[Question]:
    if study.is_on_sampled_days:
        return  # more draws would not show the days that are not run
    for row in study.outcomes.to_dict("records"):
        for column, event in PROBABILITIES.items():
            if not np.isnan(share := row[column]):
                needed = max((_NORMAL_QUANTILE / _PROBABILITY_POINTS) ** 2 * share * (1 - share), _DRAWS_TO_SHOW_RARITY)
                text = f"Chance of {event}, to within 5 points"
                yield Question(text, row, column, row["solved"] + row["violated"], needed)
