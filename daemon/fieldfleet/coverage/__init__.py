"""δ-dense coverage (Kumar, Deshpande and Sarma): is there a recent reading in every cell?

`partition` cuts the area into cells of a size from `delta`. `analysis` judges a set of readings,
and `monitor` a running fleet, with a `latch` on its alert. `reconstruction` fits `bases`.
`unit_cube` stands in where there is no area.
"""
