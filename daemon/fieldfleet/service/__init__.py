"""The daemon, and all other work that needs a whole `config`.

`daemon` puts the parts together. docs/contributing.md follows a reading through them.
In: `brokers`, `link`, `intake`, `sorter`. Stored: `ledger`, `journal`, `checkpoint`, `keeper`.
Each step: `clocks`, `stepper`, `pilot`, `learner`, `publisher`. After a stop: `recovery`.
HTTP: on the `listener`, `http` serves the `board`, through the `*_routes` and the `site`.
Health: `vitals`, `metrics`.
With no daemon: `recordings`, `hindsight`, `replays`, `reports`, `surveys`, `playback`, `drafts`,
`checking`, `siting`, and the `stored_*` modules, which read a state directory.
"""
