"""Where to measure next: objectives, solvers and routes."""
