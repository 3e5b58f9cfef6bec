"""Stands in for hardware: true fields, simulated nodes, scenarios and scoring."""
