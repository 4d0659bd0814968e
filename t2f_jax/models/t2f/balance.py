"""A start and learning rates with which T2F learns in a few thousand steps. Its architecture stays the paper's."""

from typing import Any

import jax
import optax

# Adam moves every weight about equally far, so a layer's output moves in proportion to its number of inputs. At the
# encoder's rate the wide layer would shake the whole image, and the kernels would draw chequerboards.
WIDE_RATE = 0.15
DECODER_RATE = 0.3


def start(params: Any) -> Any:
    """A blank first image, ReLUs that are open, and steps that attention can tell apart from the beginning."""
    encoder, decoder = dict(params["Encoder_0"]), dict(params["Decoder_0"])
    encoder["positions"] *= 25
    decoder["Dense_0"] = {**decoder["Dense_0"], "kernel": 0.01 * decoder["Dense_0"]["kernel"]}
    decoder |= {name: bias + 0.5 for name, bias in decoder.items() if name.startswith("up") and name.endswith("bias")}
    return {"Encoder_0": encoder, "Decoder_0": decoder}


def adam(rate: optax.Schedule) -> optax.GradientTransformation:
    def slowed(updates: Any, _: Any) -> Any:
        decoder = jax.tree.map(lambda change: DECODER_RATE * change, updates["Decoder_0"])
        decoder["Dense_0"]["kernel"] = WIDE_RATE * updates["Decoder_0"]["Dense_0"]["kernel"]
        return {**updates, "Decoder_0": decoder}

    return optax.chain(optax.adam(rate, b2=0.97), optax.stateless(slowed))
