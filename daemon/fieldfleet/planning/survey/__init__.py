"""Round trips that are planned in advance, for vehicles with no live link.

`tours` turns stops into safe ways, `yardstick` says what error they leave, `mowing` is the usual
pattern, and `search` improves on it.
"""
