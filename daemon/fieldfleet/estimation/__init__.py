"""The belief about the field: its mean and covariance.

`belief` is the interface, and `sizing` chooses among `dense`, `lowrank` and `tiled`. `layered` adds
still layers to any of them, as `patterns`; its state is a `prediction`.
Moving a field: `transition`, `operators` and `sandwich`; at its edges `border`, `shores`, `inflow`.
Going back for a late reading: `revision`. Memory and threads: `recycling`, `cores`.
For planners: `candidates`, `outlook`, `paper_terms`. Afterwards: `smoother`, over a `joint` state.
`kriging` needs no grid.
"""
