"""The letter's figures. All keep only the first N received samples, as the letter does."""

from collections.abc import Callable

from matplotlib.figure import Figure

from sionna_afdm.analysis.figures import analysis, complexity, convergence, eva, structure
from sionna_afdm.analysis.figures.study import Study

FIGURES: dict[str, Callable[[Study], Figure]] = {
    "matrices": structure.matrices,
    "cholesky": structure.cholesky,
    "ml": analysis.ml,
    "mmse": analysis.mmse,
    "eva": eva.detectors,
    "sensitivity": eva.sensitivity,
    "convergence": convergence.convergence,
    "complexity": complexity.complexity,
}
