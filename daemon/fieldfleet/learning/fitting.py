"""A model from data. `init`, `fit`, `replay`, `validate` and the daemon all come through here."""

from fieldfleet.learning.fit import FEWEST_SAMPLES, Fit
from fieldfleet.learning.from_history import fit_history
from fieldfleet.learning.from_readings import fit_readings

__all__ = ["FEWEST_SAMPLES", "Fit", "fit_history", "fit_readings"]
