"""The [area], [field] and [[covariate]] sections of the config."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from fieldfleet.arrays import Floats
from fieldfleet.errors import InputError
from fieldfleet.model.covariance import Covariance, MatrixCovariance
from fieldfleet.model.covariates import Covariate
from fieldfleet.model.distance import Distance, covariance_on
from fieldfleet.model.dynamics import Drift, Dynamics, Propagator, Schedule
from fieldfleet.model.field import MAIN, FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.kernels import Family, Kernel
from fieldfleet.model.layers import Layer
from fieldfleet.model.projection import LOCAL, LON_LAT
from fieldfleet.model.transform import Transform, TransformName
from fieldfleet.section import (
    ConfigPath,
    Duration,
    DurationOrForever,
    Length,
    NonNegative,
    Positive,
    Section,
    beside_config,
    suggest,
)

ArrayReader: TypeAlias = Callable[[Path], Floats]

MOST_LAYERS = 32
_BESIDE_A_MODEL = {"model", "noise_std", "non_negative", "distance", "layer"}


def _numbers_or_file(given: Any, info: ValidationInfo) -> Floats | Path:
    try:
        return np.asarray(given, float)
    except (TypeError, ValueError):
        if isinstance(given, str | Path):
            return beside_config(Path(given), info)
        raise ValueError("give a number, a regular list of numbers, or a .npy file") from None


Numbers = Annotated[Any, PlainValidator(_numbers_or_file)]
KernelName = Annotated[Family, BeforeValidator(lambda name: str(name).lower().replace("-", "_"))]
DistanceName = Annotated[Distance, BeforeValidator(lambda name: str(name).strip().lower())]


def _crs_name(name: str) -> str:
    name = name.strip()
    if name.lower() == LOCAL:
        return LOCAL
    return name.upper() if name.lower().startswith("epsg:") else name


class AreaSettings(Section):
    crs: Annotated[str, AfterValidator(_crs_name)] = LOCAL
    bounds: tuple[float, float, float, float] | None = None
    polygon: ConfigPath | None = None
    grid: ConfigPath | None = None
    pixel: Length | None = None

    @model_validator(mode="before")
    @classmethod
    def _some_formats_are_in_degrees(cls, given: Any) -> Any:
        if isinstance(given, dict) and str(given.get("polygon")).lower().endswith(
            (".plan", ".kml", ".kmz")
        ):
            return {"crs": LON_LAT, **given}
        return given

    @model_validator(mode="after")
    def _one_outline(self) -> Self:
        if (self.polygon is None) == (self.bounds is None and self.grid is None):
            raise ValueError("give exactly one of bounds, polygon and grid, or grid with bounds")
        if self.grid is None and self.pixel is None:
            raise ValueError("pixel is missing; add the size of a pixel in metres")
        if self.grid is not None and self.model_fields_set & {"pixel", "crs"}:
            raise ValueError("grid sets the pixel and the crs; remove them")
        return self


class Spot(Section):
    """A place, as x and y in the area's CRS or as lat and lon."""

    x: float | None = None
    y: float | None = None
    lat: Annotated[float, Field(ge=-90, le=90)] | None = None
    lon: Annotated[float, Field(ge=-180, le=360)] | None = None

    def on(self, grid: Grid) -> tuple[float, float]:
        if self.x is not None and self.y is not None:
            return self.x, self.y
        if self.lat is None or self.lon is None:
            raise InputError("a place needs x and y, or lat and lon")
        x, y = grid.projection.from_lonlat(self.lon, self.lat)
        return float(x), float(y)


class CovarianceSettings(Section):
    """A kernel, or a matrix with one row a pixel."""

    std: NonNegative | None = None
    range: Length | None = None
    kernel: KernelName = "exponential"
    smoothness: Annotated[float, Field(ge=0.1, le=10)] = 1.5
    range_across: Length | None = None
    bearing: Annotated[float, Field(ge=-360, le=360)] | None = None
    covariance: Numbers = None

    def missing(self) -> list[str]:
        if self.covariance is not None:
            return []
        needed = ["std"] if self.kernel in ("white", "uniform") else ["std", "range"]
        return [key for key in needed if getattr(self, key) is None]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.covariance is not None and (self.std is not None or self.range is not None):
            raise ValueError("covariance replaces std and range; remove one or the other")
        if (self.range_across is None) != (self.bearing is None):
            raise ValueError("range_across and bearing go together; give both or neither")
        if missing := self.missing():
            raise ValueError(f"add {' and '.join(missing)}")
        return self

    def build_covariance(
        self, grid: Grid, read: ArrayReader, distance: Distance = "straight"
    ) -> Covariance:
        if self.covariance is not None:
            name = str(self.covariance) if isinstance(self.covariance, Path) else "covariance"
            return MatrixCovariance.checked(load_numbers(self.covariance, read), name, grid)
        variance = (self.std or 0.0) ** 2
        kernel = Kernel(variance, self.range or 1.0, self.kernel, self.smoothness)
        if self.range_across is not None and self.bearing is not None:
            kernel = replace(kernel, across=self.range_across, bearing=self.bearing)
        return covariance_on(kernel, grid, distance)


