"""Wraps a mapper and a demapper as one ``Modulation``."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Demapper, Modulation
from sionna_afdm.coding.modulation.constellation import excess_amplitude
from sionna_afdm.core import (
    checked_output,
    checks,
    guarded,
    name_of,
    require_numbers,
    sizes,
    trial_run,
    weights_of,
)
from sionna_afdm.core.compat.sionna_blocks import gives_hard_decisions
from sionna_afdm.core.inspection.parts import as_stage, parameters_of
from sionna_afdm.core.sionna_layer import unwrapped

_CONTRACT = "a demapper asks for (x_hat, no_eff) -> real LLRs [..., symbols × bits per symbol]"


class MapperPair(Modulation):
    """A mapper and a demapper for one constellation. Each end of a link has only one of them."""

    constellation: Constellation

    def __init__(
        self,
        constellation: Constellation,
        mapper: Any,
        demapper: Any,
        dtype: tf.DType,
    ) -> None:
        self.constellation = constellation
        self.bits_per_group = constellation.num_bits_per_symbol
        self._map = as_stage(mapper, dtype)
        self._demapper = demapper
        self._call_demapper = self._call_soft_demapper = guarded(demapper)
        inner = unwrapped(demapper)
        self._is_hard = bool(getattr(inner, "hard_out", False)) or gives_hard_decisions(inner)
        # This package's demapper gives LLRs on request, and its kernel detects NaN.
        self._is_ours = isinstance(demapper, Demapper)
        if self._is_ours:
            self._call_soft_demapper = functools.partial(self._call_demapper, soft=True)
        kinds = [p.kind for p in parameters_of(inner).values()]
        has_two_places = len(kinds) == 2 and inspect.Parameter.VAR_POSITIONAL not in kinds
        self.takes_prior = not has_two_places
        self.hard_out = self._is_hard and not self._is_ours
        axes = {"pam": 1, "qam": 2}.get(constellation.constellation_type)
        self.decides_by_sign = self._is_ours and axes == self.bits_per_group

    def amplitude(self, dtype: tf.DType) -> tf.Tensor | None:
        """The RMS amplitude of the constellation, or ``None`` if it is fixed at 1."""
        return excess_amplitude(self.constellation, dtype)

    def map_groups(self, bits: tf.Tensor) -> tf.Tensor:
        """What the mapper returns."""
        return self._map(bits)

    def map(self, bits: tf.Tensor) -> tf.Tensor:
        """Pass whole frames to the mapper, and scale its symbols to unit mean energy."""
        x = self._map(bits)
        amplitude = self.amplitude(x.dtype)
        return x if amplitude is None else kernels.scale(x, 1 / amplitude)

    def _run(
        self,
        demapper: Callable[..., tf.Tensor],
        x_hat: tf.Tensor,
        no_eff: tf.Tensor,
        *prior: tf.Tensor,
    ) -> tf.Tensor:
        if (amplitude := self.amplitude(x_hat.dtype)) is not None:
            x_hat, no_eff = kernels.scale(x_hat, amplitude), no_eff * amplitude**2
        shape = [*x_hat.shape[:-1], x_hat.shape[-1] * self.bits_per_group]
        result = demapper(x_hat, no_eff, *prior)
        result = checked_output(result, self._demapper, _CONTRACT, shape, no_eff.dtype)
        return result if self._is_ours else require_numbers(result, "the demapper's outputs")

    def demap(
        self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Pass whole frames to the demapper. Any ``prior`` is reshaped to one row per symbol."""
        if prior is None:
            return self._run(self._call_soft_demapper, x_hat, no_eff)
        prior = kernels.reshape(prior, [*sizes(x_hat), self.bits_per_group])
        return self._run(self._call_soft_demapper, x_hat, no_eff, prior)

    def decide(self, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        """The demapper's own decisions, or the signs of its LLRs."""
        result = self._run(self._call_demapper, x_hat, no_eff)
        return result if self._is_hard else kernels.decide(result)


def _try_out(modulation: Modulation, real: tf.DType) -> None:
    """Test that a modulation does what its attributes state. This also builds its Keras layers."""
    name = name_of(modulation)
    size = modulation.bits_per_group
    bits = np.random.default_rng(0).integers(0, 2, (4096, size)).astype(real.as_numpy_dtype)
    x = modulation.map(bits)
    energies = np.mean(np.abs(x) ** 2, 1)
    if abs(energies.mean() - 1) > 1e-3 + 5 * energies.std() / len(bits) ** 0.5:
        raise ValueError(
            f"{name} states mean_energy = {modulation.mean_energy}, but its symbols have "
            f"{energies.mean():.3g} times that. Correct mean_energy, or leave it at None."
        )
    if (stated := modulation.constellation) is not None:
        is_alike = (stated.num_bits_per_symbol, modulation.group_size) == (size, 1)
        points = np.asarray(stated()) / np.sqrt(np.mean(np.abs(stated()) ** 2))
        index = (bits @ 2.0 ** np.arange(size)[::-1]).astype(int)
        if not is_alike or not np.allclose(np.ravel(x), points[index], atol=1e-4):
            raise ValueError(
                f"{name} does not send the constellation that it states. Leave its attribute "
                "constellation at None."
            )
    wrong = np.mean(modulation.decide(x[:64], 0.01) != bits[:64])
    if wrong > 0.9 and not any(weight.trainable for weight in weights_of(modulation)):
        raise ValueError(f"{name} inverts the bits. Return LLRs log P(1) / P(0).")


def check_modulation(modulation: Modulation, real: tf.DType) -> Modulation:
    """Return ``modulation``, after checking that it is a ``Modulation`` that works as stated."""
    kind = "a Modulation, such as IndexModulation (for QAM, use num_bits_per_symbol=)"
    checks.instance("modulation", modulation, Modulation, kind)
    checks.integer("bits_per_group", getattr(modulation, "bits_per_group", None), 1)
    checks.integer("group_size", modulation.group_size, 1)
    if modulation.mean_energy is not None:
        checks.real("mean_energy", modulation.mean_energy, positive=True)
    with trial_run():
        _try_out(modulation, real)
    return modulation


def as_modulation(
    modulation: Modulation | None,
    constellation: Constellation,
    mapper: Callable[..., tf.Tensor] | None,
    demapper: Any,
    dtype: tf.DType,
) -> Modulation:
    """A link's ``modulation``, or else its mapper and demapper as one ``Modulation``."""
    if modulation is None:
        return MapperPair(constellation, mapper, demapper, dtype)
    adapted = copy.copy(modulation)  # The copy has the same attributes.
    for name in ("map", "demap", "decide", "amplitude"):
        vars(adapted)[name] = guarded(getattr(modulation, name))
    return adapted
