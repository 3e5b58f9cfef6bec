"""How good the map is on a record, by hiding readings from both the fit and the filter.

In each fold a share of the nodes is *left out* from the start, which tests the map where no sensor
is. Another share falls *silent* for the end of the record, which tests what it remembers of places.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fieldfleet.arrays import Bools, Floats, Ints
from fieldfleet.engine.bystanders import Bystander, Bystanders, before_any_reading
from fieldfleet.engine.casebook import Casebook
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.errors import InputError
from fieldfleet.learning.folds import LATER, units_of
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.simple_methods import SimpleMethods
from fieldfleet.learning.validation import Z90
from fieldfleet.model.field import FieldModel
from fieldfleet.model.readings import Readings, steps_of

OURS = "fieldfleet"
_MUCH_FURTHER = 2
_FEWEST_STEPS_TO_FALL_SILENT = 10


class Answers(NamedTuple):
    """A row for each hidden reading."""

    node: NDArray[np.object_]
    x: Floats
    y: Floats
    value: Floats
    score: Floats  # our error over the standard deviation that we claimed for a reading
    guesses: dict[str, Floats]  # by method

    @classmethod
    def joined(cls, parts: list["Answers"]) -> "Answers | None":
        if not parts:
            return None
        node, x, y, value, score = map(
            np.concatenate, zip(*(each[:5] for each in parts), strict=True)
        )
        guesses = {
            name: np.concatenate([each.guesses[name] for each in parts])
            for name in parts[0].guesses
        }
        return cls(node, x, y, value, score, guesses)

    def summary(self, rows: Any = slice(None)) -> dict[str, Any]:
        errors = {name: (guess - self.value)[rows] for name, guess in self.guesses.items()}
        rmse = {name: float(np.sqrt(np.mean(error**2))) for name, error in errors.items()}
        return {
            "readings": len(errors[OURS]),
            "rmse": rmse.pop(OURS),
            "bias": float(errors[OURS].mean()),
            "coverage90": float(np.mean(np.abs(self.score[rows]) <= Z90)),
            "baselines": rmse,
        }

    def rows_by_node(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, node in enumerate(self.node.tolist()):
            rows[node].append(row)
        return dict(sorted(rows.items()))


class _Turn(NamedTuple):
    """The answers of one step."""

    alone: Answers
    linked: Answers
    guide: str | None


@dataclass(frozen=True, eq=False)
class Validation:
    left_out: Answers
    silent: Answers | None  # None if the record is too short, or no node is read throughout
    folds: int
    by_place: bool  # there were too few nodes, so places were hidden instead
    untested: float  # share of the area that is much further from a reading than hidden ones were
    casebook: Casebook
    linked: Answers | None = None  # as `left_out`, where those nodes still read other quantities
    guide: str | None = None  # the quantity that was then used most, if any was

    def report(self) -> dict[str, Any]:
        """The figures at the top are for left-out nodes."""
        rows = self.left_out.rows_by_node()
        linked = {"linked": self.linked.summary() | {"guide": self.guide}} if self.linked else {}
        return {
            **linked,
            **self.left_out.summary(),
            "hidden": "places" if self.by_place else "nodes",
            "folds": self.folds,
            "untested_share": self.untested,
            "silent": self.silent and self.silent.summary(),
            "by_node": {node: self.left_out.summary(each) for node, each in rows.items()},
        }


def cross_validate(
    readings: Readings,
    ground: Ground,
    settings: EngineSettings,
    model_for: Callable[[Readings], FieldModel],
    folds: int = 5,
    progress: Callable[[str], object] = str,
    others: Mapping[str, Bystander] | None = None,
) -> Validation:
    """The readings are all in the area. `model_for` is given those that a fold may see."""
    if folds < 2:
        raise InputError("folds must be 2 or more")
    sites = ground.grid.site_at(readings.x, readings.y)
    unit = units_of(readings, sites, 3)
    folds = min(folds, int(unit.max()) + 1)
    if folds < 2:
        raise InputError("the readings all come from one place, so none can be left out")
    group = np.random.default_rng(0).permutation(unit.max() + 1)[unit] % folds
    rank = np.unique(steps_of(readings.time, settings.clock.step), return_inverse=True)[1]
    late = rank >= (1 - LATER) * (rank.max() + 1)
    may_fall_silent = (
        late
        & np.isin(unit, unit[~late])
        & (rank.max() >= _FEWEST_STEPS_TO_FALL_SILENT and folds > 2)
    )
    left_out: list[_Turn] = []
    silent: list[_Turn] = []
    casebook, others = Casebook(), others or {}
    everyone = Readings.joined([readings, *(each.readings for each in others.values())])
    read = ground.grid.site_at(everyone.x, everyone.y)
    # A link joins maps pixel by pixel, so all keep the same ones.
    whole = any(_moves(each.model) for each in others.values())
    for fold in range(folds):
        progress(f"fold {fold + 1} of {folds}")
        unseen, quiet = group == fold, may_fall_silent & (group == (fold + 1) % folds)
        model, guides = model_for(readings.where(~unseen & ~quiet)), others
        if not (whole or _moves(model)):
            model = where_it_is_read(model, read)
            guides = {
                n: e._replace(model=where_it_is_read(e.model, read)) for n, e in others.items()
            }
        left_out += _answers(model, ground, settings, readings, unseen, casebook, guides)
        if quiet.any():
            silent += _answers(model, ground, settings, readings, quiet, casebook, {})
    answers = Answers.joined([each.alone for each in left_out])
    guides_used = Counter(each.guide for each in left_out if each.guide is not None)
    if answers is None:
        raise InputError("no hidden reading came after one that was shown; there are too few")
    return Validation(
        answers,
        Answers.joined([each.alone for each in silent]),
        folds,
        len(set(readings.node)) < 3,
        _untested(ground, sites, group),
        casebook,
        Answers.joined([each.linked for each in left_out]) if others else None,
        max(guides_used, key=guides_used.__getitem__, default=None),
    )


def _untested(ground: Ground, sites: Ints, group: Ints) -> float:
    points, hidden_away = ground.grid.site_points, []
    for fold in np.unique(group):
        shown, hidden = (np.unique(sites[(group == fold) == each]) for each in (False, True))
        hidden_away.append(KDTree(points[shown]).query(points[hidden])[0])
    tested = max(float(np.quantile(np.concatenate(hidden_away), 0.9)), *ground.grid.spacing)
    return float(
        np.mean(KDTree(points[np.unique(sites)]).query(points)[0] > _MUCH_FURTHER * tested)
    )


def _moves(model: FieldModel) -> bool:
    return not model.rests_at_prior or any(e.moves for e in (model.main_layer, *model.layers))


def where_it_is_read(model: FieldModel, sites: Ints) -> FieldModel:
    """If nothing moves, the other pixels change no answer and only take time."""
    if _moves(model):
        return model
    read = np.unique(sites)
    return model.on_part(
        model.grid.masked(np.isin(np.arange(model.grid.size), model.grid.pixel_of_site[read])), read
    )


def _answers(
    model: FieldModel,
    ground: Ground,
    settings: EngineSettings,
    readings: Readings,
    hidden: Bools,
    casebook: Casebook,
    others: Mapping[str, Bystander],
) -> Iterator[_Turn]:
    steps = steps_of(readings.time, model.step_seconds)
    order = np.argsort(steps, kind="stable")
    distinct, starts = np.unique(steps[order], return_index=True)
    state = before_any_reading(model, settings, int(distinct[0]) - 1)
    simple, doubts = SimpleMethods(ground), Casebook()
    bystanders = Bystanders(others, int(distinct[0]))
    for step, rows in zip(distinct.tolist(), np.split(order, starts[1:]), strict=True):
        shown, asked = readings.where(rows[~hidden[rows]]), readings.where(rows[hidden[rows]])
        state = bystanders.beside(state.predict(step - state.step).absorb(shown))
        doubts.note(state)
        shown, asked = (settings.sensors.scaled(each).as_points() for each in (shown, asked))
        simple.hear(model.time_of(step), ground.grid.site_at(shown.x, shown.y), shown.value)
        if len(asked.value) and simple.ready:
            theirs = simple.guesses(ground.grid.site_at(asked.x, asked.y))
            alone, guided = _answered(state, asked, theirs), bystanders.guiding(state)
            if guided.guide is None:
                yield _Turn(alone, alone, None)
            else:
                yield _Turn(alone, _answered(guided, asked, theirs), guided.guide.link.guide)
    casebook.merge(doubts)


def _answered(state: Estimator, asked: Readings, theirs: dict[str, Floats]) -> Answers:
    model = state.model
    there = state.estimate().at(model.grid.site_at(asked.x, asked.y))
    centre, spread = there.latent or (there.mean, there.std)
    score = (model.latent(asked.value) - centre) / np.sqrt(spread**2 + state.reading_variance)
    return Answers(asked.node, asked.x, asked.y, asked.value, score, {OURS: there.mean, **theirs})
