"""JAX keys of a generator that is quick to compile.

JAX's own generators are about two fifths of the time that a small sampler takes to compile. This one hashes a
counter twice with the mixer known as lowbias32, and one half of the key goes into each round.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

WORD = np.uint32


def _mix(words):
    for shift, factor in (16, 0x7FEB352D), (15, 0x846CA68B):
        words = lax.mul(lax.bitwise_xor(words, lax.shift_right_logical(words, WORD(shift))), WORD(factor))
    return lax.bitwise_xor(words, lax.shift_right_logical(words, WORD(16)))


def _hash(key, counters):
    return _mix(_mix(counters ^ key[0]) + key[1])


def _words(key, shape, first):
    return _hash(key, lax.iota(WORD, math.prod(shape)) + WORD(first)).reshape(shape)


def _bits(key, width, shape):
    if width != 32:
        raise TypeError(f"A quick key gives 32 bits at a time, not {width}. Use jax.random.key.")
    return _words(key, shape, 0)


# Drawing, splitting and folding count in separate ranges, so that they share no word.
QUICK = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _mix(jnp.asarray(seed).astype(WORD) + np.array([0x9E3779B9, 0x3C6EF372], WORD)),
    split=lambda key, shape: _words(key, (*shape, 2), 2**30),
    random_bits=_bits,
    fold_in=lambda key, number: _hash(key, WORD(2) * number + np.array([2**31, 2**31 + 1], WORD)),
    name="quick",
    tag="quick",
)


def quick_key(seed):
    return jax.random.key(seed, impl=QUICK)
