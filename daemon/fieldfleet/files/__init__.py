"""Tables, grids, polygons and models, in and out."""
