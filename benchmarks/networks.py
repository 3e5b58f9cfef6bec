"""Real fleets' readings, some of them hidden from fieldfleet and from its peers alike."""

import warnings
from collections import defaultdict

import numpy as np
import pandas
from scipy.spatial.distance import cdist

from benchmarks.peers import pykrige_frame
from benchmarks.table import config_from, data, in_parallel, rms
from fieldfleet.engine.replay import by_step
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.tables import read_table
from fieldfleet.learning.validation import Z90
from fieldfleet.model.readings import steps_of
from fieldfleet.service.recordings import Recording, usable, with_step_for

OURS, USUAL = "fieldfleet", "usual value plus departures"
FILES = {
    "German PM10": ("stations/germany_pm10_2005.csv", "value"),
    "Colorado": ("stations/colorado_tmax_1992_1997.csv", "value"),
    "Delhi PM2.5": ("mobile/delhi_bus_pm_2020-11-26.csv", "pm2_5"),
}
ELEVATION = "grids/colorado_elevation.nc"
GP_SAMPLES = 1000


def recording_of(name, covariate=None):
    """On the grid and step that `fieldfleet init` would choose."""
    file, value = FILES[name]
    config = config_from().with_covariates([data(covariate)] if covariate else [])
    table, grid = usable(read_table(data(file), TableSettings(value=value)), config)
    return Recording(table.readings, grid, with_step_for(config, table.readings))


def frame_of(recording):
    """A row a reading, with its true place in km."""
    readings, grid = recording.readings, recording.grid
    points = grid.projection.points(readings.x, readings.y) - grid.projection.points(*grid.centre)
    east, north = grid.projection.east_north(*grid.centre) @ points.T / 1000
    site = grid.site_at(readings.x, readings.y)
    columns = {"node": readings.node, "site": site, "east": east, "north": north}
    columns |= {
        "step": steps_of(readings.time, recording.config.clock.step),
        "value": readings.value,
    }
    for covariate in recording.ground.covariates.values():
        columns["covariate"] = covariate.frames[0, site]
    return pandas.DataFrame(columns)


def ours(recording, model, hidden, asked):
    """The map at each asked reading, and whether its interval for a reading holds that one."""
    readings, grid = recording.readings, recording.grid
    steps, sites = steps_of(readings.time, model.step_seconds), grid.site_at(readings.x, readings.y)
    shown = dict(by_step(readings.where(~hidden), model.step_seconds))
    engine = recording.config.build_engine(model, recording.steps[0])
    guess, held = np.full((2, len(steps)), np.nan)
    for step in recording.steps:
        state = engine.catch_up(step, shown.get(step, readings.where(np.zeros(0, int))))
        if (rows := asked & (steps == step)).any():
            there = state.estimate().at(sites[rows])
            centre, spread = there.latent or (there.mean, there.std)
            reach = Z90 * np.sqrt(spread**2 + state.reading_variance)
            guess[rows] = there.mean
            held[rows] = np.abs(model.latent(readings.value[rows]) - centre) <= reach
    return guess[asked], held[asked]


def inverse_distance(known, values, wanted):
    weights = 1 / (cdist(wanted[["east", "north"]], known[["east", "north"]]) + 1e-3) ** 2
    return weights @ np.asarray(values) / weights.sum(axis=1)


def regression_and_distance(known, wanted):
    here, there = (
        np.column_stack([np.ones(len(each)), each[["east", "north", "covariate"]]])
        for each in (known, wanted)
    )
    slopes = np.linalg.lstsq(here, known.value)[0]
    return there @ slopes + inverse_distance(known, known.value - here @ slopes, wanted)


def merged(frame):
    """One row for each node, pixel and step, in order of step."""
    return frame.groupby(["step", "node", "site"], as_index=False).mean()


