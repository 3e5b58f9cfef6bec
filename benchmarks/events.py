"""The sensor checks: on made-up events, on real files, and on those files with broken nodes."""

from benchmarks import faults, incidents


def run():
    yield from incidents.rows()
    yield from faults.rows()
