"""What is mapped and how it behaves: grid, projection, covariances and dynamics."""
