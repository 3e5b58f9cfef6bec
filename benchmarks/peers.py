"""Other people's programs, set up to answer the same questions."""

import warnings
from contextlib import suppress

import numpy as np


def pysensors_choices(snapshots, sensors, noise_std, ranks):
    """(name, fitted SSPOR) for QR and TPGR at each rank, from (samples, pixels) anomalies."""
    from pysensors import SSPOR, basis, optimizers

    for rank in ranks:
        methods = {"QR": optimizers.QR(), "TPGR": optimizers.TPGR(sensors, noise=noise_std)}
        for name, optimizer in methods.items():
            modes = basis.SVD(rank, random_state=0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield name, SSPOR(modes, optimizer, sensors).fit(snapshots, quiet=True, seed=0)


def snapshots_with(covariance):
    """Rows whose mean outer product is exactly the covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0) * len(values))).T


def pykrige_frame(known, values, wanted, variogram=None):
    """With no variogram it fits its own. Where that fails, the mean stands in."""
    from pykrige import OrdinaryKriging

    with warnings.catch_warnings(), suppress(ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        if len(values) > 3:
            kriging = OrdinaryKriging(*known.T, values, "exponential", variogram)
            return np.asarray(kriging.execute("points", *wanted.T)[0])
    return np.full(len(wanted), values.mean())
