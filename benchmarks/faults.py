"""Real files through the sensor checks and past them: as they are, and with nodes broken."""

from typing import NamedTuple

import numpy as np

from benchmarks import networks
from benchmarks.incidents import NO_CHECKS
from benchmarks.table import Row, in_parallel
from fieldfleet.engine.crossvalidation import where_it_is_read
from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.estimation.sizing import BeliefSettings, Sizing
from fieldfleet.model.readings import steps_of

FOLDS = 5
SEEDS = range(20)
FAULTS = ("stuck", "scaled by 10", "drifting", "spiking")
BROKEN_SHARE = 0.05
DRIFTS_TO, SPIKES_BY, SPIKE_SHARE = 5, 10, 0.1  # standard deviations of the file's values


class Trial(NamedTuple):
    """A model fitted to the first half, and the second half."""

    model: object
    readings: object
    hidden: np.ndarray


def trial_of(name, fold):
    recording = networks.recording_of(name)
    readings, grid = recording.readings, recording.grid
    nodes = np.random.default_rng(0).permutation(np.unique(readings.node))[fold::FOLDS]
    steps = steps_of(readings.time, recording.config.clock.step)
    hidden, late = np.isin(readings.node, nodes), steps >= np.median(steps)
    model = recording.fit(part=readings.where(~late & ~hidden)).model
    model = where_it_is_read(model, grid.site_at(readings.x, readings.y))
    return Trial(model, readings.where(late), hidden[late])


def mapped(trial, readings, sensors):
    """The map at each hidden reading, and how many readings of each node were left out."""
    model, steps = trial.model, steps_of(readings.time, trial.model.step_seconds)
    sites, guess, left_out = model.grid.site_at(readings.x, readings.y), [], {}
    prior = Sizing.of(model, BeliefSettings()).prior(model, int(steps.min()) - 1)
    state = Estimator(prior, SensorSettings(**sensors))
    for step in np.unique(steps).tolist():
        now = steps == step
        state = state.predict(step - state.step).absorb(readings.where(now & ~trial.hidden))
        guess.append(state.estimate().mean[sites[now & trial.hidden]])
        for (node, _), count in state.left_out.items():
            left_out[node] = left_out.get(node, 0) + count
    return np.concatenate(guess), left_out


def squared_error(trial, sensors):
    """At the hidden nodes, and what was left out."""
    readings = trial.readings
    order = np.argsort(steps_of(readings.time, trial.model.step_seconds), kind="stable")
    guess, left_out = mapped(trial, readings, sensors)
    return ((guess - readings.value[order][trial.hidden[order]]) ** 2).sum(), left_out


def squared_errors(trial, readings):
    """With checks and without, and what the checks left out."""
    trial = trial._replace(readings=readings)
    (ours, left_out), (plain, _) = (squared_error(trial, each) for each in ({}, NO_CHECKS))
    return np.array([ours, plain]), left_out


def broken(trial, fault, seed):
    """Some nodes, each from a moment in the first third of its own readings."""
    rng, readings = np.random.default_rng([seed, FAULTS.index(fault)]), trial.readings
    names, counts = np.unique(readings.node[~trial.hidden], return_counts=True)
    names = names[counts >= np.median(counts) / 2]
    chosen = rng.choice(names, max(round(BROKEN_SHARE * len(names)), 1), replace=False)
    value, spread = readings.value.copy(), readings.value.std()
    for node in chosen:
        rows = np.flatnonzero(readings.node == node)
        rows = rows[np.argsort(readings.time[rows], kind="stable")][rng.integers(len(rows) // 3) :]
        if fault == "stuck":
            value[rows] = value[rows[0]]
        elif fault == "scaled by 10":
            value[rows] *= 10
        elif fault == "drifting":
            value[rows] += np.linspace(0, DRIFTS_TO * spread, len(rows))
        else:
            spikes = rng.choice(rows, max(round(SPIKE_SHARE * len(rows)), 1), replace=False)
            value[spikes] += SPIKES_BY * spread
    return readings._replace(value=value), chosen


def damaged(trial, clean, fault, seed):
    """Nodes found and broken, and the rise in squared error with checks, without, and at best."""
    readings, chosen = broken(trial, fault, seed)
    errors, left_out = squared_errors(trial, readings)
    sound = readings.value == trial.readings.value
    without = Trial(trial.model, readings.where(sound), trial.hidden[sound])
    best = squared_error(without, NO_CHECKS)[0] - clean[1]
    return sum(node in left_out for node in chosen), len(chosen), *(errors - clean), best


def rows():
    for name in networks.FILES:
        trials = in_parallel(trial_of, [(name, fold) for fold in range(FOLDS)])
        trials = [each for each in trials if each.hidden.any()]
        jobs = [(each, each.readings) for each in trials]
        clean, left_out = zip(*in_parallel(squared_errors, jobs), strict=True)
        hidden = np.concatenate([each.hidden for each in trials])
        share = sum(sum(each.values()) for each in left_out) / (~hidden).sum()
        ours, plain = np.sqrt(np.sum(clean, axis=0) / hidden.sum())
        yield Row(
            f"{name}, untouched",
            f"{share:.2%} left out; RMSE {ours:.3f}, and {plain:.3f} with no checks",
            "< 0.5%; no higher",
            share < 0.005 and ours <= plain,
        )
        for fault in FAULTS:
            jobs = [(trials[s % len(trials)], clean[s % len(trials)], fault, s) for s in SEEDS]
            found, nodes, ours, plain, best = np.sum(in_parallel(damaged, jobs), axis=0)
            yield Row(
                f"{name}, {fault}",
                f"{found:.0f} of {nodes:.0f} found or suspect; {1 - ours / plain:.0%} undone, of "
                f"a rise of {plain / sum(job[1][1] for job in jobs):.1%} in squared error; leaving "
                f"out just the broken readings undoes {1 - best / plain:.0%}",
                "≥ 90%; ≥ 80%",
                found >= 0.9 * nodes and ours <= 0.2 * plain,
            )
