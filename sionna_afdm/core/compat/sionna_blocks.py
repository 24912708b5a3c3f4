"""Recovers the constructor arguments of Sionna's objects, which have no ``get_config``.

Sionna keeps most arguments in an attribute of the same name. The table ``_EXCEPTIONS`` recovers the
other arguments. Its keys are also the only classes of Sionna that a saved file may ask for.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import channel, mapping
from sionna.phy.channel import tr38901
from sionna.phy.fec import conv, crc, interleaving, ldpc, polar, scrambling, turbo

Arguments = dict[str, Any]

_LDPC_UPDATES = {
    "cn_update_tanh": "boxplus",
    "cn_update_phi": "boxplus-phi",
    "cn_update_minsum": "minsum",
    "cn_update_offset_minsum": "offset-minsum",
    "cn_node_update_identity": "identity",
    "vn_update_sum": "sum",
    "vn_node_update_identity": "identity",
}
_TDL_MODELS = ("A", "B", "C", "D", "E")
_FIXED_TDL_MODELS = {"A30": 30e-9, "B100": 100e-9, "C300": 300e-9}
_CORRELATIONS = ("spatial_corr_mat", "rx_corr_mat", "tx_corr_mat")
_FROM_POLYNOMIALS = {"encoder", "rate", "constraint_length"}
#: Arguments that may be left out, because the other arguments imply them. If any other argument
#: cannot be recovered, the block cannot be saved.
_IMPLIED = {
    mapping.Mapper: {"constellation_type", "num_bits_per_symbol"},
    mapping.Demapper: {"constellation_type", "num_bits_per_symbol"},
    tr38901.TDL: set(_CORRELATIONS),
    conv.ConvEncoder: _FROM_POLYNOMIALS,
    conv.ViterbiDecoder: _FROM_POLYNOMIALS,
    conv.BCJRDecoder: _FROM_POLYNOMIALS,
    turbo.TurboEncoder: _FROM_POLYNOMIALS,
    turbo.TurboDecoder: _FROM_POLYNOMIALS | {"interleaver"},
}


def gives_hard_decisions(block: object) -> bool:
    """Whether this is one of Sionna's demappers with ``hard_out=True``."""
    return isinstance(block, mapping.Demapper) and bool(_demapper(block)["hard_out"])


def _demapper(block: mapping.Demapper) -> Arguments:
    return {
        "demapping_method": block._logits2llrs._method,
        "hard_out": block._logits2llrs._hard_out,
    }


def _constellation(block: mapping.Constellation) -> Arguments:
    return {} if block.constellation_type == "custom" else {"points": None}


def _ldpc_decoder(block: ldpc.LDPC5GDecoder) -> Arguments:
    def name(update: Callable[..., object]) -> object:
        ours = getattr(update, "__module__", None) == ldpc.decoding.__name__
        return _LDPC_UPDATES.get(update.__name__, update) if ours else update

    return {
        "cn_update": name(block._cn_update),
        "vn_update": name(block._vn_update),
        "cn_schedule": "flooding" if block._scheduling == "flooding" else "layered",
    }


def _polar_decoder(block: polar.Polar5GDecoder) -> Arguments:
    inner = block._polar_dec
    return {"list_size": getattr(inner, "list_size", 8), "num_iter": getattr(inner, "num_iter", 20)}


def _trellis_decoder(block: conv.ViterbiDecoder | conv.BCJRDecoder) -> Arguments:
    return {"rsc": block.trellis.rsc}


def _turbo_encoder(block: turbo.TurboEncoder) -> Arguments:
    return {"rate": block._coderate_desired, "internal_interleaver": block.internal_interleaver}


def _turbo_decoder(block: turbo.TurboDecoder) -> Arguments:
    return {
        "rate": 1 / 3 if np.all(block.punct_pattern) else 1 / 2,
        "algorithm": block.bcjrdecoder._algorithm,
        "internal_interleaver": block.internal_interleaver,
    }


