"""From bits to symbols, and from symbols to LLRs."""

from sionna_afdm.coding.modulation.base import Modulation
from sionna_afdm.coding.modulation.constellation import TrainableConstellation
from sionna_afdm.coding.modulation.index import IndexModulation
from sionna_afdm.coding.modulation.mapping import Demapper, Mapper
