"""The finished searches as frames, and each answer in words."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lvsim.harness.columns import beside_grid
from lvsim.solving.question import Question
from lvsim.solving.rounds import Series
from lvsim.solving.search import Answer, CrossingSearch, Measured

_MANY_LOST = 0.01  # of the replications at the answer
_LISTED = 6


def answer_frame(question: Question, every: list[Series]) -> pd.DataFrame:
    """A row for each search. A grid key keeps its name, as in a study's summary."""
    rows = []
    for series in every:
        search, answer = series.search, series.search.answer()
        failed = sum(each.failed for each in search.tried.values())
        columns = answer._asdict() | {"replications": search.spent, "failed": failed}
        columns["note"] = _note(question, search, answer)
        labels = _labels(question, series)
        rows.append(labels | {beside_grid(name, labels): each for name, each in columns.items()})
    return pd.DataFrame(rows)


def tried_frame(every: list[Series]) -> pd.DataFrame:
    """A row for each value that a search tried. `answer` is that search's row of the answers."""
    return pd.DataFrame(
        {"answer": at, "value": value, **measured._asdict()}
        for at, series in enumerate(every)
        for value, measured in sorted(series.search.tried.items())
    )


def is_doubtful(search: CrossingSearch) -> bool:
    """Whether the answer is not solved, or rests on a measure that leaves replications out."""
    answer = search.answer()
    return answer.status != "solved" or _lost_at(search, answer) is not None


def _lost_at(search: CrossingSearch, answer: Answer) -> tuple[float, Measured] | None:
    """The value nearest the answer and its measure, if many of its replications are left out."""
    if math.isnan(answer.value):
        return None
    value = min(search.usable, key=lambda each: abs(each - answer.value))
    there = search.tried[value]
    return (value, there) if there.failed >= _MANY_LOST * there.replications else None


def _labels(question: Question, series: Series) -> dict[str, Any]:
    cell = {key: value for key, value in series.cell.labels.items() if key != question.vary}
    return cell | {"method": series.method} | series.quantity


def _note(question: Question, search: CrossingSearch, answer: Answer) -> str:
    vary, measure = question.vary, question.measure
    note = _finding(question, search, answer)
    if answer.status == "failed":
        return note
    if lost := sorted(search.tried.keys() - search.usable):
        values = ", ".join(map(_text, lost))
        if len(lost) > _LISTED:
            values = f"{_text(lost[0])}, {_text(lost[-1])} and {len(lost) - 2} values between"
        note += f" There is no {measure} at {vary} = {values}."
    if any(search.tried[value].failed for value in search.usable):
        failed = sum(each.failed for each in search.tried.values())
        note += (
            f" {failed:,} of {search.spent:,} replications failed or lack what {measure} needs, "
            "and are left out."
        )
    if near := _lost_at(search, answer):
        value, there = near
        share = there.failed / there.replications
        note += f" At {vary} = {_text(value)} that is {share:.0%} of them."
        if measure == "rejection":
            note += f" If they do not reject, the rate there is {there.measure * (1 - share):.3g}."
    return note


def _finding(question: Question, search: CrossingSearch, answer: Answer) -> str:
    vary, measure, target = question.vary, question.measure, _text(question.target)
    if answer.status == "failed":
        return (
            f"The method gave {measure} at fewer than two values of {vary}. It may lack what that "
            "measure needs, or its fits may have failed; `lvsim status` lists any failures."
        )
    values, curve = search.usable, search.curve()
    brackets = curve.brackets()
    within = f"from {vary} = {_text(values[0])} to {_text(values[-1])}"
    if len(brackets) > 1:
        places = ", and ".join(
            f"between {_text(values[first])} and {_text(values[last])}" for first, last in brackets
        )
        return (
            f"{measure} is not monotone in {vary}: it crosses {target} {places}. "
            "Narrow the range to one of these."
        )
    if answer.status == "undecided" and curve.side.all():
        return (
            f"{measure} does not cross {target} {within}, but it may do so nearer to where the "
            "method fails. Allow more replications, or leave those values out of the range."
        )
    if answer.status == "undecided":
        return (
            f"After {search.spent:,} replications, {measure} cannot be told from {target} at "
            f"{np.sum(curve.side == 0)} of {len(values)} values {within}, and no crossing shows. "
            f"It may not depend on {vary}."
        )
    if not brackets:
        nearest = np.argmin(np.abs(curve.measure - curve.target))
        side = "above" if curve.side.sum() > 0 else "below"
        closest = f"it comes nearest at {_text(values[nearest])}, with {curve.measure[nearest]:.3g}"
        if answer.status == "out of range":
            return (
                f"The target is out of range: {measure} stays {side} {target} {within}; "
                f"{closest}. Try another range."
            )
        return (
            f"{measure} is not monotone in {vary}, and was not seen to cross {target} "
            f"{within}; {closest}. A narrower range would show whether it does so there."
        )
    first, last = brackets[0]
    verb = "rises" if (curve.side[last] or -curve.side[first]) > 0 else "falls"
    note = (
        f"{measure} {verb} to {target} at {vary} = {_text(answer.value)} "
        f"(95% interval: {_text(answer.lower)} to {_text(answer.upper)})."
    )
    if math.isinf(answer.upper - answer.lower):
        note += " The crossing may lie beyond the range; widen the range to close the interval."
    if answer.status == "not monotone":
        note += f" It is not monotone in {vary}, so it may cross again between the values tried."
    if answer.status == "imprecise":
        note += (
            f" That is wider than the tolerance after {search.spent:,} replications; allow more."
        )
    return note


def _text(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 or value % 1 == 0 else f"{value:.4g}"
