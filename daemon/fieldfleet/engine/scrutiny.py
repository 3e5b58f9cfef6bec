"""One step's readings through the checks: compared, heard against each other, and judged."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from fieldfleet.arrays import Bools, Floats, Ints, Records, sum_by
from fieldfleet.engine import offsets, outliers, repeats
from fieldfleet.engine.comparison import WILD, Comparison, Evidence, compare
from fieldfleet.engine.health import Fault, Findings, Health, State, judge
from fieldfleet.engine.likeness import likeness_of
from fieldfleet.engine.precedent import precedent_in
from fieldfleet.engine.recent import Recent, Standing
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.engine.wildness import Wildness
from fieldfleet.estimation.belief import Belief
from fieldfleet.model.field import FieldModel

_FLEET_INSISTS = 3  # wild readings in a row, over the nodes
_LATER_DENIAL = 0.5


class Verdict(NamedTuple):
    health: Health
    recent: Recent  # with the new rows, less those of faulty nodes
    accepted: Bools  # by new row
    released: Recent  # earlier rows that were held until now


@dataclass(frozen=True, eq=False)
class Scrutiny:
    model: FieldModel
    belief: Belief | None  # before this step's readings; None while the model is a guess
    settings: SensorSettings
    widening: float  # one or more
    declared_good: list[str]

    def of(self, new: Recent, recent: Recent, health: Health) -> Verdict:
        """`new` is one step's merged rows, sorted by node."""
        model, step = self.model, int(new.step[0])
        nodes, node = np.unique(new.node, return_inverse=True)
        record = health.of(nodes)
        before = record[node]
        good = np.isin(new.node, self.declared_good)
        parked = _all_of(node, (new.site == before["site"]) & (before["repeats"] > 0))
        record["parked"], record["step"] = parked, step
        evidence = self._evidence(new, recent, health)
        distrusted = (before["state"] >= State.SUSPECT) & ~good
        usual = np.where(parked[node], before["usual"], np.nan)
        seen = compare(evidence, self.belief, distrusted, usual, self.widening)
        new = new._replace(expected=seen.expected, surprise=seen.surprise, reach=seen.reach)
        wildness = Wildness(model, self.widening)
        wild = wildness.wild(new, seen, precedent_in(recent, step), record, before, node)
        new = new._replace(
            standing=np.where(wild, Standing.HELD, Standing.PLAIN),
            unusual=np.where(
                wild, np.sign(seen.surprise), wildness.unusual(evidence, before)
            ).astype(int),
        )
        _note_runs(record, node, wild)
        record["unusual"] = np.sign(sum_by(node, new.unusual * 1.0))
        stuck = self._stuck(record, node, new, seen, np.r_[recent.value, new.value])
        credible = (before["state"] != State.FAULTY) & ~stuck[node]
        wild_since = np.where(wild & ~parked[node], step - before["run"], -np.inf)
        new = outliers.found_again(new, recent, wild_since, model)
        health = health.with_records(nodes, record, step)
        rows, health = self._heard(new, recent, seen, credible, health)
        new, record = rows.where(np.s_[-len(node) :]), health.of(nodes)
        drifted = self._drifted(record, node, before, evidence, seen)
        found = Findings(
            held=_any_of(node, new.held),
            believed=_any_of(node, self._believed(new)),
            confirmed=_any_of(node, new.standing > Standing.HELD),
            vouched=_any_of(node, new.standing == Standing.VOUCHED),
            stuck=stuck,
            drifted=drifted,
            ratio=self._ratio(new, node),
        )
        judge(record, found, self.settings.faults & ~_any_of(node, good))
        self._note_places(record, node, new, seen)
        health = health.with_records(nodes, record, step)
        taken = rows.held & self._believed(rows)
        rows = rows._replace(standing=np.where(taken, Standing.PLAIN, rows.standing))
        return self._verdict(rows, recent, len(node), health)

    def _believed(self, rows: Recent) -> Bools:
        return np.isin(rows.node, self.declared_good) | (not self.settings.outliers)

    def _evidence(self, new: Recent, recent: Recent, health: Health) -> Evidence:
        model = self.model
        usable = ~recent.held & (health.of(recent.node)["state"] != State.FAULTY)
        pool = recent.where(usable & recent.fresh(int(new.step[0]), model)).followed_by(new)
        pool = pool.where(pool.latest_of_node_at_site())
        level = model.mean_of(pool.step, pool.site) + health.of(pool.node)["offset"]
        anomaly = model.latent(pool.value) - level
        # A node that states a small noise is still held to no more than the model's.
        noise = np.maximum(pool.noise(model), model.noise_variance + model.local_variance)
        likeness = likeness_of(model)
        shares_pixel = np.bincount(pool.site)[pool.site] > 1
        noise += shares_pixel * likeness.within_a_pixel[pool.site]
        return Evidence(pool, len(new.site), anomaly, noise, likeness)

    def _stuck(
        self, record: Records, node: Ints, new: Recent, seen: Comparison, lately: Floats
    ) -> Bools:
        model, first = self.model, _first_of(node)
        foretold = model.latent(new.value) - seen.residual
        value = np.where(
            _all_of(node, new.value == new.value[first][node]), new.value[first], np.nan
        )
        centre, spread = foretold[first], seen.spread[first]
        told = repeats.Told(
            value,
            np.bincount(node),
            model.plain(centre),
            model.plain(centre + spread) - model.plain(centre),
        )
        was_stuck = record["fault"] == Fault.STUCK
        repeats.note(record, told, was_stuck, lately)
        return repeats.stuck(record, told, was_stuck) & self.settings.faults

    def _heard(
        self, new: Recent, recent: Recent, seen: Comparison, credible: Bools, health: Health
    ) -> tuple[Recent, Health]:
        """All the rows, with their standing after this step's, and who was denied."""
        rows, count = recent.followed_by(new), len(new.site)
        if not rows.held.any():
            return rows, health
        current = rows.latest_of_node_at_site() & rows.fresh(int(new.step[0]), self.model)
        record = health.of(rows.node)
        speaks = np.r_[record["state"][:-count] != State.FAULTY, credible][current]
        unrest = np.r_[np.ones(len(recent.site)), seen.unrest][current]
        mild = (record["state"] == State.WITNESS) | (np.abs(rows.surprise) < WILD)
        needed = np.where(mild, outliers.STILL_RAISED, outliers.RAISED)
        heard = outliers.Witnesses(rows.where(current), speaks, unrest, self.model).hear(
            rows.held[current],
            needed[current],
            record["parked"][current] > 0,
            record["repeats"][current] > 1,
        )
        standing, denial = rows.standing.copy(), np.zeros(len(current))
        standing[current] = np.select(
            [heard.vouched, heard.seconded & speaks & ~heard.denied_at_once & ~heard.denied_later],
            [Standing.VOUCHED, Standing.SECONDED],
            standing[current],
        )
        denial[current] = np.select(
            [heard.denied_later, heard.denied_at_once & (rows.step[current] == new.step[0])],
            [_LATER_DENIAL, 1.0],
        )
        insisted = _fleet_insists(rows, current, record) & (denial == 0)
        standing[insisted & current & (standing == Standing.HELD)] = Standing.PLAIN
        return rows._replace(standing=standing), _with_denials(health, rows, denial)

    def _drifted(
        self, record: Records, node: Ints, before: Records, evidence: Evidence, seen: Comparison
    ) -> Bools:
        if not self.settings.faults:
            return np.zeros(len(record), bool)
        trusted = evidence.pool.unusual == 0
        trusted[-evidence.count :] = ~seen.set_aside & (record["repeats"][node] == 1)
        faulty = record["state"] == State.FAULTY
        counted = ~seen.set_aside | faulty[node]
        met = offsets.meetings_in(evidence, seen, trusted, before, counted)
        spread = self.widening * float(np.sqrt(evidence.likeness.own_variance.mean()))
        return offsets.note(record, node, met, faulty, spread)

    def _ratio(self, new: Recent, node: Ints) -> Floats:
        wildest = np.lexsort((-np.abs(new.surprise), node))[_first_of(node)]
        foretold = self.model.plain(new.expected[wildest])
        return np.asarray(np.abs(new.value[wildest]) / (np.abs(foretold) + 1e-100))

    def _note_places(self, record: Records, node: Ints, new: Recent, seen: Comparison) -> None:
        """A place's own residual is taken from the first ordinary reading there."""
        first = _first_of(node)
        lasting = likeness_of(self.model).lasting_share[new.site[first]] * seen.residual[first]
        usual = np.where(record["parked"], record["usual"], np.nan)
        record["usual"] = np.where(np.isnan(usual) & (record["run"] == 0), lasting, usual)
        record["site"] = new.site[first]

    def _verdict(self, rows: Recent, recent: Recent, count: int, health: Health) -> Verdict:
        step, was_held = int(rows.step[-1]), np.r_[recent.held, np.zeros(count, bool)]
        faulty = health.of(rows.node)["state"] == State.FAULTY
        dropped = faulty & (rows.held | (rows.step == step))
        standing = rows.where(~dropped)
        outdated = np.zeros(len(dropped), bool)
        outdated[~dropped] = ~standing.latest_at_site() | ~standing.fresh(step, self.model)
        released = was_held & ~rows.held & ~faulty & ~outdated
        return Verdict(
            health,
            rows.where(~dropped & ~(rows.held & outdated)).trimmed(),
            ~(dropped | rows.held)[-count:],
            rows.where(released),
        )


