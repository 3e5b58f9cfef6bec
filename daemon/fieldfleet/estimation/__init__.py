"""The belief about the field (mean and covariance), and kriging."""
