"""What is mapped and how it behaves.

Where: `grid`, `projection`, `polygons`, and `margins` for shores. When: `readings`, with its steps.
The model: `field` is a sum of `layers`, each with a `covariance` from `kernels` and `dynamics`.
`settings` builds one from a config, and `transfer` moves one to another grid.
Beside a kernel: `covariates`, `places` for what a record showed, `transform`, `quantities`.
Distance round land: `distance`, `within`, `waterways`, `unfolding`, `bumps`, `mixtures`.
`torus` draws and moves fields by FFT.
"""