class PropagatorSettings(Section):
    nu: Positive
    dilation: Numbers
    translation: Numbers = Field(default=(0, 0), validate_default=True)

    def build(self, grid: Grid, read: ArrayReader) -> Propagator:
        given = load_numbers(self.dilation, read)
        if given.shape[-2:] != (2, 2):
            given = given[..., None, None] * np.eye(2)
        dilation = Schedule.read(given, grid, (2, 2), "field.propagator.dilation")
        values = dilation.values
        if (values != values.swapaxes(-1, -2)).any() or np.linalg.eigvalsh(values).min() <= 0:
            raise InputError("field.propagator.dilation must be symmetric and positive definite")
        shift = load_numbers(self.translation, read)
        translation = Schedule.read(shift, grid, (2,), "field.propagator.translation")
        return Propagator(self.nu, translation, dilation)


class CovariateSettings(Section):
    file: ConfigPath
    variable: str | None = None
    name: Annotated[str, Field(min_length=1)] | None = None

    @property
    def label(self) -> str:
        return self.name or self.variable or self.file.stem


class MotionSettings(CovarianceSettings):
    memory: DurationOrForever | None = None
    wind: Numbers = Field(default=(0, 0), validate_default=True)
    diffusion: Numbers = Field(default=0.0, validate_default=True)

    def build_drift(self, grid: Grid, step_seconds: float, read: ArrayReader, table: str) -> Drift:
        diffusion = Schedule.read(
            load_numbers(self.diffusion, read), grid, (), f"{table}.diffusion"
        )
        widest = max(grid.extent) ** 2 / (8 * step_seconds)
        if diffusion.values.min() < 0 or diffusion.values.max() > widest:
            raise InputError(
                f"{table}.diffusion must be from 0 to {widest:.3g} m²/s, which already spreads "
                "over half the area in one step"
            )
        wind = Schedule.read(load_numbers(self.wind, read), grid, (2,), f"{table}.wind")
        return Drift(self.memory or np.inf, wind, diffusion)


class LayerSettings(MotionSettings):
    name: Annotated[str, Field(min_length=1)] | None = None
    distance: DistanceName | None = None
    period: Duration | None = None
    covariate: str | None = None
    centre: float | None = None
    coefficient: float = 0.0
    beyond: tuple[float, float] | None = None

    def missing(self) -> list[str]:
        return super().missing() + (["memory"] if self.memory is None else [])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set
        if given & {"period", "covariate"} and given & {"wind", "diffusion"}:
            raise ValueError(
                "a layer with a period or a covariate stays in place; remove wind and diffusion"
            )
        if self.covariate is None and given & {"centre", "coefficient", "beyond"}:
            raise ValueError("centre, coefficient and beyond need covariate")
        if self.beyond is not None and self.beyond[0] > self.beyond[1]:
            raise ValueError("beyond must be [lowest, highest]")
        return self

    def build(
        self,
        model: FieldModel,
        read: ArrayReader,
        distance: Distance,
        covariates: Mapping[str, Covariate],
    ) -> Layer:
        """One more layer for that model."""
        layer = Layer(
            self.build_covariance(model.grid, read, self.distance or distance),
            self.build_drift(model.grid, model.step_seconds, read, "field.layer"),
            self.name or f"layer {len(model.layers) + 1}",
            self.period,
        )
        if layer.name in (MAIN, *(each.name for each in model.layers)):
            raise InputError(f"the layer name '{layer.name}' is taken; choose another")
        if self.period is not None and self.period < 2 * model.step_seconds:
            raise InputError(f"the period of '{layer.name}' is under two steps; shorten clock.step")
        if self.covariate is None:
            return layer
        if self.covariate not in covariates:
            cure = suggest(self.covariate, list(covariates)) if covariates else "add one"
            raise InputError(f"no [[covariate]] is named '{self.covariate}'; {cure}")
        covariate = covariates[self.covariate]
        centre = float(covariate.usual.mean()) if self.centre is None else self.centre
        return replace(
            layer,
            covariate=covariate,
            centre=centre,
            coefficient=self.coefficient,
            beyond=self.beyond,
        )


