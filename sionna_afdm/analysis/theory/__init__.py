"""Error-rate analysis. The results are NumPy arrays, except that a diversity order is an int."""

from sionna_afdm.analysis.theory.awgn import awgn_ber
from sionna_afdm.analysis.theory.information import achievable_rate, outage_probability
from sionna_afdm.analysis.theory.linear import matched_filter_ber, mmse_ber, mmse_sinr
from sionna_afdm.analysis.theory.pairwise import conditional_pep, high_snr_pep, unconditional_pep
from sionna_afdm.analysis.theory.union_bound import diversity_order, ml_ber_bound

__all__ = [
    "achievable_rate",
    "awgn_ber",
    "conditional_pep",
    "diversity_order",
    "high_snr_pep",
    "matched_filter_ber",
    "ml_ber_bound",
    "mmse_ber",
    "mmse_sinr",
    "outage_probability",
    "unconditional_pep",
]
