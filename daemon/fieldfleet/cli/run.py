"""fieldfleet run"""

from typing import Annotated

import typer

from fieldfleet.cli.common import ConfigFile, load_config


def run(
    config_file: ConfigFile,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every step.")] = False,
) -> None:
    """Run the daemon until SIGTERM or Ctrl-C. SIGHUP reloads the config."""
    import asyncio
    import gc
    import os
    import signal

    from fieldfleet.service.daemon import Daemon

    daemon = Daemon(load_config(config_file, "debug" if verbose else "info"))

    # A batch of readings is many short-lived tuples, and by default each few hundred start a sweep.
    gc.set_threshold(50_000)

    async def serve() -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, daemon.stop)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, daemon.reload)
        await daemon.run()

    asyncio.run(serve())
    if daemon.abandoned:
        # Python would wait for the thread. The journal has all that the next start needs.
        os._exit(0)
