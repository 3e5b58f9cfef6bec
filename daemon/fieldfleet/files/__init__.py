"""Tables, grids, polygons and models, in and out.

`formats` knows a file by its content, and `understanding` says what it holds.
Tables: `tables` is the one reader. `sheets` opens any format as a `sheet`, `table_layout` finds its
columns, `table_reader` reads it, `plausibility` doubts it, and `joining` adds places or more files.
Grids: `netcdf_in`, and for covariates `rasters`. Shapes: `polygons`, `fences`, `terrain`.
Out: `maps`, `missions`, `pictures`, `map_pictures`, `report` and `config_out`; `atomic` writes
them whole.
Our own formats: `models`, in a `bundle`.
"""
