"""Long Monte Carlo runs, their results and their plots."""

from sionna_afdm.simulation.checkpoint import CheckpointError
from sionna_afdm.simulation.result import SweepResult
from sionna_afdm.simulation.run import sweep
