"""Industrial vehicles that speak VDA 5050, version 2.

`messages` has their shapes and spellings, `frame` lays the vehicle's map on the area, `order` is
one order with its base and horizon, `driver` decides what to send, and `bridge` joins them up.
"""
