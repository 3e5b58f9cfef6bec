"""One step, with no I/O and no clock: readings in, estimate and orders out.

`engine` is the step; `events` and `settings` go in, and an `outcome` comes out.
A map: each `quantity` has a `tracker`, which runs an `estimator` through time and keeps `traces`
for late readings. `publishing` makes an `estimate`, within `bounds`, and `threshold` watches it.
Sensor checks: `scrutiny` and `health` hold the rules. `admission`, `comparison`, `wildness` and
`outliers` gather the evidence, from `recent` readings; `doubt` and `field_events` show it.
Between quantities: `companions`, `links`, `guidance`.
The fleet: `roster`, `dispatch`, `duty`, and `helm`, with each `robot`'s `conduct` and `steering`.
On a finished record: `replay`, `crossvalidation`, `averaging`, `hot_spots`, `casebook`.
"""
