"""The config file: every section, put together in one place."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, Field, PrivateAttr, ValidationError, model_validator

from fieldfleet.engine.bounds import Bounds
from fieldfleet.engine.duty import watch_sites
from fieldfleet.engine.engine import Engine, Models
from fieldfleet.engine.settings import EngineSettings
from fieldfleet.errors import InputError
from fieldfleet.estimation.sizing import Sizing
from fieldfleet.files.columns import TableSettings
from fieldfleet.files.models import read_model
from fieldfleet.files.netcdf_in import read_grid_file
from fieldfleet.files.npy import read_array
from fieldfleet.files.polygons import read_polygon
from fieldfleet.files.rasters import read_covariate
from fieldfleet.files.terrain import build_terrain, read_snapshots
from fieldfleet.files.text import read_text
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.guess import blank_model
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.distance import Distance
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.projection import Projection
from fieldfleet.model.quantities import UNNAMED, by_quantity
from fieldfleet.model.settings import AreaSettings, CovariateSettings, FieldSettings
from fieldfleet.model.transfer import model_on, with_places
from fieldfleet.planning.terrain import Terrain
from fieldfleet.section import suggest
from fieldfleet.service.basemap import BasemapSettings
from fieldfleet.service.cluster import Cluster, cluster_at
from fieldfleet.service.memory import require_memory, require_memory_for_all
from fieldfleet.service.quantity_settings import Quantities, QuantitySettings, ValueLimits, stated
from fieldfleet.service.settings import BrokerSettings, HttpSettings, MqttSettings, StorageSettings
from fieldfleet.wire.settings import LimitSettings
from fieldfleet.wire.sources import Source

_MAX_BYTES = 10_000_000
_OF_ONE_QUANTITY = {
    "threshold": {"limit"},
    "map": {"units", "min", "max"},
    "limits": {"min_value", "max_value"},
    "sensors": {"scale"},
}

Settings = TypeVar("Settings", bound=BaseModel)


class Config(EngineSettings):
    area: AreaSettings | None = None
    field: FieldSettings | None = None
    quantity: Quantities = Field(default_factory=dict)
    covariate: tuple[CovariateSettings, ...] = ()
    mqtt: MqttSettings = MqttSettings()
    broker: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_]{1,40}$")], BrokerSettings] = Field(
        default_factory=dict
    )
    http: HttpSettings = HttpSettings()
    basemap: BasemapSettings = BasemapSettings()
    storage: StorageSettings = StorageSettings()
    limits: LimitSettings = LimitSettings()
    source: tuple[Source, ...] = ()
    tables: TableSettings = TableSettings()
    sim: dict[str, Any] = Field(
        default_factory=dict
    )  # checked by the simulator, which the daemon does not import

    _path: Path = PrivateAttr(Path("config"))
    _has_its_original: bool = PrivateAttr(True)
    _section: str = PrivateAttr("field")  # that `field` was written in
    _model_files: dict[Path, FieldModel] = PrivateAttr(default_factory=dict)
    _resampled: dict[tuple[CovariateSettings, Grid], Covariate] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _brokers_exist(self) -> Self:
        for each in self.source:
            if each.broker is not None and each.broker not in self.broker:
                raise ValueError(
                    f"a source is on the broker '{each.broker}'; add [broker.{each.broker}]"
                )
        return self

    @model_validator(mode="after")
    def _quantities_are_clear(self) -> Self:
        named = [each.quantity for each in self.watch] + [each.quantity for each in self.source]
        for name in filter(None, named + [name for each in self.source for name in each.values]):
            if name not in self.quantity:
                raise ValueError(f"the quantity '{name}' is not mapped; add [quantity.{name}]")
        if UNNAMED in self.quantities:
            return self
        if not any(each.weight for each in self.quantity.values()):
            raise ValueError("every quantity has a weight of 0, so there is nothing to plan for")
        if keys := self._of_one_quantity():
            raise ValueError(
                f"{', '.join(keys)}: each belongs to one quantity; move it to "
                f"[quantity.{self.first}.{keys[0].partition('.')[0]}], or to that of another"
            )
        return self

    def _of_one_quantity(self) -> list[str]:
        """The keys that are given outside any [quantity.NAME], and cannot be shared."""
        return [
            f"{section}.{key}"
            for section, keys in _OF_ONE_QUANTITY.items()
            if (own := getattr(self, section)) is not None
            for key in sorted(keys & {*stated(own)})
        ]

    @classmethod
    def load(cls, path: Path, model: bool = True) -> "Config":
        """With `model` false, [field] keeps only its `distance`, as it is about to be fitted."""
        text = read_text(path, _MAX_BYTES)
        try:
            document = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: {error}; {_syntax_cure(text, str(error))}") from None
        except RecursionError:
            raise InputError(f"{path}: is nested too deeply to be a config") from None
        if not model:
            _forget_models(document)
        return cls.from_document(document, path)

    @classmethod
    def from_document(cls, document: dict[str, Any], path: Path) -> "Config":
        config = checked(cls, {"storage": {}, **document}, path)
        config._path = path
        for name in config.quantities:
            if (field := config.of(name).field) is not None and field.model is not None:
                with config.blamed(f"quantity.{name}.field" if name else "field"):
                    config._model_files[field.model] = read_model(field.model)
        if config._model_files and "step" not in config.clock.model_fields_set:
            step = next(iter(config._model_files.values())).step_seconds
            return config.model_copy(
                update={"clock": config.clock.model_copy(update={"step": step})}
            )
        return config

    @property
    def quantities(self) -> tuple[str, ...]:
        """Their names. That of a plain [field] is empty, and comes first."""
        unnamed = () if self.quantity and self.field is None else (UNNAMED,)
        return *unnamed, *self.quantity

    @property
    def first(self) -> str:
        return self.quantities[0]

    def with_quantities(self, names: Sequence[str]) -> "Config":
        """For a table that has those, if the config names none of its own."""
        if self.quantity or list(names) == [UNNAMED]:
            return self
        given = next(iter(self._of_one_quantity()), None)
        if self.field is not None and not self.field.left_to_learn:
            given = "[field]"
        if given and len(names) > 1:
            raise InputError(
                f"{self.path}: {given} is for one quantity, and {len(names)} were chosen; give "
                f"each a section, as in [quantity.{names[0]}], or choose one with --value"
            )
        limits = {k: v for k, v in stated(self.limits).items() if k in ValueLimits.model_fields}
        own = QuantitySettings(
            field=self.field,
            threshold=self.threshold,
            map=self.map,
            limits=ValueLimits(**limits),
            sensors=self.sensors,
        )
        plain = (self.field or FieldSettings()) if UNNAMED in names else None
        named = dict.fromkeys(filter(None, names), own)
        return self.model_copy(update={"field": plain, "quantity": named})

    @property
    def has_an_area(self) -> bool:
        """In [area], or in a model file."""
        return self.area is not None or self._fitted is not None

    @property
    def has_its_original(self) -> bool:
        """It still maps the quantity that a bare `value` has always been of."""
        return self._has_its_original

    def without_its_original(self) -> "Config":
        config = self.model_copy()
        config._has_its_original = False
        return config

    def led_by(self, name: str) -> "Config":
        return self.model_copy(update={"quantity": {name: self.quantity[name], **self.quantity}})

    def name_of(self, asked: str) -> str:
        """With no name, the first one's."""
        if asked and asked not in self.quantity:
            cure = suggest(asked, list(self.quantity)) if self.quantity else "it names none"
            raise InputError(f"{self.path}: there is no quantity '{asked}'; {cure}")
        return asked or self.first

    def of(self, quantity: str) -> Self:
        """As a config with just that one, in [field]. With no name, the first."""
        if not self.quantity:
            return self
        name = self.name_of(quantity)
        watch = tuple(
            each
            if (each.quantity or self.first) == name
            else each.model_copy(update={"max_std": None})
            for each in self.watch
        )
        changes: dict[str, Any] = {"quantity": {}, "watch": watch}
        if (own := self.quantity.get(name)) is not None:
            changes |= {
                "field": own.field,
                "threshold": own.threshold,
                "map": own.map,
                "limits": self.limits.model_copy(update=dict(own.limits)),
                "sensors": self.sensors.model_copy(update={"scale": {}} | stated(own.sensors)),
            }
        view = self.model_copy(update=changes)
        view._section = f"quantity.{name}.field" if name else "field"
        return view

    def weight_of(self, quantity: str) -> float:
        return self.quantity[quantity].weight if quantity in self.quantity else 1.0

    def may_link(self, quantity: str) -> bool:
        return quantity not in self.quantity or self.quantity[quantity].link

    @property
    def _fitted(self) -> FieldModel | None:
        field = self.of(UNNAMED).field
        return self._model_files.get(field.model) if field and field.model else None

    def with_keys(self, section: str, keys: Mapping[str, Any]) -> "Config":
        """With these keys of a section in place of the file's."""
        own = getattr(self, section)
        kept = {} if own is None else stated(own)
        changed = checked(type(self), {section: kept | dict(keys)}, Path(self.path.name))
        return self.model_copy(update={section: getattr(changed, section)})

    def with_covariates(self, files: Sequence[str | Path] | str | Path) -> "Config":
        files = [files] if isinstance(files, str | Path) else files
        if not all(isinstance(each, str | Path) for each in files):
            raise InputError("a covariate is the name of a NetCDF or GeoTIFF file; save it as one")
        added = (CovariateSettings(file=Path(each)) for each in files)
        return self.model_copy(update={"covariate": (*self.covariate, *added)})

    @property
    def bounds(self) -> Bounds:
        return self.limits.declared

    @property
    def path(self) -> Path:
        return self._path

    @contextmanager
    def blamed(self, section: str) -> Iterator[None]:
        """Adds the file and section to an error found while using the settings."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: [{section}] {error}") from None

    def build_grid(self) -> Grid:
        with self.blamed("area"):
            area = self.area
            if area is None and self._fitted is not None:
                return self._fitted.grid
            if area is None:
                raise InputError("is missing; add bounds and pixel")
            if area.grid is not None:
                grid = read_grid_file(area.grid).history.grid
                return grid if area.bounds is None else grid.spanning(area.bounds)
            if area.polygon is not None:
                polygon = read_polygon(area.polygon, Projection(area.crs))
                return Grid.from_polygon(polygon, area.pixel or 0, area.crs)
            return Grid.from_bounds(area.bounds or (), area.pixel or 0, area.crs)

    def build_models(self, grid: Grid | None = None) -> dict[str, FieldModel]:
        grid = grid or self.build_grid()
        return {name: self.of(name).build_model(grid) for name in self.quantities}

    def build_model(self, grid: Grid | None = None, step: float | None = None) -> FieldModel:
        """The first quantity's, on the config's own grid and step unless others are given."""
        if self.quantity:
            return self.of(UNNAMED).build_model(grid, step)
        grid = grid or self.build_grid()
        step, field = step or self.clock.step, self.field
        ground = self.build_ground(grid, step)
        with self.blamed(self._section):
            if field is None or field.left_to_learn:
                return blank_model(grid, step, ground.distance)
            if self._fitted is not None:
                fitted = field.adjusted(self.adapted(self._fitted, ground, step))
                return field.with_layers(fitted, read_array, ground.covariates)
            model = field.build(grid, step, read_array, ground.covariates)
            return model if field.places is None else with_places(model, read_model(field.places))

    def build_ground(self, grid: Grid, step: float | None = None) -> Ground:
        """What the config says of the area, for a fit."""
        covariates = {}
        with self.blamed("covariate"):
            for each in self.covariate:
                if each.label in covariates:
                    raise InputError(f"two are called '{each.label}'; give each its own name")
                if (each, grid) not in self._resampled:
                    read = read_covariate(each.file, grid, each.label, each.variable)
                    self._resampled[each, grid] = read
                covariates[each.label] = self._resampled[each, grid].by_step(
                    step or self.clock.step
                )
        return Ground(grid, self.field.distance if self.field else "straight", covariates)

    def adapted(self, fitted: FieldModel, ground: Ground, step: float) -> FieldModel:
        """A stored model, on this config's grid and step and with its covariates."""
        distance: Distance | None = None
        if self.field is not None and "distance" in self.field.model_fields_set:
            distance = self.field.distance
        return model_on(fitted, ground.grid, step, ground.covariates, distance)

    def sizing(self, model: FieldModel) -> Sizing:
        with self.blamed("belief"):
            return require_memory(model, self.belief)

    def build_terrain(self, grid: Grid) -> Terrain:
        with self.blamed("planning"):
            terrain = build_terrain(grid, self.planning, self.travel)
        with self.blamed("coverage"):
            return replace(terrain, snapshots=read_snapshots(self.coverage.snapshots, grid))

    def clusters(self) -> dict[str, Cluster]:
        """By quantity, if the tiles are kept on Dask."""
        scheduler, prefix = self.belief.scheduler, self.mqtt.prefix
        if scheduler is None:
            return {}
        return {n: cluster_at(scheduler, f"{prefix}/{n}" if n else prefix) for n in self.quantities}

    def build_engine(
        self, model: Models, first_step: int = 0, terrain: Terrain | None = None
    ) -> Engine:
        models = by_quantity(model, self.first)
        hosts = {name: cluster.start for name, cluster in self.clusters().items()}
        grid = next(iter(models.values())).grid
        with self.blamed("belief"):
            require_memory_for_all(list(models.values()), self.belief)
        terrain = terrain or self.build_terrain(grid)
        with self.blamed("fleet"):
            if self.fleet.home is not None:
                self.fleet.home.on(grid)
        with self.blamed("watch"):
            watch_sites(self.watch, grid)
        with self.blamed("coverage"):
            return Engine(models, self, first_step, terrain, hosts)


