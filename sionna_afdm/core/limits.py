"""The largest inputs that are accepted. Beyond them a run would exhaust the machine or hang."""

from typing import NamedTuple

from sionna_afdm.core.errors import ArgumentError, argument_in


class Limit(NamedTuple):
    """The largest accepted value of a size.

    Attributes:
        most: That value.
        fix: The advice that an error gives for a larger value.
        argument: The argument to change, for a size that is not an argument itself.
    """

    most: int
    fix: str
    argument: str | None = None

    def check(self, name: str, value: int, argument: str | None = None) -> int:
        """Return ``value``, or raise an error if it is too large."""
        if value > self.most:
            message = f"{name} is {value:,}, and the limit is {self.most:,}. {self.fix}"
            raise ArgumentError(message, argument or argument_in(name) or self.argument)
        return value


BITS_PER_SYMBOL = Limit(14, "It counts bits, not points: 16-QAM has 4, and 64-QAM has 6.")
GROUP_BITS = Limit(14, "Use smaller groups, or implement demap_groups and mean_energy.")
CANDIDATES = Limit(4096, "Use fewer candidates. Each costs several FFTs per frame.")
OVERSAMPLING = Limit(64, "A factor of 4 already finds the peaks within 0.2 dB.")
GROUP_SIZE = Limit(1024, "Use smaller groups.")
INDEX_BITS = Limit(14, "Use smaller groups, or fewer active symbols in each.", "num_active")
SUBCARRIERS = Limit(
    2**20, "It counts the symbols of one frame. Send more frames instead.", "num_subcarriers"
)
GUARD = Limit(2**16, "It is in samples, and only needs to cover the longest delay.")
ANTENNAS = Limit(256, "Use fewer antennas.")
TAPS = Limit(4096, "Delays count samples. From nanoseconds, use 1e-9 * delay * frame.bandwidth.")
BAND = Limit(2**27, "Use a shorter frame, or fewer taps or transmit antennas.", "num_subcarriers")
FACTORED_BAND = Limit(
    2**23,
    "Use the MMSE or EP with the iterative solver, a shorter frame, or fewer taps.",
    "equalizer",
)
ECHOES = Limit(2**23, "Use a shorter frame, or fewer taps.")
PATHS = Limit(4096, "Merge paths, or give the taps themselves as FixedTaps.")
ITERATIONS = Limit(10_000, "Use fewer iterations.")
ROUNDS = Limit(100, "Use fewer. Each round is compiled separately, and a few are enough.")
TRANSMISSIONS = Limit(64, "Use fewer transmissions. 5G sends a block about four times.", "rv")
CODEWORD = Limit(2**24, "It counts the sent bits of one codeword. Use shorter codewords.")
DENSE_SIDE = Limit(8192, "Use a smaller frame, or a function that builds no dense matrix.")
DENSE_ENTRIES = Limit(2**28, "Pass fewer frames at a time.")
EDGES = Limit(2**28, "Use a smaller num_neighbors, a smaller frame, or EPEqualizer.", "equalizer")
DENSE_GRAPH = Limit(2**28, "Use AFDM, OTFS or OFDM, a smaller frame, or EPEqualizer.", "equalizer")
SEARCH = Limit(2**25, "Use a smaller k, or EPEqualizer.", "equalizer")
TARGETS = Limit(64, "Look for fewer targets.")
BASIS = Limit(2**22, "Use a shorter frame, or a smaller max_doppler for the pilots.", "max_doppler")
DOPPLER_TERMS = Limit(
    768,
    "Use a smaller max_doppler for the pilots. It is in subcarrier spacings, not in Hz.",
    "max_doppler",
)
DRAWS = Limit(10**8, "Use fewer draws.")
POINTS = Limit(10_000, "Use a coarser grid of Eb/N0.")
CHECKPOINT_BYTES = Limit(2**27, "No sweep writes a checkpoint that large. Give another path.")
STORED_BYTES = Limit(2**31, "Keep a random subset of the rows, or fewer time steps.")
