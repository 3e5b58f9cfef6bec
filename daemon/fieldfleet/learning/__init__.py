"""A model from data.

`fitting` is the way in: `from_readings` or `from_history`. Both hold a `contest` among the
candidates of `structures`, fitted by `likelihood` and judged on hidden `folds`.
Before it: `layout` and `step_choice` choose a grid and a step, and `screening` drops wild values.
After it: `remembering` and `linking` keep what was seen of places, and `report` words the result.
With no data yet there is a `guess`, and `schedule` says when to fit again.
"""