class SpaceTimeProcess:
    """scikit-learn's Gaussian process: a Matérn in space and time, a second one that may last, and
    noise. Each step it gets the latest samples, and earlier ones near the places asked for."""

    def __init__(self, training):
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        self._columns = [
            each for each in ("east", "north", "covariate", "step") if each in training
        ]
        self._scale = training[self._columns].std().to_numpy() + 1e-9
        self._scale[-1], count, bounds = 5, len(self._columns), (1e-2, 1e5)
        passing = kernels.Matern(np.ones(count), bounds, 0.5)
        lasting = kernels.Matern([0.3] * (count - 1) + [1000], bounds, 0.5)
        kernel = 0.7 * passing + 0.3 * lasting + kernels.WhiteKernel(0.05)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            chosen = self._chosen(training, training.sample(10, random_state=0))
            fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit(
                self._inputs(chosen), chosen.value
            )
        self._process = GaussianProcessRegressor(fitted.kernel_, optimizer=None, normalize_y=True)

    def _inputs(self, frame):
        return frame[self._columns].to_numpy() / self._scale

    def _chosen(self, past, wanted):
        latest, earlier = past.iloc[-GP_SAMPLES // 2 :], past.iloc[: -GP_SAMPLES // 2]
        earlier = earlier.sample(frac=1, random_state=0)
        away = cdist(earlier[["east", "north"]], wanted[["east", "north"]]).min(axis=1)
        return pandas.concat(
            [latest, earlier.iloc[np.argsort(away.round(3), kind="stable")[: GP_SAMPLES // 2]]]
        )

    def guess(self, past, wanted):
        chosen = self._chosen(past, wanted)
        return self._process.fit(self._inputs(chosen), chosen.value).predict(self._inputs(wanted))


def ridge_on_the_others(training, shown, wanted):
    """With its penalty by cross-validation. A gap is filled by that step's mean departure."""
    from sklearn.linear_model import RidgeCV

    wide = pandas.concat([training, shown]).pivot_table("value", "step", "node")
    others = wide[sorted(set(shown.node) & set(training.node))]
    others = others - others.loc[: training.step.max()].mean()
    others = others.T.fillna(others.mean(axis=1)).T.fillna(0)
    guess = pandas.Series(np.nan, wanted.index)
    for node, rows in wanted.groupby("node"):
        own = training[training.node == node]
        ridge = RidgeCV(np.geomspace(1e-2, 1e6, 25)).fit(others.loc[own.step], own.value)
        guess[rows.index] = ridge.predict(others.loc[rows.step])
    return guess.to_numpy()


def by_steps(frame, hidden, asked, training, methods):
    """Each method's guesses, from the latest step's shown samples, and the process's from all."""
    shown, wanted = merged(frame[~hidden]), frame[asked]
    process, found = SpaceTimeProcess(merged(training)), defaultdict(list)
    for step, rows in wanted.groupby("step"):
        past = shown[shown.step <= step]
        now = past[past.step == past.step.max()]
        guesses = {name: method(now, rows) for name, method in methods.items()}
        for name, guess in (
            guesses | {"scikit-learn's Gaussian process": process.guess(past, rows)}
        ).items():
            found[name].append(pandas.Series(guess, rows.index))
    return {
        name: pandas.concat(parts).loc[wanted.index].to_numpy() for name, parts in found.items()
    }


def pooled(folds):
    errors = {name: np.concatenate([each[name] for each, _ in folds]) for name in folds[0][0]}
    coverage = np.mean(np.concatenate([held for _, held in folds]))
    return {name: rms(error) for name, error in errors.items()}, coverage


def _silent_quarter(recording, model, early, quarter):
    frame = frame_of(recording)
    training, nodes = (
        frame[early],
        np.random.default_rng(0).permutation(frame.node.unique().astype(str)),
    )
    hidden = ~early & frame.node.isin(nodes[quarter::4]).to_numpy()
    usual, counts = training.groupby("node").value.mean(), training.node.value_counts()
    # A usual value needs a record: a year of months, or more.
    asked = hidden & (frame.node.map(counts) >= 12).to_numpy()

    def usual_plus_departures(now, wanted):
        now = now[now.node.map(counts) >= 12]
        departures = now.value - now.node.map(usual)
        return wanted.node.map(usual) + inverse_distance(now, departures, wanted)

    guess, held = ours(recording, model, hidden, asked)
    guesses = {OURS: guess} | by_steps(
        frame, hidden, asked, training, {USUAL: usual_plus_departures}
    )
    guesses["ridge regression"] = ridge_on_the_others(
        training, frame[~early & ~hidden], frame[asked]
    )
    return {name: each - frame.value[asked].to_numpy() for name, each in guesses.items()}, held


def falling_silent(name):
    """A fit to the first 70% of the steps; then each quarter of the stations in turn stops."""
    recording = recording_of(name)
    steps = steps_of(recording.readings.time, recording.config.clock.step)
    early = steps < recording.steps[round(0.7 * len(recording.steps))]
    model = recording.fit(part=recording.readings.where(early)).model
    return pooled(
        in_parallel(_silent_quarter, [(recording, model, early, each) for each in range(4)])
    )


def _left_out_fifth(name, covariate, fold):
    recording = recording_of(name, covariate)
    frame, readings = frame_of(recording), recording.readings
    nodes = np.random.default_rng(0).permutation(np.unique(readings.node))[fold::5]
    hidden, middle = np.isin(readings.node, nodes), np.median(readings.time)
    training = (readings.time < middle) & ~hidden
    late = frame.step * recording.config.clock.step >= middle
    asked = hidden & (late & frame.step.isin(frame.step[~hidden])).to_numpy()
    if not asked.any():
        return None

    def pykrige(now, wanted):
        places = now.groupby("site")[["east", "north", "value"]].mean().to_numpy()
        return pykrige_frame(places[:, :2], places[:, 2], wanted[["east", "north"]].to_numpy())

    methods = {
        "PyKrige": pykrige,
        "inverse distance": lambda now, wanted: inverse_distance(now, now.value, wanted),
        "fleet mean": lambda now, wanted: np.full(len(wanted), now.value.mean()),
    }
    if covariate:
        methods = {"regression plus inverse distance": regression_and_distance}
    guess, held = ours(recording, recording.fit(part=readings.where(training)).model, hidden, asked)
    guesses = {OURS: guess} | by_steps(frame, hidden, asked, frame[training], methods)
    return {name: each - frame.value[asked].to_numpy() for name, each in guesses.items()}, held


def left_out(name, covariate=None):
    """Each fifth of the nodes in turn: their second half, after a fit to the others' first."""
    folds = in_parallel(_left_out_fifth, [(name, covariate, fold) for fold in range(5)])
    return pooled([each for each in folds if each is not None])