class FieldSettings(MotionSettings):
    model: ConfigPath | None = None
    mean: Numbers = Field(default=0.0, validate_default=True)
    noise_std: NonNegative | None = None
    local_std: NonNegative = 0.0
    non_negative: bool | Literal["guessed"] = False
    initial: Numbers = None
    stationary: CovarianceSettings | None = None
    process_noise: CovarianceSettings | None = None
    propagator: PropagatorSettings | None = None
    distance: DistanceName = "straight"
    layer: Annotated[tuple[LayerSettings, ...], Field(max_length=MOST_LAYERS)] = ()
    transform: TransformName | None = None
    transform_offset: Positive | None = None
    calibration: Annotated[float, Field(ge=0.1, le=10)] = 1.0
    usual_surprise: Annotated[float, Field(ge=0.01, le=100)] | None = None
    places: ConfigPath | None = None

    @property
    def left_to_learn(self) -> bool:
        """It says only how to measure distance, and the rest comes from readings."""
        return self.model_fields_set == {"distance"}

    def missing(self) -> list[str]:
        if self.model is not None or self.left_to_learn:
            return []
        needed = ["noise_std", "memory" if self.propagator is None else "process_noise"]
        if self.transform is not None:
            needed.append("transform_offset")
        return super().missing() + [key for key in needed if getattr(self, key) is None]

    @model_validator(mode="after")
    def _one_kind_of_motion(self) -> Self:
        if self.model is not None and (extra := self.model_fields_set - _BESIDE_A_MODEL):
            raise ValueError(
                f"model replaces {' and '.join(sorted(extra))}; remove one or the other"
            )
        clashing = self.model_fields_set & {"memory", "wind", "diffusion"}
        if self.propagator is not None and clashing:
            raise ValueError(f"propagator replaces {' and '.join(sorted(clashing))}; remove one")
        if self.transform is None and self.transform_offset is not None:
            raise ValueError("transform_offset needs transform")
        return self

    def build(
        self,
        grid: Grid,
        step_seconds: float,
        read: ArrayReader,
        covariates: Mapping[str, Covariate] | None = None,
    ) -> FieldModel:
        def optional(section: CovarianceSettings | None) -> Covariance | None:
            return None if section is None else section.build_covariance(grid, read, self.distance)

        initial, transform = None, None
        if self.initial is not None:
            initial = per_site(load_numbers(self.initial, read), grid, "field.initial")
        if self.transform is not None and self.transform_offset is not None:
            transform = Transform(self.transform, self.transform_offset)
        model = FieldModel(
            grid=grid,
            step_seconds=step_seconds,
            mean=per_site(load_numbers(self.mean, read), grid, "field.mean"),
            prior=self.build_covariance(grid, read, self.distance),
            dynamics=self._dynamics(grid, step_seconds, read),
            noise_variance=0.0,
            process_noise=optional(self.process_noise),
            stationary=optional(self.stationary),
            initial=initial,
            non_negative=bool(self.non_negative),
            floor_declared=self.non_negative is True,
            transform=transform,
            calibration=self.calibration,
            usual_surprise=self.usual_surprise,
        )
        local = model.with_noise(self.local_std).noise_variance
        model = replace(model.with_noise(self.noise_std or 0.0), local_variance=local)
        return self.with_layers(model, read, covariates or {})

    def with_layers(
        self, model: FieldModel, read: ArrayReader, covariates: Mapping[str, Covariate]
    ) -> FieldModel:
        """Adds [[field.layer]], and a layer for each covariate that none of the layers uses."""
        for settings in self.layer:
            layer = settings.build(model, read, self.distance, covariates)
            model = replace(model, layers=(*model.layers, layer))
        used = {layer.covariate.name for layer in model.layers if layer.covariate}
        for covariate in covariates.values():
            if covariate.name not in used:
                model = replace(model, layers=(*model.layers, _unknown_slope(covariate, model)))
        return model.with_stand_ins()

    def adjusted(self, fitted: FieldModel) -> FieldModel:
        """A model from a file, with the keys that may stand beside it."""
        if self.noise_std is not None:
            fitted = fitted.with_noise(self.noise_std)
        if "non_negative" not in self.model_fields_set:
            return fitted
        declared = self.non_negative is True
        return replace(fitted, non_negative=bool(self.non_negative), floor_declared=declared)

    def _dynamics(self, grid: Grid, step_seconds: float, read: ArrayReader) -> Dynamics:
        if self.propagator is not None:
            return self.propagator.build(grid, read)
        return self.build_drift(grid, step_seconds, read, "field")


def _unknown_slope(covariate: Covariate, model: FieldModel) -> Layer:
    """The covariate may explain twice as much as the main layer does, or nothing."""
    variance = 4 * float(model.prior.diagonal().mean() / (covariate.frames.var() + 1e-300))
    doubt = covariance_on(Kernel(variance, 1.0, "uniform"), model.grid, "straight")
    centre = float(covariate.usual.mean())
    return Layer(doubt, Drift(np.inf), covariate.name, covariate=covariate, centre=centre)


def load_numbers(given: Floats | Path, read: ArrayReader) -> Floats:
    return read(given) if isinstance(given, Path) else given


def per_site(given: Floats, grid: Grid, name: str) -> Floats:
    """(sites,) from one number or a (rows, cols) image."""
    if given.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {given.shape}; give one number or {grid.shape}")
    values = grid.at_sites(np.broadcast_to(given, grid.shape))
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are not finite inside the area")
    return values
