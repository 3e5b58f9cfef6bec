"""Where to measure next.

The question: `objective`, `problem`, `placement`, `terrain`, `settings`.
Its solvers, by name in `planners`: `swaps`, `crowds`, `disesp`, `penalised`, `saddle` and
`baselines`, with `relaxation` and `rounding` under them. `bound` proves how good an answer is.
Getting there: `waters`, `roads` and `mesh` find ways; `lookahead` and `fleet_routes` choose among
them; `patterns` are the plain ones. `tasking` and `assignment` share out a step's work.
Which fixed nodes may sleep: `sparse_kriging`, `waking`. Routes planned in advance: `survey`.
"""
