"""One step, with no I/O and no clock: readings in, estimate and orders out."""
