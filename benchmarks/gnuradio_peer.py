"""Times GNU Radio's fading model. Run it with a Python that has GNU Radio.

It reads the channel as JSON from its first argument, and prints the samples a second.
"""

import json
import sys
import time

from gnuradio import blocks, channels, gr

SAMPLES = 300_000


def samples_a_second(sinusoids: int, shift: float, delays: list, gains: list, taps: int) -> float:
    """The speed of ``selective_fading_model``, between a source and a sink that do nothing."""
    graph, size = gr.top_block(), gr.sizeof_gr_complex
    fading = channels.selective_fading_model(sinusoids, shift, False, 0, 1, delays, gains, taps)
    source = blocks.vector_source_c([1, 1j] * 4096, repeat=True)
    graph.connect(source, blocks.head(size, SAMPLES), fading, blocks.null_sink(size))
    start = time.perf_counter()
    graph.run()
    return SAMPLES / (time.perf_counter() - start)


if __name__ == "__main__":
    print(max(samples_a_second(**json.loads(sys.argv[1])) for _ in range(3)))