def _tdl(block: tr38901.TDL) -> Arguments:
    """Sionna's TDL does not keep its model's name, so find the name from the delays and powers."""
    roots = {name: getattr(block, f"_{name}_sqrt", None) for name in _CORRELATIONS}
    matrices = {
        name: np.asarray(root)[(0,) * 5] for name, root in roots.items() if root is not None
    }
    correlations = {name: root @ root.conj().T for name, root in matrices.items()}
    spreads = dict.fromkeys(_TDL_MODELS, 1e-7) if block._scale_delays else _FIXED_TDL_MODELS
    for name, spread in spreads.items():
        other = tr38901.TDL(name, spread, 1e9, precision=block.precision)
        if np.array_equal(other._delays, block._delays) and np.array_equal(
            other._mean_powers, block._mean_powers
        ):
            exact = {} if block._scale_delays else {"delay_spread": spread}
            return {"model": name} | exact | correlations
    raise TypeError(
        "this TDL model has a changed profile, so it cannot be saved. Use save_weights and "
        "rebuild the model in code."
    )


def _seed(block: interleaving.RandomInterleaver | scrambling.Scrambler) -> Arguments:
    return {"seed": int(block.seed)}


def _nothing(block: object) -> Arguments:
    return {}


_EXCEPTIONS: dict[type, Callable[[Any], Arguments]] = {
    mapping.BinarySource: _nothing,
    mapping.Constellation: _constellation,
    mapping.Mapper: _nothing,
    mapping.Demapper: _demapper,
    channel.AWGN: _nothing,
    tr38901.TDL: _tdl,
    ldpc.LDPC5GEncoder: _nothing,
    ldpc.LDPC5GDecoder: _ldpc_decoder,
    polar.Polar5GEncoder: lambda block: {"k": block.k_target, "n": block.n_target},
    polar.Polar5GDecoder: _polar_decoder,
    polar.PolarEncoder: _nothing,
    polar.PolarSCDecoder: _nothing,
    polar.PolarBPDecoder: _nothing,
    conv.ConvEncoder: _nothing,
    conv.ViterbiDecoder: _trellis_decoder,
    conv.BCJRDecoder: _trellis_decoder,
    turbo.TurboEncoder: _turbo_encoder,
    turbo.TurboDecoder: _turbo_decoder,
    crc.CRCEncoder: _nothing,
    crc.CRCDecoder: lambda block: {"crc_encoder": block._encoder},
    interleaving.RandomInterleaver: _seed,
    interleaving.RowColumnInterleaver: _nothing,
    interleaving.Turbo3GPPInterleaver: _nothing,
    interleaving.Deinterleaver: _nothing,
    scrambling.Scrambler: _seed,
    scrambling.Descrambler: _nothing,
}
CLASSES = {cls.__name__: cls for cls in _EXCEPTIONS}


def arguments_of(block: object) -> Arguments:
    """The arguments that ``construct`` needs to build an equal block."""
    cls = type(block)
    if cls not in _EXCEPTIONS:
        raise TypeError(
            f"{cls.__name__} cannot be saved, as Sionna does not record its arguments. Use "
            f"save_weights and rebuild the model in code, or use one of: {', '.join(CLASSES)}."
        )
    arguments = {}
    for name in inspect.signature(cls).parameters:
        for attribute in (f"_{name}", name):
            if attribute in vars(block):
                arguments[name] = vars(block)[attribute]
                break
    arguments |= _EXCEPTIONS[cls](block)
    settled = {*arguments, *_IMPLIED.get(cls, ()), "kwargs"}
    if lost := [name for name in inspect.signature(cls).parameters if name not in settled]:
        raise TypeError(
            f"{cls.__name__} cannot be saved, as this version of Sionna does not record its "
            f"argument {lost[0]!r}. Use save_weights and rebuild the model in code."
        )
    return {
        name: value.numpy().item() if isinstance(value, tf.Tensor) and value.shape == () else value
        for name, value in arguments.items()
    }


def construct(cls: type, arguments: Arguments) -> Any:
    """Build a block.

    A turbo code draws a new interleaver, so the given one is restored afterwards.
    """
    arguments = dict(arguments)
    interleaver = arguments.pop("internal_interleaver", None)
    block = cls(**arguments)
    if interleaver is not None:
        block.internal_interleaver = interleaver
    return block


def rebuild(block: object, **changes: object) -> Any:
    """A block like ``block``, with some constructor arguments changed."""
    return construct(type(block), arguments_of(block) | changes)
