"""What all other packages build on: the bases, the checks, and the handling of tensors."""

from sionna_afdm.core.batch import Batch, Size, check_size, sizes
from sionna_afdm.core.contracts import checked_output, name_of
from sionna_afdm.core.inspection.graphs import guarded
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.part import Description, Part, final
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.core.runtime import require, require_numbers
from sionna_afdm.core.saving import register, weights_of
from sionna_afdm.core.tensors import as_tensor, loop, pad_last_axis, reshape, small_constant