def _forget_models(document: dict[str, Any]) -> None:
    quantities = document.get("quantity")
    own = quantities.values() if isinstance(quantities, dict) else ()
    for table in (document, *own):
        if isinstance(table, dict) and isinstance(field := table.pop("field", None), dict):
            kept = {"distance": field["distance"]} if "distance" in field else {}
            # Beside named quantities, even an empty [field] is one more.
            table["field"] = kept if kept or (own and table is document) else None


def checked(kind: type[Settings], document: Any, path: Path, *within: str) -> Settings:
    """Validates a table of the config at `path`, with errors in the user's words."""
    try:
        return kind.model_validate(document, context={"directory": path.parent})
    except ValidationError as error:
        lines = []
        for problem in error.errors(include_url=False, include_input=False)[:8]:
            place = ".".join([*within, *map(str, problem["loc"])])
            message = problem["msg"].removeprefix("Value error, ")
            message = "is missing; add it" if problem["type"] == "missing" else message
            message = re.sub(r"a valid dictionary.*", "a table of keys", message)
            message = message.replace("Input should", "should").replace("Tuple", "the list")
            if message.endswith("a valid tuple"):
                message = "should be a list, in [brackets]; a repeated table needs [[two]]"
            lines.append(f"{path}: {place}: {message}" if place else f"{path}: {message}")
        raise InputError("\n".join(lines)) from None


def _syntax_cure(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[“”‘’]", line):
        return 'replace the curly quotes with plain " quotes'
    if "\\" in line:
        return "write paths with / or in 'single quotes'"
    if "\u00a0" in line:
        return "replace the no-break space with an ordinary one"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point"
    return 'each line is key = value, with text and units in quotes, as in step = "10s"'