def _first_of(node: Ints) -> Ints:
    return np.flatnonzero(np.diff(node, prepend=-1))


def _any_of(node: Ints, true: Bools) -> Bools:
    return sum_by(node, true * 1.0) > 0


def _all_of(node: Ints, true: Bools) -> Bools:
    return ~_any_of(node, ~true)


def _note_runs(record: Records, node: Ints, wild: Bools) -> None:
    count = np.bincount(node[wild], minlength=len(record))
    record["run"] = np.where(count > 0, record["run"] + count, 0)
    record["calm"] = np.where(count > 0, 0, record["calm"] + 1)
    record["denials"] *= count > 0


def _with_denials(health: Health, rows: Recent, denial: Floats) -> Health:
    """They count only against a node that is still wild, and one step adds one at most."""
    records, index = health.records.copy(), np.searchsorted(health.nodes, rows.node)
    known = np.isin(rows.node, health.nodes)
    added = np.minimum(sum_by(index[known], denial[known], len(records)), 1)
    records["denials"] += added * (records["run"] > 0)
    return Health(health.nodes, records)


def _fleet_insists(rows: Recent, current: Bools, record: Records) -> Bools:
    """The rows of a fleet, or a lone node, that has mostly gone wild one way and stays so."""
    voting = np.flatnonzero(current & (record["state"] != State.FAULTY))[::-1]
    latest = voting[np.unique(rows.node[voting], return_index=True)[1]]
    just_heard = latest[rows.step[latest] == rows.step[-1]]
    electorates = [latest] if len(just_heard) < _FLEET_INSISTS else [latest, just_heard]
    for voters, way in product(electorates, (1, -1)):
        wild = voters[(record["run"][voters] > 0) & (way * record["trend"][voters] > 0)]
        if len(wild) > len(voters) / 2 and record["run"][wild].sum() >= _FLEET_INSISTS:
            return np.asarray((way * rows.surprise > 0) & np.isin(rows.node, rows.node[wild]))
    return np.zeros(len(current), bool)
