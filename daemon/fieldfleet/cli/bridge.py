"""fieldfleet bridge"""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.bridges.loop import Loop

app = typer.Typer(
    help="Drive a real vehicle; see docs/mavlink.md and docs/vda5050.md.", no_args_is_help=True
)

_GROUND_STATION = 255

Node = Annotated[str, typer.Option(help="The vehicle's name in the fleet.")]
Lag = Annotated[str, typer.Option(help='How far the sensor lags, such as "3s".')]
Speed = Annotated[str | None, typer.Option(help="To drive at, in m/s; else the vehicle's own.")]
State = Annotated[Path | None, typer.Option(help="The directory in which readings wait.")]
Username = Annotated[str | None, typer.Option(help="For the broker, in place of the config's.")]
PasswordFile = Annotated[Path | None, typer.Option(help="For that username.")]
Key = Annotated[str | None, typer.Option(help="As the vehicle spells it.")]


@app.command()
def mavlink(
    config_file: common.ConfigFile,
    node: Node,
    connect: Annotated[
        str, typer.Option(help="Such as udpin:0.0.0.0:14551 or /dev/ttyUSB0,57600.")
    ],
    sensor: Annotated[
        str, typer.Option(help="A NAMED_VALUE_FLOAT, or WATER_DEPTH; or temp=TEMP,oxygen=DO.")
    ],
    lag: Lag = "0s",
    speed: Speed = None,
    system: Annotated[int | None, typer.Option(min=1, max=254, help="The vehicle's id.")] = None,
    own_system: Annotated[
        int | None, typer.Option(min=1, max=_GROUND_STATION - 1, help="The bridge's id.")
    ] = None,
    signing_key: Annotated[Path | None, typer.Option(help="A file with the passphrase.")] = None,
    state: State = None,
    username: Username = None,
    password_file: PasswordFile = None,
) -> None:
    """Steer an ArduPilot rover or boat, or read any other MAVLink vehicle."""
    with common.needing_extra("mavlink"):
        from fieldfleet.bridges.mavlink.bridge import ARRIVAL, OWN_SYSTEM, MavlinkOptions, run
    from fieldfleet.bridges import setup
    from fieldfleet.section import DurationOrZero
    from fieldfleet.section import Speed as MetresASecond
    from fieldfleet.service.recovery import sole_use

    config = common.load_config(config_file)
    if not setup.projection_of(config).on_earth:
        raise InputError(
            f'{config_file}: MAVLink needs an area on Earth; set area.crs, such as "EPSG:4326"'
        )
    options = MavlinkOptions(
        connect,
        setup.sensors_for(config, sensor),
        lag=common.amount("--lag", DurationOrZero, lag),
        speed=None if speed is None else common.amount("--speed", MetresASecond, speed),
        arrival=config.travel.arrival or ARRIVAL,
        system=system,
        own_system=own_system or OWN_SYSTEM,
        signing_key=None if signing_key is None else setup.signing_key(signing_key),
        own_home=config.fleet.home is None,
    )
    mqtt = setup.logged_in_as(config.mqtt, username, password_file)
    with sole_use(directory := setup.state_directory(config, node, state)):
        run(options, mqtt, node, directory, _loop())


@app.command()
def vda5050(
    config_file: common.ConfigFile,
    node: Node,
    manufacturer: Annotated[str, typer.Option(help="As in the vehicle's topics.")],
    serial: Annotated[str, typer.Option(help="Likewise.")],
    interface: Annotated[str, typer.Option(help="What its topics begin with.")] = "uagv/v2",
    vehicle_config: Annotated[
        Path | None, typer.Option(help="A file with the [mqtt] of its broker, if that is another.")
    ] = None,
    map_id: Annotated[str | None, typer.Option(help="Else the first that it reports.")] = None,
    origin: Annotated[str | None, typer.Option(help="X,Y of its map's origin in the area.")] = None,
    rotation: Annotated[
        float, typer.Option(min=-360, max=360, help="Degrees anticlockwise, from east to its x.")
    ] = 0.0,
    sensor_topic: Annotated[str | None, typer.Option(help="Where bare values are sent.")] = None,
    lag: Lag = "0s",
    speed: Speed = None,
    piece: Annotated[str, typer.Option(help="The longest way between nodes.")] = "10m",
    deviation: Annotated[str, typer.Option(help="How near a node counts as there.")] = "0.5m",
    actions_key: Key = None,
    action_type_key: Key = None,
    deviation_key: Key = None,
    state: State = None,
    username: Username = None,
    password_file: PasswordFile = None,
) -> None:
    """Steer an industrial vehicle that speaks VDA 5050."""
    from fieldfleet.bridges import setup
    from fieldfleet.bridges.vda5050.bridge import VdaOptions, run
    from fieldfleet.bridges.vda5050.frame import Frame
    from fieldfleet.bridges.vda5050.messages import Spelling
    from fieldfleet.section import DurationOrZero, Length
    from fieldfleet.section import Speed as MetresASecond
    from fieldfleet.service.recovery import sole_use

    config = common.load_config(config_file)
    corner = None if origin is None else common.pair("--origin", origin)
    options = VdaOptions(
        manufacturer,
        serial,
        Frame(setup.projection_of(config), corner, rotation),
        interface,
        map_id,
        speed=None if speed is None else common.amount("--speed", MetresASecond, speed),
        piece=common.amount("--piece", Length, piece),
        deviation=common.amount("--deviation", Length, deviation),
        sensor_topic=sensor_topic,
        lag=common.amount("--lag", DurationOrZero, lag),
        spelling=Spelling(actions_key, action_type_key or "actionType", deviation_key),
    )
    mqtt = setup.logged_in_as(config.mqtt, username, password_file)
    theirs = mqtt if vehicle_config is None else common.load_config(vehicle_config).mqtt
    with sole_use(directory := setup.state_directory(config, node, state)):
        run(options, mqtt, theirs, node, directory, _loop())


def _loop() -> "Loop":
    from fieldfleet.bridges.loop import Loop

    loop = Loop()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: loop.stop())
    return loop
